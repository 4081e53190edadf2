"""What the estimator is asked to solve, and what it solves for."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcal.core.numerics import epsilon, safe_divide
from jaxcal.core.observations import Observations, Variables
from jaxcal.core.problem import Problem
from jaxcal.core.terms import Common, Term
from jaxcal.core.variances import Evidence

# A level below this power of eps (2e-5) times the largest one counts as near zero.
NEAR_ZERO = 0.3


class Levels(NamedTuple):
    """Relative errors may be taken at the fitted true values, where 2007 remark 2 takes them at the observed ones."""

    weigh: Callable[[Variables], tuple[Observations, Evidence]]  # a pytree that gives V's terms at some levels
    observed: Variables
    start: Variables
    may_move: Array  # if false, they stay at the start

    def relative(self, levels: Variables, change: Variables) -> Array:
        """A change (d, n) over the levels' own size. A level near zero is measured against the largest."""
        observed = jnp.abs(jnp.stack(self.observed))
        magnitudes = jnp.abs(jnp.stack(levels)) + observed
        floor = epsilon(magnitudes) ** NEAR_ZERO * jnp.max(observed, axis=1, keepdims=True)
        return safe_divide(jnp.stack(change), magnitudes + floor)


def _weigh_without_early_common_errors(given: Levels, levels: Variables) -> tuple[Observations, Evidence]:
    """As ``given.weigh``, but the errors that all points share are zero while the levels are still the observed ones.

    A common error that is proportional to the observations can pull a fit to zero, which is Peelle's puzzle.
    """
    data, evidence = given.weigh(levels)
    has_moved = jnp.any(jnp.stack(levels) != jnp.stack(given.observed))
    share = has_moved.astype(levels[0].dtype)

    def held_back(terms: tuple[Term, ...]) -> tuple[Term, ...]:
        return tuple(term.scaled(share) if isinstance(term, Common) else term for term in terms)

    return replace(data, known=held_back(data.known), components=tuple(map(held_back, data.components))), evidence


class Unknowns(NamedTuple):
    params: Array
    shift: Variables  # of the true values from the observations; empty unless the problem is curved
    scored_theta: Array  # the variance components that the residuals inform; see ``Evidence``
    levels: Variables = ()  # empty unless they are fitted


class Task(NamedTuple):
    problem: Problem
    evidence: Evidence
    starts: Array  # of the parameters, (attempts, p): the later ones are tried if the first gives trouble
    scored_theta: Array  # to start from
    levels: Levels | None = None
    rough: Problem | None = None  # least squares that ignore the errors of x, whose minimum is a safer start

    @property
    def start(self) -> Unknowns:
        """Step (i) of the algorithm."""
        levels = self.levels.start if self.levels else ()
        return Unknowns(self.starts[0], self.problem.unshifted(), self.scored_theta, levels)

    @property
    def has_fixed_weights(self) -> bool:
        """Whether only the parameters and the true values are unknown."""
        return not (self.evidence.scored_places or self.levels or self.problem.functions)

    def for_search(self) -> "Task":
        if not self.levels:
            return self
        weigh = jax.tree_util.Partial(_weigh_without_early_common_errors, self.levels)
        return self._replace(levels=self.levels._replace(weigh=weigh))

    def at(self, unknowns: Unknowns) -> tuple[Problem, Evidence, Array]:
        """The problem and the evidence at the unknowns' levels, and the whole raw theta (K,)."""
        problem = self.problem
        evidence = self.evidence
        if self.levels:
            data, evidence = self.levels.weigh(unknowns.levels)
            problem = replace(problem, known=data.known, components=data.components, functions=data.functions)
        return problem, evidence, evidence.completed(unknowns.scored_theta)
