"""Falling readings less rising ones, level by level. The warning and the certificate both take it from here."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcal.calibration.data.sides import Side
from jaxcal.calibration.estimation.curves import as_x
from jaxcal.calibration.estimation.solved import Solved
from jaxcal.calibration.inference import at_point
from jaxcal.calibration.inference.asking import ask
from jaxcal.calibration.inference.questions import Shape, question

RISING = 1
FALLING = -1
# Set points that differ are one level if they are this many times closer to each other than to any other. More visits
# join a level that has both directions only at the second ratio, which steps of a decade do not reach.
PAIRED = 2
REPEATED = 20


class Hysteresis(NamedTuple):
    gaps: np.ndarray  # at each level, the error when falling less that when rising; NaN where a direction is missing
    levels: np.ndarray  # (n,): the number of each object's level
    variable: int  # in whose unit the gaps are


def _distances_to_opposite(rises: np.ndarray, falls: np.ndarray, places: np.ndarray) -> np.ndarray:
    """From each of some rising ``places`` to the nearest that was visited in a direction which it lacks."""

    def to(visited: np.ndarray) -> np.ndarray:
        others = places[visited]
        after = np.searchsorted(others, places).clip(max=len(others) - 1)
        return np.minimum(np.abs(others[after] - places), np.abs(others[(after - 1).clip(min=0)] - places))

    return np.maximum(to(rises), to(falls))


def levels_of(set_points: np.ndarray, rises: np.ndarray, falls: np.ndarray) -> np.ndarray:
    """The number of each object's level. ``rises`` and ``falls`` say whether it has readings in that direction.

    Equal set points are one level. Measured ones differ a little, so neighbours are joined, the closest first, and a
    run of them is a level if it stands well apart from the others. No unit or offset enters, nor the order of the rows.
    """
    places, place_of = np.unique(set_points, return_inverse=True)
    rises, falls = (np.bincount(place_of, each) > 0 for each in (rises, falls))
    to_opposite = _distances_to_opposite(rises, falls, places)
    steps = np.concatenate([[np.inf], np.diff(places), [np.inf]])  # before each place, and after the last
    first_of = np.arange(len(places))
    last_of = np.arange(len(places))  # of the run that ends or starts at a place
    # These three describe the run that starts at a place.
    both_ways = rises & falls
    directions = rises + 2 * falls
    joined = np.zeros(len(places) + 1, int)  # its running sum is positive at a place that joins the one before it
    for place in np.argsort(steps[1:-1], kind="stable") + 1:
        first = first_of[place - 1]
        last = last_of[place]
        last_of[first] = last
        first_of[last] = first
        to_opposite[first] = max(to_opposite[first], to_opposite[place])
        directions[first] |= directions[place]
        both_ways[first] |= both_ways[place]
        width = places[last] - places[first]
        room = min(steps[first], steps[last + 1])
        if both_ways[first]:
            is_level = REPEATED * width < room and width <= REPEATED * to_opposite[first]
        else:
            is_level = PAIRED * width < room and directions[first] == 3
        if is_level and room < np.inf:
            both_ways[first] = True
            joined[first + 1] += 1
            joined[last + 1] -= 1
    return (np.cumsum(np.cumsum(joined)[:-1] == 0) - 1)[place_of]


class _Series(NamedTuple):
    """One variable's readings, and the direction of each; 0 where there is no reading. Both are (n, m)."""

    values: np.ndarray
    directions: np.ndarray


def _series(sides: tuple[Side, ...]) -> list[_Series]:
    """A variable without directions of its own has its mean at each of the others' visits."""
    own = {}
    for k, side in enumerate(sides):
        if side.origin.directions is not None and side.values is not None:
            values = np.reshape(side.values, side.origin.directions.shape)
            own[k] = _Series(values, np.where(np.isnan(values), 0, np.nan_to_num(side.origin.directions)))
    if not own:
        return []
    visits, *others = (each.directions for each in own.values())
    if all(each.shape == visits.shape and np.all(each * visits >= 0) for each in others):
        # They were read together, so a visit counts only if all of them have it.
        visits = np.where(np.all([visits, *others], axis=0), visits, 0)
        own = {k: each._replace(directions=visits) for k, each in own.items()}
    return [own.get(k) or _Series(side.mean[:, None] + 0 * visits, visits) for k, side in enumerate(sides)]


def _falling_less_rising(series: _Series, levels: np.ndarray) -> np.ndarray:
    anchors = np.full(levels.max() + 1, np.nan)  # one reading of each level, so that equal ones differ by exactly zero
    np.fmax.at(anchors, levels, np.fmax.reduce(series.values, axis=1))
    deviations = series.values - anchors[levels, None]

    def mean(direction: int) -> np.ndarray:
        own = series.directions == direction
        return np.bincount(levels, np.sum(deviations, axis=1, where=own)) / np.bincount(levels, own.sum(axis=1))

    with np.errstate(invalid="ignore"):
        return mean(FALLING) - mean(RISING)


@question(Shape.OBJECTS)
def _slopes(solved: Solved) -> Array:
    """The curve's at each object, (n, k)."""
    xs = as_x([solved.true_values[k] - solved.curve.origin[0] for k in solved.setup.predictors])
    return jax.vmap(jax.grad(lambda t: at_point.height(solved, t)))(xs).reshape(len(xs), -1)


def hysteresis_of(solved: Solved) -> Hysteresis | None:
    """Of a concrete fit of a curve; None unless some level was visited in both directions.

    The error is x less y. If both were read at each visit, the set points' difference is taken out along the curve.
    """
    setup = solved.setup
    series = _series(setup.sides) if setup.is_curve else []
    if not series:
        return None
    rises, falls = (np.any(series[0].directions == direction, axis=1) for direction in (RISING, FALLING))
    if not (rises.any() and falls.any()):
        return None
    # The set points are the reference's values, unless the instrument was brought to the same readings again.
    candidates = [setup.y.mean, setup.x.mean] if len(setup.predictors) == 1 else [setup.y.mean]
    levels = levels_of(np.asarray(min(candidates, key=lambda means: len(np.unique(means)))), rises, falls)
    *of_x, of_y = (_falling_less_rising(each, levels) for each in series)
    if np.isnan(of_y + sum(of_x)).all():
        return None
    if not np.nan_to_num(of_x).any():
        return Hysteresis(sum(of_x) - of_y, levels, setup.response)
    if len(of_x) == 1 and not np.nan_to_num(of_y).any():
        return Hysteresis(of_x[0] - of_y, levels, setup.predictor)
    slopes = [np.bincount(levels, own) / np.bincount(levels) for own in np.asarray(ask(_slopes, solved)).T]
    in_y = sum(slope * own for slope, own in zip(slopes, of_x, strict=True)) - of_y
    if len(of_x) > 1:
        return Hysteresis(in_y, levels, setup.response)
    return Hysteresis(in_y / np.where(slopes[0] == 0, np.nan, slopes[0]), levels, setup.predictor)
