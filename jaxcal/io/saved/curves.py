"""The result of ``fit`` or ``fit_implicit``, field by field."""

from typing import Any

import jax
import numpy as np

from jaxcal.base.errors import InputError, Status
from jaxcal.calibration.models.base import Frame, Model
from jaxcal.calibration.readings import Readings, Replicates, assemble
from jaxcal.calibration.result import Fit
from jaxcal.calibration.setup import Options, Setup
from jaxcal.calibration.state import Estimates, State
from jaxcal.calibration.type_b import Stated
from jaxcal.core.estimator import Solution
from jaxcal.core.kenward_roger import Expansion, Reference
from jaxcal.io.saved import models
from jaxcal.io.saved.fields import Fields

SIZES = ("u", "u_rel", "u_common", "u_rel_common")


def write(fit: Fit) -> dict[str, Any]:
    setup, state, estimates = fit._parts()
    options, solution, frame = setup.options, state.solution, state.frame
    return {
        "kind": "implicit" if options.implicit else "curve",
        "model": models.write(fit),
        "options": {
            "start": setup.start,
            "fixed": fit.options.get("fixed", {}),
            "variances": options.variances,
            "rescale": options.rescale,
            "excess": options.excess,
            "second_order": options.second_order,
            "relative_to": options.relative_to,
        },
        "inputs": {
            "readings": [_write_readings(side) for side in setup.variables],
            "corr_xy": setup.corr_xy,
            "cov_xy": setup.cov_xy,
            "cov": setup.cov,
        },
        "results": {
            "params": estimates.params,
            "stderr": estimates.stderr,
            "cov": estimates.cov,
            "cov_root": estimates.loadings,
            "cov_adjusted": estimates.cov_adjusted,
            "dof": estimates.reference.dof,
            "scale": estimates.reference.scale,
            "fallback": estimates.reference.fallback,
            "variances": estimates.variances,
            "variances_cov": estimates.variances_cov,
            "chi2": solution.chi2,
        },
        "solution": {
            "frame": None if frame is None else {"x0": frame.x0, "y0": frame.y0, "scale": frame.scale},
            "coefficients": solution.params,
            "coefficients_cov_root": solution.basis,
            "components": solution.theta,
            "components_cov_root": solution.spread,
            "cov_derivatives": solution.expansion.first,
            "cov_bias": solution.expansion.bias,
            "factor": solution.factor,
            "from_residuals": solution.from_residuals,
            "exact": solution.exact,
            "shifts": solution.shift,
            "levels": state.levels,
        },
    }


def _write_readings(side: Readings) -> dict[str, Any]:
    if side.values is None:
        raise InputError("this fit comes from a study, which draws no single readings, and cannot be saved")
    return {
        "values": side.values,
        "mean": side.mean,
        "squares": None if side._replicates is None else side._replicates.squares,
        **{name: getattr(side, name) for name in (*SIZES, "cov", "variance_factors")},
    }


def read(fields: Fields, function: Any) -> Fit:
    implicit, inputs = fields.text("kind") == "implicit", fields.part("inputs")
    sides: list[Readings] = []
    for k, content in enumerate(inputs.items("readings", dict)):
        sides.append(_read_readings(Fields(content, f"inputs.readings[{k}]."), len(sides[0]) if sides else None))
    if not implicit and len(sides) != 2:
        raise inputs.fault("readings", "must hold x and y")
    params = fields.part("results").array("params", (None,))
    model = models.read(fields.part("model"), function, params, len(sides) if implicit else None)
    setup = _read_setup(fields.part("options"), inputs, tuple(sides), model, implicit)
    found = _read_state(fields.part("solution"), fields.part("results"), setup), _read_estimates(fields, setup)
    return Fit(setup, *jax.device_put(found))


