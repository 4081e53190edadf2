"""``optimize``: check the arguments, search, and describe the design that was found."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcal.base import validate
from jaxcal.base.errors import InputError
from jaxcal.base.labelled import Labels, in_order_of, labels_of, warn_of_order
from jaxcal.base.messages import argument, option
from jaxcal.base.tracing import require_outside_transforms
from jaxcal.base.types import Numbers, Values
from jaxcal.calibration.result import Fit
from jaxcal.design import criteria, equivalence, profile
from jaxcal.design.allocation import ROUNDING, Allocation, make_allocation
from jaxcal.design.brief import (
    Brief,
    checked_analysis,
    require_linear_errors,
    residuals_give_sd,
    stated_for_each_object,
    with_counts,
)
from jaxcal.design.criteria import Named, Own, Scores
from jaxcal.design.descent import Designs
from jaxcal.design.places import Bounds, Places, limits_of, make_places
from jaxcal.design.result import Design
from jaxcal.design.search import Search
from jaxcal.runtime.compiling import jit_quickly
from jaxcal.runtime.devices import entry_point
from jaxcal.simulation.experiment import Experiment, behaviours, instruments, planned_setup

Criterion = str | Callable[[Fit, Experiment], ArrayLike]
# A criterion's value is confirmed on a grid that is finer by this factor.
FINER = 32
# The most times that a design is improved after such a check.
CONFIRMATIONS = 3


@entry_point
def optimize(
    experiment: Experiment,
    bounds: Bounds | None = None,
    criterion: Criterion = "D",
    *,
    at: Values | None = None,
    budget: float | None = None,
    cost: Values | None = None,
    spacing: float = 0.0,
    prior: Values | None = None,
    starts: int = 16,
    candidates: Values | None = None,
    existing: Experiment | Fit | Values | None = None,
    constraint: Callable[[Array], object] | None = None,
    **fit_options: Any,
) -> Design:
    """Place an experiment's n objects, and share out its readings, so that a criterion is smallest.

    The replicates stay as they are unless ``budget`` or ``cost`` is given.

    Args:
        experiment: the design to improve on. An uncertainty that is stated for each object moves with its object.
        bounds: (low, high) of the true x, each one number or (n,). An object whose two bounds are equal stays there.
            For several predictors, a list with such a pair for each. It may be left out with ``candidates``.
        criterion: "D" (the p-th root of the determinant of the parameters' covariance), "A" (its trace), "average" or
            "worst" (the fitted curve's variance), "band" (the mean width of the simultaneous 95 % band), "multiple"
            (that of ``predict_multiple``), or a differentiable JAX function ``(fit, experiment)`` that returns one
            number. ``fit`` is the one that the candidate ``experiment`` is expected to give.
        at: the x (m,) over which a criterion of the curve is taken: a grid, or a sample of the population to be
            measured. By default, the whole range of ``bounds``.
        budget: the most that the readings may cost; by default, what those of ``experiment`` cost.
        cost: of one reading of x and of one of y. By default 1 for an instrument with an sd and 0 for one without, so
            that ``budget`` is a number of readings. An instrument with no sd or no cost keeps its replicates.
        spacing: the least distance between two objects, which then keep their order.
        prior: equally likely values of the parameters (k, p), over which the criterion is averaged.
        starts: how many searches run side by side.
        candidates: the only places that objects can have, (m,) or (m, k). Each may be used several times.
        existing: objects that were already read, and stay as they are: an ``Experiment`` with their places and
            replicates, a ``Fit`` of them, or only their places. The objects of ``experiment`` are added to them, and
            ``budget`` is for those alone.
        constraint: a JAX function of one place that is true where an object may stand.
        **fit_options: how the data will be analysed, as in ``fit``. ``excess`` is on if there is an ``excess_sd``.

    Returns:
        A ``Design``.

    Example:
        >>> even = jc.Experiment([-0.8, -0.1, 0.3, 0.6], [0, 1], y=jc.Instrument(sd=0.1, replicates=3))
        >>> sorted(jc.design.optimize(even, (-1, 1)).experiment.x_true.round(3).tolist())
        [-1.0, -1.0, 1.0, 1.0]
    """
    require_whole_numbers()
    tables = {"x_true": experiment, "candidates": candidates, "at": at, "existing": existing}
    warn_of_order({name: Labels(None, labels_of(each).columns) for name, each in tables.items()})
    whole, kept = _with_existing(experiment, existing)
    require_linear_errors(whole)
    setup, lanes = checked_analysis(whole, fit_options), validate.as_count("starts", starts)
    limits = limits_of(np.asarray(experiment.x_true), bounds, candidates)
    experiment.model.require_domain(limits[0])
    extent = np.stack([limits[0].min(axis=0), limits[1].max(axis=0)])
    brief = replace(Brief.of(whole, setup, extent, _as_prior(prior, experiment)), existing=kept)
    (x, given), scale = brief.given, profile.scale_of(brief)
    places = make_places(np.asarray(experiment.x_true), limits, scale, spacing, candidates, constraint)
    noisy = any(brief.noisy[:-1]), brief.noisy[-1]
    residuals = residuals_give_sd(setup, noisy) and bool(setup.redundancy)
    earlier = [np.broadcast_to(side.replicates, setup.rows)[:kept].max(initial=1) > 1 for side in instruments(whole)]

    def unestimated(counts: np.ndarray) -> list[str]:
        """The instruments whose sd the fit could not estimate."""
        single = counts[0].max() == 1 and not any(earlier[:-1]), counts[1].max() == 1 and not earlier[-1]
        if brief.knows_ratio and not all(single):  # the replicates of either instrument give both
            return []
        return [label for k, label in enumerate("xy") if noisy[k] and single[k] and not residuals]

    allocation = make_allocation(given, noisy, not unestimated(np.ones_like(given)), budget, cost)
    _require_countable(brief, allocation)
    profile.require_regular(brief, places)
    planned = allocation.base + allocation.chosen[:, None]
    judged = _as_criterion(criterion, at, brief, places, allocation)
    widths = isinstance(judged, Named) and judged.name in criteria.WIDTHS
    if widths and (labels := unestimated(planned)):
        raise InputError(
            option("criterion", criterion)
            + f" is the width of an interval, and the fit cannot estimate the sd of {labels[0]} from "
            "single readings: give it replicates or a budget, or state it as u if it is known"
        )
    planned_setup(brief.candidate(x, planned, whole.params, np.any(planned != given, axis=1)), **fit_options)

    own = Designs(x[None], given[None])
    search = _prepare(brief, judged, places, allocation, lanes, own)
    best = search.run(x, _rivals(places, allocation, own, not unestimated(given), residuals))
    if isinstance(judged, Named) and judged.name in ("worst", "average") and at is None:
        best, judged, value, baseline = _confirmed(brief, judged, search, best, own)
    else:
        losses = (search.score(each.take(np.zeros(lanes, int))).loss[0] for each in (best, own))
        value, baseline = (
            math.exp(loss) if isinstance(judged, Named) else float(loss * search.unit) for loss in losses
        )
    x, counts, bound = best.x[0], best.counts[0], None
    objects = x.reshape(experiment.x_true.shape)
    profile.require_no_pole(brief, objects)
    if isinstance(judged, Named) and equivalence.applies(brief, judged):
        bound = equivalence.efficiency_bound(brief, judged, places, allocation, x, counts, search.judge(best).basis[0])
    if len(profile.kinds(brief, places, allocation.base)[0]) == 1 and not setup.has_matrix:  # they are interchangeable
        shares = np.round(places.on_scale(x), 7).reshape(len(objects), -1)
        order = np.lexsort(shares.T[::-1]) if objects.ndim > 1 else np.argsort(x)
        objects, counts = objects[order], counts[:, order]
    found = brief.candidate(objects, counts, whole.params, allocation.chosen | np.any(counts != given, axis=1))
    baseline = math.nan if widths and unestimated(given) else baseline
    return Design(found, value, baseline, bound, allocation.cost(counts), allocation.cost(given), kept)


def require_whole_numbers() -> None:
    require_outside_transforms(
        "a design has whole numbers, and cannot be chosen inside jit, vmap or grad: use expected there"
    )


def _with_existing(experiment: Experiment, existing: Experiment | Fit | Values | None) -> tuple[Experiment, int]:
    """The experiment with the existing objects before its own, and how many those are."""
    if existing is None or not isinstance(experiment, Experiment):
        return experiment, 0
    sides, own = instruments(experiment), np.asarray(experiment.x_true)
    if stated_for_each_object(experiment):
        raise InputError("existing needs uncertainties that are the same for all objects, or follow their level")
    if any(side.by_run for side in sides):
        raise InputError("with by_run all objects are read in the same runs, so none can be existing: leave one out")
    if isinstance(existing, Fit):
        x, counts = np.asarray(existing.x_true), [side.counts for side in existing.readings]
    elif isinstance(existing, Experiment):
        x, counts = np.asarray(existing.x_true), [side.replicates for side in instruments(existing)]
        mine, theirs = (
            [each.keywords() | {"replicates": 0} for each in behaviours(one)] for one in (experiment, existing)
        )
        if str(mine) != str(theirs):
            raise InputError("existing has other instruments than the experiment: they may differ only in replicates")
    elif any(np.ptp(side.replicates) for side in sides):
        raise InputError("the experiment's replicates differ, so give existing as an Experiment that has its own")
    else:
        x, counts = np.asarray(validate.as_finite("existing", existing)), [np.max(side.replicates) for side in sides]
    if x.shape[1:] != own.shape[1:] or not x.ndim or len(counts) != len(sides):
        raise InputError(f"existing has places of shape {x.shape}: give a row for each object, as x_true has")
    joined: list[Numbers | int | None] = [
        np.append(np.broadcast_to(old, len(x)), np.broadcast_to(side.replicates, len(own)))
        for old, side in zip(counts, sides, strict=True)
    ]
    return with_counts(experiment, joined, x_true=np.concatenate([x, own])), len(x)


def _require_countable(brief: Brief, allocation: Allocation) -> None:
    x_of = [side.replicates + 0 * brief.experiment.y.replicates for side in instruments(brief.experiment)[:-1]]
    counts = [each for each, noisy in zip(x_of, brief.noisy, strict=False) if noisy]
    if any(np.any(each != counts[0]) for each in counts):
        raise InputError("a design reads all predictors that have an sd equally often: give them the same replicates")
    if np.any(allocation.chosen & [any(brief.runs[:-1]), bool(brief.runs[-1])]):
        raise InputError("with by_run all objects are read in every run, so budget cannot share them out: use allocate")


def _as_prior(prior: Values | None, experiment: Experiment) -> Numbers:
    if prior is None:
        return experiment.params[None]
    names = experiment.model.names
    prior = validate.as_finite("prior", in_order_of(names, prior))
    if prior.ndim != 2 or prior.shape[1] != len(names) or not len(prior):
        raise InputError(
            argument("prior") + f" has shape {prior.shape}: give a row of {', '.join(names)} for each of its draws"
        )
    return prior


def _as_criterion(
    criterion: Criterion, at: Values | None, brief: Brief, places: Places, allocation: Allocation
) -> Named | Own:
    if not callable(criterion):
        return criteria.named(criterion, at, brief, places.scale, places)
    if at is not None:
        raise InputError(
            argument("at") + " does not apply to a criterion of your own: choose the points inside the function"
        )
    sides = instruments(brief.candidate(brief.given[0], allocation.base, brief.experiment.params))
    chosen = [allocation.chosen[0]] * (len(sides) - 1) + [allocation.chosen[1]]
    return Own(criterion, tuple(None if own else side for side, own in zip(sides, chosen, strict=True)))


def _confirmed(
    brief: Brief, criterion: Named, search: Search, best: Designs, own: Designs
) -> tuple[Designs, Named, float, float]:
    """The best design and the criterion, with its value and the given design's on a far finer grid.

    If that shows a peak that the search did not see, the peak joins the search's grid, and the design is improved.
    """
    at, weights = criteria.grid_for(criterion.name, search.places.scale, search.places, FINER)
    gradient = profile.profile(brief, at).gradient

    def finely(design: Designs) -> tuple[float, np.ndarray]:
        variances = np.sum((gradient @ search.judge(design).basis[0]) ** 2, axis=2)
        return float(np.mean(variances.max(axis=1) if criterion.name == "worst" else variances @ weights)), variances

    for _ in range(CONFIRMATIONS * (criterion.name == "worst")):
        value, variances = finely(best)
        if value <= math.exp(search.judge(best).loss[0]) * (1 + 1e-3):
            break
        # The grid keeps its size, and so its program: the peaks take the places of points that are picked at random.
        peaks, points = at[np.argsort(-variances.max(axis=0))[: 8 * FINER : FINER // 4]], criterion.at.copy()
        points[search.rng.choice(np.arange(1, len(points) - 1), len(peaks), replace=False)] = peaks
        criterion = replace(criterion, at=points)
        search = replace(search, program=partial(criteria.score_named, brief, criterion))
        best = min(best, search.finish(best), key=lambda design: finely(design)[0])
    return best, criterion, finely(best)[0], finely(own)[0]


def _prepare(
    brief: Brief, criterion: Named | Own, places: Places, allocation: Allocation, lanes: int, own: Designs
) -> Search:
    """The search, once the criterion is seen to be usable. A user's criterion is scaled to about one."""
    program: Callable[..., Scores]
    if isinstance(criterion, Named):
        program = partial(criteria.score_named, brief, criterion)
    else:  # compiled anew, because what the function closes over may have changed
        program = jit_quickly(partial(criteria.score, brief, criterion))

    stages = criteria.SHARPNESS if isinstance(criterion, Named) and criterion.name == "worst" else (criteria.EXACT,)
    search = Search(program, places, allocation, lanes, stages, np.random.default_rng(0))
    if not np.all(np.diagonal(search.judge(own).basis, axis1=2, axis2=3) > 0):
        raise InputError(
            f"the given design cannot identify the parameters of {brief.experiment.model.equation}: its information "
            "matrix is singular. Spread or add objects, fix a parameter, or choose a simpler model"
            + ". Two components need replicates at two levels"
            * any(each.stated.two_component for each in behaviours(brief.experiment))
        )
    x = places.starts(own.x[0], 8, search.rng)[1:]
    probes = search.judge(Designs(x, np.tile(allocation.base + allocation.chosen[:, None], (len(x), 1, 1))))
    slopes = np.hstack([probes.by_x[:, places.high > places.low], *probes.by_counts.swapaxes(0, 1)[allocation.chosen]])
    finite = np.isfinite(probes.loss)
    if finite.any() and not np.isfinite(slopes[finite]).all(axis=1).any():
        raise InputError(
            "the criterion's gradient is not finite: look for a root or a quotient of zero in it or the model"
        )
    if isinstance(criterion, Named):
        return search
    if finite.any() and slopes.size and not slopes[finite].any():
        raise InputError(
            argument("criterion")
            + " has no gradient in the design: use a smooth quantity, such as a mean width, or a study's rate"
        )
    unit = float(np.median(np.abs(probes.loss[finite]))) or 1.0 if finite.any() else 1.0
    return replace(search, unit=unit)


def _rivals(places: Places, allocation: Allocation, own: Designs, estimable: bool, residuals: bool) -> Designs:
    """Allowed designs that the search by shares cannot reach, or must not fall behind."""
    if not allocation.chosen.any():
        return own.take(slice(0))
    cost = (allocation.prices * allocation.chosen) @ own.counts[0].sum(axis=1)
    affordable = cost <= allocation.funds * (1 + ROUNDING)
    # With single readings y's variance comes from the residuals, which may have more degrees of freedom.
    counts = [own.counts[0]] * bool(affordable and estimable) + [allocation.base] * residuals
    return Designs(
        np.repeat(places.admit(own.x), len(counts), axis=0), np.reshape(counts, (-1, *allocation.base.shape))
    )
