"""Why a concrete fit failed, in words."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.base.errors import Status
from jaxcal.base.host import host_debugs_nans
from jaxcal.base.messages import option, row_name
from jaxcal.calibration.estimation.curves import Curve, as_x
from jaxcal.calibration.estimation.padding import padded_setup, solve_padded
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.calibration.models.functions import Function
from jaxcal.core.variances import KnownFrom
from jaxcal.runtime.compiling import compiled

FAILURES = {
    Status.NOT_CONVERGED: "the fit did not converge: the minimum may lie at infinite parameters, as for a vertical "
    "line. Try another start, or a simpler model",
    Status.NOT_FINITE: "the model, its derivatives or its parameters are not finite at the start or at the solution, "
    "or the covariance is singular there (as when y is exact and the curve is flat). Check start, the model's domain "
    "and the uncertainties; for an exponential, subtract an offset from x",
    Status.NOT_IDENTIFIED: "the data cannot separate the parameters (they are not identifiable), or the best curve is "
    "vertical. Fix a parameter, choose a simpler model, add objects at other x, or try another start",
    Status.INVALID_INPUT: "a reading or an uncertainty is not a finite number",
}

NO_PLATEAU = (
    ". If the signal does not level off within the standards, fit "
    + option("model", "power", code="model=power")
    + " instead"
)


@compiled(on_host=True)
def _finite_at_start(setup: Setup) -> Array:
    """For each object, whether these are finite: the model, its derivatives in the parameters, and those in x."""
    curve = Curve.of(setup, None)
    start = curve.to_coefficients(jnp.asarray(setup.start))

    def at(x: Array) -> Array:
        value, (slope, gradient) = jax.value_and_grad(curve.height, (0, 1))(x, start)
        return jnp.stack([jnp.all(jnp.isfinite(each)) for each in (value, gradient, slope)])

    return jax.vmap(at)(as_x([setup.means[k] for k in setup.predictors]))


def _of_functions(setup: Setup, status: Status) -> str:
    names = ", ".join(each.name for each in setup.components if each.known_from == KnownFrom.FUNCTION)
    causes = {
        Status.NOT_IDENTIFIED: (
            f"the data cannot separate the parameters of the covariance ({names}): one has no effect, or does only "
            "what another one, another error or the curve itself does. Leave one out, or start it elsewhere"
        ),
        Status.NOT_CONVERGED: (
            f"the parameters of the covariance ({names}) did not converge: the likelihood may rise for ever in one of "
            "them. Give it bounds, or a better start"
        ),
        Status.NOT_FINITE: (
            f"the covariance with the parameters {names} is not positive definite, or has no derivative, at the start "
            "or on the way. Each object needs an error of its own, which objects at the same time or on an exact "
            "curve lack. Check the start and the bounds, or state a u"
        ),
    }
    is_safe = setup.model.linear and setup.has_exact_x
    return causes[status] + ("" if is_safe else f". Or else {FAILURES[status]}")


def _of_the_weights(setup: Setup, status: Status) -> str | None:
    """A cause that lies in the variances, not in the curve."""
    if setup.options.sandwich and status == Status.NOT_IDENTIFIED:
        plain = replace(setup, groups=None, options=setup.options._replace(sandwich=False))
        if not solve_padded(plain).solution.status:
            return (
                "sandwich takes the uncertainty from the residuals, and they show none for some parameter: the fit is "
                "exact, or one object or group decides that parameter alone. Add objects, or leave out sandwich"
            )
    if setup.has_function:
        return _of_functions(setup, status)
    for label, side in zip(setup.labels, setup.sides, strict=True):
        others = (each for each in setup.sides if each is not side)
        alone = side.replicates is None and all(
            each.replicates is None and not each.independent_variance().any() for each in others
        )
        if alone and (cov := side.stated.cov) is not None and side.stated.u is None and side.stated.u_rel is None:
            sizes = np.sqrt(np.where(np.diagonal(cov) > 0, np.diagonal(cov), 1))
            if (rank := np.linalg.matrix_rank(cov / np.outer(sizes, sizes), 1e-10, hermitian=True)) < setup.rows:
                return (
                    f"the covariance matrix of {label} has the rank {rank} for {setup.rows} objects, so it leaves them "
                    "no errors of their own. State those too, as u or replicates of either instrument"
                )
        if side.stated.two_component and side.replicates is not None:
            row = int(np.argmin(np.where(side.dof > 0, np.abs(side.mean), np.inf)))
            if not side.replicates.squares[row]:
                return (
                    f"the replicates of the lowest {label}, in "
                    + row_name(row)
                    + ", are identical, so the constant part of the two components is estimated as zero, and that "
                    "object gets all the weight. Give the readings with more digits, or state u = resolution / "
                    "sqrt(12)"
                )
    return None


def explain(setup: Setup, status: Status) -> str:
    if status == Status.NOT_FINITE and setup.is_curve and setup.start is not None:
        finite = np.array(_finite_at_start(padded_setup(setup))[: setup.rows])
        finite[:, 2] |= sum(setup.sides[k].independent_variance() for k in setup.predictors) == 0
        for column, what in enumerate(("value", "derivative in a parameter", "slope in the uncertain x")):
            if len(rows := np.flatnonzero(~finite[:, column])):
                where = ", ".join(f"{setup.labels[k]} = {setup.means[k][rows[0]]:g}" for k in setup.predictors)
                more = f", and at {len(rows) - 1} more" * (len(rows) > 1)
                return (
                    f"the model's {what} is not finite at "
                    + row_name(rows[0])
                    + f", where {where}{more}. Check start and the model's domain, or leave that object out"
                )
    if status != Status.INVALID_INPUT and (cause := _of_the_weights(setup, status)):
        return cause
    if status != Status.INVALID_INPUT and setup.model.logarithmic:
        return (
            (
                "the data do not determine the logistic curve: its best fit lies at an infinite parameter. Check that "
                "x is the amount and y the signal. Add standards on both plateaus, or use fixed or bounds"
            )
            + ", or logistic(4)" * (len(setup.model.names) == 5)
            + NO_PLATEAU
        )
    if len(setup.predictors) == 1 and not setup.model.automatic_start:
        blanks = np.flatnonzero((setup.x.mean == 0) & (setup.x.independent_variance() > 0))
        if len(blanks) and status in (Status.NOT_CONVERGED, Status.NOT_FINITE):
            return (
                f"{FAILURES[status]}. The uncertain x = 0 at "
                + row_name(blanks[0])
                + " may have been moved below zero: if the model ends there, give that x the uncertainty 0"
            )
    return FAILURES[status]


def let_jax_find_the_nan(setup: Setup) -> None:
    """If the host has switched on ``jax.debug_nans``, run a user's function as it was written, at the start values.

    JAX then raises ``FloatingPointError`` from the line that makes a NaN, in the function or in its derivatives.
    """
    if not (isinstance(setup.model, Function) and host_debugs_nans()):
        return
    function = setup.model.program.code.source[0]
    variables = setup.predictors or range(len(setup.sides))
    points = np.column_stack([setup.means[k] for k in variables])
    points = points[:, 0] if setup.model.predictors == 1 else points
    with jax.debug_nans(True):
        for evaluate in (function, jax.jacrev(function, argnums=1)):
            jax.vmap(evaluate, (0, None))(jnp.asarray(points), jnp.asarray(setup.start))
