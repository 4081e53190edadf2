"""Checking the arguments of a fit. Concrete faults are refused by name; traced ones end in INVALID_INPUT."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Unpack, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.base import validate
from jaxcal.base.errors import InputError
from jaxcal.base.labelled import Labels, labels_of, warn_of_order
from jaxcal.base.messages import argument, option, row_name
from jaxcal.base.tracing import is_traced, namespace, require_concrete
from jaxcal.base.types import Numbers, Parameters, Values
from jaxcal.calibration.data.anova import require_pairs
from jaxcal.calibration.data.readings import Measured, Readings, as_side
from jaxcal.calibration.data.sides import Side
from jaxcal.calibration.data.type_b import FORMS
from jaxcal.calibration.estimation.components.choosing import with_components
from jaxcal.calibration.estimation.options import LABELLED, METHODS, OF_OBJECTS, FitOptions, Options, as_method
from jaxcal.calibration.estimation.problems import stated_terms
from jaxcal.calibration.estimation.requirements import objections
from jaxcal.calibration.estimation.setup import Roles, Setup, default_levels
from jaxcal.calibration.models.base import Model
from jaxcal.calibration.models.builtin import Plane, line
from jaxcal.calibration.models.functions import Function as TracedFunction
from jaxcal.calibration.models.functions import trace
from jaxcal.calibration.models.logistic import advice_for_logarithms
from jaxcal.calibration.parameters import as_bounds, as_params, by_index, require_positive

# Fourth powers of the readings' errors must stay within float64.
LARGEST = 1e70
# A reading of x that is no more than this many uncertainties below zero may be that of a blank.
BLANK_WITHIN = 6

Function = Callable[..., object]
Given = Readings | Values | Measured
Predictors = Given | Sequence[Given]


def as_model(model: Function, example: Parameters | None, example_name: str, predictors: int = 1) -> Model:
    if not isinstance(model, Model):
        return trace(model, example, example_name, predictors=predictors)
    if model == line and predictors > 1:
        return Plane(predictors)
    if model.predictors != predictors:
        raise InputError(
            f"{model.equation} takes {model.predictors} of the predictors, and x has {predictors}. Several are a list "
            "with one Readings for each, and go with line, a formula in x1, x2 and so on, or a function"
        )
    return model


def predictors_in(x: Predictors) -> list[Given]:
    """A list that holds ``Readings`` has one item for each predictor. Anything else is one predictor's readings."""
    if isinstance(x, list | tuple) and any(issubclass(kind, Readings | Measured) for kind in set(map(type, x))):
        return list(x)
    return [cast(Given, x)]


def setup_of_curve(x: Predictors, y: Given, model: Function, **options: Unpack[FitOptions]) -> Setup:
    """From the arguments of ``fit``."""
    given = [*predictors_in(x), y]
    roles = Roles.of_curve(len(given))
    model = as_model(model, options.get("start"), "start", len(given) - 1)
    warn_of_order(dict(zip(roles.labels, given, strict=True)) | {name: options.get(name) for name in OF_OBJECTS})
    setup = make_setup(tuple(map(as_side, roles.labels, given)), model, roles=roles, **options)
    if setup.options.paired:
        require_pairs(setup.x.values, setup.y.values, any(side.stated.by_run for side in setup.sides))
    return setup


def setup_of_constraint(
    constraint: Function, variables: Sequence[Given], cov: Values | None, **options: Unpack[FitOptions]
) -> Setup:
    """From the arguments of ``fit_implicit``."""
    if not isinstance(variables, list | tuple) or not variables:
        raise InputError("variables must be a list with one Readings for each variable")
    named = {f"variables[{k}]": values for k, values in enumerate(variables)}
    warn_of_order(named | {"sandwich": options.get("sandwich")})
    sides = tuple(as_side(name, values) for name, values in named.items())
    if not isinstance(constraint, TracedFunction) or constraint.predictors:  # else it is that of an earlier fit
        constraint = trace(constraint, options.get("start"), "start", variables=len(sides))
    return make_setup(sides, constraint, Roles.alike(len(sides)), cov, **options)


def labels_of_curve(x: Predictors, y: Given) -> Labels:
    """The objects' labels, and the names of the predictors."""
    of_predictors = [labels_of(side) for side in predictors_in(x)]
    of_all = [*of_predictors, labels_of(y)]
    return Labels(
        rows=next((own.rows for own in of_all if own.rows is not None), None),
        columns=[None if own.columns is None else own.columns[0] for own in of_predictors],
        file_rows=next((own.file_rows for own in of_all if own.file_rows is not None), None),
    )


