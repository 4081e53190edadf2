"""A calibration as one self-contained, printable HTML page."""

import datetime
import os
import platform
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from importlib import metadata, resources
from typing import Any

import jinja2

import jaxcal
from jaxcal.base.errors import InputError
from jaxcal.base.files import require_name_for, write_atomically
from jaxcal.base.labelled import labels_of
from jaxcal.base.types import Path, Values
from jaxcal.calibration.inference.checks import probability
from jaxcal.calibration.result import Fit, solved_of
from jaxcal.io.names import Names, names_of
from jaxcal.io.read import Table
from jaxcal.multivariate.kinds import MultivariateFit
from jaxcal.report import page_of_curve, page_of_multivariate, quantities
from jaxcal.report.axes import short
from jaxcal.report.page import Page, Statement
from jaxcal.report.text import DETAILS, printable
from jaxcal.runtime.devices import entry_point

TITLE = "Calibration report"
# A signed report needs these, so the page says when one is missing.
EXPECTED = ("instrument", "serial", "reference", "traceability", "operator", "date")


@entry_point
def write_report(
    fit: Fit | MultivariateFit,
    path: Path,
    *,
    level: float | None = None,
    title: str = TITLE,
    table: Table | None = None,
    reading: Values | None = None,
    reference: Values | None = None,
    include: Sequence[object] = (),
    details: Mapping[str, object] | None = None,
    at: Values | None = None,
    tolerance: float | str | None = None,
    decision_rule: str | None = None,
    purpose: str | None = None,
    **names: str | Iterable[object] | None,
) -> None:
    """Write a fit as an HTML report that needs no other file, and whose first page can be signed.

    Args:
        fit: a ``Fit``, or a multivariate fit.
        path: the file to write.
        level: of the intervals and the expanded uncertainties; 0.95 by default.
        title: the heading.
        table: the ``Table`` that was fitted. It gives names, units, the excluded rows and the file's checksum.
        reading: for a multivariate fit, the readings that it was fitted to.
        reference: for a multivariate fit, their reference values.
        include: further results to show: those of ``agreement``, ``detection_limits``, ``passing_bablok``,
            ``select_degree`` and ``confint(method="profile")``.
        details: text for the first page, by the keys report_id, laboratory, customer, instrument, serial, reference,
            traceability, conditions, operator, date and signatory.
        at: the readings (m,) at which to give values; (m, k) for k predictors. By default, near the objects.
        tolerance: the largest error that x may have, for a conformity statement: 0.5, "1%" of the reading,
            "0.25% FS" of full scale, "0.25% of 160", or a sum such as "0.5+1%".
        decision_rule: "guarded", the default, allows for the uncertainty; "simple" does not.
        purpose: what the first page leads with. For an "instrument" that is its corrections, for an "assay" the way
            from signal to amount, and for a "comparison" the bias. By default it is inferred.
        **names: in place of ``table``, as in ``save``.

    Example:
        >>> table = jc.read("examples/simulated_balance.csv", x="Indication", y="Reference")
        >>> fit = jc.fit(table.x, table.y)
        >>> jc.write_report(fit, "report.html", table=table, details={"serial": "B-17"}, tolerance=0.001)
    """
    if not isinstance(fit, MultivariateFit):
        quantities.require_fit(fit)
    keywords = {"level": level, "title": title, "reading": reading, "reference": reference, "include": include}
    of_points = {"at": at, "tolerance": tolerance, "decision_rule": decision_rule, "purpose": purpose}
    write(fit, path, names_of(fit, table, **names), table, details=details, **keywords, **of_points)


def _details(given: object) -> dict[str, str]:
    given = {} if given is None else given
    if not isinstance(given, Mapping):
        raise InputError("details must be a dict, such as {'instrument': 'Balance 3', 'serial': 'B-17'}")
    for key, value in given.items():
        if key not in DETAILS:
            raise InputError(f"details has {key!r}, which is not one of {', '.join(DETAILS)}")
        if isinstance(value, bool) or not isinstance(value, str | int | datetime.date | None):
            raise InputError(f"the report's {key} must be text, not {type(value).__name__}: put it in quotation marks")
    return {key: str(given[key]).strip() for key in DETAILS if given.get(key) not in (None, "")}


def _in_css(text: str) -> str:
    """Each character that is no plain letter or digit as its code, so that none can end the string or the style."""
    return "".join(each if each.isascii() and each.isalnum() else f"\\{ord(each):06x} " for each in text)


def _page(
    fit: Fit | MultivariateFit,
    names: Names,
    level: float | None = None,
    reading: Values | None = None,
    reference: Values | None = None,
    include: Sequence[object] = (),
    **of_points: object,
) -> Page:
    if not isinstance(fit, Fit):
        for_curves = include or any(each is not None for each in (level, *of_points.values()))
        if reading is None or reference is None or for_curves:
            raise InputError(
                "a multivariate fit's report needs reading and reference, and takes no level, include, at, "
                "tolerance or purpose"
            )
        return page_of_multivariate.build(fit, names, reading, reference)
    if reading is not None or reference is not None:
        raise InputError(
            "reading and reference are for a multivariate fit: this one holds its own readings. To name the reference "
            "standard, give details={'reference': ...}"
        )
    level = 0.95 if level is None else float(probability(solved_of(fit), "level", level))
    included = include if isinstance(include, list | tuple) else [include]
    if names.labels is None and (own := labels_of(fit).rows) is not None and list(own) != list(range(len(own))):
        names = replace(names, labels=tuple(map(str, own)))
    return page_of_curve.build(fit, names, level, included, **of_points)


@entry_point
def write(fit: Fit | MultivariateFit, path: Path, names: Names, source: object, **keywords: Any) -> list[str]:
    """``source`` is what was read, or None; the keywords are those of ``write_report``. Gives the verdicts."""
    require_name_for("HTML", path)
    title, details = keywords.pop("title", TITLE), _details(keywords.pop("details", None))
    page = _page(fit, names, **keywords)
    versions = {"jaxcal": jaxcal.__version__, "Python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in ("jax", "numpy", "matplotlib")}
    written = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%d %H:%M UTC")
    identity = [details["report_id"]] if "report_id" in details else [details.get("serial"), written]
    name = " · ".join(short(each, 50) for each in (str(title), *identity) if each)
    facts = [(DETAILS[key], details.get(key)) for key in DETAILS if key in EXPECTED or key in details]
    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: printable(str(value)).replace(" %", "\N{NO-BREAK SPACE}%"),
        trim_blocks=True,
        lstrip_blocks=True,
    )
    template = environment.from_string(resources.files("jaxcal.report").joinpath("template.html").read_text("utf-8"))
    text = template.render(
        title=title,
        name=name,
        name_in_css=_in_css(name),
        page=page,
        versions=versions,
        written=written,
        facts=[fact for fact in facts if fact[0] != DETAILS["signatory"]],
        signatory=details.get("signatory"),
        excluded=getattr(source, "excluded", ()),
        checksum=getattr(source, "checksum", None),
    )
    write_atomically(os.path.expanduser(path), text.encode())
    return [part.statement for section in page.front for part in section.parts if isinstance(part, Statement)]
