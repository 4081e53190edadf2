"""A planned experiment: true values, a true curve, and two instruments."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcal.base import validate
from jaxcal.base.errors import InputError
from jaxcal.calibration.arguments import as_model, as_params, make_setup
from jaxcal.calibration.models import line
from jaxcal.calibration.models.base import Model
from jaxcal.calibration.readings import Readings, Replicates, assemble
from jaxcal.calibration.result import Fit
from jaxcal.calibration.setup import Setup
from jaxcal.calibration.type_b import HasStated, Stated
from jaxcal.runtime.compiling import compiled
from jaxcal.runtime.host import shielded

MAX_DRAWN_REPLICATES = 100_000


class Law(NamedTuple):
    """The shape of an instrument's errors."""

    name: str = "normal"
    dof: float | None = None


@shielded
@jax.tree_util.register_pytree_node_class
class Instrument(HasStated):
    """How an instrument reads, in a simulated experiment.

    Args:
        sd: the true standard deviation of one reading (type A). A fit is never told it, and can only estimate it from
            replicates or residuals; an uncertainty that the analyst knows is ``u``.
        replicates: readings of each object, one number or (n,).
        distribution: "normal", "rectangular" or "t", for all of its errors, always with the stated variances.
        dof: the degrees of freedom of "t", above 2.

    The other keywords are those of ``Readings``.
    """

    sd: Any
    replicates: Any
    _law: Law
    _replicated: bool

    def __init__(
        self,
        sd: Any = 0.0,
        replicates: Any = 1,
        *,
        u: Any = None,
        u_rel: Any = None,
        u_common: Any = None,
        u_rel_common: Any = None,
        cov: Any = None,
        variance_factors: Any = None,
        distribution: str = "normal",
        dof: float | None = None,
    ) -> None:
        validate.require_float64()
        sd, replicates = validate.as_uncertainty("sd", sd), validate.as_finite("replicates", replicates)
        if sd.ndim:
            raise InputError("sd must be one number: let it vary between objects with variance_factors")
        traced = validate.is_traced(replicates)
        validate.require("replicates", replicates, (replicates >= 1) & (replicates % 1 == 0), "it must be 1, 2, 3, ...")
        validate.as_choice("distribution", distribution, ("normal", "rectangular", "t"))
        if (distribution == "t") != (dof is not None) or (dof is not None and not 2 < dof < np.inf):
            raise InputError(f"dof is {dof!r}: distribution='t', and no other, needs a finite dof above 2")
        stated = Stated.checked(
            None, cov, variance_factors, u=u, u_rel=u_rel, u_common=u_common, u_rel_common=u_rel_common
        )
        law = Law(distribution, None if dof is None else float(dof))
        replicated = traced or bool(np.max(replicates, initial=1) > 1)
        vars(self).update(sd=sd, replicates=replicates, _stated=stated, _law=law, _replicated=replicated)

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Law, bool]]:
        return (self.sd, self.replicates, self._stated), (self._law, self._replicated)

    @classmethod
    def tree_unflatten(cls, fixed: tuple[Law, bool], children: Any) -> "Instrument":
        instrument = object.__new__(cls)
        names = ("sd", "replicates", "_stated", "_law", "_replicated")
        vars(instrument).update(zip(names, (*children, *fixed), strict=True))
        return instrument

    distribution = property(lambda self: self._law.name)
    dof = property(lambda self: self._law.dof)

    def _keywords(self) -> dict[str, Any]:
        law = {} if self._law == Law() else {"distribution": self.distribution, "dof": self.dof}
        return {"sd": self.sd, "replicates": self.replicates} | self._stated.keywords() | law

    def replace(self, **changes: Any) -> "Instrument":
        """A copy with some arguments changed."""
        return Instrument(**(self._keywords() | changes))

    def __repr__(self) -> str:
        return f"Instrument({', '.join(f'{name}={_brief(value)}' for name, value in self._keywords().items())})"

    def _readings(self, true: Any) -> Readings:
        """Its readings of objects at ``true`` if every error were zero, with the scatter that is expected."""
        if not self._replicated:
            return assemble(true, None, self._stated)
        counts = self.replicates + 0 * true
        squares = (counts - 1) * self.sd**2 * self._stated.factors(true)
        return assemble(true, Replicates(counts, squares, None), self._stated)


def _brief(value: Any) -> str:
    if isinstance(value, np.ndarray | jax.Array) and not validate.is_traced(value):
        return np.array2string(np.asarray(value), separator=", ", threshold=20, formatter={"all": "{:g}".format})
    return repr(value)


