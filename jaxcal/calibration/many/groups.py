"""Data sets that share one compiled program, from arrays with a first axis or from a list."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from jaxcal.base import validate
from jaxcal.base.errors import InputError
from jaxcal.base.pytrees import pytree, stacked
from jaxcal.base.types import Numbers, Values
from jaxcal.calibration.arguments import Predictors, check_values, setup_of_curve
from jaxcal.calibration.data.readings import Readings, as_side, to_readings
from jaxcal.calibration.data.sides import Side
from jaxcal.calibration.estimation.options import FitOptions
from jaxcal.calibration.estimation.padding import padded_setup
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.calibration.models.base import Model
from jaxcal.runtime.sizes import FEWEST_ROWS, SHORT, padded_rows, padded_rows_of_many, power_of_two


@pytree
@dataclass(frozen=True)
class Raw:
    """One instrument's plain values in each set, with their stated uncertainties. They are reduced in the program."""

    values: Numbers
    u: Numbers | None


class Group(NamedTuple):
    members: np.ndarray  # the index of each of its sets
    shared: Setup  # with None for what ``own`` has
    own: dict[str, Any]  # fields of a setup, with the sets on the first axis; a side is None if it is shared


def setup_of(shared: Setup, own: dict[str, Any]) -> Setup:
    """That of one set."""
    sides = tuple(
        common if side is None else _reduced(side) for common, side in zip(shared.sides, own["sides"], strict=True)
    )
    fields: dict[str, Any] = own | {"sides": sides}
    return replace(shared, **fields)


def _reduced(side: Side | Raw) -> Side:
    return as_side("values", Readings(side.values, u=side.u)) if isinstance(side, Raw) else side


def checked_setup(x: Predictors, y: Readings | Values, model: Model, options: FitOptions) -> Setup:
    """As ``fit`` checks it."""
    return check_values(setup_of_curve(x, y, model, **options))


def _as_batch(name: str, values: Any, u: Any) -> Side | Raw:
    """Raw values or a side with the sets on the first axis; or one side, which all sets share."""
    if isinstance(values, Readings):
        if u is not None:
            raise InputError(f"{name}s are Readings, which state their own uncertainties: leave out u_{name}")
        return jax.device_get(as_side(name, values))
    array = validate.as_float(f"{name}s", values)  # a copy, since the result keeps it and the caller may reuse its own
    if array.ndim == 1 and np.ndim(u) < 2:
        return as_side(name, Readings(array, u=u))
    if not 1 <= array.ndim <= 3 or not array.size:
        raise InputError(f"{name}s has shape {array.shape}: give (sets, n), or (sets, n, m) for replicates")
    if u is None:
        return Raw(array, None)
    u = validate.as_float(f"u_{name}", u)
    array = array if array.ndim > 1 else np.broadcast_to(array, (len(u), len(array)))
    sets, rows = array.shape[:2]
    if u.shape not in ((), (rows,), (sets, 1), (sets, rows)):
        raise InputError(f"u_{name} has shape {u.shape}: give one number, ({rows},), ({sets}, 1) or ({sets}, {rows})")
    if u.ndim < 2:
        validate.as_uncertainty(f"u_{name}", u)
    each = u.shape[-1:] == (rows,)
    return Raw(array, np.broadcast_to(u, (sets, rows)) if each else np.broadcast_to(u, (sets, 1))[:, 0])


def of_arrays(
    xs: Readings | Values,
    ys: Readings | Values,
    u_x: Values | None,
    u_y: Values | None,
    model: Model,
    options: FitOptions,
) -> Group:
    """What only a set's own numbers decide is left to its status."""
    sides = _as_batch("x", xs, u_x), _as_batch("y", ys, u_y)
    own = tuple(side if isinstance(side, Raw) or side.mean.ndim == 2 else None for side in sides)
    counts = [len(jax.tree.leaves(side)[0]) for side in own if side is not None]
    if not counts:
        raise InputError("xs and ys are one data set: give arrays (sets, n), or lists of data sets; or use fit")
    if len(set(counts)) > 1:
        raise InputError(f"xs has {counts[0]} data sets and ys has {counts[1]}: they must be the same")
    example = [side if each is None else _example(each) for side, each in zip(sides, own, strict=True)]
    x, y = (to_readings(cast(Side, side)) for side in example)
    setup = setup_of_curve(x, y, model, **options)
    shared = tuple(side if each is None else None for side, each in zip(setup.sides, own, strict=True))
    return Group(np.arange(counts[0]), replace(setup, sides=shared), {"sides": own})  # type: ignore[arg-type]


def _example(side: Side | Raw) -> Side:
    """A set of the same shapes, on which the options are checked. It is harmless, as the first real one may not be."""
    first = jax.tree.map(lambda leaf: leaf[0], side)
    if isinstance(first, Side):
        return replace(first, mean=np.ones_like(first.mean))
    return _reduced(Raw(np.ones_like(first.values), None if first.u is None else np.ones_like(first.u)))


def of_setups(setups: dict[int, Setup]) -> list[Group]:
    """Many sets are sorted by size, so that little is padding; a few share the largest, and compile once."""
    kinds: dict[tuple, list[int]] = {}
    are_few = len(setups) * FEWEST_ROWS <= SHORT / 4
    largest = max(min(setup.rows, FEWEST_ROWS) for setup in setups.values())
    for index, setup in setups.items():
        if setup.rows > FEWEST_ROWS:
            rows = padded_rows(setup.rows, setup.has_matrix) or setup.rows
        else:
            rows = padded_rows_of_many(largest, setup.has_matrix) if are_few else power_of_two(setup.rows, 8)
        leaves, tree = jax.tree.flatten(_own_fields(padded_setup(setup, rows)))
        kinds.setdefault((rows, setup.options, tree, tuple(map(np.shape, leaves))), []).append(index)
    return [_group_of(setups, members, rows) for (rows, *_), members in kinds.items()]


def _own_fields(setup: Setup) -> dict[str, Any]:
    return {name: getattr(setup, name) for name in ("sides", "corr_xy", "cov_xy", "present", "groups")}


def _group_of(setups: dict[int, Setup], members: Sequence[int], rows: int) -> Group:
    own = stacked(_own_fields(padded_setup(setups[k], rows)) for k in members)
    shared = replace(setups[members[0]], sides=(None,) * len(own["sides"]), corr_xy=None, cov_xy=None, groups=None)  # type: ignore[arg-type]
    return Group(np.array(members), shared, own)
