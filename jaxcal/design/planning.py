"""How large an experiment should be: the best for a budget, or the cheapest that is good enough."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.base import validate
from jaxcal.base.errors import InputError, warn
from jaxcal.base.messages import argument, option
from jaxcal.base.pytrees import pytree, static
from jaxcal.base.types import Numbers, Parameters, Values
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.calibration.parameters import as_params, by_index
from jaxcal.calibration.result import Fit
from jaxcal.core.distributions import mean_root
from jaxcal.design import criteria
from jaxcal.design.allocation import ROUNDING, as_prices
from jaxcal.design.brief import (
    Brief,
    checked_analysis,
    noisy_in,
    require_linear_errors,
    residuals_give_sd,
    stated_for_each_object,
)
from jaxcal.design.optimizing import require_whole_numbers
from jaxcal.design.profile import evenly, scale_of
from jaxcal.design.result import Plan
from jaxcal.design.sizes import OBJECTS, READINGS, RUNS, Family, Space, resized
from jaxcal.runtime.devices import entry_point
from jaxcal.simulation.doubts import TOO_OFTEN
from jaxcal.simulation.experiment import Experiment, behaviours
from jaxcal.simulation.grids import steps_are_ratios
from jaxcal.simulation.jobs import Statistic
from jaxcal.simulation.studies import study

USUAL_MOST_OBJECTS, MOST_OBJECTS, MOST_READINGS, MOST_RUNS = 100, 5000, 10_000, 30
INTERVALS = ("band", "pointwise", "predict", "inverse")
# A design that simulation does not confirm gives way to a better one. This is the most designs that are tried.
CONFIRMATIONS = 6
# The points at which the widest interval is sought: for a polynomial, and for a curve with a scale of its own.
FEW_POINTS, MANY_POINTS = 17, 65

Counts = int | Sequence[int] | None  # of objects: one number, or the least and the most


def _amount(name: str, value: object) -> float:
    if (amount := validate.as_finite(name, value)).ndim or amount < 0:
        raise InputError(f"{name} must be one number, zero or more")
    return float(amount)


def _may_read_once(setup: Setup, noisy: tuple[bool, ...]) -> tuple[bool, bool]:
    """Whether a fit can do without replicates of x, and of y: the residuals must then show that instrument's sd."""
    from_residuals = residuals_give_sd(setup, noisy)
    if setup.variance_ratio is not None:
        return from_residuals, from_residuals
    return False, from_residuals or bool(setup.options.excess)


def _unestimated(setup: Setup, noisy: tuple[bool, ...], once: list[bool]) -> list[str]:
    """Of the instruments that have an sd and read ``once``, those whose sd a fit would not see."""
    if setup.variance_ratio is None:
        return [
            label for label, own, may in zip("xy", once, _may_read_once(setup, noisy), strict=True) if own and not may
        ]
    if all(once) and not residuals_give_sd(setup, noisy):
        raise InputError(
            "with variance_ratio and single readings, the residuals give all of the scatter: leave out the stated "
            "uncertainties and any excess, or give the readings a cost so that they can be repeated"
        )
    return []


def _with_known_sd(experiment: Experiment, labels: list[str]) -> Experiment:
    """With these instruments' sd stated as an uncertainty, so that every fit of it is the one that was planned."""
    warn(
        f"single readings cannot show the sd of {' and '.join(labels)}, so the plan takes it as known, and its "
        "experiment states it as u. If only the ratio of the two instruments' variances is known, give variance_ratio; "
        "or else give replicates, or a cost for the readings"
    )
    changed = {}
    for label in labels:
        side = getattr(experiment, label)
        if side.sd_rel is not None or side.u_dof is not None:
            raise InputError(f"the sd of {label} cannot be joined with its other errors: state it as u yourself")
        term = "u_rel" if isinstance(side.variance_factors, str) else "u"  # the factors are "proportional"
        factors = side.variance_factors if term == "u" and side.variance_factors is not None else 1
        stated = 0 if getattr(side, term) is None else getattr(side, term)
        changed[label] = side.replace(sd=0, variance_factors=None, **{term: np.hypot(stated, side.sd * factors**0.5)})
    return experiment.replace(**changed)