def _as_groups(labels: Any, rows: int) -> np.ndarray:
    """From a label for each object, to numbers in the order in which the labels first appear."""
    require_concrete(labels, "the labels of sandwich must be concrete: close over them")
    labels = np.asarray(labels, object)
    if labels.shape != (rows,):
        raise InputError(argument("sandwich") + f" must be True, 'serial', or a label for each of the {rows} objects")
    missing = np.array([label is None or str(label) in ("nan", "<NA>", "NaT", "") for label in labels])
    if missing.any():
        raise InputError(
            argument("sandwich")
            + " has no label at "
            + row_name(int(missing.argmax()))
            + ": every object needs its group"
        )
    numbers: dict[object, int] = {}
    return np.array([numbers.setdefault(label, len(numbers)) for label in labels])


def make_setup(
    sides: tuple[Side, ...],
    model: Model,
    roles: Roles | None = None,
    cov: Values | None = None,
    **given: Unpack[FitOptions],
) -> Setup:
    """Check all that shapes and options decide. Without ``roles``, the last side is a curve's response."""
    validate.require_float64()
    start = given.get("start")
    fixed = given.get("fixed")
    bounds = given.get("bounds")
    variance_ratio = given.get("variance_ratio")
    held = {} if fixed is None else by_index("fixed", fixed, model.names)
    groups = None
    sandwich = given.get("sandwich", False)
    if not isinstance(sandwich, bool | np.bool_ | str) or sandwich == LABELLED:
        groups = _as_groups(sandwich, len(sides[0].mean))
        given["sandwich"] = LABELLED
    methods: dict[str, Any] = {
        name: as_method(name, value)
        for name, value in given.items()
        if name in METHODS and not (name == "relative_to" and value is None)
    }
    methods.setdefault("relative_to", default_levels(sides, methods.get("excess"), variance_ratio))
    options = Options(**methods, fixed=tuple(held))
    if start is None and not model.automatic_start:
        raise InputError(
            f"{model.equation} needs " + argument("start") + f": a rough value for each of {', '.join(model.names)}"
        )
    start = None if start is None else as_params("start", start, model, held)
    fixed = validate.as_finite("fixed", list(held.values())).reshape(len(held)) if held else None
    values = {"fixed": dict(zip(held, fixed, strict=True))} if fixed is not None else {}
    if start is not None and (bounds is not None or model.positive):
        values["start"] = {k: value for k, value in enumerate(start) if k not in held}
    for keyword, by_place in values.items():
        require_positive(keyword, model, by_place)
    setup = Setup(
        sides,
        model,
        start,
        fixed,
        bounds=as_bounds(bounds, model, values),
        variance_ratio=_as_ratio(variance_ratio),
        groups=groups,
        options=options,
        roles=roles or Roles.of_curve(len(sides)),
    )
    rows = setup.rows
    for label, side in zip(setup.labels, sides, strict=True):
        if side.mean.shape != (rows,):
            turned = getattr(sides[0].values, "shape", ())[1:] == side.mean.shape
            hint = ". Each object is one row, and several predictors are a list of Readings" if turned else ""
            raise InputError(
                f"{setup.labels[0]} has {rows} objects and {label} has {len(side.mean)}: they must be the same{hint}"
            )
    for name in ("corr_xy", "cov_xy", "paired", "variance_ratio") if len(setup.predictors) > 1 else ():
        if given.get(name) is not None and given.get(name) is not False:
            raise InputError(f"{name} ties y to one x, and there are several. fit_implicit takes a joint cov")
    setup = with_components(_with_correlations(setup, given.get("corr_xy"), given.get("cov_xy"), cov))
    for objection in objections(setup):
        raise InputError(objection)
    if options.rescale and not setup.has_stated:  # that is what happens anyway
        setup = with_components(replace(setup, options=options._replace(rescale=False)))
    return setup


def _as_ratio(given: Values | None) -> Numbers | None:
    if given is None:
        return None
    if (ratio := validate.as_finite("variance_ratio", given)).ndim:
        raise InputError(argument("variance_ratio") + " must be one number: y's variance over x's")
    problem = "it is y's variance over x's, and must be positive"
    return validate.nan_unless(validate.require("variance_ratio", ratio, ratio > 0, problem), ratio)


