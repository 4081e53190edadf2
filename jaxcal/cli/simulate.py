"""``jaxcal simulate``."""

import itertools
import os
from argparse import Namespace

import numpy as np
from jax import Array

from jaxcal.base.errors import InputError
from jaxcal.base.formatting import rounded, table
from jaxcal.calibration.result import Fit
from jaxcal.cli import output
from jaxcal.cli.arguments import UsageError, given, refuse
from jaxcal.cli.experiments import read_scenario
from jaxcal.simulation.covering import INTERVALS, OF_PARAMETERS, entries_of, judging
from jaxcal.simulation.experiment import Experiment
from jaxcal.simulation.grids import Labels, labels_of
from jaxcal.simulation.results import Coverage, Study, as_coverage, flattened
from jaxcal.simulation.studies import run_studies, users_statistic

RUNS = 10_000


def run(arguments: Namespace) -> None:
    kinds = list(dict.fromkeys(arguments.interval or ["region"]))
    for kind in set(kinds) - set(INTERVALS):
        raise UsageError(f"--interval {kind!r} is not one of {', '.join(INTERVALS)}")
    if set(kinds) <= set(OF_PARAMETERS):
        refuse(arguments, ["at"], f"to --interval {','.join(kinds)}")
    grid, varied, _ = read_scenario(arguments.source)
    (truth, _), labels = next(iter(grid)), labels_of(grid)
    if any(options.get("model", truth.model) != truth.model for _, options in grid):
        refuse(arguments, ["bias"], "where the fitted model is not the true one")
    seed, level, runs = arguments.seed or 0, arguments.level or 0.95, RUNS if arguments.runs is None else arguments.runs

    def parameters(fit: Fit, experiment: Experiment, key: Array) -> dict[str, Array]:
        interval = fit.confint(level)
        return {"error": fit.params - experiment.params, "u": fit.stderr, "width": interval.upper - interval.lower}

    at = {kind: None if kind in OF_PARAMETERS else arguments.at for kind in kinds}
    statistics = {kind: judging(kind, level, at[kind]) for kind in kinds}
    statistics |= {"bias": users_statistic(parameters)} if arguments.bias else {}
    tasks = [(statistic, _checkpoint(arguments.checkpoint, name)) for name, statistic in statistics.items()]
    progress, precision = output.progress(", ".join(kinds)), given(arguments, ["precision"])
    studies = dict(zip(statistics, run_studies(seed, grid, tasks, runs, {}, progress, **precision), strict=True))
    names, equation = truth.model.names, truth.model.equation
    columns = {kind: entries_of(kind, truth, at[kind]) for kind in kinds}
    covered = {kind: as_coverage(studies[kind], columns[kind]) for kind in kinds}
    moments = _moments(studies["bias"]) if arguments.bias else None

    experiments = [
        {
            "grid": point,
            "failures": max(found.failures[k] for found in covered.values()),
            "coverage": {kind: {"rate": found.rate[k], "stderr": found.stderr[k]} for kind, found in covered.items()},
            "parameters": moments and {key: values[k] for key, values in moments.items()},
        }
        for k, point in enumerate(varied)
    ]
    content = {"equation": equation, "names": names, "runs": runs, "seed": seed, "level": level, "at": arguments.at}
    output.show(
        arguments.json,
        content | {"experiments": experiments},
        f"Simulated: {equation}, {runs:,} runs{' of each experiment' * (len(experiments) > 1)}, seed {seed}.\n"
        f"Coverage at the level {level:g}, with its Monte Carlo standard error. A failed fit counts as not covered.",
        _coverage_table(labels, len(grid), covered, columns),
        _bias_table(labels, len(grid), names, moments) if moments else "",
    )
    entries = {kind: [f"coverage of {name}" for name in columns[kind]] for kind in kinds}
    entries["bias"] = [f"{figure} of {name}" for figure in ("error", "u", "width") for name in names]
    output.write_files(
        arguments,
        [arguments.source],
        plot=lambda path: _plot(covered, columns, level, path),
        csv=lambda path: _write_table(labels, studies, entries, path),
    )


def _write_table(labels: Labels, studies: dict[str, Study], entries: dict[str, list[str]], path: str) -> None:
    rows, figures = [], ("mean", "sd", "stderr")
    for kind, found in studies.items():
        columns = np.stack([flattened(found, getattr(found, figure)) for figure in figures], axis=-1)
        for k, j in np.ndindex(columns.shape[:2]):
            point = [values[k] for _, values in labels]
            rows.append([*point, entries[kind][j], *columns[k, j], int(found.failures[k]), found.runs])
    output.write_csv(path, [*dict(labels), "statistic", *figures, "failures", "runs"], rows)


def _checkpoint(folder: str | None, name: str) -> str | None:
    """Each kind of interval has a file of its own, so that it also resumes without the others."""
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


def _point(labels: Labels, k: int) -> list[str]:
    return [str(values[k]).lower() if isinstance(values[k], bool) else str(values[k]) for _, values in labels]


def _coverage_table(
    labels: Labels, count: int, covered: dict[str, Coverage], columns: dict[str, tuple[str, ...]]
) -> str:
    rows = []
    for k, (kind, found) in itertools.product(range(count), covered.items()):
        places = max(4, len(str(found.runs)) - 2)
        for name, *figures in zip(columns[kind], np.ravel(found.rate[k]), np.ravel(found.stderr[k]), strict=True):
            rows.append([*_point(labels, k), name, *(f"{each:.{places}f}" for each in figures), str(found.failures[k])])
    return table([*dict(labels), "interval", "coverage", "stderr", "failures"], rows, text=[len(labels)])


def _bias_table(labels: Labels, count: int, names: tuple[str, ...], moments: dict[str, np.ndarray]) -> str:
    rows = []
    for k in range(count):
        for j, name in enumerate(names):
            bias, stderr, *sizes = (values[k, j] for values in moments.values())
            cells = [rounded(bias, stderr), rounded(stderr, stderr), *(rounded(size, size, 3) for size in sizes)]
            rows.append([*_point(labels, k), name, *cells])
    header = [*dict(labels), "parameter", "bias", "stderr", "sd", "mean u", "mean width"]
    return table(header, rows, text=[len(labels)])


def _plot(covered: dict[str, Coverage], columns: dict[str, tuple[str, ...]], level: float, path: str) -> None:
    from jaxcal.report import figures, plot

    first, labels = next(iter(covered.values())), [name for names in columns.values() for name in names]
    rate, stderr = (np.column_stack([getattr(found, key) for found in covered.values()]) for key in ("rate", "stderr"))
    points = slice(None) if len(rate) > 1 else 0  # the intervals of a single experiment go along the axis
    with figures.written_to(path) as (ax,):
        plot.coverage(first._replace(rate=rate[points], stderr=stderr[points]), ax, level=level, labels=labels)
