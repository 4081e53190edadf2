"""``jaxcal simulate``."""

import json
import os
from argparse import Namespace
from typing import Any

import numpy as np

from jaxcal.base.errors import InputError
from jaxcal.calibration.formatting import rounded, table
from jaxcal.cli import output
from jaxcal.cli.arguments import UsageError, given, refuse
from jaxcal.cli.experiments import Scenario, read_scenario
from jaxcal.cli.wording import flags, reworded
from jaxcal.simulation.covering import INTERVALS, Coverage, coverage
from jaxcal.simulation.studies import Study, study

RUNS = 10_000
OF_PARAMETERS = ("region", "parameters")
KEYWORDS = flags("interval", "runs", "precision")


def run(arguments: Namespace) -> None:
    kinds = list(dict.fromkeys(arguments.interval or ["region"]))
    for kind in set(kinds) - set(INTERVALS):
        raise UsageError(f"--interval {kind!r} is not one of {', '.join(INTERVALS)}")
    if set(kinds) <= set(OF_PARAMETERS):
        refuse(arguments, ["at"], f"to --interval {','.join(kinds)}")
    scenario = read_scenario(arguments.source)
    names = scenario.experiments[0].model.names
    if "model" in scenario.options and scenario.options["model"] != scenario.experiments[0].model:
        refuse(arguments, ["bias"], "where the fitted model is not the true one")
    seed, level, runs = arguments.seed or 0, arguments.level or 0.95, RUNS if arguments.runs is None else arguments.runs

    def settings(name: str) -> dict[str, Any]:
        checkpoint = _checkpoint(arguments.checkpoint, name)
        precision = given(arguments, ["precision"])
        return {
            "runs": runs,
            "checkpoint": checkpoint,
            "progress": output.progress(name),
            **precision,
            **scenario.options,
        }

    def parameters(fit: Any, experiment: Any, key: Any) -> dict[str, Any]:
        interval = fit.confint(level)
        return {"error": fit.params - experiment.params, "u": fit.stderr, "width": interval.upper - interval.lower}

    covered = {}
    with reworded(KEYWORDS):
        for kind in kinds:
            at = None if kind in OF_PARAMETERS else arguments.at
            covered[kind] = coverage(seed, scenario.experiments, level=level, interval=kind, at=at, **settings(kind))
        moments = (
            _moments(study(seed, scenario.experiments, parameters, **settings("bias"))) if arguments.bias else None
        )

    failures = np.max([found.failures for found in covered.values()], axis=0)
    experiments = [
        {
            "grid": point,
            "failures": failures[k],
            "coverage": {kind: {"rate": found.rate[k], "stderr": found.stderr[k]} for kind, found in covered.items()},
            "parameters": moments and {key: values[k] for key, values in moments.items()},
        }
        for k, point in enumerate(scenario.grid)
    ]
    equation = scenario.experiments[0].model.equation
    content = {"equation": equation, "names": names, "runs": runs, "seed": seed, "level": level, "at": arguments.at}
    columns = {kind: _columns(kind, names, arguments.at) for kind in kinds}
    output.show(
        arguments.json,
        content | {"experiments": experiments},
        f"Simulated: {equation}, {runs:,} runs{' of each experiment' * (len(experiments) > 1)}, seed {seed}.\n"
        f"Coverage at the level {level:g}, with its Monte Carlo standard error. A failed fit counts as not covered.",
        _coverage_table(scenario, covered, columns),
        _bias_table(scenario, names, moments) if moments else "",
    )
    output.write_files(arguments, [arguments.source], plot=lambda path: _plot(covered, columns, level, path))


def _checkpoint(folder: str | None, name: str) -> str | None:
    """Each kind of interval is a study of its own, with a file of its own."""
    if folder is None:
        return None
    folder = os.path.expanduser(folder)
    try:
        os.makedirs(folder, exist_ok=True)
    except OSError as error:
        raise InputError(f"--checkpoint {folder} cannot be used as a folder: {error.strerror}") from None
    return os.path.join(folder, f"{name}.npz")


def _moments(found: Study) -> dict[str, np.ndarray]:
    errors = {"bias": found.mean["error"], "bias_stderr": found.stderr["error"], "sd": found.sd["error"]}
    return errors | {"u": found.mean["u"], "width": found.mean["width"]}


def _columns(kind: str, names: tuple[str, ...], at: list[float] | None) -> list[str]:
    """A name for each of an experiment's rates."""
    if kind == "parameters":
        return [f"parameter {name}" for name in names]
    if kind in ("region", "band"):
        return ["band at all given x" if at and kind == "band" else kind]
    return [f"{kind} at {x:.10g}" for x in at] if at else [f"{kind} at mid-range"]


def _point(scenario: Scenario, k: int) -> list[str]:
    """The values that vary over the grid; a long list goes by its place among the choices."""
    cells = []
    for key, value in scenario.grid[k].items():
        text = value if isinstance(value, str) else json.dumps(value)
        if len(text) > 24:
            choices = list(dict.fromkeys(json.dumps(point[key]) for point in scenario.grid))
            text = f"list {choices.index(text) + 1}"
        cells.append(text)
    return cells


def _coverage_table(scenario: Scenario, covered: dict[str, Coverage], columns: dict[str, list[str]]) -> str:
    rows = []
    for k in range(len(scenario.grid)):
        point = _point(scenario, k)
        for kind, found in covered.items():
            for name, rate, stderr in zip(
                columns[kind], np.ravel(found.rate[k]), np.ravel(found.stderr[k]), strict=True
            ):
                places = max(4, len(str(found.runs)) - 2)
                rows.append([*point, name, f"{rate:.{places}f}", f"{stderr:.{places}f}", str(found.failures[k])])
    return table([*scenario.grid[0], "interval", "coverage", "stderr", "failures"], rows, text=[len(scenario.grid[0])])


def _bias_table(scenario: Scenario, names: tuple[str, ...], moments: dict[str, np.ndarray]) -> str:
    rows = []
    for k in range(len(scenario.grid)):
        for j, name in enumerate(names):
            bias, stderr, *sizes = (values[k, j] for values in moments.values())
            cells = [rounded(bias, stderr), rounded(stderr, stderr), *(rounded(size, size, 3) for size in sizes)]
            rows.append([*_point(scenario, k), name, *cells])
    header = [*scenario.grid[0], "parameter", "bias", "stderr", "sd", "mean u", "mean width"]
    return table(header, rows, text=[len(scenario.grid[0])])


def _plot(covered: dict[str, Coverage], columns: dict[str, list[str]], level: float, path: str) -> None:
    from jaxcal.report import figures, plot

    first, labels = next(iter(covered.values())), [name for names in columns.values() for name in names]
    rate, stderr = (np.column_stack([getattr(found, key) for found in covered.values()]) for key in ("rate", "stderr"))
    merged = (
        first._replace(rate=rate, stderr=stderr) if len(rate) > 1 else first._replace(rate=rate[0], stderr=stderr[0])
    )
    with figures.written_to(path) as (ax,):
        plot.coverage(merged, ax, level=level, labels=labels)
