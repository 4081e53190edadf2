"""What a design is judged by. Every criterion is a function of the expected fit, and smaller is better."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcal.base import validate
from jaxcal.base.errors import InputError
from jaxcal.base.messages import argument, option
from jaxcal.base.pytrees import pytree, static
from jaxcal.base.types import Values
from jaxcal.calibration.inference import at_point
from jaxcal.calibration.result import Fit, solved_of
from jaxcal.design.brief import Brief, with_instruments
from jaxcal.design.expecting import expected_fit
from jaxcal.design.places import Places
from jaxcal.design.profile import evenly
from jaxcal.runtime.compiling import compiled
from jaxcal.runtime.evaluating import steady
from jaxcal.runtime.lapack import map_safely
from jaxcal.simulation.experiment import Experiment, instruments
from jaxcal.simulation.instrument import Instrument
from jaxcal.simulation.scenarios import traced_or_refused

VARIANCES = ("D", "A", "average", "worst")
WIDTHS = ("band", "multiple")
# "worst" is smoothed to a power mean, whose exponent rises from stage to stage; at EXACT it is the maximum.
SHARPNESS = (30.0, 1e3, 3e4)
EXACT = 1e14
NODES, GRID = 32, 401


@pytree
@dataclass(frozen=True)
class Named:
    """A built-in criterion; those of the curve take it at the points ``at`` (m,), with ``weights`` (m,)."""

    at: Any
    weights: Any
    name: str = static()

    def __call__(self, fit: Fit, _: Experiment, sharpness: ArrayLike = EXACT) -> Array:
        solved = solved_of(fit)
        setup, curve, solution = solved.setup, solved.curve, solved.solution
        if self.name == "D":  # from the factors, because a polynomial's covariance can be singular to rounding
            change = jax.jacfwd(curve.to_params)(jax.lax.stop_gradient(solution.params))[np.array(setup.free)]
            root = jnp.sum(jnp.log(jnp.diagonal(solution.basis))) + jnp.linalg.slogdet(change)[1]
            return jnp.exp(2 * root / len(change))
        if self.name == "A":
            return jnp.trace(fit.cov)
        if self.name in WIDTHS:
            interval = fit.band(self.at) if self.name == "band" else fit.predict_multiple(self.at)
            return jnp.sum(self.weights * (interval.upper - interval.lower))
        variances = jax.vmap(lambda t: jnp.sum(at_point.loadings(solved, t) ** 2))(self.at - curve.origin[0])
        if self.name == "average":
            return jnp.sum(self.weights * variances)
        largest = jnp.max(jax.lax.stop_gradient(variances))
        return largest * jnp.exp(jax.nn.logsumexp(sharpness * (variances / largest - 1)) / sharpness)

    def pool(self, values: Array) -> Array:
        """The logarithm of the mean over the prior; D's mean is geometric."""
        return jnp.mean(jnp.log(values)) if self.name == "D" else jnp.log(jnp.mean(values))


@dataclass(frozen=True)
class Own:
    """A user's function of the expected fit and the experiment."""

    function: Callable[[Fit, Experiment], ArrayLike]
    kept: tuple[Instrument | None, ...]  # the instruments whose replicates are not chosen, which then stay concrete

    def __call__(self, fit: Fit, experiment: Experiment, _: Array) -> Array:
        with traced_or_refused("criterion(fit, experiment)"):
            return steady(lambda: self._checked(fit, experiment))()

    def _checked(self, fit: Fit, experiment: Experiment) -> Array:
        sides = [kept or own for kept, own in zip(self.kept, instruments(experiment), strict=True)]
        value = self.function(fit, with_instruments(experiment, sides))
        if not isinstance(value, jax.Array | np.ndarray | float) or np.size(value) != 1:
            found = f"shape {value.shape}" if hasattr(value, "shape") else f"a {type(value).__name__}"
            raise InputError(f"it returned {found}, and must return one number, smaller for a better design")
        return jnp.reshape(value, ()).astype(float)

    def pool(self, values: Array) -> Array:
        return jnp.mean(values)