class _Planner:
    """The checked arguments that both questions share."""

    def __init__(
        self,
        experiment: Experiment,
        costs: tuple[Values | None, float, float],
        objects: Counts,
        options: dict[str, Any],
    ):
        require_whole_numbers()
        if not isinstance(experiment, Experiment) or experiment.model.predictors > 1:
            raise InputError(
                "a size is chosen for an Experiment with one predictor: for several, compare with expected"
            )
        require_linear_errors(experiment)
        sides, (cost, object_cost, run_cost) = behaviours(experiment), costs
        by_run = np.array(["run_sd" in side.faults for side in sides])
        noisy, plain = noisy_in(experiment), {}
        for label, side, own in zip("xy", sides, by_run, strict=True):
            if "run_sd_rel" in side.faults or (side.stated.by_run and not own):
                raise InputError(f"to plan runs, {label} needs a run_sd, and no run_sd_rel")
            if own and (not side.sd > 0 or side.stated.rule or side.stated.variance_factors is not None):
                raise InputError(f"to plan runs, {label} needs an sd, and no variance_factors")
            if own:
                plain[label] = getattr(experiment, label).replace(run_sd=None, by_run=False)
        setup = checked_analysis(experiment.replace(**plain), options)
        prices = as_prices(cost, noisy)
        if _amount("run_cost", run_cost) and not by_run.any():
            raise InputError(argument("run_cost") + " needs an Instrument whose runs differ: give it a run_sd")

        once = [noisy[k] and not (by_run[k] or prices[k] or sides[k].replicated) for k in range(2)]
        if unestimated := _unestimated(setup, noisy, once):
            experiment = _with_known_sd(experiment, unestimated)
            setup, noisy = checked_analysis(experiment.replace(**plain), options), noisy_in(experiment)
        single = _may_read_once(setup, noisy)
        least, most = np.ones(4), np.ones(4)
        for k, side, own in zip(READINGS, sides, by_run, strict=True):
            if noisy[k - 1] and prices[k - 1] > 0:
                least[k], most[k] = 1 if own or single[k - 1] else 2, MOST_READINGS
            elif noisy[k - 1]:
                least[k] = most[k] = 1 if own else np.max(side.replicates)
        least[RUNS], most[RUNS] = (2, MOST_RUNS) if by_run.any() else (1, 1)
        least[OBJECTS], most[OBJECTS] = self._objects(experiment, objects, len(setup.free) + 1)
        self.space = Space(least, most, np.array([_amount("object_cost", object_cost), *prices, run_cost]), by_run)
        extent = np.array([experiment.x_true.min(), experiment.x_true.max()])
        self.brief = replace(Brief.of(experiment, setup, extent), runs=tuple(MOST_RUNS * int(own) for own in by_run))
        # On any other curve a plan keeps equal steps between the given objects, even if their ratios are equal.
        self.ratios = experiment.model.logarithmic and steps_are_ratios(experiment.x_true, experiment.model)
        self.options: dict[str, Any] = ({"excess": setup.options.excess} if setup.options.excess else {}) | options

    @staticmethod
    def _objects(experiment: Experiment, objects: Counts, fewest: int) -> tuple[int, int]:
        given, tied = len(experiment.x_true), bool(stated_for_each_object(experiment))
        objects = objects if objects is not None else given if tied else (fewest, max(USUAL_MOST_OBJECTS, given))
        if np.shape(objects) not in ((), (2,)):
            raise InputError("objects must be one number, or the least and the most")
        least, most = (validate.as_count("objects", end, least=fewest) for end in np.broadcast_to(objects, 2).tolist())
        if not least <= most <= MOST_OBJECTS:
            raise InputError(
                f"objects is {objects!r}: give the least and then the most, which is at most {MOST_OBJECTS}"
            )
        if tied and not least == most == given:
            raise InputError(
                "an uncertainty is stated for each object, so their number cannot change: leave objects out"
            )
        return least, most

    def judge(self, measure: Callable[[Fit, Experiment], Array]) -> Callable[[np.ndarray], np.ndarray]:
        return Family(self.brief, measure, int(self.space.most[OBJECTS]), self.ratios).judge

    def experiment(self, sizes: np.ndarray) -> Experiment:
        return resized(self.brief.experiment, sizes, int(sizes[OBJECTS]), self.ratios, np)

    def plan(self, sizes: np.ndarray, what: str, value: float, *simulated: float) -> Plan:
        space, readings = self.space, (int(sizes[READINGS[0]]), int(sizes[READINGS[1]]))
        names = "objects", "readings of x", "readings of y", "runs"
        full = (sizes == space.most) & (space.least < space.most)
        limits = tuple(names[k] for k in np.flatnonzero(full))
        counts = int(sizes[OBJECTS]), int(sizes[RUNS]) if space.by_run.any() else None, readings
        cost = float(space.cost(sizes))
        return Plan(self.experiment(sizes), self.options, *counts, cost, value, what, limits, *simulated)


