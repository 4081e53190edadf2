"""The result of a fit. Each of its methods asks one question, which is defined beside the work that answers it."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcal.base import validate
from jaxcal.base.errors import InputError, Status
from jaxcal.base.findings import Finding
from jaxcal.base.labelled import Labels, u_is_not_the_level, warn_of_order
from jaxcal.base.pytrees import dropped, pytree
from jaxcal.base.results import GivesCopies
from jaxcal.base.tracing import if_concrete, require_concrete
from jaxcal.base.types import Parameters, Values
from jaxcal.calibration.data.readings import Readings, to_readings
from jaxcal.calibration.diagnostics import residuals, summary
from jaxcal.calibration.diagnostics.examining import each_finding, listed
from jaxcal.calibration.diagnostics.residuals import Diagnostics, Influence
from jaxcal.calibration.estimation.curves import as_x
from jaxcal.calibration.estimation.solved import Solved
from jaxcal.calibration.inference import budgets, detection, differences, intervals, inversion, predictions, profiles
from jaxcal.calibration.inference.agreement import Agreement, agreement
from jaxcal.calibration.inference.asking import ask, ask_for_user
from jaxcal.calibration.inference.budgets import Budget
from jaxcal.calibration.inference.chi_square import chi2_at
from jaxcal.calibration.inference.detection import DetectionLimits
from jaxcal.calibration.inference.intervals import Interval, Test
from jaxcal.calibration.inference.inversion import Inverse
from jaxcal.calibration.inference.linearised import Linearised, linearised
from jaxcal.calibration.inference.questions import Answer, Question, Shape, question
from jaxcal.calibration.models.base import Model
from jaxcal.calibration.refitting import changed_labels, changed_setup
from jaxcal.calibration.remedying import remedied
from jaxcal.calibration.solving import solve_or_raise
from jaxcal.runtime.devices import entry_point
from jaxcal.runtime.packing import to_device

INTERVALS: dict[str, Question[Any]] = {"linearised": intervals.confint, "profile": profiles.profile}


@question(Shape.COMPOSED)
def _refitted(solved: Solved, changes: dict[str, Any], labels: Labels) -> Solved:
    return solve_or_raise(changed_setup(solved.setup, changes), labels)


@entry_point
@pytree
@dataclass(frozen=True, repr=False, eq=False)
class Fit(GivesCopies):
    """A fitted calibration, from ``fit``, ``fit_implicit`` or ``load``. Print it for a summary.

    It has n objects and p parameters, cannot be changed, and is a JAX pytree.
    """

    _solved: Solved
    _labels: Labels = dropped(Labels())  # of the objects and of the predictors
    _remedies: tuple[str, ...] = dropped(())

    @property
    def params(self) -> Array:
        """The estimates (p,), in the order of ``names``."""
        return to_device(self._solved.estimates.params)

    @property
    def cov(self) -> Array:
        """Their covariance Phi (p, p), linearised at the fitted true values."""
        return to_device(self._solved.estimates.cov)

    @property
    def stderr(self) -> Array:
        """Their standard uncertainties (p,): the root of the diagonal of ``cov``.

        That of a fixed parameter is zero. They are NaN if nothing gives an uncertainty.
        """
        return to_device(self._solved.estimates.stderr)

    @property
    def cov_adjusted(self) -> Array:
        """Kenward and Roger's Phi_A (p, p), which allows for the variances being estimated."""
        return to_device(self._solved.estimates.cov_adjusted)

    @property
    def dof(self) -> Array:
        """The joint region's denominator degrees of freedom; infinite if no variance is estimated."""
        return to_device(self._solved.estimates.reference.dof)

    @property
    def scale(self) -> Array:
        """The factor lambda of the joint region's F statistic."""
        return to_device(self._solved.estimates.reference.scale)

    @property
    def variances(self) -> Array:
        """Each instrument's type A variance, zero where it is not estimated; then the excess, if asked for."""
        return to_device(self._solved.estimates.variances)

    @property
    def variances_cov(self) -> Array:
        """The covariance W of ``variances``."""
        return to_device(self._solved.estimates.variances_cov)

    @property
    def components(self) -> dict[str, Array]:
        """Every estimated variance component by name, such as "x type A", "y runs", "pairing" or "excess".

        The parameters of a ``Covariance`` or of a power are among them.
        """
        return to_device(self._solved.components)

    @property
    def chi2(self) -> Array:
        """The minimum of the weighted sum of squares, before any rescaling. By default all weights are 1."""
        return to_device(self._solved.solution.chi2)

    @property
    def status(self) -> Array:
        """A ``jaxcal.Status`` code."""
        return to_device(self._solved.solution.status)

    @property
    def converged(self) -> Array:
        """Whether ``status`` is zero. Outside a JAX transform it always is, since a failure raises."""
        return to_device(self._solved.solution.status == int(Status.OK))

    @property
    def passes(self) -> Array:
        """How many times the solver evaluated the linearised model, in all its descents."""
        return to_device(self._solved.solution.effort.passes)

    @property
    def restarts(self) -> Array:
        """How many descents began anew, because the first met trouble or may not have found the lowest minimum."""
        return to_device(self._solved.solution.effort.restarts)

    @property
    def model(self) -> Model:
        """The curve, which is called as ``model(x, params)``."""
        return self._solved.setup.model

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names."""
        return self.model.names

    @property
    def options(self) -> dict[str, Any]:
        """The keywords that chose this analysis, where not the default, for ``coverage`` or ``study``.

        The model, the start and the correlations are not among them. To repeat the whole fit, use ``refit``.
        """
        return self._solved.setup.keywords()

    @property
    def remedies(self) -> list[str]:
        """What ``remedied`` chose for this fit, each with its reason."""
        return list(map(str, self._remedies))

    @property
    def readings(self) -> tuple[Readings, ...]:
        """What was fitted: x (or each predictor) and y, or the variables of an implicit fit."""
        return tuple(map(to_readings, self._solved.setup.sides))

    @property
    def true_values(self) -> tuple[Array, ...]:
        """The fitted true values, (n,) for each of ``readings``."""
        return to_device(self._solved.true_values)

    @property
    def x_true(self) -> Array:
        """The fitted true x (n,), or (n, k) for several predictors."""
        return as_x([self.true_values[k] for k in self._solved.setup.predictors or [0]])

    @property
    def y_true(self) -> Array:
        """The fitted true y (n,)."""
        return self.true_values[self._solved.setup.roles.response or 1]

    def test(self, params: "Parameters | Fit", contrast: Values | None = None) -> Test:
        """Test a hypothesis about the parameters. The joint confidence region is where it is not rejected.

        Args:
            params: the values of all parameters, (p,) or a dict; or those of the contrasts, (q,). Or another ``Fit``
                of the same model, to test whether the two differ. Their errors are taken as independent.
            contrast: the combinations of the parameters to test, (q, p).

        Returns:
            A ``Test``.
        """
        if isinstance(params, Fit):
            self._warn_of_predictors(other=Labels(None, params._labels.columns))
            return self._ask(differences.test, solved_of(params), contrast)
        return self._ask(intervals.test, params, contrast)

    def confint(self, level: Values = 0.95, method: str = "linearised") -> Interval:
        """Each parameter's interval (p,), with its own degrees of freedom, and within any bounds.

        Args:
            level: the probability that an interval holds the truth.
            method: "linearised" gives symmetric intervals. "profile" follows chi-square itself, with the other
                parameters refitted. Its result also has ``kind`` and ``pieces``, since it may be a ray or two rays.

        Returns:
            An ``Interval`` of shape (p,); by profile, a ``ConfidenceSet``.
        """
        return self._ask(INTERVALS[validate.as_choice("method", method, tuple(INTERVALS))], level)

    def band(self, x: Values, level: Values = 0.95, simultaneous: bool = True) -> Interval:
        """The curve at exact x, with its confidence band.

        Args:
            x: of any shape. Several predictors lie on its last axis.
            level: the probability that an interval holds the truth.
            simultaneous: the band holds the whole true curve (Scheffe). With False, each interval holds it at its own
                x.

        Returns:
            An ``Interval`` with the shape of x.
        """
        self._check_predictors("band", x)
        return self._ask(intervals.band, x, level, simultaneous)

    def difference(self, other: "Fit", x: Values, level: Values = 0.95) -> Interval:
        """This curve less another, such as last year's, with an interval at each x.

        The two fits' errors are taken as independent. One that they share, such as that of a standard which both
        used, cancels in the difference: leave it out of both fits, or the intervals are too wide.

        Args:
            other: a ``Fit`` of any curve in the same predictors.
            x: as in ``band``.
            level: the probability that an interval holds the truth.

        Returns:
            An ``Interval`` with the shape of x.
        """
        if not isinstance(other, Fit) or other.model.predictors != self.model.predictors:
            raise InputError("difference needs another Fit that has the same predictors, and then the values of x")
        self._warn_of_predictors(other=Labels(None, other._labels.columns))
        for each in (self, other):
            each._check_predictors("band", x)
        return self._ask(differences.of_curves_at, solved_of(other), x, level)

    @u_is_not_the_level
    def predict(self, x: Values, u: Values | None = None, replicates: Values = 1, level: Values = 0.95) -> Interval:
        """The true y behind each new reading x, with an interval for that one reading.

        Mind the order: ``predict(x, 0.9)`` sets ``u``, where ``band(x, 0.9)`` sets the level. Write ``level=0.9``.

        Args:
            x: the readings, of any shape. Several predictors lie on its last axis.
            u: their whole standard uncertainty, one number or one for each. By default it is the instrument's own. For
                several predictors, None in a list is that one's own.
            replicates: the number of readings of which each x is the mean.
            level: the probability that an interval holds the truth.

        Returns:
            An ``Interval`` with the shape of x.

        Example:
            >>> fit = jc.fit(jc.Readings([1, 2, 3, 4], u=0.02), jc.Readings([2.1, 3.9, 6.0, 8.1], u=0.1))
            >>> found = fit.predict(2.5, level=0.9)
            >>> print(f"{found.value:.3f}, from {found.lower:.3f} to {found.upper:.3f}")
            5.025, from 4.914 to 5.136
        """
        self._check_predictors("predict", x, u)
        return self._ask(predictions.predict, x, u, replicates, level)

    def predict_multiple(
        self,
        x: Values,
        alpha: Values = 0.05,
        gamma: Values = 0.01,
        *,
        u: Values | None = None,
        replicates: Values = 1,
        tolerance: bool = False,
    ) -> Interval:
        """The true y behind new readings x, with intervals for any number of future readings.

        By default they are those of Wimmer and Witkovsky (2011): on average over calibrations, at least 1 - alpha -
        gamma of them hold their y.

        Args:
            x: the readings, as in ``predict``.
            alpha: the share of intervals that may miss because of the reading's error.
            gamma: the risk that the calibration itself is off.
            u: as in ``predict``.
            replicates: as in ``predict``.
            tolerance: give wider intervals that say more. With confidence 1 - gamma, at least 1 - alpha of them hold
                for this very calibration.

        Returns:
            An ``Interval`` with the shape of x.
        """
        self._check_predictors("predict_multiple", x, u)
        return self._ask(predictions.predict_multiple, x, u, replicates, alpha, gamma, tolerance)

    @u_is_not_the_level
    def inverse(
        self,
        y: Values,
        u: Values | None = None,
        level: Values = 0.95,
        *,
        replicates: Values = 1,
        given: Values | None = None,
        u_given: Values | None = None,
    ) -> Inverse:
        """The true x behind each new reading y, as when a sample's amount is read off a standard curve.

        Args:
            y: the readings, of any shape.
            u: their whole standard uncertainty; by default the instrument's own. It is not the level.
            level: the probability that an interval holds the truth.
            replicates: the number of readings of which each y is the mean.
            given: with several predictors, a list of their readings with None for the one that is sought.
            u_given: a list of those readings' standard uncertainties, in which None is the instrument's own.

        Returns:
            An ``Inverse`` with the shape of y.
        """
        return self._ask(inversion.inverse, y, u, replicates, level, given, u_given)

    def detection_limits(
        self,
        alpha: Values = 0.05,
        beta: Values = 0.05,
        *,
        u: Values | None = None,
        replicates: Values = 1,
        k: Values = 3,
    ) -> DetectionLimits:
        """The least amounts x that the signal y can detect and quantify, by ISO 11843-2 and DIN 32645.

        Args:
            alpha: the risk that a blank is taken for a sample.
            beta: the risk that a sample at the detection limit is taken for a blank.
            u: of a sample's reading of y. By default it is the instrument's own, at each limit's level.
            replicates: the number of readings of which a sample's y is the mean.
            k: the limit of quantification is k times the half-width of its own 1 - alpha interval.

        Returns:
            The ``DetectionLimits``, on the scale of x.

        Raises:
            InputError: the curve is flat or turns, or y has no uncertainty. Under a transform the limits are then NaN.
        """
        return self._ask(detection.limits, alpha, beta, u, replicates, k)

    def agreement(self, at: Values | None = None, level: Values = 0.95, *, relative: bool | None = None) -> Agreement:
        """Compare two methods for one quantity: test y = x, and find the bias and the limits of agreement.

        Args:
            at: the levels of x (m,) at which to give the bias; by default the lowest, median and highest object.
            level: of every interval, and the share of differences between the limits.
            relative: take the differences as fractions of x. It is the default if both scatter in proportion.

        Returns:
            An ``Agreement``.
        """
        return self._ask(agreement, at, level, relative)

    def linearised(self) -> Linearised:
        """The linearised model at the solution, as a ``Linearised``: its matrices, and Z, Phi and the likelihood."""
        return linearised(solved_of(self))

    def chi2_at(self, params: Parameters) -> Array:
        """Chi-square at any ``params``, (p,) or a dict, with each object at its nearest point on that curve.

        The variances are as estimated, so exp(-chi2_at / 2) is a likelihood that a sampler or a profile can use. It can
        be differentiated. At the estimates it is ``chi2``; or the degrees of freedom, if the residuals gave the
        scale.
        """
        return self._ask(chi2_at, params)

    def diagnostics(self) -> Diagnostics:
        """The ``Diagnostics``: the lack-of-fit test, residuals, leverage and second-order terms."""
        return self._ask(residuals.diagnose)

    def influence(self) -> Influence:
        """The ``Influence`` of each object, from refits without it. It takes up to 10,000 objects."""
        return self._ask(residuals.leave_one_out)

    def budget(
        self,
        parameter: str | int | None = None,
        *,
        x: Values | None = None,
        u: Values | None = None,
        replicates: Values = 1,
    ) -> Budget:
        """How much each source adds to the uncertainty of one parameter, or of one prediction.

        Args:
            parameter: its name or index.
            x: in place of that, one new reading.
            u: as in ``predict``.
            replicates: as in ``predict``.

        Returns:
            A ``Budget``.
        """
        if (parameter is None) == (x is None) or (x is None and (u is not None or replicates != 1)):
            raise InputError("budget takes either a parameter, or x with an optional u or replicates")
        if x is None:
            return self._ask(budgets.of_parameter, parameter)
        self._check_predictors("budget", x, u)
        return self._ask(budgets.of_prediction, x, u, replicates)

    def warnings(self) -> list[str]:
        """What the data show to be wrong with the fit: a text for each finding, with its remedy, the gravest first."""
        require_concrete(
            self, "warnings are texts, so they cannot be given inside a study, jit or vmap: use diagnostics"
        )
        with jax.core.eval_context():  # a traced function may close over a concrete fit
            return [str(finding.text) for finding in findings_of(self)]

    def refit(self, **changes: Any) -> "Fit":
        """The same fit again, with its readings, model, start, correlations and options, but for some ``changes``.

        Args:
            **changes: any arguments of ``fit``, such as ``y``, ``model`` or ``excess``; for an implicit fit, those of
                ``fit_implicit``. To drop an option, give its default, as in ``fixed=None``.

        Returns:
            A ``Fit``.

        Example:
            >>> fit = jc.fit([1, 2, 3, 4], jc.Readings([2.1, 3.9, 6.0, 8.1], u=0.1), fixed={"a": 0})
            >>> again = fit.refit(y=jc.Readings([3.1, 5.9, 9.0, 12.1], u=0.1))
            >>> print(f"a = {again.params[0]:.2f}, b = {again.params[1]:.2f}")
            a = 0.00, b = 3.01
        """
        labels = changed_labels(self._labels, changes)
        return Fit(ask(_refitted, self._solved, changes, labels), labels, () if changes else self._remedies)

    def remedied(self) -> "Fit":
        """The fit with the remedies that its warnings name, applied one by one while an option can mend any.

        It never drops a reading or changes the curve, so the warnings of a wild object or a bend stay. Its
        ``remedies`` say what was chosen and why, and ``refit`` repeats it.

        Example:
            >>> fit = jc.fit([1, 2, 3, 4, 5, 6], jc.Readings([2.1, 3.8, 6.2, 7.9, 9.8, 12.2], u=0.1))
            >>> fit.remedied().options
            {'excess': True}
        """
        solved, remedies = remedied(solved_of(self))
        return Fit(solved, self._labels, self._remedies + remedies)

    def _ask(self, question: Question[Answer], *arguments: object) -> Answer:
        return ask_for_user(question, self._solved, *arguments)

    def _check_predictors(self, method: str, x: Values, u: Values | None = None) -> None:
        if isinstance(x, Interval):
            raise InputError(f"{method} takes plain values: give the Interval's value, and as u its u")
        self._warn_of_predictors(x=x, u=u)

    def _warn_of_predictors(self, **arguments: object) -> None:
        if self.model.predictors > 1:
            warn_of_order({"the fit's predictors": Labels(None, self._labels.columns)} | arguments)

    @if_concrete(otherwise="Fit(traced)")
    def _unprintable(self) -> str | None:
        status = self._solved.solution.status
        if not hasattr(status, "shape"):
            return "Fit(traced)"
        if np.ndim(status):
            return f"{status.size} fits of {self.model.equation}, of which {np.count_nonzero(status)} failed"
        return f"A failed fit of {self.model.equation}: {Status(int(status)).name}" if status else None

    def __repr__(self) -> str:
        with jax.core.eval_context():
            return self._unprintable() or summary_of(self).with_warnings()

    def _repr_html_(self) -> str | None:
        return None if self._unprintable() else summary_of(self).html()


def summary_of(fit: Fit, level: float = 0.95, labels: Labels | None = None) -> summary.Summary:
    return summary.summarise(solved_of(fit), level, labels or fit._labels, fit._remedies)


def findings_of(fit: Fit, labels: Labels | None = None) -> list[Finding]:
    """The records behind ``Fit.warnings``. ``labels`` replace the fit's own."""
    return listed(list(each_finding(solved_of(fit))), labels or fit._labels)


def remedies_of(fit: Fit) -> tuple[str, ...]:
    """The messages behind ``Fit.remedies``."""
    return fit._remedies


def solved_of(fit: Fit) -> Solved:
    """The record behind one fit. This is how the rest of the package reads a ``Fit``."""
    validate.require_float64()
    solved = fit._solved
    if np.ndim(solved.solution.status):
        raise InputError(
            "this is a batch of fits. Take one, as in jax.tree.map(lambda a: a[0], fits), or work inside jax.vmap"
        )
    return solved
