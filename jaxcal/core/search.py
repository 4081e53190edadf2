"""The search for the estimates: the plain iteration, and the safeguards for the data on which it does not do.

The plain iteration may circle, leave the model's domain, or end at an optimum that is only local. The guarded search
then starts afresh. It finds the parameters by a controlled descent before each round, and paces the other unknowns. A
batch computes it only if one of its lanes needs it.

A value that is called empirical names the test that pins it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcal.base.errors import Status
from jaxcal.core.iteration import Progress, Task, Unknowns, iterate, within_range
from jaxcal.core.numerics import choose, safe_divide, secant_gain, unless
from jaxcal.core.safeguards import lines, scanning
from jaxcal.core.safeguards.descent import Effort, Minimum, descend, minimise
from jaxcal.core.step import take_step

# A guarded search that has not ended after this many rounds is circling, and goes on from the best point of a scan. The
# last one may take as long as it needs.
PATIENT_ROUNDS, MAX_ROUNDS = 60, 1000
# Where only the levels move, they have settled by this round, or else they circle.
MAX_LEVEL_ROUNDS = 100
# One jump usually reaches the best optimum. Where two linearisations each prefer the other's, the second jump returns.
MAX_JUMPS = 2
# A step that undoes more than half of the one before is a swing, and halves the gain for good. Empirical:
# test_scoring_steps_that_swing.
SWING = -0.5
# A larger gain throws the sizes between zero and far too much. Empirical: test_the_excess_reaches_its_global_optimum.
MAX_GAIN = 8.0


class Found(NamedTuple):
    unknowns: Unknowns
    status: Array
    effort: Effort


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


class _Guard(NamedTuple):
    """What the guarded search keeps from round to round."""

    unknowns: Unknowns  # before the last round
    paces: tuple[_Pace, ...]  # of the sizes, and of any levels
    status: Array  # of the last descent
    effort: Effort


def _minimum(task: Task, unknowns: Unknowns, first: Array) -> Minimum:
    """The least chi-square at these sizes and levels."""
    problem, evidence, sizes = task.at(unknowns)
    theta, unit = evidence.mixed(sizes), 1 - evidence.from_residuals.astype(sizes.dtype)
    starts = jnp.concatenate([unknowns.params[None], task.starts[1:]])
    if problem.line is not None:
        return lines.global_minimum(problem, theta, starts, unit)
    if (rough := task.rough) is not None:

        def safer() -> Array:
            found = descend(rough, theta[:0], unknowns.params, (), 0 * unit)
            return jnp.where(found.status == Status.OK, found.params, unknowns.params)

        starts = jnp.stack([unless(~first, unknowns.params, safer), task.starts[0]])
    return minimise(problem, theta, starts, unknowns.shift, unit)


def _guarded_start(task: Task, state: Progress, guard: _Guard) -> tuple[Progress, _Guard]:
    """Pace the last round's move, and descend from there."""
    old, first, scoring = guard.unknowns, state.rounds == 0, state.scoring
    paces = [guard.paces[0].after(safe_divide(scoring.change, scoring.deviations))]
    paced = old._replace(sizes=within_range(old.sizes, scoring, paces[0].gain, may_vanish=paces[0].ceiling >= 1))
    if task.levels:
        change = tuple(new - before for before, new in zip(old.levels, state.unknowns.levels, strict=True))
        # The first move takes the noise out of the levels, and says nothing of the rate.
        paces.append(
            choose(state.rounds < 2, guard.paces[1], guard.paces[1].after(task.levels.relative(old.levels, change)))
        )
        paced = paced._replace(
            levels=tuple(z + paces[1].gain * move for z, move in zip(old.levels, change, strict=True))
        )
    unknowns, guard = choose(first, old, paced), guard._replace(paces=choose(first, guard.paces, tuple(paces)))
    if not task.problem.is_least_squares:
        found = _minimum(task, unknowns, first)
        unknowns = unknowns._replace(params=found.params, shift=found.shift)
        guard = guard._replace(status=found.status, effort=guard.effort.plus(found.effort))
    return state._replace(unknowns=unknowns), guard._replace(unknowns=unknowns)


