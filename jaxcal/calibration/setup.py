"""Everything that defines a fit, and its translation into the estimator's problem."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.base.pytrees import pytree, static
from jaxcal.calibration import readings
from jaxcal.calibration.models.base import Frame, Model
from jaxcal.calibration.readings import Readings
from jaxcal.core.components import Replication
from jaxcal.core.numerics import safe_sqrt
from jaxcal.core.problem import Problem, Variables
from jaxcal.core.terms import Term


class Options(NamedTuple):
    variances: str = "pooled"
    rescale: bool = False
    excess: bool = False
    second_order: bool = False
    relative_to: str = "observed"
    fixed: tuple[int, ...] = ()
    implicit: bool = False


@pytree
@dataclass(frozen=True)
class Setup:
    variables: tuple[Readings, ...]
    model: Model
    start: Any = None  # (p,)
    fixed: Any = None  # the values of the parameters in options.fixed
    corr_xy: Any = None  # () or (n,)
    cov_xy: Any = None  # (n,) or (n, n)
    cov: Any = None  # of an implicit fit's variables, (d n, d n)
    options: Options = static(Options())

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(f"z{k}" for k in range(len(self.variables))) if self.options.implicit else ("x", "y")

    @property
    def free(self) -> tuple[int, ...]:
        return tuple(k for k in range(len(self.model.names)) if k not in self.options.fixed)

    @property
    def redundancy(self) -> int:
        return len(self.variables[0]) * getattr(self.model, "outputs", 1) - len(self.free)

    @property
    def least_dof(self) -> int:
        """The floor of every interval's degrees of freedom.

        The excess is a difference of variances, so near zero its relative uncertainty has no bound. The approximations
        would then give almost no degrees of freedom, and infinite intervals, just where the data fit best.
        """
        return min(self.redundancy, 2) if self.options.excess else 0

    @property
    def has_stated(self) -> bool:
        return self.cov is not None or any(side._stated.has_terms for side in self.variables)

    @property
    def may_use_residuals(self) -> bool:
        """Whether y's variance comes from the residuals, should the replicates give none."""
        return not (self.has_stated or self.options.excess or self.options.implicit)

    @property
    def estimated(self) -> tuple[int, ...]:
        """The variables that have a type A variance component, in the order of theta."""
        return tuple(
            k
            for k, side in enumerate(self.variables)
            if side._replicates is not None or (k == 1 and self.may_use_residuals)
        )

    def take(self, rows: Any) -> "Setup":
        """The same fit of some of the objects."""

        def of(value: Any, rows: Array) -> Any:
            if value is None or np.ndim(value) == 0:
                return value
            return jnp.asarray(value)[rows] if np.ndim(value) == 1 else jnp.asarray(value)[rows][:, rows]

        stacked = jnp.concatenate([rows + k * len(self.variables[0]) for k in range(len(self.variables))])
        return replace(
            self,
            variables=tuple(readings.take(side, rows) for side in self.variables),
            corr_xy=of(self.corr_xy, rows),
            cov_xy=of(self.cov_xy, rows),
            cov=of(self.cov, stacked),
        )


@pytree
@dataclass(frozen=True)
class Curve:
    """A model as the estimator sees it: a constraint in free coefficients, on data less the frame's origin.

    Without a frame the coefficients are the free parameters themselves.
    """

    model: Model
    frame: Frame | None
    fixed: Any
    options: Options = static()

    @property
    def origin(self) -> tuple[Any, Any]:
        return (0, 0) if self.frame is None else (self.frame.x0, self.frame.y0)

    def _complete(self, coefficients: Any) -> tuple[Array, ...]:
        free, held = iter(coefficients), self.options.fixed
        return tuple(self.fixed[held.index(k)] if k in held else next(free) for k in range(len(self.model.names)))

    def height(self, t: Array, coefficients: Any) -> Array:
        """The curve at one point, both measured from the origin."""
        if self.frame is None:
            return self.model.evaluate(t, self._complete(coefficients))
        return self.model.in_frame(t, tuple(coefficients), self.frame)

    def __call__(self, point: tuple[Array, ...], coefficients: tuple[Array, ...]) -> Array:
        if self.options.implicit:
            return self.model.evaluate(jnp.stack(point), self._complete(coefficients))
        return self.height(point[0], coefficients) - point[1]

    def to_params(self, coefficients: Array) -> Array:
        if self.frame is None:
            return jnp.stack(self._complete(coefficients))
        return self.model.to_params(coefficients, self.frame)

    def to_coefficients(self, params: Array) -> Array:
        if self.frame is None:
            return jnp.stack([value for k, value in enumerate(params) if k not in self.options.fixed])
        return self.model.to_coefficients(params, self.frame)


