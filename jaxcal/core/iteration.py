"""The papers' algorithm (2007, section 3): linearise, estimate, and repeat until nothing moves.

One round moves everything that is unknown: the true values and the parameters by 2007 eq. 7 to 9, the variances that
the residuals inform by 2011 eq. 8, and the levels at which relative errors are taken. No step is controlled. The loop
only watches whether that goes well, and ``search`` calls on the safeguards if it does not.

Lengths are squared, and measured in standard uncertainties, so that no result depends on units.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcal.base.errors import Status
from jaxcal.core import likelihood, small, tolerances
from jaxcal.core.bounds import allowed, inside, landing
from jaxcal.core.numerics import choose, epsilon, safe_divide, safe_rsqrt
from jaxcal.core.observations import Observations, Variables
from jaxcal.core.problem import Problem
from jaxcal.core.safeguards import lines
from jaxcal.core.step import Step, rounding_floor, shift_after, take_step
from jaxcal.core.terms import Common
from jaxcal.core.variances import Evidence, Scoring, score, select

# An iteration that has not ended after this many rounds is slow enough for the safeguards to be quicker.
MAX_ROUNDS = 25
# True values that settle slowly lie near a centre of the curve's bend, where they may have two places. The safeguards
# choose better between those. Empirical: test_noisy_parabolas.
MAX_CURVED_ROUNDS = 12
# An extrapolation goes at most this many of the last steps further, which is right for steps that shrink by a fifth.
MOST_MIXED = 4


class Levels(NamedTuple):
    """Relative errors may be taken at the fitted true values, where 2007 remark 2 takes them at the observed ones."""

    weigh: Callable[[Variables], tuple[Observations, Evidence]]  # a pytree that gives V's terms at some levels
    observed: Variables
    start: Variables
    move: Array  # if false, they stay at the start

    def relative(self, levels: Variables, change: Variables) -> Array:
        """A change (d, n) over the levels' own size. A level near zero is measured against the others."""
        sizes = jnp.abs(jnp.stack(levels)) + jnp.abs(jnp.stack(self.observed))
        sizes = sizes + epsilon(sizes) ** 0.3 * jnp.max(jnp.abs(jnp.stack(self.observed)), axis=1, keepdims=True)
        return safe_divide(jnp.stack(change), sizes)


def _weigh_with_care(given: Levels, levels: Variables) -> tuple[Observations, Evidence]:
    data, evidence = given.weigh(levels)
    moved = jnp.any(jnp.stack(levels) != jnp.stack(given.observed)).astype(levels[0].dtype)
    known, *components = (
        tuple(term.scaled(moved) if isinstance(term, Common) else term for term in terms)
        for terms in (data.known, *data.components)
    )
    return replace(data, known=known, components=tuple(components)), evidence


class Unknowns(NamedTuple):
    params: Array
    shift: Variables  # of the true values from the observations; empty unless the problem is curved
    sizes: Array  # of the components that the residuals inform
    levels: Variables = ()  # empty unless they are fitted


class Task(NamedTuple):
    problem: Problem
    evidence: Evidence
    starts: Array  # (attempts, p): the later ones are tried if the first gives trouble
    sizes: Array  # of the components that the residuals inform, to start from
    levels: Levels | None = None
    rough: Problem | None = None  # least squares that ignore the errors of x, whose minimum is a safer start

    @property
    def start(self) -> Unknowns:
        """Step (i) of the algorithm."""
        return Unknowns(self.starts[0], self.problem.unshifted(), self.sizes, self.levels.start if self.levels else ())

    def for_search(self) -> "Task":
        """A common error that is proportional to the observations can pull a fit to zero (Peelle's puzzle).

        So the search leaves out common errors until the levels have moved.
        """
        weigh = jax.tree_util.Partial(_weigh_with_care, self.levels)
        return self._replace(levels=self.levels and self.levels._replace(weigh=weigh))

    def at(self, unknowns: Unknowns) -> tuple[Problem, Evidence, Array]:
        """The problem and the evidence at these levels, and the sizes (K,) of all components."""
        problem, evidence = self.problem, self.evidence
        if self.levels:
            data, evidence = self.levels.weigh(unknowns.levels)
            problem = replace(problem, known=data.known, components=data.components, functions=data.functions)
        return problem, evidence, evidence.completed(unknowns.sizes)


class Round(NamedTuple):
    moved: Unknowns
    problem: Problem
    theta: Array
    step: Step
    scoring: Scoring