def _read_readings(fields: Fields, rows: int | None) -> Readings:
    mean = fields.array("mean", (rows,))
    rows, replicates = len(mean), None
    if fields.has("squares"):
        values = fields.array("values", (rows, None), finite=False)
        replicates = Replicates(
            np.sum(~np.isnan(values), axis=1, dtype=float), fields.array("squares", (rows,)), values
        )
        if not replicates.counts.all():
            raise fields.fault("values", "must hold a reading of every object")
    elif not np.array_equal(fields.array("values", (rows,)), mean):
        raise fields.fault("values", "must equal mean where there are no replicates")
    proportional = fields.raw("variance_factors") == "proportional"
    factors = "proportional" if proportional else fields.optional("variance_factors", (), (rows,))
    sizes = {name: fields.optional(name, (), (rows,)) for name in SIZES}
    return assemble(mean, replicates, Stated.checked(rows, fields.optional("cov", (rows, rows)), factors, **sizes))


def _read_setup(chosen: Fields, inputs: Fields, sides: tuple[Readings, ...], model: Model, implicit: bool) -> Setup:
    rows, held = len(sides[0]), chosen.part("fixed")
    if not set(held.content) < set(model.names):
        raise chosen.fault("fixed", "must name some of the parameters")
    fixed = tuple(k for k, name in enumerate(model.names) if name in held.content)
    return Setup(
        sides,
        model,
        start=chosen.optional("start", (len(model.names),)),
        fixed=np.array([held.array(model.names[k]) for k in fixed]) if fixed else None,
        corr_xy=inputs.optional("corr_xy", (), (rows,)),
        cov_xy=inputs.optional("cov_xy", (rows,), (rows, rows)),
        cov=inputs.optional("cov", (rows * len(sides),) * 2),
        options=Options(
            variances=chosen.text("variances", "pooled", "minque"),
            rescale=chosen.flag("rescale"),
            excess=chosen.flag("excess"),
            second_order=chosen.flag("second_order"),
            relative_to=chosen.text("relative_to", "observed", "fitted"),
            fixed=fixed,
            implicit=implicit,
        ),
    )


def _read_state(fields: Fields, results: Fields, setup: Setup) -> State:
    options, free, points = setup.options, len(setup.free), (len(setup.variables), len(setup.variables[0]))
    components = 1 if options.rescale else len(setup.estimated) + options.excess
    frame = None
    if fields.has("frame"):
        if options.fixed or not setup.model.automatic_start:
            raise fields.fault("frame", "must be null for this model")
        frame = Frame(*(fields.part("frame").array(key) for key in ("x0", "y0", "scale")))
    # With as many points as parameters, whatever the residuals would have estimated is not finite.
    solution = Solution(
        params=fields.array("coefficients", (free,)),
        shift=tuple(fields.array("shifts", points)),
        theta=fields.array("components", (components,)),
        spread=fields.array("components_cov_root", (components, components), finite=False),
        basis=fields.array("coefficients_cov_root", (free, free)),
        expansion=Expansion(
            first=fields.array("cov_derivatives", (components, free, free), finite=False),
            bias=fields.array("cov_bias", (free, free), finite=False),
        ),
        chi2=results.array("chi2"),
        factor=fields.array("factor", finite=False),
        from_residuals=np.array(fields.flag("from_residuals")),  # type: ignore[arg-type]
        exact=np.array(fields.flag("exact")),  # type: ignore[arg-type]
        status=np.array(Status.OK, np.int32),  # type: ignore[arg-type]
    )
    if fields.has("levels") != (options.relative_to == "fitted"):
        raise fields.fault("levels", "must be given if relative_to is fitted, and only then")
    return State(solution, frame, tuple(fields.array("levels", points)) if fields.has("levels") else None)


def _read_estimates(fields: Fields, setup: Setup) -> Estimates:
    results, p, count = fields.part("results"), len(setup.model.names), len(setup.variables) + setup.options.excess

    def numbers(key: str, *shape: int) -> Any:
        return results.array(key, shape, finite=False)

    return Estimates(
        params=numbers("params", p),
        loadings=numbers("cov_root", p, len(setup.free)),
        cov=numbers("cov", p, p),
        stderr=numbers("stderr", p),
        cov_adjusted=numbers("cov_adjusted", p, p),
        reference=Reference(numbers("dof"), numbers("scale"), np.array(results.flag("fallback"))),  # type: ignore[arg-type]
        variances=numbers("variances", count),
        variances_cov=numbers("variances_cov", count, count),
    )
