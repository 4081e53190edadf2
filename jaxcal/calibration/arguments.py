"""Checking the arguments of a fit. Concrete faults are refused by name; traced ones end in INVALID_INPUT."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.base import validate
from jaxcal.base.errors import InputError
from jaxcal.calibration.models.base import Model
from jaxcal.calibration.models.functions import trace
from jaxcal.calibration.readings import Readings, assemble
from jaxcal.calibration.setup import Options, Setup, known_terms
from jaxcal.calibration.type_b import Stated
from jaxcal.runtime.host import inside_transform

# Fourth powers of the readings' errors must stay within float64.
LARGEST = 1e70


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


def make_setup(
    variables: tuple[Readings, ...],
    model: Model,
    *,
    start: Any = None,
    fixed: Any = None,
    corr_xy: Any = None,
    cov_xy: Any = None,
    cov: Any = None,
    variances: str = "pooled",
    rescale: bool = False,
    excess: bool = False,
    second_order: bool = False,
    relative_to: str = "observed",
    implicit: bool = False,
) -> Setup:
    """Check all that shapes and options decide."""
    validate.require_float64()
    held = {} if fixed is None else _by_index("fixed", fixed, model.names)
    for name, flag in (("rescale", rescale), ("excess", excess), ("second_order", second_order)):
        if not isinstance(flag, bool | np.bool_):
            raise InputError(f"{name} is {flag!r}: it must be True or False")
    options = Options(
        validate.as_choice("variances", variances, ("pooled", "minque")),
        bool(rescale),
        bool(excess),
        bool(second_order),
        validate.as_choice("relative_to", relative_to, ("observed", "fitted")),
        tuple(held),
        implicit,
    )
    if start is None and not model.automatic_start:
        raise InputError(f"{model.equation} needs start: a rough value for each of {', '.join(model.names)}")
    setup = Setup(
        variables,
        model,
        start=None if start is None else as_params("start", start, model, held),
        fixed=validate.as_finite("fixed", list(held.values())).reshape(len(held)) if held else None,
        options=options,
    )
    rows = len(variables[0])
    for label, side in zip(setup.labels, variables, strict=True):
        if side.mean.shape != (rows,):
            raise InputError(f"{setup.labels[0]} has {rows} objects and {label} has {len(side)}: they must be the same")
    setup = _with_correlations(setup, corr_xy, cov_xy, cov)
    _refuse_idle_options(setup)
    if options.rescale and not setup.has_stated:  # that is what happens anyway
        setup = replace(setup, options=options._replace(rescale=False))
    return setup


def _with_correlations(setup: Setup, corr_xy: Any, cov_xy: Any, cov: Any) -> Setup:
    if corr_xy is None and cov_xy is None and cov is None:
        return setup
    rows, sides, valid = len(setup.variables[0]), setup.variables, True
    if corr_xy is not None and cov_xy is not None:
        raise InputError("corr_xy and cov_xy say the same thing: give one of them")
    if corr_xy is not None:
        corr_xy = validate.per_row("corr_xy", validate.as_finite("corr_xy", corr_xy), rows)
        valid = abs(corr_xy) <= 1
        validate.require("corr_xy", corr_xy, valid, "a correlation lies between -1 and 1")
        for label, side in zip("xy", sides, strict=True):
            if side.u is None and side.u_rel is None and side.cov is None:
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
    if cov_xy is not None or (corr_xy is not None and any(side.cov is not None for side in sides)):
        valid = valid & _jointly_definite(setup)
    if validate.is_traced(valid):
        first = assemble(jnp.where(jnp.all(valid), sides[0].mean, jnp.nan), sides[0]._replicates, sides[0]._stated)
        setup = replace(setup, variables=(first, *sides[1:]))
    return setup


def pooled_variance(side: Readings) -> Any:
    """The type A variance of each mean, (n,), from the side's own replicates."""
    if side._replicates is None:
        return 0 * side.mean
    counts, squares, _ = side._replicates
    factors = side._stated.factors(side.mean)
    return (squares / factors).sum() / (counts - 1).sum().clip(min=1) * factors / counts