def one_round(task: Task, unknowns: Unknowns, newton: Array, differentiated: bool = False) -> Round:
    """Step (ii) of the algorithm. The estimates are its fixed point."""
    params, shift, scored, levels = unknowns
    problem, evidence, sizes = task.at(unknowns)
    theta = evidence.mixed(sizes)
    step = take_step(problem, theta, params, shift)
    if differentiated:  # the fixed point is the same with any other normal matrix, so this one needs no derivatives
        step = step._replace(lower=lax.stop_gradient(step.lower))
        step = step._replace(coordinates=step.coordinates_of(step.linearisation.misclosure))
    scoring = Scoring(scored, scored, scored)
    if problem.functions:
        climb = likelihood.one_step if differentiated else likelihood.maximise
        scoring = climb(likelihood.Likelihood.of(problem.observations, evidence, step, task.sizes), scored)
        scored = scored + scoring.change
    elif evidence.scored:
        scoring = score(problem.observations, evidence, sizes, step, newton)
        held = select(evidence.sizes, evidence.scored) - scored
        scoring = scoring._replace(change=jnp.where(evidence.from_residuals, held, scoring.change))
        scored = scored + scoring.change
    params = landing(problem.bounds, params, step.lower, step.coordinates)
    moves = shift_after(problem.observations, theta, step, params - unknowns.params) if shift or levels else ()
    if task.levels:
        true = tuple(z + move for z, move in zip(task.levels.observed, moves, strict=True))
        levels = choose(task.levels.move, true, task.levels.start)
    return Round(Unknowns(params, moves if shift else (), scored, levels), problem, theta, step, scoring)


def within_range(sizes: Array, scoring: Scoring, gain: Array | int = 1, may_vanish: Array | bool = True) -> Array:
    """The sizes after ``gain`` times their step. One that the plain step takes to zero may land there exactly."""
    reaches_zero = sizes + scoring.change <= -(epsilon(sizes) ** 0.5) * scoring.change  # to half of the digits
    moved = jnp.maximum(sizes + gain * scoring.change, scoring.lowest)
    return jnp.where((scoring.lowest == 0) & may_vanish & reaches_zero, 0, moved)


class _Memory(NamedTuple):
    """What a nonlinear problem keeps of its last round."""

    reached: tuple[Array, Variables]  # the parameters and the shift
    moves: Variables  # that led there, in standard uncertainties
    chi2: Array  # before the step, if that was long; else infinite
    effects: Array  # how much each parameter mattered


class Progress(NamedTuple):
    """The state of the iteration."""

    unknowns: Unknowns
    scoring: Scoring  # the last step of the sizes
    distances: tuple[Array, Array]  # the squared lengths of the last two rounds' moves, the latest first
    memory: _Memory | None
    rounds: Array
    stalls: Array  # rounds close to the end that came no closer than two rounds before
    status: Array  # NOT_CONVERGED until it has arrived or failed
    troubled: Array  # it is not going well, or may be heading for an optimum that is only local

    @classmethod
    def at(cls, task: Task, start: Unknowns) -> "Progress":
        far, memory = jnp.full((), jnp.inf, start.params.dtype), None
        if task.problem.curved or not task.problem.linear:
            memory = _Memory(start[:2], (start.params, *start.shift), far, jnp.zeros_like(start.params))
        zero, running = jnp.zeros((), jnp.int32), jnp.int32(Status.NOT_CONVERGED)
        scoring = Scoring(start.sizes, start.sizes, start.sizes, running if task.problem.functions else None)
        return cls(start, scoring, (far, far), memory, zero, zero, running, jnp.array(False))


def _moves(old: Unknowns, found: Round) -> Variables:
    """Those of the parameters and of the true values, in standard uncertainties."""
    problem, step = found.problem, found.step
    shifts = zip(old.shift, step.shift, problem.variances(found.theta), strict=False)
    own = allowed(problem.bounds, old.params, step.lower, step.coordinates)
    return own, *((after - before) * safe_rsqrt(variance) for before, after, variance in shifts)


def _product(left: Variables, right: Variables) -> Array:
    return jnp.sum(jnp.stack([jnp.sum(a * b) for a, b in zip(left, right, strict=True)]))


def _squared_move_of_weights(task: Task, old: Unknowns, found: Round) -> Array:
    total = jnp.sum(safe_divide(found.scoring.change, found.scoring.deviations) ** 2)
    if not task.levels:
        return total
    change = tuple(after - before for before, after in zip(old.levels, found.moved.levels, strict=True))
    return total + jnp.max(task.levels.relative(old.levels, change) ** 2)