def grid_for(name: str, scale: np.ndarray, places: Places | None, finer: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """The points at which a criterion of the curve is taken by default, and their weights.

    They are spread on the curve's own scale. The weights give a mean over x itself, by Gauss's rule in each panel.
    """
    axes, count = [], max(round((finer * (GRID if len(scale) == 1 else 2 * GRID)) ** (1 / len(scale))) | 1, 3)
    constrained = places is not None and places.constraint is not None
    for nodes in scale:
        even = evenly(nodes, count)
        # A polynomial needs one panel. The edge of a constraint needs many.
        order = 1 if constrained else min(NODES if len(nodes) == 2 else NODES // 4, count)
        edges = (
            even[[0, -1]] if len(nodes) == 2 and not constrained else np.append(even[: -1 : 3 * order // 2], even[-1])
        )
        roots, weights = np.polynomial.legendre.leggauss(order)
        widths = np.diff(edges)[:, None]
        gauss = (
            (edges[:-1, None] + widths * (roots + 1) / 2).ravel(),
            ((widths if widths.any() else 1) * weights).ravel(),
        )
        axes.append((even, np.ones(count)) if name == "worst" else gauss)
    at: np.ndarray
    at, factors = (
        np.stack(np.meshgrid(*each, indexing="ij"), -1).reshape(-1, len(scale)) for each in zip(*axes, strict=True)
    )
    weights = factors.prod(axis=1)
    if places is not None and name == "worst":
        weights = np.ones(len(at := places.region(at)))
    elif places is not None:
        at, weights = at[inside := places.allows(at)], weights[inside]
    if not len(at):
        raise InputError(
            "the constraint leaves no room over which to take " + option("criterion", name) + ": give " + option("at")
        )
    return at if len(scale) > 1 else at[:, 0], weights / weights.sum()


def named(name: str, at: Values | None, brief: Brief, scale: np.ndarray, places: Places | None = None) -> Named:
    validate.as_choice("criterion", name, VARIANCES + WIDTHS)
    if name in ("D", "A"):
        if at is not None:
            raise InputError(
                argument("at")
                + " does not apply to "
                + option("criterion", name)
                + ", which judges the parameters: use 'average'"
            )
        return Named(None, None, name)
    if at is None:
        return Named(*grid_for(name, scale, places), name)
    at = validate.as_finite("at", at)
    at = np.atleast_2d(at) if len(scale) > 1 else np.atleast_1d(at)
    if at.shape[1:] != brief.experiment.x_true.shape[1:] or not at.size:
        raise InputError(
            argument("at") + f" has shape {at.shape}: give the x at which the calibration will be used, at least one"
        )
    brief.experiment.model.require_domain(at)
    return Named(at, np.full(len(at), 1 / len(at)), name)


class Scores(NamedTuple):
    """How good each of s designs is."""

    loss: Any  # (s,), infinite where the design is unusable
    by_x: Any  # its gradient, (s, n k)
    by_counts: Any  # (s, 2, n)
    basis: Any  # T, with Phi = T T' in the curve's coefficients, for each draw of the prior: (s, k, q, q)


def score(brief: Brief, criterion: Named | Own, x: Array, counts: Array, sharpness: Array) -> Scores:
    """Judge designs with objects at ``x`` (s, n k), read ``counts`` (s, 2, n) times, side by side."""

    def loss(x: Array, counts: Array) -> tuple[Array, Array]:
        def under(params: Array) -> tuple[Array, Array]:
            experiment = brief.candidate(x, counts, params)
            fit = expected_fit(brief, experiment)
            return criterion(fit, experiment, sharpness), solved_of(fit).solution.basis

        values, basis = map_safely(under, jnp.asarray(brief.prior))
        return criterion.pool(values), basis

    with_gradient = jax.value_and_grad(loss, (0, 1), has_aux=True)
    (value, basis), (by_x, by_counts) = map_safely(lambda design: with_gradient(*design), (x, counts))
    identified = jnp.all(jnp.diagonal(basis, axis1=2, axis2=3) > 0, axis=(1, 2))
    return Scores(jnp.where(identified & jnp.isfinite(value), value, jnp.inf), by_x, by_counts, basis)


score_named = compiled()(score)