@entry_point
def allocate(
    experiment: Experiment,
    budget: float,
    criterion: str = "D",
    *,
    cost: Values | None = None,
    object_cost: float = 0.0,
    run_cost: float = 0.0,
    objects: Counts = None,
    at: Values | None = None,
    **fit_options: Any,
) -> Plan:
    """Choose the numbers of objects, runs and readings that make a criterion smallest within a budget.

    The objects are spread as those of ``experiment`` are, and all are read equally often.

    Args:
        experiment: the pattern of the objects, and the instruments. Runs are chosen if one of those has a ``run_sd``.
        budget: the most that it may cost.
        criterion: as in ``optimize``, by name.
        cost: of one reading of x and of one of y, as in ``optimize``.
        object_cost: of each object, beside its readings.
        run_cost: of each run, beside its readings.
        objects: their least and most number, or one number. By default from one more than the parameters to 100.
        at: as in ``optimize``.
        **fit_options: as in ``optimize``.

    Returns:
        A ``Plan``.
    """
    planner = _Planner(experiment, (cost, object_cost, run_cost), objects, fit_options)
    budget = _amount("budget", budget)
    space, brief = planner.space, planner.brief
    judge = planner.judge(criteria.named(criterion, at, brief, scale_of(brief)))
    if space.cost(space.least) > budget * (1 + ROUNDING):
        raise InputError(
            argument("budget") + f" is {budget:g}, and the smallest design costs {space.cost(space.least):g}: raise it"
        )

    def along(k: int, grid: np.ndarray, _: float) -> tuple[np.ndarray, np.ndarray]:
        designs = space.afforded(grid, k, budget)
        return designs, np.nan_to_num(judge(designs), nan=np.inf, posinf=np.inf) if len(designs) else np.zeros(0)

    if (best := space.search(along)) is None:
        raise InputError("no design within the budget can identify the model: raise it, or spread the objects")
    return planner.plan(best, f"criterion {criterion}", float(judge(best[None])[0]))


@pytree
@dataclass(frozen=True)
class _Width:
    """The width of a parameter's interval, or the largest width of an interval of the curve."""

    level: np.float64
    at: Any
    of: int | str = static()
    on_average: bool = static(False)  # of the expected fit, whose variances are the true ones

    def __call__(self, fit: Fit, *_: object) -> Array:
        if isinstance(self.of, int):
            found = fit.confint(self.level)
        elif self.of == "predict":
            found = fit.predict(self.at, level=self.level)
        elif self.of == "inverse":
            found = fit.inverse(fit.model(self.at, fit.params), level=self.level)
        else:
            found = fit.band(self.at, self.level, simultaneous=self.of == "band")
        widths = (found.upper - found.lower) * (mean_root(found.dof) if self.on_average else 1)
        return widths[self.of] if isinstance(self.of, int) else jnp.max(widths)