def _extrapolated(problem: Problem, moved: Unknowns, moves: Variables, last: _Memory, usable: Array) -> Unknowns:
    """Mix the last two rounds' results so that their moves cancel best (Anderson, 1965, J. ACM 12, 547)."""
    change = tuple(now - before for now, before in zip(moves, last.moves, strict=True))
    share = jnp.where(usable, safe_divide(_product(moves, change), _product(change, change)).clip(-MOST_MIXED, 1), 0)
    params, shift = jax.tree.map(lambda now, before: now + share * (before - now), moved[:2], last.reached)
    return moved._replace(params=inside(problem.bounds, params), shift=shift)


def _advance(task: Task, guarded: Array, state: Progress) -> Progress:
    old, found, memory = state.unknowns, one_round(task, state.unknowns, newton=~guarded), state.memory
    problem, step, eps, moves = found.problem, found.step, epsilon(old.params), _moves(old, found)
    moved = found.moved._replace(sizes=within_range(old.sizes, found.scoring))
    scale = jnp.maximum(1 - task.evidence.from_residuals.astype(step.chi2.dtype), step.chi2 / problem.count)
    fit, weights = jnp.where(guarded, 0, _product(moves, moves)), _squared_move_of_weights(task, old, found)
    distance, (before, earlier) = safe_divide(fit, scale) + weights, state.distances

    floor = rounding_floor(problem, old.params, step)
    arrived = (fit <= eps**tolerances.ARRIVED * scale + floor) & (weights <= eps**tolerances.ARRIVED)
    small_step = tolerances.is_stationary(fit, scale, floor) & (weights <= eps**tolerances.STATIONARY)
    # This round's move is made too. It shrinks what is left by the factor that the last one did.
    converging = jnp.isfinite(before) & ~guarded & (distance**2 <= eps**tolerances.LEFT_OVER * before)
    stalls = state.stalls + (small_step & (distance >= earlier))
    arrived |= (small_step & converging) | (stalls >= tolerances.MAX_STALLS)
    on_arrival = Status.OK if found.scoring.status is None else found.scoring.status
    status = jnp.where(arrived, on_arrival, Status.NOT_CONVERGED)
    status = jnp.where(jnp.all(small.diagonal(step.lower) > 0), status, Status.NOT_IDENTIFIED)
    status = jnp.where(jnp.isfinite(step.chi2 + distance + jnp.sum(step.lower)), status, Status.NOT_FINITE)

    troubled = (state.rounds >= 2) & (distance > jnp.maximum(before, 1))
    if memory is not None:
        effects, far = jnp.sqrt(jnp.sum(step.lower**2, axis=1)), jnp.array(False)
        if not problem.linear:
            # Far from the minimum only the parameters move, so that chi-square can show whether each step helps.
            far = ~guarded & (jnp.sum(moves[0] ** 2) > scale)
            helped = (step.chi2 < memory.chi2) & jnp.all(effects >= tolerances.PLATEAU * memory.effects)
            troubled = ~helped | (troubled & jnp.isinf(memory.chi2))
            moved = choose(far, old._replace(params=moved.params), moved)
        usable = ~guarded & (before < 1) & (distance < before)  # further out, it may leap to another minimum
        last, memory = memory, _Memory(moved[:2], moves, jnp.where(far, step.chi2, jnp.inf), effects)
        moved = _extrapolated(problem, moved, moves, last, usable)
    if problem.line is not None:
        troubled |= ~lines.is_global(problem, found.theta, old.params, step)
    rounds, status = state.rounds + 1, status.astype(jnp.int32)
    return Progress(moved, found.scoring, (distance, before), memory, rounds, stalls, status, troubled)


def iterate(task: Task, state: Progress, guarded: Array) -> Progress:
    """Repeat rounds until the estimates have arrived, or there is trouble.

    If ``guarded``, a descent has just found the parameters and true values, and one round moves the rest.
    """
    last = jnp.where(guarded, state.rounds + 1, MAX_CURVED_ROUNDS if task.problem.curved else MAX_ROUNDS)
    with jax.named_scope("iteration"):
        return lax.while_loop(
            lambda state: (state.status == Status.NOT_CONVERGED) & ~state.troubled & (state.rounds < last),
            lambda state: _advance(task, guarded, state),
            state,
        )
