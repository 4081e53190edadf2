"""Drawing any one run of a finished study again."""

import contextlib
import pickle
from collections.abc import Callable, Mapping
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from jaxcal.base import validate
from jaxcal.base.errors import InputError
from jaxcal.base.types import PyTree
from jaxcal.runtime.compiling import jit_quickly
from jaxcal.runtime.devices import entry_point
from jaxcal.simulation import runner
from jaxcal.simulation.grids import Labels, suggestion
from jaxcal.simulation.jobs import key_from
from jaxcal.simulation.schedules import Schedule
from jaxcal.simulation.tally import LISTED

Run = dict[str, Any]  # its number and its condition: the keywords of ``replay``


class Runs:
    """What a result keeps of its study in order to draw the runs again."""

    def __init__(self, schedule: Schedule | bytes | None = None) -> None:
        self._schedule = schedule._replace(devices=()) if isinstance(schedule, Schedule) else schedule
        self._draws: dict[int, Callable[[Array, int], tuple[PyTree, Array]]] = {}

    def __deepcopy__(self, _: object) -> Self:
        return self

    def __reduce__(self) -> tuple[type, tuple[bytes | None]]:
        """A result's figures can always be pickled, even if the functions that drew its data cannot."""
        with contextlib.suppress(Exception):
            return Runs, (pickle.dumps(self._schedule) if isinstance(self._schedule, Schedule) else self._schedule,)
        return Runs, (None,)

    def draw(self, place: int, run: int) -> tuple[PyTree, Array]:
        """A run's data, and the key that its statistic got."""
        schedule = pickle.loads(self._schedule) if isinstance(self._schedule, bytes) else self._schedule
        if schedule is None:
            raise InputError(
                "this result has lost its study, in a JAX transform or because its functions could not be pickled. "
                "Run the study again with the same key, which gives the same runs"
            )
        if (run := validate.as_count("run", run, least=0)) >= schedule.runs:
            raise InputError(f"run is {run}, and the study's runs are numbered from 0 to {schedule.runs - 1}")
        job = schedule.jobs[place]
        block = runner.block_of(schedule.sizes[place])

        def draw(key: Array, lane: int) -> tuple[PyTree, Array]:
            shared = job.prepare()
            noise = jax.tree.map(lambda leaf: leaf[..., lane], job.noise(shared, key, block))
            return job.data(shared, noise), key_from(noise[1])

        key = runner.block_key(schedule.key, schedule.streams[place], run // block)
        return self._draws.setdefault(place, jit_quickly(draw))(key, run % block)


def _place_of(labels: Labels, condition: Mapping[str, Any]) -> int:
    """Of the one point that has these labels."""
    axes = dict(labels)
    for name, label in condition.items():
        if name not in axes:
            raise InputError(f"{name!r} is not a condition of this study{suggestion(name, axes)}")
        if np.ndim(label) or label not in axes[name]:
            raise InputError(f"{name} is {label!r}, and the study has {list(dict.fromkeys(axes[name]))}")
    for name in (name for name in axes if name not in condition and len(set(axes[name])) > 1):
        raise InputError(f"say which {name} the run had, as in replay(0, **{ {name: axes[name][0]} })")
    points = zip(*(axes[name] for name in condition), strict=True)
    matching = [place for place, own in enumerate(points) if own == tuple(condition.values())]
    if len(matching) > 1:
        raise InputError(f"{len(matching)} points of the study are labelled {dict(condition)}: give each its own label")
    return matching[0] if matching else 0


def listed(failed_runs: np.ndarray, labels: Labels) -> list[Run]:
    """From the first failed runs (points, arrays, LISTED) of some of a statistic's arrays."""
    return [
        {"run": run} | {name: values[place] for name, values in labels}
        for place, runs in enumerate(failed_runs)
        for run in np.unique(runs[runs >= 0])[:LISTED].tolist()
    ]


@entry_point
class Replayable:
    _runs = Runs()
    _labels: Labels = ()

    def replay(self, run: int, **condition: object) -> PyTree:
        """One run's data: what a scenario's function returned, or an experiment's readings (x, y).

        Args:
            run: its number, from 0.
            **condition: the label of each axis, as the table shows it. In a list of experiments that is ``experiment``.
        """
        return self._runs.draw(_place_of(self._labels, condition), run)[0]

    def replay_key(self, run: int, **condition: object) -> Array:
        """The random key that the statistic or the estimators got in that ``run`` and ``condition``."""
        return self._runs.draw(_place_of(self._labels, condition), run)[1]


def conditions_of(result: Replayable) -> Labels:
    return result._labels
