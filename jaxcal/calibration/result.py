"""The result of a fit. Its methods check their arguments and call the pure functions that do the work."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcal.base import validate
from jaxcal.base.errors import InputError, Status
from jaxcal.base.pytrees import pytree
from jaxcal.calibration import budgets, diagnostics, intervals, inversion, summary
from jaxcal.calibration.arguments import as_params, parameter_index
from jaxcal.calibration.budgets import Budget
from jaxcal.calibration.diagnostics import Diagnostics, Influence
from jaxcal.calibration.intervals import Interval, Test
from jaxcal.calibration.inversion import Inverse
from jaxcal.calibration.models.base import Model
from jaxcal.calibration.readings import Readings
from jaxcal.calibration.setup import Options, Setup
from jaxcal.calibration.state import Estimates, State
from jaxcal.runtime.host import shielded

MAX_INFLUENCE_ROWS = 10_000


@shielded
@pytree
@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """A fitted calibration: a frozen pytree. Print it for a summary."""

    _setup: Setup
    _state: State
    _estimates: Estimates

    @property
    def params(self) -> Array:
        """The estimates (p,), in the order of ``names``."""
        return self._estimates.params

    @property
    def cov(self) -> Array:
        """Their covariance Phi (p, p), linearised at the fitted true values."""
        return self._estimates.cov

    @property
    def stderr(self) -> Array:
        """Their standard uncertainties (p,): the root of the diagonal of ``cov``."""
        return self._estimates.stderr

    @property
    def cov_adjusted(self) -> Array:
        """Kenward and Roger's Phi_A (p, p), which allows for the variances being estimated."""
        return self._estimates.cov_adjusted

    @property
    def dof(self) -> Array:
        """The joint region's denominator degrees of freedom; infinite if no variance is estimated."""
        return self._estimates.reference.dof

    @property
    def scale(self) -> Array:
        """The factor lambda of the joint region's F statistic."""
        return self._estimates.reference.scale

    @property
    def variances(self) -> Array:
        """Each instrument's type A variance, zero where it is not estimated; then the excess, if asked for."""
        return self._estimates.variances

    @property
    def variances_cov(self) -> Array:
        """The covariance W of ``variances``."""
        return self._estimates.variances_cov

    @property
    def chi2(self) -> Array:
        """The minimum of the weighted sum of squares, before any rescaling."""
        return self._state.solution.chi2

    @property
    def status(self) -> Array:
        """A ``jaxcal.Status`` code."""
        return self._state.solution.status

    @property
    def converged(self) -> Array:
        return self.status == Status.OK

    @property
    def model(self) -> Model:
        return self._setup.model

    @property
    def names(self) -> tuple[str, ...]:
        return self.model.names

    @property
    def options(self) -> dict[str, Any]:
        """The keywords with which ``fit``, ``coverage`` or ``study`` repeat this analysis, where not the default."""
        options, default = self._setup.options, Options()
        names = ("variances", "rescale", "excess", "second_order", "relative_to")
        chosen = {name: getattr(options, name) for name in names if getattr(options, name) != getattr(default, name)}
        held = {self.names[index]: self._setup.fixed[k] for k, index in enumerate(options.fixed)}
        return chosen | ({"fixed": held} if held else {})

    @property
    def readings(self) -> tuple[Readings, ...]:
        """What was fitted: x and y, or the variables of an implicit fit."""
        return self._setup.variables

    @property
    def true_values(self) -> tuple[Array, ...]:
        """The fitted true values, (n,) for each of ``readings``."""
        return tuple(side.mean + move for side, move in zip(self.readings, self._state.solution.shift, strict=True))

    @property
    def x_true(self) -> Array:
        return self.true_values[0]

    @property
    def y_true(self) -> Array:
        return self.true_values[1]

    def test(self, params: Any, contrast: Any = None) -> Test:
        """Test that the parameters equal ``params`` (p,), or that ``contrast`` (q, p) times them does (q,)."""
        if contrast is None:
            return intervals.test(*self._parts(), self._cast(as_params("params", params, self.model)), None)
        params, contrast = validate.as_finite("params", params).reshape(-1), validate.as_finite("contrast", contrast)
        if contrast.size != len(params) * len(self.names) or contrast.shape[-1:] != (len(self.names),):
            raise InputError(f"contrast has shape {contrast.shape}: it must be ({len(params)}, {len(self.names)})")
        contrast = contrast.reshape(len(params), -1)
        if not validate.is_traced(contrast) and np.linalg.matrix_rank(contrast[:, self._setup.free] != 0) == 0:
            raise InputError("contrast involves no fitted parameter")
        return intervals.test(*self._parts(), self._cast(params), self._cast(contrast))

    def confint(self, level: Any = 0.95) -> Interval:
        """Each parameter's interval, with its own degrees of freedom."""
        return intervals.confint(*self._parts(), self._probability("level", level))

    def band(self, x: Any, level: Any = 0.95, simultaneous: bool = True) -> Interval:
        """The curve at exact x. A simultaneous (Scheffe) band holds the whole true curve with probability ``level``."""
        x, _, _ = self._new("band", 0, x, None, 1)
        return intervals.band(bool(simultaneous), *self._parts(), x, self._probability("level", level))

    def predict(self, x: Any, u: Any = None, replicates: Any = 1, level: Any = 0.95) -> Interval:
        """The true y behind each new reading x, with a single-use interval.

        ``u`` is the standard uncertainty of x. By default it is the instrument's own, for a mean of ``replicates``.
        """
        new = self._new("predict", 0, x, u, replicates)
        return intervals.predict(*self._parts()[:2], *new, self._probability("level", level))

    def predict_multiple(
        self, x: Any, alpha: Any = 0.05, gamma: Any = 0.01, *, u: Any = None, replicates: Any = 1
    ) -> Interval:
        """Multiple-use intervals: with confidence 1 - gamma, at least 1 - alpha of all future ones hold their y."""
        new = self._new("predict_multiple", 0, x, u, replicates)
        levels = self._probability("alpha", alpha), self._probability("gamma", gamma)
        return intervals.predict_multiple(*self._parts(), *new, *levels)

    def inverse(self, y: Any, u: Any = None, level: Any = 0.95, *, replicates: Any = 1) -> Inverse:
        """The true x behind each new reading y. ``u`` and ``replicates`` are as in ``predict``."""
        new = self._new("inverse", 1, y, u, replicates)
        return inversion.inverse(*self._parts()[:2], *new, self._probability("level", level))

    def diagnostics(self) -> Diagnostics:
        """The lack-of-fit test, residuals, leverage and the largest weighted deviation."""
        return diagnostics.diagnose(*self._parts()[:2])

    def influence(self) -> Influence:
        """Refit without each object in turn."""
        setup, rows = self._setup, len(self.readings[0])
        needed = getattr(self.model, "outputs", 1) + (setup.options.rescale or setup.options.excess)
        if setup.redundancy < needed:
            raise InputError(f"influence refits without each object, and {rows - 1} objects are too few for this fit")
        if rows > MAX_INFLUENCE_ROWS:
            raise InputError(f"influence takes at most {MAX_INFLUENCE_ROWS} objects: use the leverage in diagnostics()")
        return diagnostics.leave_one_out(*self._parts())

    def budget(self, parameter: Any = None, *, x: Any = None, u: Any = None, replicates: Any = 1) -> Budget:
        """The uncertainty budget of one parameter, given by name or index, or of the prediction from one new x."""
        if (parameter is None) == (x is None) or (x is None and (u is not None or replicates != 1)):
            raise InputError("budget takes either a parameter, or x with an optional u or replicates")
        if x is None:
            return budgets.of_parameter(parameter_index("parameter", parameter, self.model), *self._parts())
        new = self._new("budget", 0, x, u, replicates)
        if any(np.ndim(value) for value in new if value is not None):
            raise InputError("budget takes one x at a time")
        return budgets.of_prediction(*self._parts()[:2], *new)

    def warnings(self) -> list[str]:
        """What the summary warns of, each with its remedy."""
        return summary.warnings(*jax.device_get((self, self.diagnostics())))

    def _parts(self) -> tuple[Setup, State, Estimates]:
        validate.require_float64()
        if np.ndim(self.status):
            raise InputError("this is a batch of fits: call its methods inside jax.vmap")
        return self._setup, self._state, self._estimates

    def _cast(self, value: Any) -> Any:
        return value.astype(self.params.dtype)

    def _probability(self, name: str, value: Any) -> Any:
        value = validate.as_probability(name, value)
        if value.ndim:
            raise InputError(f"{name} must be one number")
        return self._cast(value)

    def _new(self, method: str, variable: int, value: Any, u: Any, replicates: Any) -> tuple[Any, Any, Any]:
        """Check new readings of x (0) or y (1)."""
        if self._setup.options.implicit:
            raise InputError(f"{method} needs an explicit curve y = f(x), and this fit is implicit")
        label = "xy"[variable]
        value, replicates = validate.as_finite(label, value), validate.as_finite("replicates", replicates)
        validate.require("replicates", replicates, replicates >= 1, "it must be at least 1")
        if variable == 0:
            self.model.require_domain(value)
        if u is not None:
            u = self._cast(validate.as_uncertainty("u", u))
            validate.require("replicates", replicates, replicates == 1, "u is already that of the mean: give only one")
        elif variable not in self._setup.estimated:
            problem = f"{label} was calibrated without replicates, so averaging is not known to help: give u instead"
            validate.require("replicates", replicates, replicates == 1, problem)
        try:
            np.broadcast_shapes(value.shape, np.shape(u), replicates.shape)
        except ValueError:
            raise InputError(
                f"u and replicates must be single numbers, or have the shape {value.shape} of {label}"
            ) from None
        return self._cast(value), u, self._cast(replicates)

    def _unprintable(self) -> str | None:
        if validate.is_traced(self) or not hasattr(self.status, "shape"):
            return "Fit(traced)"
        if np.ndim(self.status):
            return f"{self.status.size} fits of {self.model.equation}, of which {np.count_nonzero(self.status)} failed"
        return f"A failed fit of {self.model.equation}: {Status(int(self.status)).name}" if self.status else None

    def __repr__(self) -> str:
        return self._unprintable() or summary.summarise(self).text()

    def _repr_html_(self) -> str | None:
        return None if self._unprintable() else summary.summarise(self).html()