@pytree
@dataclass(frozen=True)
class _Tested:
    values: Numbers
    contrast: np.ndarray

    def __call__(self, fit: Fit, *_: object) -> Array:
        return jnp.stack(fit.test(self.values, self.contrast))


def _as_width(brief: Brief, of: str | None, at: Values | None, level: np.float64) -> _Width:
    model, names = brief.experiment.model, brief.experiment.model.names
    of = validate.as_choice("of", of, (*names, *INTERVALS))
    if of in names and at is not None:
        raise InputError(argument("at") + f" does not apply to the interval of the parameter {of}")
    if of in names:
        return _Width(level, None, names.index(of))
    if at is None:
        (nodes,) = scale_of(brief)
        at = evenly(nodes, FEW_POINTS if len(nodes) == 2 else MANY_POINTS)
    at = validate.as_finite("at", at)
    model.require_domain(at)
    return _Width(level, at.reshape(-1), of)


def _as_test(experiment: Experiment, null: Parameters | None, held: tuple[int, ...]) -> _Tested:
    model = experiment.model
    if null is None or (isinstance(null, Mapping) and not null):
        raise InputError(
            argument("power") + f" needs null, the hypothesis to reject, such as {{{model.names[-1]!r}: 1.0}}"
        )
    if isinstance(null, Mapping):
        values = by_index("null", null, model.names)
    else:
        values = dict(enumerate(as_params("null", null, model)))
    values = {k: value for k, value in values.items() if k not in held}
    tested = _Tested(validate.as_finite("null", list(values.values())), np.eye(len(model.names))[list(values)])
    if np.array_equal(tested.values, tested.contrast @ experiment.params):
        raise InputError(
            argument("null")
            + " is true in this experiment, so no design can reject it: give params the effect to detect"
        )
    return tested


def _power(figures: np.ndarray, rank: int, level: float) -> np.ndarray:
    """From the tests (s, 3) of fits that equal the truth, by the noncentral F."""
    from scipy import stats

    statistic, dof = np.minimum(figures[:, 0], 1e6), np.minimum(figures[:, 1], 1e7)
    return stats.ncf.sf(stats.f.ppf(level, rank, dof), rank, dof, rank * statistic)


def _check_size(
    experiment: Experiment, tested: _Tested, rejects: Statistic, runs: int, level: float, options: dict[str, Any]
) -> None:
    """A power means little if the test also rejects a true hypothesis too often, so that is simulated too."""
    params = np.where(tested.contrast.any(axis=0), tested.values @ tested.contrast, experiment.params)
    try:
        found = study(0, experiment.replace(params=params), rejects, runs, progress=False, **options)
    except InputError:  # the hypothesis leaves no curve that could be simulated
        return
    if found.mean - 2 * found.stderr > TOO_OFTEN * (1 - level):
        remedy = "more precise readings of x" if options.get("second_order") else option("second_order", True, flag="")
        warn(
            f"in this design the test rejects a true null in {100 * found.mean:.2g} % of the runs, and not in "
            f"{100 * (1 - level):.2g} %, so its power is overstated. Plan with " + remedy + ", or with more objects"
        )


def _cheapest_with(space: Space, expected: Callable[[np.ndarray], np.ndarray], aim: float) -> np.ndarray | None:
    """The cheapest design whose expected figure is at most ``aim``."""

    def along(k: int, grid: np.ndarray, least_cost: float) -> tuple[np.ndarray, np.ndarray]:
        """Bisect between too little of number k and the most that is still cheaper than the best so far."""
        designs = space.afforded(grid, k, least_cost)
        designs = designs[expected(designs) <= aim] if len(designs) else designs
        short = np.full(len(designs), space.least[k] - 1)
        while len(rows := np.flatnonzero(designs[:, k] - short > 1)):
            trials = designs[rows]
            trials[:, k] = (short[rows] + trials[:, k]) // 2
            enough = expected(trials) <= aim
            designs[rows[enough]], short[rows[~enough]] = trials[enough], trials[~enough, k]
        return designs, space.cost(designs) + 1e-9 * np.max(space.prices) * designs[:, OBJECTS]

    return space.search(along)