def _jointly_definite(setup: Setup) -> Any:
    """Whether the covariances between x and y fit within those of x and of y."""
    name, sides = "cov_xy" if setup.corr_xy is None else "corr_xy", setup.variables
    if np.ndim(setup.cov_xy) == 1 and all(side.cov is None for side in sides):
        u_x, u_y = ((side._stated.independent_variance(side.mean) + pooled_variance(side)) ** 0.5 for side in sides)
        valid = abs(setup.cov_xy) <= u_x * u_y * (1 + validate.ROUNDING)
        validate.require(name, setup.cov_xy, valid, "it exceeds u(x) u(y), a correlation outside [-1, 1]")
        return valid
    xp: Any = jnp if inside_transform() else np
    blocks = {(k, k): xp.diag(pooled_variance(side)) for k, side in enumerate(sides)}
    for term in known_terms(setup, tuple(side.mean for side in sides)):
        values = xp.asarray(term.values)
        matrix = (
            values if term.form == "full" else xp.outer(values, values) if term.form == "common" else xp.diag(values)
        )
        blocks[term.row, term.column] = blocks.get((term.row, term.column), 0) + matrix
    joint = xp.block([[blocks[0, 0], blocks[0, 1]], [blocks[0, 1].T, blocks[1, 1]]])
    validate.as_covariance(f"the joint covariance of x and y with {name}", joint, len(joint))
    return validate.is_covariance(joint) if xp is jnp else True


def _refuse_idle_options(setup: Setup) -> None:
    options, model, sides = setup.options, setup.model, setup.variables
    replicated = any(side._replicates is not None for side in sides)
    if not setup.free:
        raise InputError("fixed holds every parameter: leave at least one to fit")
    if setup.redundancy < 0:
        raise InputError(
            f"there are fewer points than parameters: {len(sides[0])} objects cannot determine the "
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
    if options.implicit and not (setup.has_stated or replicated):
        raise InputError("every variable is exact: give uncertainties, or u=1 with rescale=True for unknown equal ones")
    if options.second_order and not (model.straight and setup.free[-1] == len(model.names) - 1):
        raise InputError(f"second_order applies to a line whose slope is fitted, not to {model.equation} as given")
    if options.second_order and sides[0]._replicates is None and not sides[0]._stated.has_terms:
        raise InputError("second_order corrects for noise in x, and x is exact: leave it out")
    if options.relative_to == "fitted" and not any(side._stated.is_relative for side in sides):
        raise InputError("relative_to applies to u_rel, u_rel_common and proportional variance_factors; none is given")
    for k, side in enumerate(sides):
        if side.variance_factors is not None and k not in setup.estimated:
            raise InputError(f"variance_factors weigh replicates, and {setup.labels[k]} has none: use u or u_rel")


def check_values(setup: Setup) -> Setup:
    """Check what only concrete numbers decide. Uncertainties that are all zero count as not given."""
    sides, model = setup.variables, setup.model
    if setup.options.implicit:
        return setup
    x = np.asarray(sides[0].mean)
    model.require_domain(x)
    needed = min(len(setup.free), 2)
    if needed > 1 and x.min() == x.max():
        raise InputError(f"all x are equal to {x[0]:g}, so they cannot show how y changes with x: add other objects")
    if len(setup.free) > 2 and (distinct := len(np.unique(x))) < len(setup.free):
        raise InputError(
            f"x has only {distinct} different values, which cannot separate the {len(setup.free)} parameters of "
            f"{model.equation}: add other objects, or choose a simpler model"
        )
    variances = [np.asarray(side._stated.independent_variance(side.mean) + pooled_variance(side)) for side in sides]
    for label, side, variance in zip("xy", sides, variances, strict=True):
        size = max(np.abs(side.mean).max(), variance.max() ** 0.5)
        if size > LARGEST or 0 < size < 1 / LARGEST or 0 < variance.max() < LARGEST**-2:
            raise InputError(f"{label} or its uncertainty is outside 1e-70 to 1e70 in size: change its unit")
    uncertain = variances[0] + variances[1] > 0
    if uncertain.all() or setup.options.excess:
        return setup
    sizes = [leaf for side in sides for leaf in jax.tree.leaves(replace(side._stated, variance_factors=None))]
    if not uncertain.any() and not any(np.any(leaf) for leaf in sizes):
        stated = (
            Stated(variance_factors=s._stated.variance_factors, proportional=s._stated.proportional) for s in sides
        )
        bare = tuple(assemble(side.mean, side._replicates, each) for side, each in zip(sides, stated, strict=True))
        return replace(setup, variables=bare, corr_xy=None, cov_xy=None, options=setup.options._replace(rescale=False))
    if not uncertain.any():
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
