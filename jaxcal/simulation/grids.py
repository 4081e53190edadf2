"""Labelled grids of experiments, and of the options with which they are fitted."""

import copy
import difflib
import itertools
import json
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxcal.base import validate
from jaxcal.base.errors import InputError
from jaxcal.base.host import shielded
from jaxcal.base.results import copied
from jaxcal.base.tracing import require_concrete
from jaxcal.base.types import Numbers, Values
from jaxcal.calibration.estimation.options import FIT_OPTIONS
from jaxcal.calibration.models.base import Model
from jaxcal.calibration.parameters import by_index
from jaxcal.simulation.experiment import Experiment
from jaxcal.simulation.instrument import KEYWORDS, Instrument

MAX_POINTS = 10_000
LONGEST_LABEL = 24
TRUTH = ("x_true", "params", "excess_sd", "corr_xy", "cov_xy", "excess_rel", "corr_readings")
AXES = (
    *TRUTH,
    *("objects", "model", "x", "y", "fit"),
    *(f"{side}.{keyword}" for side in "xy" for keyword in KEYWORDS),
    *(f"fit.{option}" for option in ("model", *FIT_OPTIONS)),
)
# For each axis, its name and its label at every point.
Labels = tuple[tuple[str, tuple[Any, ...]], ...]

Axes = Mapping[str, Iterable[object]]


class Point(NamedTuple):
    experiment: Experiment
    options: dict[str, Any]  # of the fit
    stream: int  # of random numbers: the number of its experiment


def within(values: Mapping[str, Any], table: str) -> dict[str, Any]:
    """Those with keys like ``table.key``, by their keys alone."""
    return {key.removeprefix(f"{table}."): value for key, value in values.items() if key.startswith(f"{table}.")}


def suggestion(name: object, known: Iterable[str]) -> str:
    """The end of a message about an unknown name."""
    return "".join(f". Did you mean {close!r}?" for close in difflib.get_close_matches(str(name), list(known), n=1))


def in_words(labels: Labels) -> str:
    """The lengths of the axes, to end a description."""
    return ": " * bool(labels) + " by ".join(f"{len(set(own))} of {name}" for name, own in labels)


def _text(value: object) -> str:
    def plain(item: Any) -> Any:
        return item.tolist() if hasattr(item, "tolist") else getattr(item, "name", None) or repr(item)

    value = value if isinstance(value, str | Mapping | Sequence | int | float | None) else plain(value)
    return value if isinstance(value, str) else json.dumps(value, default=plain)


def _labels(choices: Sequence[Any]) -> list[object]:
    """All numbers, all truth values or all text, as a data frame's column must be. A long one goes by its place."""
    scalars = [each.item() if getattr(each, "shape", None) == () else each for each in choices]
    if set(map(type, scalars)) in ({bool}, {int}, {float}, {int, float}):
        return scalars
    texts = [_text(choice) for choice in choices]
    return [
        text
        if isinstance(choice, str) or (len(text) <= LONGEST_LABEL and texts.count(text) == 1)
        else f"choice {k + 1}"
        for k, (choice, text) in enumerate(zip(choices, texts, strict=True))
    ]


def _listed(choices: Any) -> Any:
    return choices if isinstance(choices, Mapping) else list(itertools.islice(choices, MAX_POINTS + 1))


def _labelled(name: str, choices: Any) -> tuple[list[object], list[object]]:
    """An axis's labels and values."""
    if isinstance(choices, str) or not np.iterable(choices) or not len(choices := _listed(choices)):
        raise InputError(f"the axis {name} must be a list of the values to try, or a dict from a label to each")
    require_concrete(choices, f"the axis {name} is traced, and cannot be labelled: use a list of experiments")
    return _labels(list(choices)), copied(list(choices.values() if isinstance(choices, Mapping) else choices))


def steps_are_ratios(x_true: Numbers, model: Model) -> bool:
    """Whether further objects belong between these on the scale of log x. Even steps stay even, as do even ratios."""
    given = np.sort(x_true)
    if given[0] <= 0 or len(given) < 3:
        return bool(given[0] > 0 and model.logarithmic)
    even_steps, even_ratios = (np.allclose(each, each[0], atol=0) for each in (np.diff(given), given[1:] / given[:-1]))
    return not even_steps and (model.logarithmic or even_ratios)


def at_ranks(x_true: Numbers, ranks: Numbers, ratios: bool, xp: ModuleType = np) -> Numbers:
    """The places that have these fractional ranks among the given objects."""
    given, own = xp.sort(x_true), xp.arange(len(x_true)) * 1.0
    return xp.exp(xp.interp(ranks, own, xp.log(given))) if ratios else xp.interp(ranks, own, given)


def _spread(x_true: Values, objects: object, model: Model) -> Numbers:
    """Another number of objects, spread as the given ones are."""
    count, given = validate.as_count("objects", objects, least=2), validate.as_finite("x_true", x_true)
    if given.ndim > 1:
        raise InputError("the axis objects needs one predictor: for several, make x_true the axis")
    validate.require_memory(f"{count:,} objects", 64.0 * count, "use fewer")
    return at_ranks(given, np.linspace(0, len(given) - 1, count), steps_are_ratios(given, model))