@entry_point
def cheapest(
    experiment: Experiment,
    *,
    width: float | None = None,
    of: str | None = None,
    at: Values | None = None,
    power: float | None = None,
    null: Parameters | None = None,
    level: float = 0.95,
    cost: Values | None = None,
    object_cost: float = 0.0,
    run_cost: float = 0.0,
    objects: Counts = None,
    simulations: int = 10_000,
    **fit_options: Any,
) -> Plan:
    """The cheapest design whose interval is narrower than ``width``, or whose test has the given ``power``.

    The design is found from the expected fit, and then simulated. If that does not confirm it, a larger one is tried.

    Args:
        experiment: as in ``allocate``, as are ``cost``, ``object_cost``, ``run_cost``, ``objects`` and ``fit_options``.
        width: from end to end, on average over calibrations.
        of: whose width: a parameter's name; or "band", "pointwise", "predict" or "inverse", where it is widest among
            the x in ``at``.
        at: by default, a grid across the objects, on a scale that suits the curve.
        power: the probability of rejecting ``null`` when the parameters are those of ``experiment``.
        null: the values of all parameters, or a dict of some, such as {"b": 1}.
        level: of the interval; the test's is 1 - level.
        simulations: how many calibrations confirm the design.

    Returns:
        A ``Plan``.
    """
    if (width is None) == (power is None) or (null is not None if power is None else not (of is at is None)):
        raise InputError("give either width, with of and perhaps at; or power, with null")
    planner = _Planner(experiment, (cost, object_cost, run_cost), objects, fit_options)
    level = float(validate.as_probability("level", level))
    simulations = validate.as_count("simulations", simulations, 100)
    # The figure that is expected and simulated is a width, or minus a power, so that less is always better.
    statistic: Callable[..., Array]
    if power is None:
        statistic = interval = _as_width(planner.brief, of, at, np.float64(level))
        what, sign, target = f"width of {of}", 1, _amount("width", width)
        expected = planner.judge(replace(interval, on_average=True))
    else:
        tested = _as_test(experiment, null, planner.brief.options.fixed)
        what, sign, target = "power", -1, -float(validate.as_probability("power", power))
        judge = planner.judge(tested)

        def expected(designs: np.ndarray) -> np.ndarray:
            return -_power(judge(designs), len(tested.values), level)

        def statistic(fit: Fit, *_: object) -> Array:
            return tested(fit)[2] < 1 - level

    aim = target
    for _ in range(CONFIRMATIONS):
        if (best := _cheapest_with(planner.space, expected, aim)) is None:
            reached = sign * expected(planner.space.most[None])[0]
            raise InputError(
                f"no design reaches that {what}: the largest, of {planner.space.most[OBJECTS]:g} objects, is expected "
                f"to give {reached:.4g}. Allow more objects, or lessen an error that readings do not average away, "
                "such as u_common"
            )
        value = float(expected(best[None])[0])
        found = study(0, planner.experiment(best), statistic, simulations, progress=False, **planner.options)
        mean, stderr = sign * float(found.mean), float(found.stderr)
        if mean <= target + 2 * stderr and found.failures <= 0.01 * simulations:
            if power is not None:
                _check_size(planner.experiment(best), tested, statistic, simulations, level, planner.options)
            return planner.plan(best, what, sign * value, sign * mean, stderr)
        aim = value - max(mean - target if math.isfinite(mean) else 0, 0.01 * abs(target))
        aim = max(aim, 0.8 * value) if power is None else max(aim, (value - 1) / 2)
    raise InputError(
        f"simulation does not confirm the expected {what}: it gives {sign * mean:.4g} in place of {sign * value:.4g}, "
        f"with {found.failures} failed fits. The model is far from linear at this size: compare designs with study"
    )
