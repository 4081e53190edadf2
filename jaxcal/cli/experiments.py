"""Experiments and grids in TOML, or from a saved calibration. The keys are the keywords of the Python classes."""

import difflib
import itertools
import json
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from jaxcal.base.errors import InputError
from jaxcal.base.files import write_atomically
from jaxcal.base.messages import amended_errors, flag_for
from jaxcal.calibration.data.covariances.public import Covariance
from jaxcal.calibration.estimation.options import METHODS
from jaxcal.calibration.models.base import Model
from jaxcal.calibration.result import Fit
from jaxcal.cli import toml_files
from jaxcal.cli.calibrations import open_calibration
from jaxcal.cli.models import model_named
from jaxcal.cli.parsers import OPTIONAL_WORDS
from jaxcal.cli.wording import as_keyword
from jaxcal.io.names import Names
from jaxcal.io.saved.models import describe
from jaxcal.simulation.experiment import Experiment
from jaxcal.simulation.grids import TRUTH, Grid, built_grid, within
from jaxcal.simulation.instrument import KEYWORDS, Instrument, behaviour_of

MODEL = ("model", "degree")
SWITCHES = tuple(name for name, method in METHODS.items() if True in method.choices)
ANALYSIS = (*MODEL, "start", "fixed", "bounds", "variance_ratio", *METHODS)
VARIABLE = (*TRUTH, *(f"{side}.{key}" for side in "xy" for key in KEYWORDS), *(f"fit.{key}" for key in ANALYSIS))
KEYS = (*VARIABLE, *MODEL, *(f"grid.{key}" for key in VARIABLE))
TABLES = ("x", "y", "fit", "grid", "grid.x", "grid.y", "grid.fit")
WORDS = ("model", "distribution", "variances", "relative_to", "variance_factors")


class Scenario(NamedTuple):
    grid: Grid  # of one point, if nothing varies
    varied: list[dict[str, Any]]  # at each point, the values that do
    names: Names