def _changed(experiment: Experiment, values: dict[str, Any]) -> Experiment:
    changes = {key: value for key, value in values.items() if "." not in key and key != "objects"}
    if "objects" in values:
        changes["x_true"] = _spread(changes.get("x_true", experiment.x_true), values["objects"], experiment.model)
    for side in "xy":
        if own := within(values, side):
            if not isinstance(instrument := changes.get(side, getattr(experiment, side)), Instrument):
                raise InputError(f"the axis {side}.{min(own)} changes one Instrument: for several, make x the axis")
            changes[side] = instrument.replace(**own)
    changed = experiment.replace(**changes)
    single = by_index("an axis params.NAME", within(values, "params"), changed.model.names)
    return changed.replace(params=[single.get(k, old) for k, old in enumerate(changed.params)]) if single else changed


def _options(values: dict[str, Any]) -> dict[str, Any]:
    named, single = values.get("fit", {}), within(values, "fit")
    if not isinstance(named, Mapping):
        raise InputError("each value of the axis fit must be a dict of fit's keywords, such as {'excess': True}")
    if twice := named.keys() & single.keys():
        raise InputError(f"{min(twice)} is set both by the axis fit and by an axis of its own: keep one")
    return {**named, **single}


@shielded
class Grid:
    """Every combination of some changes to an experiment and to its fit, for ``study`` and ``coverage``.

    The last axis changes fastest. Points that differ only in the fit's options are given the same simulated data.

    Args:
        experiment: what the axes change.
        axes: a dict from what changes to a list of its values, or to a dict from a label to each value. A key is an
            argument of ``Experiment`` such as "params", one parameter such as "params.b", "objects" for their number,
            an argument of an instrument such as "x.sd", or one of ``fit`` such as "fit.excess". The values of "fit"
            are dicts of several options: whole methods.
    """

    def __init__(self, experiment: Experiment, axes: Axes) -> None:
        if not isinstance(experiment, Experiment) or not isinstance(axes, Mapping):
            raise InputError("a Grid takes an Experiment and a dict of axes, such as {'x.sd': [0.1, 0.4]}")
        known = (*AXES, *(f"params.{name}" for name in experiment.model.names))
        for name in (name for name in axes if name not in known and not str(name).startswith("params.")):
            raise InputError(f"{name!r} cannot be an axis{suggestion(name, known) or suggestion(f'fit.{name}', known)}")
        self._points, self._labels = _combine(axes, lambda values: _changed(experiment, values), _options)

    def __len__(self) -> int:
        return len(self._points)

    def __iter__(self) -> Iterator[tuple[Experiment, dict[str, Any]]]:
        """Each point's experiment, and the options of its fit."""
        return ((point.experiment, copy.deepcopy(point.options)) for point in self._points)

    def __repr__(self) -> str:
        return f"Grid({len(self)} points{in_words(self._labels)})"


Experiments = Experiment | Sequence[Experiment] | Grid
Builder = Callable[[dict[str, Any]], Any]


def factorial(axes: Axes) -> tuple[list[dict[str, int]], list[dict[str, Any]], Labels]:
    """At each point, every axis's place and every axis's value; and the labels. The last axis changes fastest."""
    labelled = {name: _labelled(name, choices) for name, choices in axes.items()}
    lengths = [len(values) for _, values in labelled.values()]
    if (count := math.prod(lengths)) > MAX_POINTS:
        raise InputError(f"the grid has at least {count:,} experiments, and the limit is {MAX_POINTS:,}: split it")
    places = [dict(zip(axes, place, strict=True)) for place in itertools.product(*map(range, lengths))]
    values = [{name: labelled[name][1][k] for name, k in place.items()} for place in places]
    return places, values, tuple((name, tuple(labelled[name][0][place[name]] for place in places)) for name in axes)


def _combine(axes: Axes, experiment_of: Builder, options_of: Builder) -> tuple[list[Point], Labels]:
    of_fit = [name for name in axes if name.partition(".")[0] == "fit"]
    experiments: dict[tuple[int, ...], tuple[Experiment, int]] = {}
    points, (places, all_values, labels) = [], factorial(axes)
    for place, values in zip(places, all_values, strict=True):
        options = options_of({name: values.pop(name) for name in of_fit})
        if (own := tuple(place[name] for name in values)) not in experiments:
            experiments[own] = experiment_of(values), len(experiments)
        points.append(Point(experiments[own][0], options, experiments[own][1]))
    return points, labels


def built_grid(axes: Axes, experiment_of: Builder, options_of: Builder) -> Grid:
    """A grid whose experiments and options are made anew from the axes' values at each point."""
    grid = object.__new__(Grid)
    grid._points, grid._labels = _combine(axes, experiment_of, options_of)
    return grid


def points_of(experiment: Experiments, options: dict[str, Any]) -> list[Point]:
    """Of an experiment, a list of them or a grid, with these options for every fit."""
    if isinstance(experiment, Grid):
        points = experiment._points
        for twice in {name for point in points for name in point.options} & options.keys():
            raise InputError(f"{twice} is given both by itself and in the grid: keep one")
        return [point._replace(options=options | point.options) for point in points]
    listed: Sequence[Any] = experiment if isinstance(experiment, list | tuple) else [experiment]
    if not listed:
        raise InputError("experiment is an empty list")
    for one in listed:
        if not isinstance(one, Experiment):
            raise InputError(f"experiment must be an Experiment, a list of them or a Grid, not {type(one).__name__}")
    return [Point(one, options, stream) for stream, one in enumerate(listed)]


def labels_of(experiment: Experiments) -> Labels:
    if isinstance(experiment, Grid):
        return experiment._labels
    return () if isinstance(experiment, Experiment) else (("experiment", tuple(range(len(experiment)))),)
