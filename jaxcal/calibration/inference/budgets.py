"""Uncertainty budgets: how much each source adds to the variance of a parameter or a prediction."""

from collections import OrderedDict

import jax.numpy as jnp
from jax import Array

from jaxcal.base.errors import InputError
from jaxcal.base.formatting import table
from jaxcal.base.results import Result, result
from jaxcal.base.types import Values
from jaxcal.calibration.estimation.solved import Solved
from jaxcal.calibration.inference import at_point
from jaxcal.calibration.inference.checks import NewValues, new_values
from jaxcal.calibration.inference.predictions import predict_at
from jaxcal.calibration.inference.questions import Asked, Shape, asked, question
from jaxcal.calibration.parameters import parameter_index
from jaxcal.core import small
from jaxcal.core.numerics import safe_divide, safe_sqrt
from jaxcal.runtime.devices import entry_point


@entry_point
@result
class Budget(Result):
    """An uncertainty budget in the sense of the GUM. Print it for a table.

    Attributes:
        value: the parameter or the prediction.
        u: its standard uncertainty.
        variances: each source's part of ``u`` squared. A correlation's part can be negative.
        sensitivities: for each instrument, the coefficients (n,) of its means; for "new x", the curve's slope.
    """

    value: Array
    u: Array
    variances: dict[str, Array]
    sensitivities: dict[str, Array]

    @property
    def shares(self) -> dict[str, Array]:
        """Each source's fraction of the variance."""
        return {name: safe_divide(part, self.u**2) for name, part in self.variances.items()}

    def _text(self) -> str:
        parts = {name: float(part) for name, part in self.variances.items()} | {"total": float(self.u) ** 2}
        total = parts["total"] or float("nan")
        rows = [
            [name, f"{part:.3g}", f"{part**0.5:.2g}" if part >= 0 else "", f"{100 * part / total:.1f} %"]
            for name, part in parts.items()
        ]
        predicted = any(name.startswith("new x") for name in self.sensitivities)
        exact = predicted and not any(parts[name] for name in parts if name.startswith("new x"))
        return table(["source", "variance", "u", "share"], rows) + (
            "\nThe new reading is taken as exact." if exact else ""
        )


def _of_calibration(solved: Solved, loadings: Array) -> tuple[dict[str, Array], dict[str, Array]]:
    """The parts of the variance ``loadings @ loadings``, and the sensitivity coefficients, in the linearised model."""
    setup = solved.setup
    solution = solved.solution
    problem, step = solved.relinearise()
    first_order = safe_divide(loadings, safe_sqrt(solution.factor))
    if setup.options.second_order or setup.options.sandwich:
        first_order = small.solve_lower(small.matmul(solution.basis.T, step.lower), first_order)
    combined = small.matmul(first_order[None], step.orthonormal_design)
    dual = step.structure.solve(step.structure.whiten(combined))[0][0]
    coefficients = [-jnp.sum(slope * dual, axis=0) for slope in step.linearisation.slopes]
    parts = OrderedDict(
        (term.name, solution.factor * term.quadratic(coefficients)) for term in problem.terms(solution.theta)
    )
    for component in setup.components:
        if component.is_fallback:  # it stands in for stated uncertainties that are all zero
            fallback = parts.pop(component.name)
            parts[next(iter(parts))] += fallback
    if setup.options.second_order or setup.options.sandwich:
        added = jnp.sum(loadings**2) - solution.factor * jnp.sum(first_order**2)
        parts["sandwich" if setup.options.sandwich else "second order"] = added
    return parts, OrderedDict(zip(setup.labels, coefficients, strict=True))


def _checked_parameter(solved: Solved, parameter: str | int) -> Asked:
    return asked(parameter_index("parameter", parameter, solved.setup.model))


@question(Shape.OBJECTS, _checked_parameter)
def of_parameter(solved: Solved, index: Array) -> Budget:
    estimates = solved.estimates
    parts, sensitivities = _of_calibration(solved, estimates.loadings[index])
    return Budget(estimates.params[index], estimates.stderr[index], parts, sensitivities)


def _checked_reading(solved: Solved, x: Values, u: Values | None, replicates: Values) -> Asked:
    new = new_values(solved, "budget", x, u, replicates)
    if new.shape:
        raise InputError("budget takes one x at a time")
    return asked(new)


@question(Shape.OBJECTS, _checked_reading)
def of_prediction(solved: Solved, new: NewValues) -> Budget:
    prediction = predict_at(solved, *new)
    parts, sensitivities = _of_calibration(solved, prediction.shared[: len(solved.setup.free)])
    for label, slope, reading in zip(solved.setup.labels, prediction.slopes, prediction.readings, strict=False):
        parts.update((f"new {label} {name}", slope**2 * part) for name, part in reading.parts.items())
        sensitivities[f"new {label}"] = slope
    for name, part in prediction.deviation.parts.items():
        if name != at_point.RESIDUAL:
            parts[f"new object's {name}"] = part
        elif (solved.setup.has_stated or solved.setup.has_replicates) and not solved.setup.has_function:
            parts[next(reversed(parts))] += part  # it is zero unless all their variances are
        else:
            parts[f"new x {name}"] = part
    return Budget(prediction.value, safe_sqrt(prediction.first_order.value), parts, sensitivities)
