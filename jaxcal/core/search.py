"""The search for the estimates: the plain iteration, and the safeguards for the data on which it goes wrong.

The plain iteration may circle, leave the model's domain, or end at an optimum that is only local. The search
then starts afresh, with its safeguards. These find the parameters by a controlled descent before each round, and pace
the other unknowns. A batch computes them only if one of its lanes needs them.

A value that is called empirical names the test that pins it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcal.base.errors import Status
from jaxcal.core.iteration import Progress, iterate
from jaxcal.core.numerics import choose, safe_divide, secant_gain, unless
from jaxcal.core.rounds import within_range
from jaxcal.core.safeguards import lines, scanning
from jaxcal.core.safeguards.descent import Effort, Minimum, descend, minimise
from jaxcal.core.step import take_step
from jaxcal.core.task import Task, Unknowns

# A search with safeguards that has not ended after this many rounds is circling, and goes on from the best of a scan.
PATIENT_ROUNDS = 60
# The last one may take as long as it needs.
MAX_ROUNDS = 1000
# Where only the levels move, they have settled by this round, or else they circle.
MAX_LEVEL_ROUNDS = 100
# One jump usually reaches the best optimum. Where two linearisations each prefer the other's, the second jump returns.
MAX_JUMPS = 2
# A step that undoes more than half of the one before is a swing, and halves the gain for good. Empirical:
# test_scoring_steps_that_swing.
SWING = -0.5
# A larger gain throws a variance between zero and far too much. Empirical: test_the_excess_reaches_its_global_optimum.
MAX_GAIN = 8.0


class Report(NamedTuple):
    """How a search went."""

    status: Array
    effort: Effort


Finder = Callable[[Task], tuple[Unknowns, Report]]


class _Optimum(NamedTuple):
    unknowns: Unknowns
    report: Report


class _Pace(NamedTuple):
    """The multiple of their plain steps by which some unknowns move, by the secant rule."""

    move: Array  # the last plain step
    gain: Array
    ceiling: Array  # of the gain; it falls whenever the steps swing

    @classmethod
    def first(cls, like: Array, ceiling: float) -> "_Pace":
        return cls(jnp.zeros_like(like), jnp.ones((), like.dtype), jnp.full((), ceiling, like.dtype))

    def after(self, move: Array) -> "_Pace":
        rate = safe_divide(jnp.sum(move * self.move), jnp.sum(self.move**2))
        ceiling = jnp.where(rate < SWING, self.gain / 2, self.ceiling)
        return _Pace(move, jnp.minimum(self.gain * secant_gain(rate), ceiling), ceiling)


class _Safeguards(NamedTuple):
    """What they keep from round to round."""

    unknowns: Unknowns  # before the last round
    pace_of_theta: _Pace
    pace_of_levels: _Pace | None
    status: Array  # of the last descent
    effort: Effort


def _effort_of(rounds: Array) -> Effort:
    return Effort(passes=rounds, restarts=0 * rounds)


def _minimum(task: Task, unknowns: Unknowns, is_first: Array) -> Minimum:
    """The least chi-square at the unknowns' variances and levels."""
    problem, evidence, raw_theta = task.at(unknowns)
    theta = evidence.mixed(raw_theta)
    least_scale = 1 - evidence.from_residuals.astype(raw_theta.dtype)
    starts = jnp.concatenate([unknowns.params[None], task.starts[1:]])
    if problem.line is not None:
        return lines.global_minimum(problem, theta, starts, least_scale)
    if (rough := task.rough) is not None:

        def safer_start() -> Array:
            minimum = descend(rough, theta[:0], unknowns.params, (), 0 * least_scale)
            return jnp.where(minimum.status == Status.OK, minimum.params, unknowns.params)

        starts = jnp.stack([unless(~is_first, unknowns.params, safer_start), task.starts[0]])
    return minimise(problem, theta, starts, unknowns.shift, least_scale)


