"""The best linear unbiased estimates in the linearised model (2007 eq. 7 to 13; 2011 eq. 5 to 7).

    change of the parameters = -Phi A' Z^-1 w      (eq. 9)
    Phi = (A' Z^-1 A)^-1                           (eq. 13)
    true values = z - V B' Q w                     (eq. 7 and 8)
    Q = Z^-1 - Z^-1 A Phi A' Z^-1                  (eq. 10 and 11: this equals (M Z M)^+, since Z is regular)

None of these matrices is formed. Vectors are whitened by the factorised Z, and the least squares are solved by
orthogonalising them. Q w is Z^-1 (w + A change), which is Z^-1 w at the new parameters: so each step moves the true
values first, for the parameters that it is given, and then the parameters.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcal.core import small
from jaxcal.core.numerics import epsilon
from jaxcal.core.observations import Observations, Variables
from jaxcal.core.problem import Linearisation, Problem, linearise
from jaxcal.core.small import Vectors
from jaxcal.core.structures import Structure
from jaxcal.core.terms import adjustment

# A residual is taken to carry this many roundings of the terms that it is the difference of.
ROUNDINGS = 4


class Projection(NamedTuple):
    """One step of the true values towards the nearest ones that obey the constraint, at fixed parameters."""

    linearisation: Linearisation
    structure: Structure  # Z
    misclosure: Vectors  # w, whitened
    shift: Variables  # -V B' Z^-1 w
    chi2: Array  # w' Z^-1 w


def _shift(data: Observations, theta: Array, slopes: Variables, structure: Structure, whitened: Vectors) -> Variables:
    dual, amplitudes = structure.solve(whitened)
    return tuple(map(data.masked, adjustment(data.terms(theta), slopes, dual[0], amplitudes[:, 0])))


@jax.jit
def _project(data: Observations, theta: Array, linearisation: Linearisation) -> Projection:
    structure = data.structure(theta, linearisation.slopes)
    misclosure = structure.whiten(linearisation.misclosure[None])
    shift = _shift(data, theta, linearisation.slopes, structure, misclosure)
    return Projection(linearisation, structure, misclosure, shift, small.gram(misclosure, misclosure)[0, 0])


def project_once(problem: Problem, theta: Array, params: Array, shift: Variables) -> Projection:
    """The true values of 2007 eq. 7 and 8, with Z from eq. 12."""
    return _project(problem.observations, theta, linearise(problem, theta, params, shift))


class Step(NamedTuple):
    """The linearised model at some parameters, solved."""

    linearisation: Linearisation  # with A taken at the projected true values
    structure: Structure
    shift: Variables
    lower: Array  # L, with L L' = A' Z^-1 A
    coordinates: Array  # L^-1 A' Z^-1 w: the step in standard uncertainties, but for its sign
    chi2: Array  # at these parameters

    @property
    def change(self) -> Array:
        """That of the parameters, 2007 eq. 9."""
        return -small.solve_lower(self.lower, self.coordinates, transposed=True)

    @property
    def basis(self) -> Array:
        """T = L'^-1, with T T' = Phi of 2007 eq. 13."""
        return small.solve_lower(self.lower, jnp.eye(len(self.lower), dtype=self.lower.dtype), transposed=True)

    @property
    def orthonormal_design(self) -> Array:
        """A T, (p, c, n): the design in the coordinates in which Phi is the identity."""
        return small.solve_lower(self.lower, self.linearisation.design)

    @property
    def orthonormal(self) -> Linearisation:
        """The linearised model in those coordinates."""
        return self.linearisation._replace(design=self.orthonormal_design)

    def coordinates_of(self, misclosure: Array) -> Array:
        """Those (p,) of any misclosure (c, n)."""
        return small.gram(self.structure.whiten(self.orthonormal_design), self.structure.whiten(misclosure[None]))[:, 0]


@jax.jit
def solve_linearised(projection: Projection, design: Array) -> Step:
    """The generalised least squares of 2007 eq. 9."""
    pieces = zip(projection.structure.whiten(design), projection.misclosure, strict=True)
    lower, coordinates = small.orthogonalise(tuple(jnp.concatenate(piece) for piece in pieces))
    linearisation = projection.linearisation._replace(design=design)
    return Step(linearisation, projection.structure, projection.shift, lower, coordinates, projection.chi2)


@jax.jit
def take_step(problem: Problem, theta: Array, params: Array, shift: Variables) -> Step:
    """2007 eq. 7 to 9 at fixed variances, from these parameters and the true values ``observed + shift``.

    It linearises twice, because A = [1 mu_0] must be taken at the true values that have just been projected. A line's
    B and w do not depend on mu_0, so a line need not keep its true values from one round to the next.
    """
    projection = project_once(problem, theta, params, shift)
    return solve_linearised(projection, linearise(problem, theta, params, projection.shift).design)


@jax.jit
def shift_after(data: Observations, theta: Array, step: Step, change: Array) -> Variables:
    """The true values of 2007 eq. 7 and 8, once the parameters have made this change."""
    design, slopes, misclosure = step.linearisation
    whitened = step.structure.whiten((misclosure + small.matmul(change[None], design)[0])[None])
    return _shift(data, theta, slopes, step.structure, whitened)


def rounding_floor(problem: Problem, params: Array, step: Step) -> Array:
    """About how much rounding adds to chi-square; no step can be resolved below its root."""
    size = jnp.sum((step.lower * params[:, None]) ** 2)
    if not problem.linear:
        sizes = jnp.abs(jnp.stack(step.linearisation.slopes) * jnp.stack(problem.observed)[:, None])
        whitened = step.structure.whiten(jnp.sum(sizes, axis=0, keepdims=True))
        size = size + small.gram(whitened, whitened)[0, 0]
    return (ROUNDINGS * epsilon(params)) ** 2 * size
