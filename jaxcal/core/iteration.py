"""The papers' algorithm (2007, section 3): repeat ``one_round`` until nothing moves.

No step is checked before it is taken. The loop only watches whether all goes well, and ``search`` calls on the
safeguards if not. After each round ``_advance`` measures the move, applies the stopping rule, and looks for trouble.

A distance is the squared length of a move in standard uncertainties, so that no result depends on units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcal.base.errors import Status
from jaxcal.core import small, tolerances
from jaxcal.core.bounds import allowed, inside
from jaxcal.core.numerics import choose, epsilon, safe_divide, safe_rsqrt
from jaxcal.core.observations import Variables
from jaxcal.core.problem import Problem
from jaxcal.core.rounds import Round, one_round, within_range
from jaxcal.core.safeguards import lines
from jaxcal.core.step import rounding_floor
from jaxcal.core.task import Task, Unknowns
from jaxcal.core.variances import Scoring

# An iteration that has not ended after this many rounds is slow enough for the safeguards to be quicker.
MAX_ROUNDS = 25
# True values that settle slowly lie near a centre of the curve's bend, where they may have two places. The safeguards
# choose better between those. Empirical: test_noisy_parabolas.
MAX_CURVED_ROUNDS = 12
# An extrapolation goes at most this many of the last steps further, which is right for steps that shrink by a fifth.
MOST_MIXED = 4


class _Memory(NamedTuple):
    """What a nonlinear problem keeps of its last round."""

    reached: tuple[Array, Variables]  # the parameters and the shift
    moves: Variables  # that led there, in standard uncertainties
    chi2: Array  # before the step, if that was long; else infinite
    effects: Array  # how much each parameter mattered


class Progress(NamedTuple):
    """The state of the iteration."""

    unknowns: Unknowns
    scoring: Scoring  # the last step of the scored components
    last_distance: Array
    distance_before_last: Array
    memory: _Memory | None
    rounds: Array
    stalls: Array  # rounds close to the end that came no closer than two rounds before
    status: Array  # NOT_CONVERGED until it has arrived or failed
    troubled: Array  # it is not going well, or may be heading for an optimum that is only local

    @classmethod
    def at(cls, task: Task, start: Unknowns) -> "Progress":
        infinite = jnp.full((), jnp.inf, start.params.dtype)
        memory = None
        if task.problem.curved or not task.problem.linear:
            moves = start.params, *start.shift  # only their shapes matter
            memory = _Memory((start.params, start.shift), moves, infinite, jnp.zeros_like(start.params))
        zero = jnp.zeros((), jnp.int32)
        running = jnp.int32(Status.NOT_CONVERGED)
        like = start.scored_theta
        scoring = Scoring(like, like, like, running if task.problem.functions else None)
        return cls(start, scoring, infinite, infinite, memory, zero, zero, running, jnp.array(False))


class _Move(NamedTuple):
    """How far one round went."""

    parts: Variables  # the move of the parameters, and then of each variable's true values, in standard uncertainties
    of_fit: Array  # their distance
    of_weights: Array  # that of the variance components and the levels
    residual_variance: Array  # 1 if V is known, or more if chi-square says so
    distance: Array  # both together, with the first measured against that variance


def _product(left: Variables, right: Variables) -> Array:
    return jnp.sum(jnp.stack([jnp.sum(a * b) for a, b in zip(left, right, strict=True)]))


def _distance_of_weights(task: Task, old: Unknowns, latest: Round) -> Array:
    distance = jnp.sum(safe_divide(latest.scoring.change, latest.scoring.deviations) ** 2)
    if not task.levels:
        return distance
    change = tuple(after - before for before, after in zip(old.levels, latest.moved.levels, strict=True))
    return distance + jnp.max(task.levels.relative(old.levels, change) ** 2)


def _measure(task: Task, old: Unknowns, latest: Round, after_descent: Array) -> _Move:
    problem = latest.problem
    step = latest.step
    of_params = allowed(problem.bounds, old.params, step.lower, step.coordinates)
    shifts = zip(old.shift, step.shift, problem.variances(latest.theta), strict=False)
    parts = of_params, *((after - before) * safe_rsqrt(variance) for before, after, variance in shifts)
    # A descent has its own stopping rule, so after one only the weights can still be moving.
    of_fit = jnp.where(after_descent, 0, _product(parts, parts))
    of_weights = _distance_of_weights(task, old, latest)
    least_variance = 1 - task.evidence.from_residuals.astype(step.chi2.dtype)
    residual_variance = jnp.maximum(least_variance, step.chi2 / problem.count)
    return _Move(parts, of_fit, of_weights, residual_variance, safe_divide(of_fit, residual_variance) + of_weights)


def _stopping_rule(state: Progress, latest: Round, move: _Move, after_descent: Array) -> tuple[Array, Array]:
    """Whether the estimates have arrived, and the number of stalls so far."""
    eps = epsilon(state.unknowns.params)
    floor = rounding_floor(latest.problem, state.unknowns.params, latest.step)
    target = eps**tolerances.ARRIVED
    is_negligible = (move.of_fit <= target * move.residual_variance + floor) & (move.of_weights <= target)

    is_small = tolerances.is_stationary(move.of_fit, move.residual_variance, floor)
    is_small &= move.of_weights <= eps**tolerances.STATIONARY
    # This round's move is made too. It shrinks what is left by the factor that the last one did.
    has_rate = jnp.isfinite(state.last_distance) & ~after_descent
    leaves_nothing = has_rate & (move.distance**2 <= eps**tolerances.LEFT_OVER * state.last_distance)
    stalls = state.stalls + (is_small & (move.distance >= state.distance_before_last))
    return is_negligible | ((is_small & leaves_nothing) | (stalls >= tolerances.MAX_STALLS)), stalls


def _status(latest: Round, move: _Move, has_arrived: Array) -> Array:
    step = latest.step
    on_arrival = Status.OK if latest.scoring.status is None else latest.scoring.status
    status = jnp.where(has_arrived, on_arrival, Status.NOT_CONVERGED)
    status = jnp.where(jnp.all(small.diagonal(step.lower) > 0), status, Status.NOT_IDENTIFIED)
    status = jnp.where(jnp.isfinite(step.chi2 + move.distance + jnp.sum(step.lower)), status, Status.NOT_FINITE)
    return status.astype(jnp.int32)


def _effects(latest: Round) -> Array:
    """The lengths of the design's whitened columns: how much each parameter matters."""
    return jnp.sqrt(jnp.sum(latest.step.lower**2, axis=1))