def _spoilt_unless(good: Numbers | bool, setup: Setup) -> Setup:
    """A fit of traced numbers ends in INVALID_INPUT wherever the condition is false."""
    first = replace(setup.sides[0], mean=validate.nan_unless(good, setup.sides[0].mean))
    return replace(setup, sides=(first, *setup.sides[1:]))


def _with_correlations(setup: Setup, corr_xy: Values | None, cov_xy: Values | None, cov: Values | None) -> Setup:
    if corr_xy is None and cov_xy is None and cov is None:
        return setup
    rows = setup.rows
    sides = setup.sides
    if corr_xy is not None and cov_xy is not None:
        raise InputError(argument("corr_xy") + " and " + argument("cov_xy") + " say the same thing: give one of them")
    if corr_xy is not None:
        corr_xy = validate.per_row("corr_xy", validate.as_finite("corr_xy", corr_xy), rows)
        valid = validate.require("corr_xy", corr_xy, corr_xy**2 <= 1, "a correlation lies between -1 and 1")
        setup = _spoilt_unless(valid, setup)
        for label, side in zip(setup.labels, sides, strict=True):
            if side.stated.u is None and side.stated.u_rel is None and side.stated.cov is None:
                raise InputError(
                    argument("corr_xy")
                    + f" correlates stated uncertainties, and {label} has no u, u_rel or cov: use "
                    + argument("cov_xy")
                )
    if cov_xy is not None:
        validate.require_room_for_dense("cov_xy", cov_xy)
        cov_xy = validate.as_finite("cov_xy", cov_xy)
        if cov_xy.shape not in ((), (rows,), (rows, rows)):
            raise InputError(
                argument("cov_xy")
                + f" has the wrong size: its shape is {cov_xy.shape}, not ({rows},) or ({rows}, {rows})"
            )
        cov_xy = cov_xy if cov_xy.ndim else cov_xy + np.zeros(rows)
    if cov is not None:
        validate.require_room_for_dense("cov", cov)
        cov = validate.as_covariance("cov", cov, rows * len(sides))
        setup = _spoilt_unless(abs(cov[0, 0]) >= 0, setup)
    setup = replace(setup, corr_xy=corr_xy, cov_xy=cov_xy, cov=cov)
    if cov_xy is not None or (corr_xy is not None and any(side.stated.cov is not None for side in sides)):
        setup = _spoilt_unless(_jointly_definite(setup), setup)
    return setup


def _jointly_definite(setup: Setup) -> Numbers:
    """Whether the covariances between x and y fit within those of x and of y."""
    name = "cov_xy" if setup.corr_xy is None else "corr_xy"
    sides = setup.sides
    if setup.cov_xy is not None and setup.cov_xy.ndim == 1 and all(side.stated.cov is None for side in sides):
        u_x, u_y = ((side.independent_variance()) ** 0.5 for side in sides)
        valid = setup.cov_xy**2 <= (u_x * u_y * (1 + validate.ROUNDING)) ** 2
        return validate.require(name, setup.cov_xy, valid, "it exceeds u(x) u(y), a correlation outside [-1, 1]")
    blocks = {(k, k): jnp.diag(side.pooled_variance()) for k, side in enumerate(sides)}
    for i, j, matrix in (
        entry for term in stated_terms(setup, tuple(map(jnp.asarray, setup.means))) for entry in term.matrices()
    ):
        blocks[i, j] = blocks.get((i, j), 0) + matrix
    joint = jnp.block([[blocks[i, j] for j in range(2)] for i in range(2)])
    return validate.as_covariance(f"the joint covariance of x and y with {name}", joint, len(joint))[0, 0] >= 0


def _is_in_range(largest_mean: Numbers, largest_variance: Numbers) -> Numbers:
    resolved = (largest_variance == 0) & ((largest_mean >= 1 / LARGEST) | (largest_mean == 0))
    return (largest_mean <= LARGEST) & (largest_variance <= LARGEST**2) & (resolved | (largest_variance >= LARGEST**-2))


def _in_domain(setup: Setup) -> Numbers:
    """The x that must lie in the model's domain. A reading of a blank may fall below zero, but its true value not."""
    x = setup.x.mean
    if setup.model.logarithmic and not setup.has_exact_x:
        return namespace(x).abs(x)
    return x * ((x >= 0) | (x**2 > BLANK_WITHIN**2 * setup.x.independent_variance()))