def _paced(task: Task, state: Progress, safeguards: _Safeguards) -> _Safeguards:
    """Make the last round's move of the weights again, as far as the secant rule advises."""
    old = safeguards.unknowns
    scoring = state.scoring
    pace = safeguards.pace_of_theta.after(safe_divide(scoring.change, scoring.deviations))
    has_not_swung = pace.ceiling >= 1
    unknowns = old._replace(scored_theta=within_range(old.scored_theta, scoring, pace.gain, may_vanish=has_not_swung))
    safeguards = safeguards._replace(unknowns=unknowns, pace_of_theta=pace)
    if not task.levels or safeguards.pace_of_levels is None:
        return safeguards

    change = tuple(new - before for before, new in zip(old.levels, state.unknowns.levels, strict=True))
    pace = safeguards.pace_of_levels.after(task.levels.relative(old.levels, change))
    # The first move takes the noise out of the levels, and says nothing of the rate.
    pace = choose(state.rounds < 2, safeguards.pace_of_levels, pace)
    levels = tuple(level + pace.gain * move for level, move in zip(old.levels, change, strict=True))
    return safeguards._replace(unknowns=unknowns._replace(levels=levels), pace_of_levels=pace)


def _before_round(task: Task, state: Progress, safeguards: _Safeguards) -> tuple[Progress, _Safeguards]:
    """Pace the weights, and descend to the least chi-square at them."""
    is_first = state.rounds == 0
    paced = choose(is_first, safeguards, _paced(task, state, safeguards))
    safeguards = paced._replace(status=safeguards.status, effort=safeguards.effort)
    if not task.problem.is_least_squares:
        minimum = _minimum(task, safeguards.unknowns, is_first)
        safeguards = safeguards._replace(
            unknowns=safeguards.unknowns._replace(params=minimum.params, shift=minimum.shift),
            status=minimum.status,
            effort=safeguards.effort.plus(minimum.effort),
        )
    return state._replace(unknowns=safeguards.unknowns), safeguards


class _Attempt(NamedTuple):
    progress: Progress
    safeguards: _Safeguards
    with_safeguards: Array  # false for the first attempt, which is the plain iteration


def _local_optimum(task: Task, start: Unknowns, most_rounds: Array | int) -> _Optimum:
    """The plain iteration, and after trouble some rounds with the safeguards. Both run the same code for a round."""
    fresh = Progress.at(task, start)
    most_gain = 1 if task.problem.functions else MAX_GAIN  # a function's parameters reach their optimum in each round
    unused = _Safeguards(
        unknowns=start,
        pace_of_theta=_Pace.first(start.scored_theta, most_gain),
        pace_of_levels=_Pace.first(jnp.stack(start.levels), 1) if task.levels else None,
        status=jnp.int32(Status.OK),
        effort=Effort.none(),
    )

    def advance(attempt: _Attempt) -> _Attempt:
        is_plain = ~attempt.with_safeguards
        before, safeguards = unless(
            is_plain,
            (attempt.progress, attempt.safeguards),
            lambda: _before_round(task, attempt.progress, attempt.safeguards),
        )
        after = iterate(task, before, after_descent=attempt.with_safeguards)
        rounds = Effort(passes=after.rounds - before.rounds, restarts=0 * after.rounds)
        safeguards = safeguards._replace(effort=safeguards.effort.plus(rounds))
        status = jnp.where(safeguards.status == Status.OK, after.status, safeguards.status)
        starts_afresh = is_plain & (after.troubled | (status != Status.OK))
        progress = choose(starts_afresh, fresh, after._replace(status=status, troubled=fresh.troubled))
        return _Attempt(progress, safeguards, attempt.with_safeguards | starts_afresh)

    def goes_on(attempt: _Attempt) -> Array:
        is_running = (attempt.progress.status == Status.NOT_CONVERGED) & (attempt.safeguards.status == Status.OK)
        return is_running & (attempt.progress.rounds < most_rounds)

    last = lax.while_loop(goes_on, advance, _Attempt(fresh, unused, jnp.array(False)))
    return _Optimum(last.progress.unknowns, Report(last.progress.status, last.safeguards.effort))


def _plain_iteration(task: Task) -> Progress:
    return iterate(task, Progress.at(task, task.start), after_descent=jnp.array(False))


