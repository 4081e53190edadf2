"""``fit_many``: check the arguments, sort the data sets into groups, and fit each group with one program."""

import operator
from collections.abc import Callable, Iterator, Sized, ValuesView
from dataclasses import replace
from typing import Any, Unpack

import jax
import numpy as np

from jaxcal.base import validate
from jaxcal.base.errors import InputError, warn
from jaxcal.base.labelled import warn_of_order
from jaxcal.base.pytrees import stacked
from jaxcal.base.tracing import require_outside_transforms
from jaxcal.base.types import Values
from jaxcal.calibration.arguments import as_model, mark_refused, predictors_in
from jaxcal.calibration.data.readings import Measured, Readings
from jaxcal.calibration.estimation.batches import solve_each
from jaxcal.calibration.estimation.options import OF_OBJECTS, FitOptions, require_known
from jaxcal.calibration.estimation.padding import solve_padded
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.calibration.estimation.solved import Estimates, solve
from jaxcal.calibration.many import gaps, groups
from jaxcal.calibration.many.result import Fits
from jaxcal.calibration.models import line
from jaxcal.calibration.models.base import Model
from jaxcal.runtime import stages
from jaxcal.runtime.devices import entry_point
from jaxcal.runtime.mapping import is_short, map_rows
from jaxcal.runtime.progress import Progress, reporter

# So few sets take a few milliseconds with the program of ``fit``, which compiles in a fraction of the time of a stage.
FEW_SETS = 16


def _setup_of_one(shared: Setup, own: dict[str, Any]) -> Setup:
    return mark_refused(groups.setup_of(shared, own))


def solve_one(shared: Setup, own: dict[str, Any]) -> Estimates:
    return solve(_setup_of_one(shared, own)).estimates


def _one_by_one(setups: Setup, count: int) -> Estimates:
    each = (jax.tree.map(operator.itemgetter((k, ...)), setups) for k in range(count))
    return stacked(solve_padded(setup).estimates for setup in each)


def _solve_group(group: groups.Group, report: Callable[[int], None]) -> Estimates:
    if not is_short(group.own):
        return map_rows(solve_one, (), group.shared, group.own, report)
    count = len(group.members)
    setups = stages.each(_setup_of_one, group.shared, group.own)
    estimates = _one_by_one(setups, count) if count <= FEW_SETS else solve_each(setups).estimates
    report(count)
    return estimates


def _is_list(sets: Any) -> bool:
    """Whether it is a list of data sets, and not the numbers of one that all share."""
    listed = isinstance(sets, list | tuple) or getattr(sets, "dtype", None) == np.dtype(object)
    return listed and not (len(sets) and all(isinstance(item, int | float | np.number) for item in sets))


def _listed(name: str, sets: Any, count: int) -> list[Any]:
    if isinstance(sets, Readings):
        sets = gaps.listed(sets)
    if isinstance(sets, Readings) or (not _is_list(sets) and np.ndim(sets) < 2):
        return [sets] * count
    if len(sets) != count:
        raise InputError(f"{name}s has {len(sets)} data sets and the other has {count}: they must be the same")
    return list(sets)


def _sizes_for(name: str, u: Any, sets: list[Any]) -> list[Any]:
    """Each set's u. A row of numbers is one for each object if it fits all sets, and else one for each set."""
    if u is None:
        return [None] * len(sets)
    if not _is_list(u) and np.ndim(u) == 1 and len(u) == len(sets):
        by_object = all(isinstance(each, Sized) and len(each) == len(u) for each in sets)
        return [u] * len(sets) if by_object else list(u)
    return _listed(f"u_{name}", u, len(sets))


def _stating(name: str, values: Any, u: Any) -> Any:
    if u is not None and isinstance(values, Readings | Measured):
        raise InputError(f"{name} is Readings, which state their own uncertainties: leave out u_{name}")
    if u is None:
        return values
    u = validate.as_float(f"u_{name}", u)
    return Readings(values, u=u[0] if u.shape == (1,) else u)


def _setups(
    xs: Any, ys: Any, u: dict[str, Any], model: Model, options: FitOptions, dropped: dict[int, list[int]] | None
) -> list[Setup | InputError]:
    """If there is a dict ``dropped``, objects with a gap are left out, and noted in it."""
    count = len(xs if _is_list(xs) else ys)
    if not count:
        raise InputError("there is no data set: the list is empty")
    xs, ys = _listed("x", xs, count), _listed("y", ys, count)
    stated = _sizes_for("x", u["x"], xs), _sizes_for("y", u["y"], ys)
    found: list[Setup | InputError] = []
    for x, y, u_x, u_y in zip(xs, ys, *stated, strict=True):
        try:
            own = options
            if dropped is not None and not (kept := gaps.complete([*predictors_in(x), y], [u_x, u_y])).all():
                dropped[len(found)] = np.flatnonzero(~kept).tolist()
                x, y, u_x, u_y, own = gaps.only(kept, x, y, u_x, u_y, options)
            found.append(groups.checked_setup(_stating("x", x, u_x), _stating("y", y, u_y), model, own))
        except InputError as error:
            found.append(error)
    return found


