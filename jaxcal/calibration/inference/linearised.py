"""The linearised model of a fit, for users to evaluate."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from jaxcal.base.errors import InputError
from jaxcal.base.labelled import in_order_of, labels_of
from jaxcal.base.results import Result, result
from jaxcal.base.types import Numbers, Values
from jaxcal.base.validate import as_float, require_memory
from jaxcal.calibration.estimation.components.base import shown
from jaxcal.calibration.estimation.components.functions import to_sizes, to_values
from jaxcal.calibration.estimation.problems import make_evidence, make_problem
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.calibration.estimation.solved import Solved
from jaxcal.calibration.inference.checks import in_precision
from jaxcal.core import small
from jaxcal.core.kenward_roger import normal_matrix
from jaxcal.core.observations import Observations
from jaxcal.core.problem import Linearisation, linearise
from jaxcal.core.terms import multiply
from jaxcal.core.variances import deviance, select
from jaxcal.runtime.compiling import compiled
from jaxcal.runtime.devices import entry_point


def _separate_dofs(setup: Setup) -> dict[int, Numbers]:
    """By their places, the degrees of freedom (n,) of the components that are one estimate for each object."""
    dofs = (component.separate_dof(setup) for component in setup.components)
    return {k: dof for k, dof in enumerate(dofs) if dof is not None}


def _places(setup: Setup) -> tuple[list[int], list[int]]:
    """Those of the components that are one number in theta, and then of those that are one for each object."""
    separate = list(_separate_dofs(setup))
    return [k for k in shown(setup) if k not in separate], separate


@entry_point
@result
class Linearised(Result):
    """The model ``misclosure = -design @ change + error`` at a fit's solution, whose error has the covariance Z(theta).

    It has a row for each of the n objects; with c constraints, c rows for each in turn. Its q parameters are the free
    ones. Its methods are pure JAX functions of theta, in which the linearisation stays fixed.

    Where V is not linear in theta, as with a ``Covariance``, ``z`` and ``phi`` take its tangent at the estimates, as
    the fit's own inference does. ``loglik`` takes V itself.

    Attributes:
        design: A, (n, q): the derivatives of f(x) - y, or of the constraint, in the parameters.
        slopes: B, (n, d): its derivatives in each variable's true value. For a line, each row is (b, -1).
        misclosure: w, (n,): its value at the readings, to first order about the fitted true values.
    """

    design: Array
    slopes: Array
    misclosure: Array
    _solved: Solved
    _observations: Observations
    _orthonormal: Linearisation  # in coordinates in which the algebra loses no digits
    _logdet: Array  # what those take from log |A' Z^-1 A|

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the K variance components. Where each object's u is an estimate, each is a component."""
        setup = self._single().setup
        single, separate = _places(setup)
        names = [each.name for each in setup.components]
        return *(names[k] for k in single), *(f"{names[k]}[{i}]" for k in separate for i in range(setup.rows))

    @property
    def theta(self) -> Array:
        """Their estimates (K,), as in ``Fit.components``."""
        return _theta(self._single())

    @property
    def theta_cov(self) -> Array:
        """Their covariance W, (K, K)."""
        return _theta_cov(self._single())

    def z(self, theta: Values) -> Array:
        """The matrix Z = B V(theta) B', (n, n). Nothing else here forms a matrix of that size."""
        rows = len(self.misclosure)
        require_memory(f"z for {rows:,} rows", 24.0 * rows**2, "phi and loglik need no such matrix")
        return _z(self, self._checked(theta))

    def phi(self, theta: Values) -> Array:
        """The parameters' covariance Phi = (A' Z(theta)^-1 A)^-1, (q, q), with any second-order widening."""
        return _phi(self, self._checked(theta))

    def loglik(self, theta: Values) -> Array:
        """The restricted log-likelihood at theta, of the misclosure and of the replicates' scatter, but for a constant.

        It is -(log |Z| + log |A' Z^-1 A| + w' Q w + the sum of f log t + f s / t) / 2. The sum runs over the mean
        squares s, on f degrees of freedom, whose expected values theta makes t. An object whose m readings have the
        variance factor c adds (m - 1) log c to it. So the constant depends on no weight, and fits of the same readings
        with other ``variance_factors`` or another ``variance_ratio`` can be compared.
        """
        return _loglik(self, self._checked(theta))

    def _single(self) -> Solved:
        if self.design.ndim > 2:
            raise InputError("this is a batch of linearised models: ask each one inside jax.vmap")
        return self._solved

    def _checked(self, theta: Values) -> Array:
        setup = self._single().setup
        single, separate = _places(setup)
        if labels_of(theta).rows is not None:  # there may be a name for each object, so they are not made in vain
            theta = in_order_of(self.names, theta)
        if (given := as_float("theta", theta)).shape != (count := len(single) + setup.rows * len(separate),):
            raise InputError(f"theta has shape {given.shape}: give the {count} variance components, as in names")
        return in_precision(self._solved, given)

    def _text(self) -> str:
        if self.design.ndim > 2:
            return f"Linearised(a batch of shape {self.design.shape[:-2]})"
        shown = ", ".join(f"{name} = {size:.4g}" for name, size in zip(self.names[:8], self.theta, strict=False))
        rows, columns = self.design.shape
        return (
            f"Linearised({rows} rows, {columns} parameters; theta: {shown or 'none'}{', ...' * (len(self.names) > 8)})"
        )