def _require_spread(setup: Setup) -> None:
    x = np.asarray(setup.x.mean)
    model = setup.model
    free = len(setup.free)
    if model.logarithmic and (np.median(x) < 0 or np.any(_in_domain(setup) < 0)):
        problem = f"the {model.name} model needs x >= 0. " + advice_for_logarithms(model, x, np.asarray(setup.y.mean))
        validate.require("x", x, x >= 0, problem)
    if model.lowest > -np.inf:
        model.require_domain(np.asarray(_in_domain(setup)))
    if free > 1 and x[0] == x[-1] and x.min() == x.max():
        raise InputError(f"all x are equal to {x[0]:g}, so they cannot show how y changes with x: add other objects")
    if free > 2 and (distinct := len(np.unique(x))) < free:
        raise InputError(
            f"x has only {distinct} different values, which cannot separate the {free} parameters of "
            f"{model.equation}: add other objects, or choose a simpler model"
        )


def check_values(setup: Setup) -> Setup:
    """Check what only concrete numbers decide. Uncertainties that are all zero count as not given."""
    if is_traced(setup):
        return setup
    sides = setup.sides
    for label, side in zip(setup.labels, sides, strict=True):
        if np.isnan(side.mean).any():  # only Readings that were made under a transform can hold it
            raise InputError(f"{label} holds NaN: a reading is missing, or Readings would have refused an argument")
        if side.stated.two_component and len(np.unique(np.abs(side.mean[side.counts > 1]))) < 2:
            raise InputError(
                "two-component " + argument("variance_factors") + f" need replicates of {label} at two levels or more"
            )
        if side.stated.is_power and not np.ptp(np.abs(side.mean)):
            raise InputError(
                setup.option("variance_factors", "power", setup.labels.index(label))
                + f" needs readings of {label} at two levels or more"
            )
        if side.stated.covariance is not None:
            side.stated.covariance.require_valid_start(label, side.mean)
    if not setup.is_curve:
        return setup
    if len(setup.predictors) == 1:
        _require_spread(setup)
    variances = [np.asarray(side.independent_variance()) for side in sides]
    enough = setup.has_function or bool(setup.options.excess)
    for label, side, variance in zip(setup.labels, sides, variances, strict=True):
        if not _is_in_range(np.abs(side.mean).max(), variance.max()):
            raise InputError(f"{label} or its uncertainty is outside 1e-70 to 1e70 in size: change its unit")
        enough |= variance.min() > 0
    if enough or (uncertain := sum(variances[1:], variances[0]) > 0).all():
        return setup
    if not np.any(uncertain) and not any(np.any(size) for side in sides for size in side.stated.uncertainties()):
        if (factors := setup.y.stated.variance_factors) is not None:
            problem = "nothing else is uncertain, so that object would be exact on both sides. State a u"
            validate.require("variance_factors of y", factors, factors > 0, problem)
        return without_uncertainties(setup)
    if not np.any(uncertain):
        raise InputError(
            "only errors that all objects share are stated, and they cannot explain any scatter about the curve. "
            "Use " + option("excess", True) + " to estimate the scatter from the residuals, or state u"
        )
    validate.require(
        "the independent uncertainty of both x and y",
        0.0,
        uncertain,
        "a point cannot be exact on both sides. Give it a small u, fix a parameter in its place, or use "
        + option("excess", True),
    )
    return setup


def mark_refused(setup: Setup) -> Setup:
    """For traced numbers, which cannot be refused: those outside their range or domain end the fit in INVALID_INPUT.

    The other faults that ``check_values`` finds make the estimator fail by themselves.
    """
    if not (setup.is_curve and is_traced(setup)):
        return setup
    good = jnp.array(True)
    for side in jax.lax.stop_gradient(setup.sides):
        sizes = jnp.max(jnp.abs(side.mean)), jnp.max(side.independent_variance())
        good &= _is_in_range(*(size.astype(float) for size in sizes))
    if len(setup.predictors) == 1 and setup.model.lowest > -np.inf:
        good &= jnp.all(_in_domain(setup) >= setup.model.lowest)
    return _spoilt_unless(good, setup)


def without_uncertainties(setup: Setup) -> Setup:
    """For uncertainties that are all zero. The fit is the same, and its summary and file say what it is."""
    sides = tuple(side.restated(cov=None, dofs=None, **dict.fromkeys(FORMS)) for side in setup.sides)
    options = setup.options._replace(rescale=False)
    return with_components(replace(setup, sides=sides, corr_xy=None, cov_xy=None, options=options))