@shielded
@jax.tree_util.register_pytree_node_class
class Experiment:
    """A calibration as it is planned. All its numbers are traced, so a grid of experiments compiles once.

    Args:
        x_true: the objects' true x, (n,).
        params: the true curve's parameters, (p,) or a dict.
        x: the instrument being calibrated; exact by default.
        y: the reference; exact by default.
        model: as in ``fit``.
        excess_sd: the standard deviation of the objects' true y about the curve.
        corr_xy, cov_xy: as in ``fit``.
    """

    x_true: Any
    params: Any
    x: Instrument
    y: Instrument
    model: Model
    excess_sd: Any
    corr_xy: Any
    cov_xy: Any
    _FIELDS = ("x_true", "params", "x", "y", "model", "excess_sd", "corr_xy", "cov_xy")

    def __init__(
        self,
        x_true: Any,
        params: Any,
        x: Instrument | None = None,
        y: Instrument | None = None,
        model: Callable[..., Any] = line,
        *,
        excess_sd: Any = None,
        corr_xy: Any = None,
        cov_xy: Any = None,
    ) -> None:
        x_true, model = validate.as_finite("x_true", x_true), as_model(model, params, "params")
        if x_true.ndim != 1 or not x_true.size:
            raise InputError(f"x_true has shape {x_true.shape}: give one true value for each object")
        model.require_domain(x_true)
        x, y = (Instrument() if side is None else side for side in (x, y))
        for label, side in (("x", x), ("y", y)):
            if not isinstance(side, Instrument):
                raise InputError(f"{label} must be an Instrument, not {type(side).__name__}")
            validate.per_row(f"replicates of {label}", side.replicates, len(x_true))
            side._stated.require_rows(len(x_true))
        if excess_sd is not None and (excess_sd := validate.as_uncertainty("excess_sd", excess_sd)).ndim:
            raise InputError("excess_sd must be one number")
        corr_xy = None if corr_xy is None else validate.as_finite("corr_xy", corr_xy)
        cov_xy = None if cov_xy is None else validate.as_finite("cov_xy", cov_xy)
        if (corr_xy is not None or cov_xy is not None) and {x._law, y._law} != {Law()}:
            raise InputError("errors that are correlated between x and y can only be normal")
        values = x_true, as_params("params", params, model), x, y, model, excess_sd, corr_xy, cov_xy
        vars(self).update(zip(self._FIELDS, values, strict=True))

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return tuple(vars(self)[name] for name in self._FIELDS), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "Experiment":
        experiment = object.__new__(cls)
        vars(experiment).update(zip(cls._FIELDS, children, strict=True))
        return experiment

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"an Experiment cannot be changed: use .replace({name}=...)")

    def replace(self, **changes: Any) -> "Experiment":
        """A copy with some arguments changed."""
        return Experiment(**(vars(self) | changes))

    @property
    def y_true(self) -> Any:
        """The true curve at ``x_true``, (n,)."""
        return _curve(self.model, self.x_true, self.params)

    @classmethod
    def from_fit(cls, fit: Fit) -> "Experiment":
        """The experiment that a fit describes: its true values, curve, replicates and variances taken as the truth.

        To analyse the simulated data as the fit did, pass ``**fit.options`` to ``coverage`` or ``study``.
        """
        if fit._setup.options.implicit:
            raise InputError("an Experiment has an explicit curve, and this fit is implicit: use bootstrap")
        setup = fit._parts()[0]
        stretch = fit._state.solution.factor**0.5 if setup.options.rescale else 1
        instruments = []
        for side, variance in zip(setup.variables, fit.variances, strict=False):
            stated = side._stated.keywords() | {name: stretch * size for name, size in side._stated.sizes().items()}
            stated |= {} if side.cov is None else {"cov": stretch**2 * side.cov}
            instruments.append(Instrument(variance**0.5, 1 if side._replicates is None else side.counts, **stated))
        return cls(
            fit.x_true,
            fit.params,
            instruments[0],
            instruments[1],
            fit.model,
            excess_sd=fit.variances[-1] ** 0.5 if setup.options.excess else None,
            corr_xy=setup.corr_xy,
            cov_xy=None if setup.cov_xy is None else stretch**2 * setup.cov_xy,
        )

    def __repr__(self) -> str:
        given = (f"    {name}={_brief(value)},\n" for name, value in vars(self).items() if value is not None)
        return f"Experiment(\n{''.join(given)})"


@compiled()
def _curve(model: Model, x: Any, params: Any) -> Any:
    return model(x, params)


def true_setup(experiment: Experiment) -> Setup:
    """The fit of readings whose errors all happen to be zero, with the true model and no options."""
    y_true = experiment.y_true
    if not validate.is_traced(y_true):
        y_true = np.asarray(y_true)
        validate.require("the true curve", y_true, np.isfinite(y_true), "check params, and x_true there")
    sides = experiment.x._readings(experiment.x_true), experiment.y._readings(y_true)
    return Setup(sides, experiment.model, corr_xy=experiment.corr_xy, cov_xy=experiment.cov_xy)


def planned_setup(experiment: Experiment, **options: Any) -> Setup:
    """The same with the options of ``fit``. A model with no automatic start starts at the truth."""
    known = ("model", "start", "fixed", "corr_xy", "cov_xy", "variances", "rescale", "excess", "second_order")
    if unknown := set(options) - {*known, "relative_to"}:
        raise InputError(f"{min(unknown)} is not an option of fit; those are {', '.join(known)} and relative_to")
    if "model" not in options and not experiment.model.automatic_start:
        options.setdefault("start", experiment.params)
    model = as_model(options.pop("model", experiment.model), options.get("start"), "start")
    correlations = (
        {} if {"corr_xy", "cov_xy"} & set(options) else {"corr_xy": experiment.corr_xy, "cov_xy": experiment.cov_xy}
    )
    return make_setup(true_setup(experiment).variables, model, **correlations, **options)
