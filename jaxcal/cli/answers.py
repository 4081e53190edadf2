"""What ``jaxcal fit`` adds to a fit when asked: profile intervals, the comparison of two methods, detection limits."""

from argparse import Namespace
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxcal.base.findings import Finding, findings_in
from jaxcal.base.formatting import tables_as_text
from jaxcal.calibration.median_line import passing_bablok
from jaxcal.calibration.result import Fit
from jaxcal.cli.arguments import given, refuse
from jaxcal.cli.output import fields
from jaxcal.cli.wording import for_command

OF_AGREEMENT, OF_DETECTION = ("at", "relative"), ("alpha", "beta", "replicates")
FLAGS = ("profile", "agreement", "passing_bablok", "detection_limits", *OF_AGREEMENT, *OF_DETECTION)


def require_consistent(arguments: Namespace) -> None:
    refuse(arguments, ["passing_bablok"] * bool(arguments.predictor), "with --predictor")
    refuse(arguments, ["sandwich"] * bool(arguments.sandwich_by), "with --sandwich-by")
    if not arguments.agreement:
        refuse(arguments, ["relative"], "without --agreement")
        refuse(arguments, [] if arguments.report or arguments.tolerance else ["at"], "without --agreement or --report")
    if not arguments.detection_limits:
        refuse(arguments, OF_DETECTION, "without --detection-limits")


def of_fit(fit: Fit, arguments: Namespace, level: float) -> dict[str, object]:
    """The results that the flags ask for, by their keys in JSON."""
    results: dict[str, object] = {}
    if arguments.profile:
        results["profile"] = fit.confint(level, "profile")
    if arguments.agreement:
        results["agreement"] = fit.agreement(level=level, **given(arguments, OF_AGREEMENT))
    if arguments.passing_bablok:
        results["passing_bablok"] = passing_bablok(fit.readings[0], fit.readings[1], level)
    if arguments.detection_limits:
        results["detection_limits"] = fit.detection_limits(**given(arguments, OF_DETECTION))
    return jax.device_get(results)


def paragraphs(results: Mapping[str, object]) -> list[str]:
    return [tables_as_text(result, for_command) for result in results.values()]


def findings(results: Mapping[str, object]) -> list[Finding]:
    return [finding for result in results.values() for finding in findings_in(result)]


def content(results: dict[str, Any]) -> dict[str, object]:
    parts: dict[str, object] = {}
    if degrees := results.get("degrees"):
        parts["degrees"] = fields(degrees, "degree", "criterion") | {"candidates": degrees.table()}
    if profile := results.get("profile"):
        pieces = [own[~np.isnan(own[:, 0])] for own in profile.pieces]
        parts["profile"] = fields(profile, "lower", "upper") | {"kind": profile.kind.tolist(), "pieces": pieces}
    if agreement := results.get("agreement"):
        intervals = fields(agreement, "bias", "mean_difference", "limits")
        own = {name: fields(each, "value", "u", "lower", "upper") for name, each in intervals.items()}
        test = agreement.test and agreement.test._asdict()
        parts["agreement"] = {"test": test} | fields(agreement, "at", "sd", "relative") | own
    if line := results.get("passing_bablok"):
        parts["passing_bablok"] = fields(line, "params", "lower", "upper")
    if limits := results.get("detection_limits"):
        parts["detection_limits"] = fields(
            limits, "critical", "detection", "quantification", "critical_response", "dof"
        )
    return parts