def _is_best_line(task: Task, params: Array, latest: Round) -> Array:
    """Variances that follow a noisy line may have several fixed points, between which the safeguards must choose."""
    line = latest.problem, latest.theta, params, latest.step
    is_global = lines.is_global(*line)
    return is_global | lines.is_demings(*line) if task.has_fixed_weights else is_global


def _is_troubled(task: Task, state: Progress, latest: Round, move: _Move) -> Array:
    """Whether the moves grow, a long step did harm, or a line may have a better minimum elsewhere."""
    troubled = (state.rounds >= 2) & (move.distance > jnp.maximum(state.last_distance, 1))
    if state.memory is not None and not latest.problem.linear:
        has_fallen = latest.step.chi2 < state.memory.chi2
        keeps_effects = jnp.all(_effects(latest) >= tolerances.PLATEAU * state.memory.effects)
        was_near = jnp.isinf(state.memory.chi2)  # far from the minimum, the moves may well grow for a while
        troubled = ~(has_fallen & keeps_effects) | (troubled & was_near)
    if latest.problem.line is not None:
        troubled |= ~_is_best_line(task, state.unknowns.params, latest)
    return troubled


def _extrapolated(problem: Problem, moved: Unknowns, moves: Variables, last: _Memory, usable: Array) -> Unknowns:
    """Mix the last two rounds' results so that their moves cancel best (Anderson, 1965, J. ACM 12, 547)."""
    change = tuple(now - before for now, before in zip(moves, last.moves, strict=True))
    best_share = safe_divide(_product(moves, change), _product(change, change))
    share = jnp.where(usable, best_share.clip(-MOST_MIXED, 1), 0)
    reached = moved.params, moved.shift
    params, shift = jax.tree.map(lambda now, before: now + share * (before - now), reached, last.reached)
    return moved._replace(params=inside(problem.bounds, params), shift=shift)


def _next_unknowns(
    state: Progress, latest: Round, move: _Move, after_descent: Array
) -> tuple[Unknowns, _Memory | None]:
    """A linear problem takes the round's result. Any other is held back when far out, and sped up when close."""
    old = state.unknowns
    moved = latest.moved._replace(scored_theta=within_range(old.scored_theta, latest.scoring))
    if state.memory is None:
        return moved, None

    is_far = jnp.array(False)
    if not latest.problem.linear:
        # Far from the minimum only the parameters move, so that chi-square can show whether each step helps.
        is_far = ~after_descent & (jnp.sum(move.parts[0] ** 2) > move.residual_variance)
        moved = choose(is_far, old._replace(params=moved.params), moved)
    chi2 = jnp.where(is_far, latest.step.chi2, jnp.inf)
    memory = _Memory((moved.params, moved.shift), move.parts, chi2, _effects(latest))
    # Further out than one uncertainty, an extrapolation may leap to another minimum.
    is_closing_in = ~after_descent & (state.last_distance < 1) & (move.distance < state.last_distance)
    return _extrapolated(latest.problem, moved, move.parts, state.memory, is_closing_in), memory


def _advance(task: Task, after_descent: Array, state: Progress) -> Progress:
    latest = one_round(task, state.unknowns, newton=~after_descent)
    move = _measure(task, state.unknowns, latest, after_descent)
    has_arrived, stalls = _stopping_rule(state, latest, move, after_descent)
    unknowns, memory = _next_unknowns(state, latest, move, after_descent)
    return Progress(
        unknowns=unknowns,
        scoring=latest.scoring,
        last_distance=move.distance,
        distance_before_last=state.last_distance,
        memory=memory,
        rounds=state.rounds + 1,
        stalls=stalls,
        status=_status(latest, move, has_arrived),
        troubled=_is_troubled(task, state, latest, move),
    )


def iterate(task: Task, state: Progress, after_descent: Array) -> Progress:
    """Repeat rounds until the estimates have arrived, or there is trouble.

    ``after_descent`` says that a descent has just found the parameters and true values. One round then moves the rest.
    """
    most_rounds = MAX_CURVED_ROUNDS if task.problem.curved else MAX_ROUNDS
    last_round = jnp.where(after_descent, state.rounds + 1, most_rounds)

    def goes_on(state: Progress) -> Array:
        return (state.status == Status.NOT_CONVERGED) & ~state.troubled & (state.rounds < last_round)

    with jax.named_scope("iteration"):
        return lax.while_loop(goes_on, lambda state: _advance(task, after_descent, state), state)
