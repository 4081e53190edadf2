"""A planned experiment: true values, a true curve, and two instruments."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcal.base import validate
from jaxcal.base.errors import InputError
from jaxcal.base.host import shielded
from jaxcal.base.labelled import Labels, labels_of, warn_of_order
from jaxcal.base.results import GivesCopies
from jaxcal.base.tracing import namespace, surely
from jaxcal.base.types import Numbers, Parameters, Values
from jaxcal.calibration.arguments import as_model, make_setup
from jaxcal.calibration.estimation.components.base import EXCESS, PROPORTIONAL, TYPE_A
from jaxcal.calibration.estimation.components.choosing import with_components
from jaxcal.calibration.estimation.components.functions import families_of
from jaxcal.calibration.estimation.options import require_known
from jaxcal.calibration.estimation.setup import Roles, Setup
from jaxcal.calibration.estimation.solved import Solved
from jaxcal.calibration.models import line
from jaxcal.calibration.models.base import Model
from jaxcal.calibration.parameters import as_params
from jaxcal.calibration.result import Fit, solved_of
from jaxcal.runtime.compiling import compiled
from jaxcal.simulation.instrument import Behaviour, Instrument, Law, behaviour_of, for_objects, shortened


@shielded
@jax.tree_util.register_pytree_node_class
class Experiment(GivesCopies):
    """A calibration as it is planned. All its numbers are traced, so a grid of experiments compiles once.

    Args:
        x_true: the objects' true x, (n,); or (n, k) for several predictors.
        params: the true curve's parameters, (p,) or a dict.
        x: the instrument being calibrated; exact by default. For several predictors, a list of k instruments.
        y: the reference; exact by default.
        model: as in ``fit``.
        excess_sd: the standard deviation of the objects' true y about the curve.
        corr_xy: as in ``fit``.
        cov_xy: as in ``fit``.
        excess_rel: the same as ``excess_sd``, as a fraction of the true y.
        corr_readings: the correlation of the two instruments' readings of an object in the same column.
    """

    x_true: Numbers
    params: Numbers
    x: Any  # an Instrument, or a tuple of them
    y: Instrument
    model: Model
    excess_sd: Numbers | None
    corr_xy: Numbers | None
    cov_xy: Numbers | None
    excess_rel: Numbers | None
    corr_readings: Numbers | None
    _FIELDS = ("x_true", "params", "x", "y", "model", "excess_sd", "corr_xy", "cov_xy", "excess_rel", "corr_readings")
    _labels = Labels()  # of x_true. JAX does not see them

    def __init__(
        self,
        x_true: Values,
        params: Parameters,
        x: Instrument | Sequence[Instrument] | None = None,
        y: Instrument | None = None,
        model: Callable[..., object] = line,
        *,
        excess_sd: Values | None = None,
        corr_xy: Values | None = None,
        cov_xy: Values | None = None,
        excess_rel: Values | None = None,
        corr_readings: Values | None = None,
    ) -> None:
        labels, x_true = labels_of(x_true), validate.as_finite("x_true", x_true)
        if x is None:
            x = [Instrument()] * (x_true.shape[1] if x_true.ndim == 2 else 1)
        predictors: list[Any] = list(x) if isinstance(x, list | tuple) else [x]
        if not x_true.ndim or x_true.shape[1:] != (len(predictors),) * (len(predictors) > 1) or not x_true.size:
            raise InputError(
                f"x_true has shape {x_true.shape}: give one true value for each object, or for k predictors a matrix "
                "(n, k) and a list of k instruments"
            )
        model = as_model(model, params, "params", len(predictors))
        model.require_domain(x_true)
        y = Instrument() if y is None else y
        sides = dict(zip(Roles.of_curve(len(predictors) + 1).labels, (*predictors, y), strict=True))
        warn_of_order({"x_true": labels, **sides, "corr_xy": corr_xy, "cov_xy": cov_xy})
        for label, side in sides.items():
            if not isinstance(side, Instrument):
                raise InputError(f"{label} must be an Instrument, not {type(side).__name__}")
            validate.per_row(f"replicates of {label}", side.replicates, len(x_true))
        *predictors, y = (for_objects(side, len(x_true)) for side in sides.values())
        x = predictors[0] if len(predictors) == 1 else tuple(predictors)
        excess_sd = _one_number("excess_sd", excess_sd, validate.as_uncertainty)
        excess_rel = _one_number("excess_rel", excess_rel, validate.as_uncertainty)
        if (corr_readings := _one_number("corr_readings", corr_readings, validate.as_finite)) is not None:
            valid = corr_readings**2 <= 1
            validate.require("corr_readings", corr_readings, valid, "a correlation lies between -1 and 1")
        correlated = any(each is not None for each in (corr_xy, cov_xy, corr_readings))
        corr_xy = None if corr_xy is None else validate.as_finite("corr_xy", corr_xy)
        cov_xy = None if cov_xy is None else validate.as_finite("cov_xy", cov_xy)
        if correlated and len(predictors) > 1:
            raise InputError("corr_xy, cov_xy and corr_readings tie y to one x, and there are several")
        if correlated and {predictors[0].distribution, y.distribution} != {"normal"}:
            raise InputError("errors that are correlated between x and y can only be normal")
        values = x_true, as_params("params", params, model), x, y, model, excess_sd, corr_xy, cov_xy
        vars(self).update(zip(self._FIELDS, (*values, excess_rel, corr_readings), strict=True), _labels=labels)

    def tree_flatten(self) -> tuple[tuple[object, ...], None]:
        return tuple(vars(self)[name] for name in self._FIELDS), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Sequence[object]) -> "Experiment":
        experiment = object.__new__(cls)
        vars(experiment).update(zip(cls._FIELDS, children, strict=True))
        return experiment

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"an Experiment cannot be changed: use .replace({name}=...)")

    def replace(self, **changes: Any) -> "Experiment":
        """A copy in which the keywords of ``Experiment`` that are in ``changes`` have those values."""
        kept = {name: vars(self)[name] for name in self._FIELDS}
        if "x_true" in changes and validate.as_float("x_true", changes["x_true"]).shape != self.x_true.shape:
            *kept["x"], kept["y"] = map(_for_any_objects, instruments(self))
        return Experiment(**(kept | changes))

    @property
    def y_true(self) -> Array:
        """The true curve at ``x_true``, (n,)."""
        return _curve(self.model, self.x_true, self.params)

    @classmethod
    def from_fit(cls, fit: Fit) -> "Experiment":
        """The experiment that a fit describes: its true values, curve, replicates and variances taken as the truth.

        To analyse the simulated data as the fit did, pass ``**fit.options`` to ``coverage`` or ``study``.
        """
        solved = solved_of(fit)
        setup, factor = solved.setup, solved.solution.factor
        if not setup.is_curve:
            raise InputError("an Experiment has an explicit curve, and this fit is implicit: use bootstrap")
        return cls(
            fit.x_true,
            fit.params,
            [Instrument(**fitted_behaviour(solved, k).keywords()) for k in setup.predictors],
            Instrument(**fitted_behaviour(solved, setup.response).keywords()),
            fit.model,
            corr_xy=setup.corr_xy,
            cov_xy=None if setup.cov_xy is None else factor * setup.cov_xy,
            **fitted_errors(solved, None),
        )

    def __repr__(self) -> str:
        fields = ((name, vars(self)[name]) for name in self._FIELDS)
        given = (f"    {name}={shortened(value)},\n" for name, value in fields if value is not None)
        return f"Experiment(\n{''.join(given)})"


def _for_any_objects(instrument: Instrument) -> Instrument:
    """Replicates that are the same for each object, as those of a fit often are, become one number."""
    counts = instrument.replicates
    equal = np.ndim(counts) and surely(counts == counts[0])
    return instrument.replace(replicates=counts[0]) if equal else instrument


def _one_number(name: str, value: Values | None, check: Callable[[str, Values], Numbers]) -> Numbers | None:
    return None if value is None else validate.one_number(name, check(name, value))


@compiled()
def _curve(model: Model, x: Numbers, params: Numbers) -> Array:
    return model(x, params)


def true_setup(experiment: Experiment) -> Setup:
    """The fit of readings whose errors all happen to be zero, with the true model and no options."""
    y_true = validate.as_float("the true curve", experiment.y_true)
    validate.require("the true curve", y_true, namespace(y_true).isfinite(y_true), "check params, and x_true there")
    sides = tuple(
        each.expected(true)
        for each, true in zip(behaviours(experiment), (*columns_of(experiment), y_true), strict=True)
    )
    roles = Roles.of_curve(len(sides))
    setup = Setup(sides, experiment.model, corr_xy=experiment.corr_xy, cov_xy=experiment.cov_xy, roles=roles)
    return with_components(setup)


def planned_setup(experiment: Experiment, **options: Any) -> Setup:
    """The same with the options of ``fit``. A model with no automatic start starts at the truth."""
    require_known(options, "model")
    if "model" not in options and not experiment.model.automatic_start:
        options.setdefault("start", experiment.params)
    model = as_model(options.pop("model", experiment.model), options.get("start"), "start", experiment.model.predictors)
    if not {"corr_xy", "cov_xy"} & set(options):
        options |= {"corr_xy": experiment.corr_xy, "cov_xy": experiment.cov_xy}
    return make_setup(true_setup(experiment).sides, model, **options)


def instruments(experiment: Experiment) -> list[Instrument]:
    """That of each predictor, and of y."""
    return [*(experiment.x if isinstance(experiment.x, tuple) else [experiment.x]), experiment.y]


def behaviours(experiment: Experiment) -> tuple[Behaviour, ...]:
    return tuple(map(behaviour_of, instruments(experiment)))


def columns_of(experiment: Experiment, x: Numbers | None = None) -> list[Numbers]:
    """Each predictor's part of some values of x; by default, of the objects'."""
    x = experiment.x_true if x is None else x
    return [x] if experiment.model.predictors == 1 else [x[..., k] for k in range(experiment.model.predictors)]


def true_variances(experiment: Experiment) -> dict[str, Numbers | float]:
    """The true sizes of the type A variances and of the excess, by name."""
    excess, sides = (
        experiment.excess_rel if experiment.excess_sd is None else experiment.excess_sd,
        behaviours(experiment),
    )
    found: dict[str, Numbers | float] = {EXCESS: 0.0 if excess is None else excess**2}
    for label, side in zip(Roles.of_curve(len(sides)).labels, sides, strict=True):
        found |= {f"{label} {TYPE_A}": side.sd**2, f"{label} {PROPORTIONAL}": side.faults.get("sd_rel", 0.0) ** 2}
        found |= {f"{label} sd": side.sd, f"{label} power": side.faults.get("power", 0.0)}
    return found


def ties(experiment: Experiment) -> dict[str, Numbers]:
    """The errors that belong to neither instrument, as far as they are given."""
    names = "excess_sd", "excess_rel", "corr_readings"
    return {name: value for name in names if (value := getattr(experiment, name)) is not None}


def fitted_errors(solved: Solved, variable: int | None) -> dict[str, Array]:
    """The keywords that draw a fit's variance components: those of one instrument, or with None the others."""
    own = (each for each in solved.setup.components if each.variable == variable)
    return {name: size for each in own for name, size in each.simulated(solved.data, solved.components).items()}


def fitted_behaviour(solved: Solved, variable: int) -> Behaviour:
    """The instrument that a fit describes."""
    side, factor, faults = solved.setup.sides[variable], solved.solution.factor, fitted_errors(solved, variable)
    stretched = {name: factor**0.5 * size for name, size in side.stated.sizes().items()}
    stated = side.restated(**stretched, cov=None if side.stated.cov is None else factor * side.stated.cov).stated
    for each in families_of(solved.setup):
        if each.variable == variable and each.family is side.stated.covariance:
            stated = replace(stated, covariance=each.family.starting_at(solved.values.theta[each.places]))
    sd, replicated = solved.estimates.variances[variable] ** 0.5, side.replicates is not None
    return Behaviour(sd, side.counts if replicated else 1, stated, Law(), replicated, faults)