def known_terms(setup: Setup, levels: Variables) -> tuple[Term, ...]:
    terms = []
    for k, side in enumerate(setup.variables):
        terms += side._stated.terms(levels[k], k, setup.labels[k])
    if setup.corr_xy is not None:
        u_x, u_y = (safe_sqrt(side._stated.independent_variance(levels[k])) for k, side in enumerate(setup.variables))
        terms.append(Term(setup.corr_xy * u_x * u_y, "pointwise", 0, 1, "corr_xy"))
    if setup.cov_xy is not None:
        terms.append(Term(jnp.asarray(setup.cov_xy), "full" if setup.cov_xy.ndim == 2 else "pointwise", 0, 1, "cov_xy"))
    if setup.cov is not None:
        count, points = len(levels), len(levels[0])
        blocks = jnp.asarray(setup.cov).reshape(count, points, count, points)
        terms.append(Term(blocks, "joint", -1, -1, "cov"))
    return tuple(terms)


def type_a(setup: Setup, levels: Variables) -> tuple[tuple[Term, ...], Replication]:
    """The variance components, and what the replicates say about them."""
    terms, squares, informed = [], [], []
    dof: list[Any] = []
    for k in setup.estimated:
        replicates, factors = setup.variables[k]._replicates, setup.variables[k]._stated.factors(levels[k])
        counts, scatter = (1, 0) if replicates is None else replicates[:2]
        terms.append(Term(factors / counts, "pointwise", k, k, f"{setup.labels[k]} type A"))
        squares.append(jnp.sum(scatter / factors) if np.ndim(scatter) else scatter)
        dof.append(jnp.sum(counts - 1))
        informed.append(setup.options.variances == "minque" and replicates is not None)
    if setup.options.excess:
        terms.append(Term(jnp.ones_like(levels[1]), "pointwise", 1, 1, "excess"))
        squares, dof, informed = [*squares, 0], [*dof, 0], [*informed, True]
    dtype = levels[0].dtype
    if setup.options.rescale:
        return (), Replication(jnp.zeros(1, dtype), jnp.zeros(1, dtype), (False,))
    return tuple(terms), Replication(
        jnp.array(squares, dtype), jnp.array(dof, dtype), tuple(informed), setup.options.excess
    )


def make_problem(setup: Setup, frame: Frame | None, levels: Variables) -> tuple[Problem, Replication]:
    """``levels`` are the values at which relative uncertainties are taken."""
    setup = jax.tree.map(jnp.asarray, setup)
    model, options = setup.model, setup.options
    curve = Curve(model, frame, setup.fixed, options)
    known, (components, replication) = known_terms(setup, levels), type_a(setup, levels)
    observed = tuple(side.mean for side in setup.variables)
    if frame is not None:
        observed = (observed[0] - frame.x0, observed[1] - frame.y0)
    uncertain_x = any(term.row == 0 for term in known + components)
    problem = Problem(
        curve,
        observed,
        known,
        components,
        rescale=options.rescale,
        curved=options.implicit or (uncertain_x and not model.straight),
        linear=model.linear,
        straight=model.straight and uncertain_x and setup.free[-1] == len(model.names) - 1,
    )
    return problem, replication
