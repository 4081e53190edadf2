"""The result of ``fit`` or ``fit_implicit``, field by field."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxcal.base.errors import InputError, Status
from jaxcal.base.labelled import Labels
from jaxcal.calibration.arguments import without_uncertainties
from jaxcal.calibration.data.anova import require_runs
from jaxcal.calibration.data.covariances.written import Written
from jaxcal.calibration.data.readings import Replicates
from jaxcal.calibration.data.sides import Origin, Side
from jaxcal.calibration.data.type_b import Stated
from jaxcal.calibration.estimation.components.base import shown, variance_names
from jaxcal.calibration.estimation.components.choosing import with_components
from jaxcal.calibration.estimation.options import LABELLED, METHODS, Options, as_method
from jaxcal.calibration.estimation.setup import Roles, Setup
from jaxcal.calibration.estimation.solved import Estimates, ShownComponents, Solved, corrects_bend
from jaxcal.calibration.models.base import Frame, Model
from jaxcal.calibration.models.logistic import Logistic
from jaxcal.calibration.result import Fit, solved_of
from jaxcal.core.kenward_roger import Expansion, FLaw
from jaxcal.core.safeguards.descent import Effort
from jaxcal.core.sandwich import Sandwich
from jaxcal.core.solution import Solution
from jaxcal.io.saved import covariances, models
from jaxcal.io.saved.fields import Fields

SIZES = ("u", "u_rel", "u_common", "u_rel_common")
# The options that each version added. In an older file they are not set.
LATER_OPTIONS = {3: ("bounds", "variance_ratio"), 4: ("groups", "remedies")}


def write(fit: Fit) -> dict[str, Any]:
    solved = solved_of(fit)
    setup, solution, frame, estimates = solved.setup, solved.solution, solved.frame, solved.estimates
    kept = np.array(shown(setup), int)
    if np.delete(solution.theta, kept).any():  # a fit under jit, of uncertainties that are all zero
        setup = without_uncertainties(setup)
        kept = np.arange(len(setup.components))
    options, square = setup.options, np.ix_(kept, kept)
    version = max(4 if fit.remedies else 1, _oldest_version(solved))
    content: dict[str, Any] = {
        "kind": "curve" if setup.is_curve else "implicit",
        "model": models.write(fit),
        "options": {
            "start": setup.start,
            "fixed": fit.options.get("fixed", {}),
            **{name: getattr(options, name) for name, method in METHODS.items() if method.since <= version},
        },
        "inputs": {
            "readings": [_write_readings(side) for side in setup.sides],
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
            "components": np.asarray(solution.theta)[kept],
            "components_cov_root": np.asarray(solution.spread)[square],
            "cov_derivatives": np.asarray(solution.expansion.first)[kept],
            "cov_bias": solution.expansion.bias,
            "factor": solution.factor,
            "from_residuals": solution.from_residuals,
            "exact": solution.exact,
            "shifts": solution.shift,
            "levels": solved.solution.levels,
        },
    }
    if version == 1:
        return content | {"version": 1}
    content["results"]["components"] = solved.components
    content["solution"] |= {"offsets": solved.solution.offset, "object_loadings": solution.separate or None}
    for written, side in zip(content["inputs"]["readings"], setup.sides, strict=True):
        counts = side.counts if side.values is None else None
        written |= {"counts": counts, "u_dof": side.stated.dofs, "by_run": side.stated.by_run}
    if version > 2:
        content["options"] |= {"bounds": setup.bounds, "variance_ratio": setup.variance_ratio}
    if version > 3:
        content["options"] |= {"groups": setup.groups, "remedies": fit.remedies or None}
        for written, side in zip(content["inputs"]["readings"], setup.sides, strict=True):
            written |= {"certified": side.origin.certified, "directions": side.origin.directions}
        content["solution"]["sandwich"] = solution.sandwich and solution.sandwich._asdict()
    if version > 4:
        for k, (written, side) in enumerate(zip(content["inputs"]["readings"], setup.sides, strict=True)):
            written |= {"covariance": covariances.write(solved, k), "unassigned": side.stated.is_unassigned}
        content["results"]["components_cov_root"] = solved.values.spread
    return content | {"version": version}


def _oldest_version(solved: Solved) -> int:
    """That can hold the fit."""
    setup = solved.setup
    if any(side.origin.certified is not None or side.origin.directions is not None for side in setup.sides):
        least = 4
    elif setup.bounds is not None or len(setup.predictors) > 1 or isinstance(setup.model, Logistic):
        least = 3
    else:
        summarised = any(side.values is None for side in setup.sides)
        least = 2 if summarised or setup.options.excess == "relative" or solved.solution.offset is not None else 1
    chosen = [
        method.since for name, method in METHODS.items() if getattr(setup.options, name) != getattr(Options(), name)
    ]
    return max([least, *chosen, *(component.since for component in setup.components)])


def _write_readings(side: Side) -> dict[str, Any]:
    if side.replicates is not None and not np.ndim(side.replicates.squares):
        raise InputError("this fit comes from a study, which draws no single readings, and cannot be saved")
    return {
        "values": side.values,
        "mean": side.mean,
        "squares": None if side.replicates is None else side.replicates.squares,
        **{name: getattr(side.stated, name) for name in (*SIZES, "cov")},
        "variance_factors": side.stated.rule or side.stated.variance_factors,
    }


def _as_version_2(fields: Fields) -> dict[str, Any]:
    """The content of a file of version 1, with the later fields as that version implies them."""
    inputs, unused = fields.part("inputs"), {"counts": None, "u_dof": None, "by_run": False}
    return fields.content | {
        "inputs": inputs.content | {"readings": [side | unused for side in inputs.items("readings", dict)]},
        "solution": fields.part("solution").content | {"offsets": None, "object_loadings": None},
    }


def read(fields: Fields, function: Any, cov: covariances.UsersCovariance) -> Fit:
    fields = Fields(_as_version_2(fields)) if fields.count("version") == 1 else fields
    for since, names in LATER_OPTIONS.items():
        if fields.count("version") < since:
            fields = Fields(fields.content | {"options": fields.part("options").content | dict.fromkeys(names)})
    implicit, inputs = fields.text("kind") == "implicit", fields.part("inputs")
    sides: list[Side] = []
    for k, content in enumerate(inputs.items("readings", dict)):
        sides.append(_read_readings(Fields(content, f"inputs.readings[{k}]."), len(sides[0].mean) if sides else None))
    if not implicit and len(sides) < 2:
        raise inputs.fault("readings", "must hold x and y")
    if fields.count("version") > 4:
        sides = _with_covariances(inputs, sides, implicit, cov)
    if cov is not None and not any(isinstance(side.stated.covariance, Written) for side in sides):
        raise models.WrongModel("it has no covariance function in Python: leave cov out")
    params = fields.part("results").array("params", (None,))
    model = models.read(fields.part("model"), function, params, len(sides) if implicit else None, len(sides) - 1)
    setup = _read_setup(fields, tuple(sides), model, implicit)
    remedies = fields.part("options").items("remedies", str) if fields.part("options").has("remedies") else ()
    return Fit(Solved(setup, _read_estimates(fields, setup)), Labels(), tuple(remedies))


def _read_readings(fields: Fields, rows: int | None) -> Side:
    mean = fields.array("mean", (rows,))
    rows, replicates = len(mean), None
    if fields.has("counts"):
        replicates = Replicates(fields.array("counts", (rows,)), fields.array("squares", (rows,)), None)
        if np.any(replicates.counts < 1):
            raise fields.fault("counts", "must be at least 1")
    elif fields.has("squares"):
        values = fields.array("values", (rows, None), finite=False)
        replicates = Replicates(
            np.sum(~np.isnan(values), axis=1, dtype=float), fields.array("squares", (rows,)), values
        )
        if not replicates.counts.all():
            raise fields.fault("values", "must hold a reading of every object")
    elif not np.array_equal(fields.array("values", (rows,)), mean):
        raise fields.fault("values", "must equal mean where there are no replicates")
    rule = fields.raw("variance_factors")
    factors = rule if isinstance(rule, str) else fields.optional("variance_factors", (), (rows,))
    listed = fields.part("u_dof") if fields.has("u_dof") else Fields({})
    dofs = {name: listed.array(name, (), (rows,), finite=False) for name in listed.content}
    sizes = {name: fields.optional(name, (), (rows,)) for name in SIZES}
    cov = fields.optional("cov", (rows, rows))
    by_run = fields.text("by_run") if isinstance(fields.raw("by_run"), str) else fields.flag("by_run")
    stated = Stated.checked(rows, **sizes, cov=cov, variance_factors=factors, u_dof=dofs, by_run=by_run)
    if by_run:
        require_runs(replicates, len(stated.run_errors))
    side, known = Side(mean, replicates, stated), {key for key, value in fields.content.items() if value is not None}
    shape = (rows, np.size(side.values) // rows)  # type: ignore[arg-type]
    certified = fields.flag("certified") if "certified" in known else None
    return replace(side, origin=Origin(certified, fields.array("directions", shape) if "directions" in known else None))


def _roles(count: int, implicit: bool) -> Roles:
    return Roles.alike(count) if implicit else Roles.of_curve(count)


def _with_covariances(
    inputs: Fields, sides: list[Side], implicit: bool, cov: covariances.UsersCovariance
) -> list[Side]:
    labels, completed = _roles(len(sides), implicit).labels, []
    for k, (side, content) in enumerate(zip(sides, inputs.items("readings", dict), strict=True)):
        fields, family = Fields(content, f"inputs.readings[{k}]."), None
        if fields.has("covariance"):
            family = covariances.read(fields.part("covariance"), labels[k], np.asarray(side.mean), cov)
        completed.append(side.restated(covariance=family, is_unassigned=fields.flag("unassigned")))
    return completed


def _read_setup(fields: Fields, sides: tuple[Side, ...], model: Model, implicit: bool) -> Setup:
    chosen, inputs = fields.part("options"), fields.part("inputs")
    methods: dict[str, Any] = {
        name: as_method(name, chosen.raw(name))
        for name, method in METHODS.items()
        if method.since <= fields.count("version")
    }
    rows, held = len(sides[0].mean), chosen.part("fixed")
    if not set(held.content) < set(model.names):
        raise chosen.fault("fixed", "must name some of the parameters")
    fixed = tuple(k for k, name in enumerate(model.names) if name in held.content)
    setup = Setup(
        sides,
        model,
        start=chosen.optional("start", (len(model.names),)),
        fixed=np.array([held.array(model.names[k]) for k in fixed]) if fixed else None,
        corr_xy=inputs.optional("corr_xy", (), (rows,)),
        cov_xy=inputs.optional("cov_xy", (rows,), (rows, rows)),
        cov=inputs.optional("cov", (rows * len(sides),) * 2),
        bounds=chosen.array("bounds", (2, len(model.names)), finite=False) if chosen.has("bounds") else None,
        variance_ratio=chosen.optional("variance_ratio", ()),
        groups=chosen.array("groups", (rows,)).astype(int) if methods.get("sandwich") == LABELLED else None,
        options=Options(**methods, fixed=fixed),
        roles=_roles(len(sides), implicit),
    )
    return with_components(setup)


def _read_solution(whole: Fields, setup: Setup) -> tuple[Solution, Frame | None]:
    fields, results, written_by = map(whole.part, ("solution", "results", "written_by"))
    options, free, points = setup.options, len(setup.free), (len(setup.sides), setup.rows)
    components = len(shown(setup))

    def placed(values: np.ndarray, axes: int) -> Any:
        """With zeros for the components that are not stored."""
        count = len(setup.components)
        whole = np.zeros((count,) * axes + values.shape[axes:])
        whole[np.ix_(*[np.array(shown(setup), int)] * axes)] = values
        return whole

    work: list[Any] = [np.int32(written_by.count(key, 0) if key in written_by.content else 0) for key in Effort._fields]
    separate = sum(dof.ndim for side in setup.sides for dof in (side.stated.dofs or {}).values())
    frame = None
    if fields.has("frame"):
        if not setup.takes_frame:
            raise fields.fault("frame", "must be null for this model")
        frame = Frame(*(fields.part("frame").array(key) for key in ("x0", "y0", "scale")))
    # With as many points as parameters, whatever the residuals would have estimated is not finite.
    solution = Solution(
        params=fields.array("coefficients", (free,)),
        shift=tuple(fields.array("shifts", points)),
        theta=placed(fields.array("components", (components,)), 1),
        spread=placed(fields.array("components_cov_root", (components, components), finite=False), 2),
        basis=fields.array("coefficients_cov_root", (free, free)),
        expansion=Expansion(
            first=placed(fields.array("cov_derivatives", (components, free, free), finite=False), 1),
            bias=fields.array("cov_bias", (free, free), finite=False),
        ),
        separate=tuple(fields.array("object_loadings", (separate, free, setup.rows))) if separate else (),
        chi2=results.array("chi2"),
        factor=fields.array("factor", finite=False),
        from_residuals=np.array(fields.flag("from_residuals")),  # type: ignore[arg-type]
        exact=np.array(fields.flag("exact")),  # type: ignore[arg-type]
        status=np.array(Status.OK, np.int32),  # type: ignore[arg-type]
        effort=Effort(*work),
    )
    if fields.has("levels") != (options.relative_to == "fitted"):
        raise fields.fault("levels", "must be given if relative_to is fitted, and only then")
    offset = fields.array("offsets", (setup.model.outputs, setup.rows)) if corrects_bend(setup) else None
    levels = tuple(fields.array("levels", points)) if fields.has("levels") else None
    if options.sandwich:
        parts = fields.part("sandwich").arrays(own=(free,) * 2, directions=(free,) * 2, scatter=(free,) * 4)
        solution = solution._replace(sandwich=Sandwich(**parts))
    return solution._replace(levels=levels, offset=offset), frame


def _read_estimates(fields: Fields, setup: Setup) -> Estimates:
    results, p, count = fields.part("results"), len(setup.model.names), len(variance_names(setup))

    def numbers(key: str, *shape: int) -> Any:
        return results.array(key, shape, finite=False)

    values = None
    if setup.has_function:
        theta: Any = np.array([results.part("components").array(each.name) for each in setup.components])
        values = ShownComponents(theta, numbers("components_cov_root", len(theta), len(theta)))
    return Estimates(
        *_read_solution(fields, setup),
        params=numbers("params", p),
        loadings=numbers("cov_root", p, len(setup.free)),
        cov=numbers("cov", p, p),
        stderr=numbers("stderr", p),
        cov_adjusted=numbers("cov_adjusted", p, p),
        reference=FLaw(numbers("dof"), numbers("scale"), np.array(results.flag("fallback"))),  # type: ignore[arg-type]
        variances=numbers("variances", count),
        variances_cov=numbers("variances_cov", count, count),
        values=values,
    )