def _split(model: Linearised, theta: Array, tangent: bool = True) -> tuple[Observations, Array, Array]:
    """The observations and components for a user's theta, and the multipliers (terms, n) of separate estimates."""
    solved = model._solved
    data = model._observations
    single, separate = _places(solved.setup)
    multipliers = theta[len(single) :].reshape(len(separate), solved.setup.rows)
    whole = list(solved.solution.factor * solved.values.theta)
    components = list(data.components)
    for k, size in zip(single, theta, strict=False):
        whole[k] = size
    for k, own in zip(separate, multipliers, strict=True):
        components[k] = tuple(term.scaled(own) for term in components[k])
    data = replace(data, components=tuple(components))
    values = jnp.array(whole, theta.dtype)
    if not (tangent and data.functions):
        return data, to_sizes(solved.setup, values), multipliers
    estimated = jnp.asarray(solved.solution.theta)
    to_values_change = jax.jacfwd(partial(to_values, solved.setup))(estimated)  # triangular, so it needs no pivoting
    change = small.matmul(small.inverse(to_values_change), values - solved.values.theta)
    return data.tangent_at(estimated), estimated + change, multipliers


@compiled()
def _theta(solved: Solved) -> Array:
    single, separate = _places(solved.setup)
    solution = solved.solution
    ones = jnp.ones(len(separate) * solved.setup.rows, solution.theta.dtype)
    return jnp.concatenate([solution.factor * select(solved.values.theta, single), ones])


@compiled()
def _theta_cov(solved: Solved) -> Array:
    setup = solved.setup
    solution = solved.solution
    spread = solution.factor * select(solved.values.spread, _places(setup)[0])
    return block_diag(spread @ spread.T, *(jnp.diag(2 / dof) for dof in _separate_dofs(setup).values()))


@compiled()
def _z(model: Linearised, theta: Array) -> Array:
    data, whole, _ = _split(model, theta)
    count, points = model._orthonormal.misclosure.shape
    units = jnp.eye(count * points, dtype=theta.dtype).reshape(-1, points, count).mT
    columns = jax.vmap(lambda unit: multiply(data.terms(whole), model._orthonormal.slopes, unit))(units)
    return columns.mT.reshape(count * points, -1)


@compiled()
def _phi(model: Linearised, theta: Array) -> Array:
    data, whole, _ = _split(model, theta)
    solved = model._solved
    change = jax.jacfwd(solved.curve.to_params)(solved.solution.params)[np.array(solved.setup.free)]
    basis = change @ solved.solution.basis
    return basis @ small.inverse(normal_matrix(data, model._orthonormal, whole)) @ basis.T


@compiled()
def _loglik(model: Linearised, theta: Array) -> Array:
    data, whole, multipliers = _split(model, theta, tangent=False)
    solved = model._solved
    setup = solved.setup
    evidence = make_evidence(solved.data)
    for component in setup.components:
        if component.statistic(solved.data).yardstick is not None:
            raise InputError(f"loglik needs variances that mean squares estimate, and {component.name!r} is not one")
    sizes = whole if evidence.mixing is None else jnp.linalg.solve(evidence.mixing, whole)
    separate = _separate_dofs(setup).values()
    squares: list[tuple[Numbers, Array | int, Array]] = [
        (evidence.dof, evidence.pooled, sizes),
        *((dof, 1, own) for dof, own in zip(separate, multipliers, strict=True)),
    ]
    total = model._logdet + jnp.sum(deviance(data, whole, model._orthonormal))
    total = total + sum(component.log_factors(solved.data) for component in setup.components)
    for dof, square, size in squares:
        counts = jnp.isfinite(dof) & (dof * square > 0)
        size = jnp.where(counts, size, 1)
        total = total + jnp.sum(jnp.where(counts, dof, 0) * (jnp.log(size) + square / size))
    return -total / 2


@compiled()
def _parts(solved: Solved) -> tuple[Array, Array, Array, Observations, Linearisation, Array]:
    problem, step = solved.relinearise()
    solution = solved.solution
    free = np.array(solved.setup.free)
    slopes, misclosure = step.linearisation[1:]
    own = make_problem(solved.data)
    design = linearise(own, solution.theta, solved.estimates.params[free], solution.shift).design
    change = jax.jacfwd(solved.curve.to_params)(solution.params)[free]
    logdet = 2 * (jnp.sum(jnp.log(small.diagonal(step.lower))) - jnp.linalg.slogdet(change)[1])
    by_row = (array.T.reshape(misclosure.size, -1) for array in (design, jnp.stack(slopes)))
    return *by_row, misclosure.T.ravel(), problem.observations, step.orthonormal, logdet  # type: ignore[return-value]


def linearised(solved: Solved) -> Linearised:
    if solved.setup.options.sandwich:
        raise InputError("linearised gives the model's own covariance, which sandwich replaces: fit without it")
    parts = _parts(solved)
    return Linearised(*parts[:3], solved, *parts[3:])