def _local_optimum(task: Task, start: Unknowns, most: Array | int) -> Found:
    """The plain iteration, and after trouble up to ``most`` guarded rounds. Both run the same code for a round."""
    fresh, ok = Progress.at(task, start), jnp.int32(Status.OK)
    gain = 1 if task.problem.functions else MAX_GAIN  # with functions, each round takes the sizes to their optimum
    paces = _Pace.first(start.sizes, gain), *([_Pace.first(jnp.stack(start.levels), 1)] if task.levels else [])

    def attempt(both: tuple[Progress, _Guard, Array]) -> tuple[Progress, _Guard, Array]:
        state, guard, guarded = both
        state, guard = unless(~guarded, (state, guard), lambda: _guarded_start(task, state, guard))
        after = iterate(task, state, guarded)
        guard = guard._replace(effort=guard.effort.plus(Effort(after.rounds - state.rounds, 0 * after.rounds)))
        status = jnp.where(guard.status == Status.OK, after.status, guard.status)
        again = ~guarded & (after.troubled | (status != Status.OK))
        return choose(again, fresh, after._replace(status=status, troubled=fresh.troubled)), guard, guarded | again

    def goes_on(both: tuple[Progress, _Guard, Array]) -> Array:
        state, guard, _ = both
        return (state.status == Status.NOT_CONVERGED) & (guard.status == Status.OK) & (state.rounds < most)

    state, guard, _ = lax.while_loop(
        goes_on, attempt, (fresh, _Guard(start, paces, ok, Effort.none()), jnp.array(False))
    )
    return Found(state.unknowns, state.status, guard.effort)


def _at_fixed_weights(task: Task) -> Found:
    """Where only the parameters and the true values are unknown, the guarded search is one descent."""
    state = iterate(task, Progress.at(task, task.start), jnp.array(False))
    plain = Found(state.unknowns, state.status, Effort(state.rounds, 0 * state.rounds))
    if task.problem.is_least_squares:
        return plain

    def guarded() -> Found:
        found = _minimum(task, task.start, jnp.array(True))
        unknowns = task.start._replace(params=found.params, shift=found.shift)
        return Found(unknowns, found.status, plain.effort.plus(found.effort))

    return unless((state.status == Status.OK) & ~state.troubled, plain, guarded)


def _is_scanned(task: Task) -> bool:
    """Whether other optima of the variances are looked for. Nothing is known of where those of a function may lie."""
    return bool(task.evidence.scored) and not task.problem.functions


def _better_optimum(task: Task, unknowns: Unknowns, may_jump: Array, circling: Array) -> tuple[Array, Array]:
    """The best sizes of a scan, and whether they are better. It is made only where they could be."""
    problem, evidence, sizes = task.at(unknowns)
    step = take_step(problem, evidence.mixed(sizes), unknowns.params, unknowns.shift)
    return unless(
        ~(may_jump & (circling | ~scanning.is_unique(problem, evidence, sizes, step))),
        (unknowns.sizes, jnp.array(False)),
        lambda: scanning.better_sizes(problem.observations, evidence, sizes, step),
    )


def plain_search(task: Task) -> tuple[Unknowns, tuple[Array, Effort]]:
    """``search`` without its safeguards, which take as long to compile as all else. It fails where it needs them."""
    task = task.for_search()
    state = iterate(task, Progress.at(task, task.start), jnp.array(False))
    sure = ~state.troubled
    if _is_scanned(task):
        sure &= ~_better_optimum(task, state.unknowns, ~task.evidence.from_residuals, jnp.array(False))[1]
    return state.unknowns, (jnp.where(sure, state.status, Status.NOT_CONVERGED), Effort(state.rounds, 0 * state.rounds))


def search(task: Task) -> tuple[Unknowns, tuple[Array, Effort]]:
    """The estimates, with their status and the work that they took."""
    task = task.for_search()
    if not _is_scanned(task):
        weights_move = task.levels or task.problem.functions
        found = _local_optimum(task, task.start, MAX_LEVEL_ROUNDS) if weights_move else _at_fixed_weights(task)
        return found.unknowns, (found.status, found.effort)

    def climb(state: tuple[Found, Array, Array]) -> tuple[Found, Array, Array]:
        """To a local optimum of the variances, and from there to the start of a better one, if there is any."""
        last, jumps, _ = state
        unknowns, status, effort = _local_optimum(
            task, last.unknowns, jnp.where(jumps < MAX_JUMPS, PATIENT_ROUNDS, MAX_ROUNDS)
        )
        circling = status == Status.NOT_CONVERGED
        may_jump = (jumps < MAX_JUMPS) & ~task.evidence.from_residuals & (circling | (status == Status.OK))
        elsewhere, better = _better_optimum(task, unknowns, may_jump, circling)
        jump = may_jump & (circling | better)
        effort = last.effort.plus(effort._replace(restarts=effort.restarts + jump))
        return (
            Found(unknowns._replace(sizes=jnp.where(jump, elsewhere, unknowns.sizes)), status, effort),
            jumps + 1,
            jump,
        )

    zero = jnp.zeros((), jnp.int32)
    found, *_ = lax.while_loop(
        lambda state: state[2], climb, (Found(task.start, zero, Effort.none()), zero, jnp.array(True))
    )
    return found.unknowns, (found.status, found.effort)