def _run(found: list[groups.Group], progress: Progress) -> list[Estimates]:
    with reporter(progress, sum(len(group.members) for group in found)) as report:
        done = 0

        def added(count: int) -> None:
            nonlocal done
            report(done := done + count)

        return [_solve_group(group, added) for group in found]


def fit_setups(
    given: list[Setup | InputError], progress: Progress, dropped: dict[int, list[int]] | None = None
) -> Fits:
    """A set that was refused is fitted as NaN in the shape of another, so that it has a place in every result."""
    good = next((setup for setup in given if isinstance(setup, Setup)), None)
    if good is None:
        raise InputError(f"none of the {len(given)} data sets can be fitted. The first: {given[0]}")
    blank = replace(good, sides=tuple(replace(side, mean=np.full(good.rows, np.nan)) for side in good.sides))
    setups = {k: setup if isinstance(setup, Setup) else blank for k, setup in enumerate(given)}
    found = groups.of_setups(setups)
    refusals = {k: str(each) for k, each in enumerate(given) if setups[k] is blank}
    return Fits(found, _run(found, progress), setups, refusals, dropped)


@entry_point
def fit_many(
    xs: Any,
    ys: Any,
    model: Callable[..., object] = line,
    *,
    u_x: Values | None = None,
    u_y: Values | None = None,
    missing: str = "refuse",
    progress: Progress = None,
    **options: Unpack[FitOptions],
) -> Fits:
    """Fit the same model to many data sets, on all cores and devices. Each gets the result that ``fit`` gives it.

    A set that cannot be fitted harms no other: it holds NaN, and ``failures`` says why.

    Args:
        xs: a list of data sets of any sizes, each as ``fit`` takes it. Far quicker for thousands is an array (sets, n)
            or (sets, n, m), or ``Readings`` made under ``jax.vmap``. A single data set (n,) or ``Readings`` is shared
            by all.
        ys: the same for y.
        model: as in ``fit``.
        u_x: the ``u`` of plain values: one number, (n,), (sets, 1) or (sets, n). For sets of different sizes, a list
            with each set's own.
        u_y: the same for y.
        missing: with "drop", an object that has NaN for a reading or its u is left out of that set, and ``dropped``
            says so. Otherwise such a set fails.
        progress: whether to show a bar (by default, on a terminal), or a function of the fits done and their total.
        **options: the keywords of ``fit``, which all sets share.

    Returns:
        The ``Fits``.

    Example:
        >>> fits = jc.fit_many([[1, 2, 3], [1, 2, 3, 4]], [[2, 4, 6.2], [3, 6, 9, 12]], u_y=0.1)
        >>> fits.params[:, 1].round(2).tolist()
        [2.1, 3.0]
    """
    validate.require_float64()
    require_outside_transforms("fit_many cannot run inside jit, vmap or grad: use jax.vmap of fit there")
    require_known(options)
    of_objects = {name: options.get(name) for name in OF_OBJECTS}
    warn_of_order({"xs": xs, "ys": ys, "u_x": u_x, "u_y": u_y} | of_objects)
    xs, ys = (list(sets) if isinstance(sets, Iterator | ValuesView) else sets for sets in (xs, ys))
    xs, ys = (Readings(sets) if isinstance(sets, Measured) else sets for sets in (xs, ys))
    dropped: dict[int, list[int]] | None = None
    if validate.as_choice("missing", missing, ("refuse", "drop")) == "drop":
        dropped = {}
        xs, ys = (sets if _is_list(sets) else gaps.listed(sets) for sets in (xs, ys))
    model = as_model(model, options.get("start"), "start", len(predictors_in(xs[0])) if _is_list(xs) and len(xs) else 1)
    if _is_list(xs) or _is_list(ys):
        fits = fit_setups(_setups(xs, ys, {"x": u_x, "y": u_y}, model, options, dropped), progress, dropped)
    else:
        found = [groups.of_arrays(xs, ys, u_x, u_y, model, options)]
        fits = Fits(found, _run(found, progress), None, {})
    if len(failed := np.flatnonzero(~fits.converged)):
        warn(f"{len(failed)} of {len(fits)} fits failed and hold NaN, the first at index {failed[0]}: see failures")
    return fits
