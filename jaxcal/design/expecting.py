"""The fit that an experiment is expected to give: the estimator's description of the truth, with no iteration."""

from dataclasses import replace
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.base.errors import FitError, Status
from jaxcal.base.tracing import constant, namespace, surely
from jaxcal.calibration.data.anova import run_shapes
from jaxcal.calibration.data.sides import Replicates, Side
from jaxcal.calibration.data.type_b import RUN_GAIN
from jaxcal.calibration.estimation.components.base import Data, residual_component
from jaxcal.calibration.estimation.components.choosing import with_components
from jaxcal.calibration.estimation.curves import Curve, as_x
from jaxcal.calibration.estimation.problems import make_evidence, make_problem
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.calibration.estimation.solved import corrects_bend, solved_from, to_estimates, with_status
from jaxcal.calibration.result import Fit
from jaxcal.core import small
from jaxcal.core.numerics import safe_sqrt
from jaxcal.core.problem import Problem
from jaxcal.core.rounds import one_round
from jaxcal.core.solution import describe
from jaxcal.core.task import Task
from jaxcal.core.terms import Pointwise, variance
from jaxcal.core.variances import select
from jaxcal.design.brief import Brief, checked_analysis, true_ratio, with_counts
from jaxcal.runtime.compiling import compiled
from jaxcal.runtime.devices import entry_point
from jaxcal.simulation.experiment import Experiment, behaviours, instruments, true_setup, true_variances
from jaxcal.simulation.instrument import Behaviour


def _with_bend(problem: Problem, setup: Setup, theta: Array, coefficients: Array) -> Problem:
    """Count the mean square of f'' e^2 / 2 for the errors e of x, as a new reading's interval does.

    Without it an object on a turning point would seem to lose the error of its x altogether.
    """
    curve, xs = problem.constraint, [problem.observed[k] for k in setup.predictors]
    assert isinstance(curve, Curve)
    noise = jnp.stack([variance(problem.terms(theta), xs[0], k, common=False) for k in setup.predictors], axis=1)
    bends = jax.vmap(jax.jacrev(jax.grad(curve.height)), (0, None))(as_x(xs), coefficients)
    bends = jnp.where(jnp.isfinite(bends), bends, 0).reshape(len(noise), len(xs), len(xs))
    mean = jnp.einsum("nkk,nk->n", bends, noise) / 2
    added = mean**2 + jnp.einsum("njk,nj,nk->n", bends**2, noise, noise) / 2
    return replace(problem, known=(*problem.known, Pointwise(added, setup.response, setup.response)))


def _with_runs(side: Side, instrument: Behaviour, present: Array, columns: int) -> Side:
    """A table of readings whose mean squares are exactly their expected values."""
    factors, errors, read = side.stated.factors(side.mean), side.stated.run_errors, jnp.arange(columns) < side.counts[0]
    shapes = run_shapes(errors, side.mean, factors) * present
    sizes = jnp.array([instrument.faults.get("run_sd_rel" if name == RUN_GAIN else "run_sd", 0.0) for name in errors])
    inverse = small.inverse(shapes @ shapes.T)
    own = jnp.cos(1.0 + jnp.arange(len(present)) ** 2) * present  # any pattern that the runs' errors do not have
    own = own - shapes @ own @ inverse @ shapes
    own = instrument.sd * own * jnp.sqrt((jnp.sum(present) - len(errors)) / (own @ own))
    across = jnp.where(read, jnp.arange(columns) - (side.counts[0] - 1) / 2, 0)
    down = (own + safe_sqrt(instrument.sd**2 * jnp.diagonal(inverse) + sizes**2) @ shapes) * safe_sqrt(factors)
    deviations = down[:, None] * across * jnp.sqrt((side.counts[0] - 1) / (across @ across))
    values = jnp.where(read, side.mean[:, None] + deviations, jnp.nan)
    return replace(side, replicates=Replicates(side.counts, jnp.sum(deviations**2, axis=1), values))