def by_descent(task: Task, failed: Report) -> _Optimum:
    """The safeguards at fixed weights, after the plain iteration has ``failed``."""
    assert task.has_fixed_weights
    minimum = _minimum(task, task.start, is_first=jnp.array(True))
    unknowns = task.start._replace(params=minimum.params, shift=minimum.shift)
    return _Optimum(unknowns, Report(minimum.status, failed.effort.plus(minimum.effort)))


def _at_fixed_weights(task: Task) -> _Optimum:
    state = _plain_iteration(task)
    plain = _Optimum(state.unknowns, Report(state.status, _effort_of(state.rounds)))
    if task.problem.is_least_squares:
        return plain
    return unless((state.status == Status.OK) & ~state.troubled, plain, lambda: by_descent(task, plain.report))


def _is_scanned(task: Task) -> bool:
    """Whether other optima of the variances are looked for. Nothing is known of where those of a function may lie."""
    return bool(task.evidence.scored_places) and not task.problem.functions


def _better_optimum(task: Task, unknowns: Unknowns, may_jump: Array, is_circling: Array) -> tuple[Array, Array]:
    """The best scored theta of a scan, and whether it is better. The scan is made only where it could be."""
    problem, evidence, raw_theta = task.at(unknowns)
    step = take_step(problem, evidence.mixed(raw_theta), unknowns.params, unknowns.shift)
    is_worthwhile = may_jump & (is_circling | ~scanning.is_unique(problem, evidence, raw_theta, step))
    return unless(
        ~is_worthwhile,
        (unknowns.scored_theta, jnp.array(False)),
        lambda: scanning.better_theta(problem.observations, evidence, raw_theta, step),
    )


class _Climb(NamedTuple):
    optimum: _Optimum  # after a jump, its unknowns are where the next climb begins
    climbs: Array  # of the climbs so far
    has_jumped: Array


def _best_optimum(task: Task) -> _Optimum:
    """Climb to a local optimum of the variances, and jump to the start of a better one while there is any."""

    def climb(last: _Climb) -> _Climb:
        has_jumps_left = last.climbs < MAX_JUMPS
        most_rounds = jnp.where(has_jumps_left, PATIENT_ROUNDS, MAX_ROUNDS)
        unknowns, (status, effort) = _local_optimum(task, last.optimum.unknowns, most_rounds)
        is_circling = status == Status.NOT_CONVERGED
        may_jump = has_jumps_left & ~task.evidence.from_residuals & (is_circling | (status == Status.OK))
        elsewhere, is_better = _better_optimum(task, unknowns, may_jump, is_circling)
        jumps = may_jump & (is_circling | is_better)
        unknowns = unknowns._replace(scored_theta=jnp.where(jumps, elsewhere, unknowns.scored_theta))
        effort = last.optimum.report.effort.plus(effort._replace(restarts=effort.restarts + jumps))
        return _Climb(_Optimum(unknowns, Report(status, effort)), last.climbs + 1, jumps)

    zero = jnp.zeros((), jnp.int32)
    first = _Climb(_Optimum(task.start, Report(zero, Effort.none())), zero, jnp.array(True))
    return lax.while_loop(lambda last: last.has_jumped, climb, first).optimum


def plain_search(task: Task) -> tuple[Unknowns, Report]:
    """``search`` without its safeguards, which take as long to compile as all else. It fails where it needs them."""
    task = task.for_search()
    state = _plain_iteration(task)
    is_sure = ~state.troubled
    if _is_scanned(task):
        _, has_better = _better_optimum(task, state.unknowns, ~task.evidence.from_residuals, jnp.array(False))
        is_sure &= ~has_better
    return state.unknowns, Report(jnp.where(is_sure, state.status, Status.NOT_CONVERGED), _effort_of(state.rounds))


def search(task: Task) -> tuple[Unknowns, Report]:
    task = task.for_search()
    if task.has_fixed_weights:
        optimum = _at_fixed_weights(task)
    elif _is_scanned(task):
        optimum = _best_optimum(task)
    else:
        optimum = _local_optimum(task, task.start, MAX_LEVEL_ROUNDS)
    return optimum.unknowns, optimum.report