def read_scenario(path: str) -> Scenario:
    raw = toml_files.load(path)
    if raw.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{"):
        fit, names, _ = open_calibration(path)
        if not isinstance(fit, Fit):
            raise InputError(f"{path} is multivariate, and this command takes the calibration of a curve")
        with amended_errors(f"{path} cannot be taken as the truth: ", as_keyword):
            return Scenario(built_grid({}, lambda _: Experiment.from_fit(fit), lambda _: fit.options), [{}], names)
    content = toml_files.parse(path, raw, "neither a saved calibration nor valid TOML")
    with amended_errors(f"{path}: ", as_keyword):
        return _from_keys(_flatten(content))


def _flatten(table: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """The values by their dotted keys, each of which is known."""
    found: dict[str, Any] = {}
    for name, value in table.items():
        key = prefix + name
        if key in TABLES and not isinstance(value, dict):
            raise InputError(f"{key} must be a table, [{key}]" + "; the objects' values are x_true" * (key == "x"))
        if key not in TABLES + KEYS:
            raise InputError(f"{key!r} is not a key. {_suggestion(key, prefix)}")
        entries = _flatten(value, f"{key}.") if key in TABLES else {key: value}
        if repeated := entries.keys() & found.keys():
            raise InputError(f"{min(repeated)} is given twice")
        found |= entries
    return found


def _suggestion(key: str, prefix: str) -> str:
    if prefix and key.removeprefix(prefix) in (*TRUTH, *MODEL):
        return f"Move {key.removeprefix(prefix)} above the first [table]"
    if close := difflib.get_close_matches(key, KEYS + TABLES, n=1, cutoff=0.8):
        return f"Did you mean {close[0]}?"
    siblings = (name.removeprefix(prefix).partition(".")[0] for name in KEYS if name.startswith(prefix))
    return f"The keys there are {', '.join(dict.fromkeys(siblings))}"


def _is_numeric(value: Any) -> bool:
    return all(map(_is_numeric, value)) if isinstance(value, list) else type(value) in (int, float)


def _require_type(key: str, value: Any) -> None:
    name = key.rpartition(".")[2]
    if name in (*SWITCHES, "by_run"):
        good, wanted = isinstance(value, bool) or value in OPTIONAL_WORDS.get(flag_for(name), ()), "true or false"
    elif name in WORDS:
        good, wanted = isinstance(value, str) or (name == "variance_factors" and _is_numeric(value)), "text in quotes"
    elif name in ("degree", "dof", "variance_ratio"):
        good, wanted = type(value) in (int, float), "a number"
    elif name == "bounds":
        good, wanted = isinstance(value, dict) and _is_numeric([*value.values()]), "a table, as { b = [0, inf] }"
    elif name == "cov" and isinstance(value, dict):
        good = {"sd", "rho"} <= value.keys() <= {"sd", "rho", "times"} and _is_numeric([*value.values()])
        wanted = "a matrix, or for serial errors a table such as { sd = 0.1, rho = 0.6 }, which may have times"
    elif isinstance(value, dict):
        good = name in ("params", "start", "fixed", "u_dof") and all(
            type(item) in (int, float) for item in value.values()
        )
        wanted = "numbers"
    else:
        good, wanted = _is_numeric(value), "a number, or a list of numbers"
    if not good:
        raise InputError(f"{key} is {value!r}: it must be {wanted}")


def _from_keys(values: dict[str, Any]) -> Scenario:
    axes = within(values, "grid")
    values = {key: value for key, value in values.items() if not key.startswith("grid.")}
    for key, choices in axes.items():
        if not isinstance(choices, list) or not choices:
            raise InputError(f"grid.{key} must be a list of the values to try")
        if key in values:
            raise InputError(f"{key} is given both by itself and in [grid]: keep one")
    for key, value in [*values.items(), *((f"grid.{key}", one) for key, choices in axes.items() for one in choices)]:
        _require_type(key, value)
    for key in {"x_true", "params"} - values.keys() - axes.keys():
        raise InputError(f"{key} is missing: an experiment needs x_true and params, above the first [table]")
    model = model_named(values.get("model"), values.get("degree"), "degree")
    grid = built_grid(axes, lambda point: _experiment(values | point, model), lambda point: _options(values | point))
    return Scenario(grid, [dict(zip(axes, each, strict=True)) for each in itertools.product(*axes.values())], Names())


def _options(values: dict[str, Any]) -> dict[str, Any]:
    options = within(values, "fit")
    if options.keys() & MODEL:
        options["model"] = model_named(options.get("model"), options.pop("degree", None), "fit.degree")
    return options


def _experiment(values: dict[str, Any], model: Model) -> Experiment:
    instruments: dict[str, Any] = {}
    for side in "xy":
        with amended_errors(f"in [{side}], "):
            keywords = within(values, side)
            if isinstance(keywords.get("cov"), dict):
                keywords["cov"] = Covariance.serial(**keywords["cov"])
            instruments[side] = Instrument(**keywords)
    return Experiment(**{key: values[key] for key in TRUTH if key in values}, **instruments, model=model)


def as_tables(experiment: Experiment, options: dict[str, Any]) -> dict[str, Any]:
    """The content of the TOML file that describes an experiment and its analysis."""

    def present(values: dict[str, Any], without: Collection[str] = ()) -> dict[str, Any]:
        return {key: value for key, value in values.items() if value is not None and key not in without}

    def model_keys(model: Model) -> dict[str, Any]:
        found = describe(model)
        return present({"model": found.get("text", found["name"]), "degree": found.get("degree")})

    content = model_keys(experiment.model) | present({key: getattr(experiment, key) for key in TRUTH})
    for side in "xy":
        instrument = getattr(experiment, side)
        content[side] = present(behaviour_of(instrument).keywords()) | {
            "replicates": np.asarray(instrument.replicates, int)
        }
    content["fit"] = present(options, ["model"]) | (model_keys(options["model"]) if "model" in options else {})
    return content


def write_toml(path: str, content: dict[str, Any]) -> None:
    def text(value: Any) -> str:
        if isinstance(value, dict):
            return "{ " + ", ".join(f"{text(key)} = {text(item)}" for key, item in value.items()) + " }"
        numbers = np.asarray(value)
        written = json.dumps(numbers.tolist(), ensure_ascii=False)
        return written.replace("Infinity", "inf") if numbers.dtype == float else written

    lines = [f"{key} = {text(value)}" for key, value in content.items() if key not in TABLES]
    for name in filter(content.get, TABLES):
        lines += ["", f"[{name}]", *(f"{key} = {text(value)}" for key, value in content[name].items())]
    write_atomically(path, "\n".join([*lines, ""]).encode())
