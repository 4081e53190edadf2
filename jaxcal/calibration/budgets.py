"""Uncertainty budgets: how much each source adds to the variance of a parameter or a prediction."""

from collections import OrderedDict
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcal.base import validate
from jaxcal.base.pytrees import pytree
from jaxcal.calibration import local
from jaxcal.calibration.formatting import table
from jaxcal.calibration.intervals import predict_at
from jaxcal.calibration.setup import Setup
from jaxcal.calibration.state import Estimates, State, relinearise
from jaxcal.core import small
from jaxcal.core.numerics import safe_divide, safe_sqrt
from jaxcal.runtime.compiling import compiled
from jaxcal.runtime.host import shielded


@shielded
@pytree
@dataclass(frozen=True, repr=False)
class Budget:
    """An uncertainty budget in the sense of the GUM.

    ``variances`` maps each source to its part of ``u`` squared; a correlation's part can be negative.
    ``sensitivities`` maps each instrument to the (n,) coefficients of its means, and "new x" to the curve's slope.
    """

    value: Array
    u: Array
    variances: dict[str, Array]
    sensitivities: dict[str, Array]

    @property
    def shares(self) -> dict[str, Array]:
        """Each source's fraction of the variance."""
        return {name: safe_divide(part, self.u**2) for name, part in self.variances.items()}

    def __repr__(self) -> str:
        if validate.is_traced(self):
            return "Budget(traced)"
        parts = {name: float(part) for name, part in self.variances.items()} | {"total": float(self.u) ** 2}
        total = parts["total"] or float("nan")
        rows = [
            [name, f"{part:.3g}", f"{part**0.5:.2g}" if part >= 0 else "", f"{100 * part / total:.1f} %"]
            for name, part in parts.items()
        ]
        return table(["source", "variance", "u", "share"], rows)


def _of_calibration(setup: Setup, state: State, loadings: Array) -> tuple[dict[str, Array], dict[str, Array]]:
    """The parts of the variance ``loadings @ loadings``, and the sensitivity coefficients, in the linearised model."""
    solution = state.solution
    problem, _, step = relinearise(setup, state)
    stretch = jnp.diagonal(solution.basis) * jnp.diagonal(step.lower)  # 1, but for a second-order slope
    first_order = safe_divide(loadings, stretch * safe_sqrt(solution.factor))
    combined = small.matmul(first_order[None], step.orthonormal_design)
    dual = step.structure.solve(step.structure.whiten(combined))[0][0]
    coefficients = [-jnp.sum(slope * dual, axis=0) for slope in step.linearisation.slopes]
    parts = OrderedDict(
        (term.name, solution.factor * term.quadratic(coefficients)) for term in problem.terms(solution.theta)
    )
    if setup.options.second_order:
        parts["second order"] = jnp.sum(loadings**2) - solution.factor * jnp.sum(first_order**2)
    return parts, OrderedDict(zip(setup.labels, coefficients, strict=True))


@compiled(static=1)
def of_parameter(index: int, setup: Setup, state: State, estimates: Estimates) -> Budget:
    parts, sensitivities = _of_calibration(setup, state, estimates.loadings[index])
    return Budget(estimates.params[index], estimates.stderr[index], parts, sensitivities)


@compiled()
def of_prediction(setup: Setup, state: State, x: Array, u: Any, replicates: Any) -> Budget:
    found = predict_at(setup, state, x, u, replicates)
    parts, sensitivities = _of_calibration(setup, state, found.shared[: len(setup.free)])
    parts.update((f"new x {name}", found.slope**2 * part) for name, part in found.reading.parts.items())
    if setup.options.excess:
        parts["new object's excess"] = local.excess(setup, state).value
    sensitivities["new x"] = found.slope
    return Budget(found.value, safe_sqrt(found.first_order.value), parts, sensitivities)
