"""Checking the arguments of a fit. Concrete faults are refused by name; traced ones end in INVALID_INPUT."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcal.base import validate
from jaxcal.base.errors import InputError
from jaxcal.calibration.anova import are_linked
from jaxcal.calibration.components import has_type_a
from jaxcal.calibration.models.base import Model
from jaxcal.calibration.models.functions import trace
from jaxcal.calibration.problems import stated_terms
from jaxcal.calibration.setup import X_AND_Y, Options, Roles, Setup
from jaxcal.calibration.sides import Side
from jaxcal.calibration.type_b import FORMS
from jaxcal.runtime.host import inside_transform

# Fourth powers of the readings' errors must stay within float64.
LARGEST = 1e70


FIT_OPTIONS = (
    "start", "fixed", "corr_xy", "cov_xy", "variances", "rescale", "excess", "second_order", "relative_to", "paired"
)  # fmt: skip


def as_model(model: Any, example: Any, example_name: str) -> Model:
    return model if isinstance(model, Model) else trace(model, example, example_name)


def _index(argument: str, key: Any, names: tuple[str, ...]) -> int:
    if isinstance(key, str) and key in names:
        return names.index(key)
    if isinstance(key, int | np.integer) and not isinstance(key, bool) and -len(names) <= key < len(names):
        return int(key) % len(names)
    raise InputError(f"{argument} names {key!r}, but the parameters are {', '.join(names)} (or 0 to {len(names) - 1})")


def _by_index(argument: str, values: Any, names: tuple[str, ...]) -> dict[int, Any]:
    if not isinstance(values, Mapping):
        raise InputError(f"{argument} must be a dict from parameter to value, such as {{{names[0]!r}: 0.0}}")
    found = {_index(argument, key, names): value for key, value in values.items()}
    if len(found) < len(values):
        raise InputError(f"{argument} names a parameter twice")
    return dict(sorted(found.items()))


def parameter_index(argument: str, key: Any, model: Model) -> int:
    return _index(argument, key, model.names)


def as_params(argument: str, values: Any, model: Model, defaults: Mapping[int, Any] | None = None) -> Any:
    """A value for each parameter, (p,), from a sequence or a dict."""
    names = model.names
    if isinstance(values, Mapping):
        found = dict(defaults or {}) | _by_index(argument, values, names)
        if missing := [name for k, name in enumerate(names) if k not in found]:
            raise InputError(f"{argument} has no value for {', '.join(missing)}")
        values = [found[k] for k in range(len(names))]
    array = validate.as_finite(argument, values)
    if array.size != len(names) or array.ndim > 1:
        raise InputError(f"{argument} has shape {array.shape}: {model.equation} has {len(names)} parameters")
    return array.reshape(-1)


def default_levels(sides: tuple[Side, ...], excess: bool | str) -> str:
    """The papers take relative errors at the observed means. Components that they do not have avoid that bias."""
    return "fitted" if excess == "relative" or any(side.stated.two_component for side in sides) else "observed"


def make_setup(
    sides: tuple[Side, ...],
    model: Model,
    *,
    start: Any = None,
    fixed: Any = None,
    corr_xy: Any = None,
    cov_xy: Any = None,
    cov: Any = None,
    variances: str = "pooled",
    rescale: bool = False,
    excess: bool | str = False,
    second_order: bool = False,
    relative_to: str | None = None,
    paired: bool = False,
    roles: Roles = X_AND_Y,
) -> Setup:
    """Check all that shapes and options decide."""
    validate.require_float64()
    held = {} if fixed is None else _by_index("fixed", fixed, model.names)
    if not (isinstance(excess, bool | np.bool_) or (isinstance(excess, str) and excess == "relative")):
        raise InputError(f"excess is {excess!r}: it must be True or False, or 'relative'")
    relative_to = default_levels(sides, excess) if relative_to is None else relative_to
    options = Options(
        variances=validate.as_choice("variances", variances, ("pooled", "minque")),
        rescale=validate.as_flag("rescale", rescale),
        excess=excess if isinstance(excess, str) else bool(excess),
        second_order=validate.as_flag("second_order", second_order),
        relative_to=validate.as_choice("relative_to", relative_to, ("observed", "fitted")),
        fixed=tuple(held),
        paired=validate.as_flag("paired", paired),
    )
    if start is None and not model.automatic_start:
        raise InputError(f"{model.equation} needs start: a rough value for each of {', '.join(model.names)}")
    setup = Setup(
        sides,
        model,
        start=None if start is None else as_params("start", start, model, held),
        fixed=validate.as_finite("fixed", list(held.values())).reshape(len(held)) if held else None,
        options=options,
        roles=roles,
    )
    rows = setup.rows
    for label, side in zip(setup.labels, sides, strict=True):
        if side.mean.shape != (rows,):
            raise InputError(
                f"{setup.labels[0]} has {rows} objects and {label} has {len(side.mean)}: they must be the same"
            )
    setup = _with_correlations(setup, corr_xy, cov_xy, cov)
    _refuse_idle_options(setup)
    if options.rescale and not setup.has_stated:  # that is what happens anyway
        setup = replace(setup, options=options._replace(rescale=False))
    return setup


def _with_correlations(setup: Setup, corr_xy: Any, cov_xy: Any, cov: Any) -> Setup:
    if corr_xy is None and cov_xy is None and cov is None:
        return setup
    rows, sides, valid = setup.rows, setup.sides, True
    if corr_xy is not None and cov_xy is not None:
        raise InputError("corr_xy and cov_xy say the same thing: give one of them")
    if corr_xy is not None:
        corr_xy = validate.per_row("corr_xy", validate.as_finite("corr_xy", corr_xy), rows)
        valid = abs(corr_xy) <= 1
        validate.require("corr_xy", corr_xy, valid, "a correlation lies between -1 and 1")
        for label, side in zip(setup.labels, sides, strict=True):
            if side.stated.u is None and side.stated.u_rel is None and side.stated.cov is None:
                raise InputError(
                    f"corr_xy correlates stated uncertainties, and {label} has no u, u_rel or cov: use cov_xy"
                )
    if cov_xy is not None:
        validate.require_room_for_dense("cov_xy", cov_xy)
        cov_xy = validate.as_finite("cov_xy", cov_xy)
        if cov_xy.shape not in ((), (rows,), (rows, rows)):
            raise InputError(
                f"cov_xy has the wrong size: its shape is {cov_xy.shape}, not ({rows},) or ({rows}, {rows})"
            )
        cov_xy = cov_xy if cov_xy.ndim else cov_xy + np.zeros(rows)
    if cov is not None:
        validate.require_room_for_dense("cov", cov)
        valid = validate.is_covariance(cov) if validate.is_traced(cov) and np.ndim(cov) == 2 else True
        cov = validate.as_covariance("cov", cov, rows * len(sides))
    setup = replace(setup, corr_xy=corr_xy, cov_xy=cov_xy, cov=cov)
    if cov_xy is not None or (corr_xy is not None and any(side.stated.cov is not None for side in sides)):
        valid = valid & _jointly_definite(setup)
    if validate.is_traced(valid):
        first = replace(sides[0], mean=jnp.where(jnp.all(valid), sides[0].mean, jnp.nan))
        setup = replace(setup, sides=(first, *sides[1:]))
    return setup


def _jointly_definite(setup: Setup) -> Any:
    """Whether the covariances between x and y fit within those of x and of y."""
    name, sides = "cov_xy" if setup.corr_xy is None else "corr_xy", setup.sides
    if np.ndim(setup.cov_xy) == 1 and all(side.stated.cov is None for side in sides):
        u_x, u_y = ((side.independent_variance()) ** 0.5 for side in sides)
        valid = abs(setup.cov_xy) <= u_x * u_y * (1 + validate.ROUNDING)
        validate.require(name, setup.cov_xy, valid, "it exceeds u(x) u(y), a correlation outside [-1, 1]")
        return valid
    xp: Any = jnp if inside_transform() else np
    blocks = {(k, k): xp.diag(side.pooled_variance()) for k, side in enumerate(sides)}
    for term in stated_terms(setup, setup.means):
        values = xp.asarray(term.values)
        matrix = (
            values if term.form == "full" else xp.outer(values, values) if term.form == "common" else xp.diag(values)
        )
        blocks[term.row, term.column] = blocks.get((term.row, term.column), 0) + matrix
    x, y = setup.predictor, setup.response
    joint = xp.block([[blocks[x, x], blocks[x, y]], [blocks[x, y].T, blocks[y, y]]])
    validate.as_covariance(f"the joint covariance of x and y with {name}", joint, len(joint))
    return validate.is_covariance(joint) if xp is jnp else True


def _refuse_idle_options(setup: Setup) -> None:
    options, model, sides = setup.options, setup.model, setup.sides
    replicated = setup.has_replicates
    if not setup.free:
        raise InputError("fixed holds every parameter: leave at least one to fit")
    if setup.redundancy < 0:
        raise InputError(
            f"there are fewer points than parameters: {setup.rows} objects cannot determine the "
            f"{len(setup.free)} parameters of {model.equation}. Add objects, or choose a simpler model"
        )
    if options.variances == "minque" and not replicated:
        raise InputError("variances='minque' needs replicates, and there are none: leave it out, or use excess=True")
    if options.rescale and (replicated or options.excess):
        raise InputError(
            "rescale scales stated uncertainties, and cannot be combined with replicates or excess: "
            "for scatter that those do not explain, use excess=True alone"
        )
    if (options.rescale and setup.has_stated or options.excess) and not setup.redundancy:
        name = "excess" if options.excess else "rescale"
        raise InputError(f"{name} needs residuals, and there are as many points as parameters: add objects")
    if not setup.is_curve and not (setup.has_stated or replicated):
        raise InputError("every variable is exact: give uncertainties, or u=1 with rescale=True for unknown equal ones")
    if options.second_order and model.straight and setup.free[-1] != len(model.names) - 1:
        raise InputError("second_order applies to a line whose slope is fitted, and this one's is fixed: leave it out")
    if options.second_order and setup.has_exact_x:
        raise InputError("second_order corrects for noise in x, and x is exact: leave it out")
    if options.relative_to == "fitted" and not setup.is_relative:
        raise InputError("relative_to applies to errors that follow the level, such as u_rel, and none is given")
    if options.rescale and any(side.stated.dofs for side in sides):
        raise InputError("rescale takes the size of the uncertainties from the residuals, so u_dof does not apply")
    if model.outputs > 1 and any(np.ndim(dof) for side in sides for dof in (side.stated.dofs or {}).values()):
        raise InputError("u_dof for each object needs a constraint that returns one value: give one number for all")
    if options.paired and not all(side.replicates is not None for side in sides):
        raise InputError("paired needs replicates of both x and y. For stated uncertainties, use corr_xy")
    if options.paired and options.variances == "minque":
        raise InputError("variances='minque' cannot be combined with paired: leave it out")
    for k, side in enumerate(sides):
        weighs = side.stated.rule is not None or side.stated.variance_factors is not None
        if (weighs and not has_type_a(setup, k)) or (side.stated.two_component and side.replicates is None):
            raise InputError(f"variance_factors weigh replicates, and {setup.labels[k]} has none: use u or u_rel")


def require_pairs(setup: Setup) -> None:
    """Refuse replicates that cannot be paired by their columns."""
    x, y = setup.x.values, setup.y.values
    if x is None or y is None:
        raise InputError("paired needs the single readings, and a summary has none")
    if x.shape != y.shape:
        raise InputError(
            f"paired joins the readings in the same column, and x has {x.shape[1]} columns and y has {y.shape[1]}: "
            "put NaN where a reading has no partner"
        )
    if not validate.is_traced(x, y):
        both = ~np.isnan(x + y)
        lost = both.any(axis=0).sum() - 1 if setup.x.stated.by_run or setup.y.stated.by_run else 0
        if np.sum((both.sum(axis=1) - 1).clip(0)) - lost < 2 or (lost and not are_linked(both)):
            raise InputError("paired needs more objects that both instruments have read twice, in the same columns")


def check_values(setup: Setup) -> Setup:
    """Check what only concrete numbers decide. Uncertainties that are all zero count as not given."""
    sides, model = setup.sides, setup.model
    for label, side in zip(setup.labels, sides, strict=True):
        if side.stated.two_component and len(np.unique(np.abs(side.mean[side.counts > 1]))) < 2:
            raise InputError(f"two-component variance_factors need replicates of {label} at two levels or more")
    if not setup.is_curve:
        return setup
    x = np.asarray(setup.x.mean)
    model.require_domain(x)
    needed = min(len(setup.free), 2)
    if needed > 1 and x[0] == x[-1] and x.min() == x.max():
        raise InputError(f"all x are equal to {x[0]:g}, so they cannot show how y changes with x: add other objects")
    if len(setup.free) > 2 and (distinct := len(np.unique(x))) < len(setup.free):
        raise InputError(
            f"x has only {distinct} different values, which cannot separate the {len(setup.free)} parameters of "
            f"{model.equation}: add other objects, or choose a simpler model"
        )
    variances = [np.asarray(side.independent_variance()) for side in sides]
    for label, side, variance in zip(setup.labels, sides, variances, strict=True):
        largest = variance.max()
        size = max(np.abs(side.mean).max(), largest**0.5)
        if size > LARGEST or 0 < size < 1 / LARGEST or 0 < largest < LARGEST**-2:
            raise InputError(f"{label} or its uncertainty is outside 1e-70 to 1e70 in size: change its unit")
    uncertain = variances[setup.predictor] + variances[setup.response] > 0
    if uncertain.all() or setup.options.excess:
        return setup
    if not np.any(uncertain) and not any(np.any(size) for side in sides for size in side.stated.uncertainties()):
        return without_uncertainties(setup)
    if not np.any(uncertain):
        raise InputError(
            "only errors that all objects share are stated, and they cannot explain any scatter about the curve. "
            "Use excess=True to estimate the scatter from the residuals, or state u"
        )
    validate.require(
        "the independent uncertainty of both x and y",
        0.0,
        uncertain,
        "a point cannot be exact on both sides. Give it a small u, fix a parameter in its place, or use excess=True",
    )
    return setup


def without_uncertainties(setup: Setup) -> Setup:
    """For uncertainties that are all zero. The fit is the same, and its summary and file say what it is."""
    sides = tuple(side.restated(cov=None, dofs=None, **dict.fromkeys(FORMS)) for side in setup.sides)
    return replace(setup, sides=sides, corr_xy=None, cov_xy=None, options=setup.options._replace(rescale=False))