def expected_fit(brief: Brief, experiment: Experiment, present: Array | None = None) -> Fit:
    """Every estimate is the truth, and has the degrees of freedom that the experiment gives it.

    An ``sd`` that neither replicates nor residuals estimate counts as known.
    """
    options, curve = brief.options, brief.curve(params := jnp.asarray(experiment.params))
    ratio = true_ratio(experiment) if brief.knows_ratio else None
    setup = replace(true_setup(experiment), fixed=curve.fixed, present=present, options=options, variance_ratio=ratio)
    setup = jax.tree.map(jnp.asarray, with_components(setup))
    used = jnp.ones(setup.rows) if present is None else present.astype(float)
    sides = zip(setup.sides, behaviours(experiment), brief.runs, strict=True)
    setup = replace(
        setup, sides=tuple(_with_runs(side, own, used, runs) if runs else side for side, own, runs in sides)
    )
    data, truth = Data(setup, tuple(map(jnp.asarray, setup.means))), true_variances(experiment)
    problem, evidence = make_problem(data, curve.frame), make_evidence(data)
    components, coefficients = setup.components, curve.to_coefficients(params)

    planned = (
        each.planned(setup, truth, statistic) for each, statistic in zip(components, evidence.pooled, strict=True)
    )
    sizes = jnp.array(list(planned), float)
    theta, status = evidence.mixed(sizes), jnp.array(Status.OK, jnp.int32)
    by_name = {each.name: size for each, size in zip(components, theta, strict=True)}
    for each in components:
        status = jnp.where(each.is_identified(data, truth, by_name), status, Status.NOT_IDENTIFIED)
    if problem.curved:
        problem = _with_bend(problem, setup, theta, coefficients)
    # Chi-square gives the size of V if all of it is one component, and no replicates estimate that.
    residual_place = residual_component(setup)
    from_residuals = jnp.array(options.rescale)
    if residual_place is not None and not (setup.has_stated or setup.y.stated.by_run):
        # By their values, since an exact x that is traced counts as noisy in the brief.
        exact_x = jnp.all(
            jnp.array([each.reading_variance(np.ones(()), 1) == 0 for each in behaviours(experiment)[:-1]])
        )
        from_residuals = jnp.where(exact_x | brief.knows_ratio, evidence.dof[residual_place] == 0, from_residuals)

    scored, evidence = (
        select(sizes, evidence.scored_places),
        replace(evidence, raw_theta=sizes, from_residuals=from_residuals),
    )
    task = Task(problem, evidence, coefficients[None], scored)
    if problem.functions:
        of_scoring = one_round(task, task.start, newton=jnp.array(False), differentiated=True).scoring.status
        status = jnp.where(status == Status.OK, cast(Array, of_scoring), status)
    solution = describe(task, task.start, status, options.second_order)._replace(
        factor=jnp.ones(()),
        chi2=jnp.asarray(setup.redundancy, float),
        exact=jnp.array(False),
        levels=data.levels if options.relative_to == "fitted" else None,  # type: ignore[arg-type]
        offset=jnp.zeros((1, setup.rows)) if corrects_bend(setup) else None,
    )
    # The estimator gives a zero, not an infinite, variance to a parameter that it cannot identify.
    status = jnp.where(jnp.all(jnp.diagonal(solution.basis) > 0), status, Status.NOT_IDENTIFIED)
    return Fit(solved_from(setup, with_status(to_estimates(setup, solution, curve.frame), status)))


@compiled(on_host=True)
def _of_the_given_design(brief: Brief) -> Fit:
    given = brief.experiment
    counts = [
        jnp.broadcast_to(side.replicates, len(given.x_true)) if noisy else None
        for side, noisy in zip(instruments(given), brief.noisy, strict=True)
    ]
    return expected_fit(brief, with_counts(given, counts))


@entry_point
def expected(experiment: Experiment, **options: Any) -> Fit:
    """The fit whose estimates all equal the truth: the uncertainties that an experiment is expected to give.

    Nothing is simulated. It is a pure function, which can be differentiated in the places, the replicates, the
    parameters and every property of the instruments. An ``sd`` that neither replicates nor residuals would estimate
    counts as known.

    Args:
        experiment: an ``Experiment``.
        **options: ``fixed``, ``variances``, ``rescale``, ``excess``, ``second_order``, ``relative_to``, ``wald`` and
            ``variance_ratio``, as in ``fit``. ``excess`` is on if the experiment has one. The ratio must be that of the
            instruments' ``sd``, squared.

    Returns:
        A ``Fit``.

    Example:
        >>> def u_of_slope(sd):
        ...     return jc.expected(jc.Experiment([0, 1, 2], [0, 1], y=jc.Instrument(sd, replicates=2))).stderr[1]
        >>> print(f"{u_of_slope(0.1):.3f}")
        0.050
    """
    setup = checked_analysis(experiment, options)
    x = constant(experiment.x_true)
    fit = _of_the_given_design(Brief.of(experiment, setup, namespace(x).stack([x.min(axis=0), x.max(axis=0)])))
    if surely(fit.status):
        raise FitError(
            "the experiment cannot separate the parameters, or those of a reading's variance: spread or "
            "add objects, and replicate them at two levels or more"
        )
    return fit
