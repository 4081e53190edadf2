"""Linear calibration against an exact reference: ``reading = a + B′ · reference + e``."""

import math
from dataclasses import replace
from typing import Literal, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.base.errors import FitError, InputError, Status
from jaxcal.base.labelled import Labels, labels_of
from jaxcal.base.messages import argument, column_name, option
from jaxcal.base.pytrees import dropped
from jaxcal.base.results import result
from jaxcal.base.tracing import possibly
from jaxcal.base.types import Numbers, Values
from jaxcal.base.validate import as_count, as_finite, is_definite, is_semidefinite
from jaxcal.calibration.inference.asking import ask_for_user
from jaxcal.calibration.inference.questions import Question
from jaxcal.core.numerics import nan_if_failed
from jaxcal.multivariate import algebra, arguments, estimators
from jaxcal.multivariate.arguments import ChannelChoice, Channels
from jaxcal.multivariate.coefficients import of_channel
from jaxcal.multivariate.estimators import Comparison, Estimate
from jaxcal.multivariate.novelty import Novelty, novelty
from jaxcal.multivariate.outcome import Figures, all_finite, first_failure, has_failed, require_fitted, text
from jaxcal.multivariate.reduction import Recipe, make_recipe, reduce
from jaxcal.multivariate.region import Region, brown_region
from jaxcal.multivariate.regression import Regression, combine, scores
from jaxcal.runtime.compiling import compiled
from jaxcal.runtime.devices import entry_point

Count = int | Literal["cv"] | None
Answer = TypeVar("Answer", Estimate, Comparison, Novelty, Region)


@entry_point
@result
class ClassicalFit(Regression):
    """The regression of q channels on p exact reference values.

    The methods take new readings (..., columns) with the training table's columns, whatever ``channels`` made of
    them. ``replicates`` is the number of readings of one object in each mean; ``cov_object`` is then the part of
    the residual covariance that those readings share: (columns, columns), (columns,) variances, or one variance.

    Attributes:
        slope: B, (p, q).
        reading_mean: of the training set, (q,).
        reference_mean: of the training set, (p,).
        reference_scatter: X′X of the centred references, (p, p).
        cov_residual: (q, q), set-point errors included; None after a reduction.
        cov_setpoint: Ψ, (p, p).
        reduction: with factors, select or components.
        status: a ``jaxcal.Status`` code.
        samples: in the training set.
        columns: of its table of readings.
        channels: the columns that make each channel, or None if each is one.
    """

    _labels: Labels = dropped(Labels())  # of the training readings

    @property
    def intercept(self) -> Array:
        """a, (q,)."""
        return self.reading_mean - jnp.einsum("...pq,...p->...q", self.slope, self.reference_mean)

    def gls(self, new: Values, *, replicates: int = 1, cov_object: Values | None = None) -> Estimate:
        """The classical, generalised least squares estimate, which assumes nothing about the unknown values.

        Args:
            new: readings (..., columns), with the training table's columns.
            replicates: the number of readings of one object that each is the mean of.
            cov_object: what those readings share, as described for the class.

        Returns:
            An ``Estimate`` (..., p).
        """
        p, q = self.slope.shape
        if q < p:
            raise InputError(
                f"gls cannot determine {p} unknowns from {q} channels: add channels, or use "
                + argument("blp")
                + ", which fills the gap from a population"
            )
        repeats = arguments.as_repeats(replicates, cov_object, self.columns)
        return self._ask(estimators.estimate, self._new(new), None, *repeats, predictor=False)

    def blp(
        self,
        new: Values,
        mean: Values | None = None,
        cov: Values | None = None,
        *,
        replicates: int = 1,
        cov_object: Values | None = None,
    ) -> Estimate:
        """The best linear predictor for a sample drawn from a population with ``mean`` (p,) and ``cov`` (p, p).

        Without them the training set stands for the population, which is right only if it was drawn from it.

        Args:
            new: readings (..., columns), with the training table's columns.
            mean: of the population, (p,); by default the training set's.
            cov: its covariance, (p, p).
            replicates: the number of readings of one object that each is the mean of.
            cov_object: what those readings share, as described for the class.

        Returns:
            An ``Estimate`` (..., p).
        """
        population = arguments.as_population(mean, cov, len(self.slope))
        repeats = arguments.as_repeats(replicates, cov_object, self.columns)
        return self._ask(estimators.estimate, self._new(new), population, *repeats, predictor=True)

    def compare(
        self,
        reference: Values,
        mean: Values | None = None,
        cov: Values | None = None,
        *,
        replicates: int = 1,
        cov_object: Values | None = None,
    ) -> Comparison:
        """The errors of ``gls`` and ``blp`` for objects whose true values are ``reference`` (..., p).

        Args:
            reference: the true values.
            mean: of the population, (p,); by default the training set's.
            cov: its covariance, (p, p).
            replicates: the number of readings of one object that each is the mean of.
            cov_object: what those readings share, as described for the class.

        Returns:
            A ``Comparison``.
        """
        truth = arguments.as_vectors("reference", reference, len(self.slope))
        population = arguments.as_population(mean, cov, len(self.slope))
        repeats = arguments.as_repeats(replicates, cov_object, self.columns)
        return self._ask(estimators.compare, truth, population, *repeats)

    def region(
        self, new: Values, level: Values = 0.95, *, replicates: int = 1, cov_object: Values | None = None
    ) -> Region:
        """Brown's confidence region, exact for normal errors. It can be empty or unbounded.

        Args:
            new: readings (..., columns), with the training table's columns.
            level: the probability that it holds the true values.
            replicates: the number of readings of one object that each is the mean of.
            cov_object: what those readings share, as described for the class.

        Returns:
            A ``Region``.
        """
        if self.reduction is not None:
            raise InputError(
                f"the region is not exact when {self.reduction.method} adapts the fit to the training data: use the "
                "cross-validated gls(new).u, or fit a few channels that were chosen beforehand, with "
                + option("channels", flag="--x")
            )
        if self.cov_setpoint is not None:
            raise InputError(
                "the region is not exact with set-point errors: use gls(new).u, or omit " + argument("cov_setpoint")
            )
        count, shared = arguments.as_repeats(replicates, cov_object, self.columns)
        if shared is not None and possibly(shared):
            raise InputError(
                "the region is exact only for independent replicates, with a literal "
                + option("cov_object", 0)
                + ": use gls(new).u, or train on means of as many replicates and leave both options out"
            )
        return self._ask(brown_region, self._new(new), arguments.as_level(level), count)

    def test(self, new: Values) -> Novelty:
        """Test whether readings, each taken like those of the training set, could have come from it.

        Args:
            new: readings (..., columns), with the training table's columns.

        Returns:
            A ``Novelty``.
        """
        return self._ask(novelty, self._new(new))

    def _new(self, new: Values) -> Numbers:
        return arguments.as_new(new, self.columns, self._labels)

    def _ask(self, question: Question[Answer], *given: object, **constants: bool) -> Answer:
        result = ask_for_user(question, self, *given, **constants)
        if not has_failed(result):
            return result
        require_fitted(self)
        if np.any(result.status == Status.INVALID_INPUT):
            raise InputError(
                argument("cov_object")
                + " is larger than the whole residual covariance, of which it is a part: give variances in the "
                "reading's units"
            )
        raise FitError(
            "the channels do not respond to some combination of the reference values, so only a population can "
            "determine it: add a channel that does, or use " + argument("blp")
        )

    def _lines(self) -> list[str]:
        p, q = self.slope.shape
        lines = [f"Exact reference: reading ({q}) = intercept + slope′ · reference ({p}), {self.samples} samples"]
        if self.channels is not None:
            lines.append(f"  the {q} channels are taken from {self.columns} columns")
        if self.cov_setpoint is not None:
            lines.append(f"  corrected for set-point errors of {text(np.sqrt(np.diag(self.cov_setpoint)), 3)}")
        if (reduction := self.reduction) is not None:
            counts = reduction.counts
            how = f", the best of {counts[0]} to {counts[-1]}" if len(counts) > 1 else ""
            lines.append(f"  {reduction.method} = {int(reduction.count)}{how}")
            lines.append(Figures(f"  cross-validated root mean square error of gls: {text(reduction.cv_rmse, 3)}"))
            return [*lines, "  with noisy channels, intervals are too narrow for samples far from the training centre"]
        sd = np.sqrt(np.diag(np.asarray(self.cov_residual)))
        for j in range(min(q, 12)):
            digits = of_channel(self, j).significant_digits()
            line = f"intercept {text(self.intercept[j], digits)}, slope {text(self.slope[:, j], digits)}"
            lines.append(Figures(f"  channel {j + 1}: {line}, residual standard deviation {text(sd[j], 3)}"))
        return lines if q <= 12 else [*lines, Figures(f"  and {q - 12} more channels")]


class Defects(NamedTuple):
    """Why a fit failed, for the message."""

    constant_reference: Array  # (p,)
    collinear: Array
    constant_channel: Array  # (q,)
    noiseless_channel: Array  # (q,)
    singular: Array
    setpoint_too_large: Array


@entry_point
def fit_classical(
    reading: Values,
    reference: Values,
    factors: Count = None,
    *,
    select: Count = None,
    components: Count = None,
    channels: ChannelChoice | None = None,
    cov_setpoint: Values | None = None,
) -> ClassicalFit:
    """Regress the channels of an instrument on exact reference values.

    The residual covariance is estimated in full, which needs n > p + q, unless one of ``factors``, ``select`` and
    ``components`` is given. Each of those is a count, or "cv" to choose it by cross-validation.

    Args:
        reading: (n, columns).
        reference: (n, p), or (n,).
        factors: the number of principal components that, with a diagonal, model the residual covariance.
        select: the number of channels to keep, which are found by forward selection.
        components: the number of principal components of the standardised readings to keep.
        channels: a choice made without looking at the data and applied first: a list whose items are a column's
            index, or a list of indices to average.
        cov_setpoint: the covariance (p, p) of the true training values about the values that they were set to
            (Berkson errors). It is taken out of the residual covariance.

    Returns:
        A ``ClassicalFit``.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> fat = rng.normal(10, 1, 30)
        >>> fit = jc.multivariate.fit_classical(np.outer(fat, [1, 2]) + 0.01 * rng.normal(size=(30, 2)), fat)
        >>> fit.gls([11, 22]).value.round(1).tolist()
        [11.0]
    """
    table, values, groups = arguments.as_training(reading, reference, channels)
    (n, p), q = values.shape, table.shape[1] if groups is None else len(groups)
    recipe = make_recipe({"factors": factors, "select": select, "components": components}, n, p, q)
    if recipe is None and n <= p + q:
        raise InputError(
            f"{n} samples are too few for the full covariance of {q} channels on {p} reference columns, which would "
            f"be singular: give at least {p + q + 1} samples, or use "
            + option("factors", "cv")
            + ", "
            + option("select")
            + ", "
            + option("components")
            + " or "
            + option("channels", flag="--x")
        )
    setpoint = None if cov_setpoint is None else arguments.as_cov("cov_setpoint", cov_setpoint, p)
    fit, defects = regress(groups, recipe, table, values, setpoint)
    if has_failed(fit):
        refuse(defects, groups)
    return replace(fit, _labels=labels_of(reading))


def training_size(unknowns: int, channels: int | None = None, *, fraction: float = 0.1) -> int:
    """About how many training samples keep the calibration's own error to ``fraction`` of the mean square error.

    That is (1 + channels) / fraction, for either estimator with a full residual covariance. Without ``channels`` it is
    (1 + unknowns) / fraction, which counts the slope and intercept only and so is a lower limit for ``gls``.
    """
    count = as_count("unknowns", unknowns)
    count = count if channels is None else as_count("channels", channels)
    share = as_finite("fraction", fraction)
    if share.ndim or possibly(share <= 0):
        raise InputError(f"fraction is {fraction!r}: give one positive number, such as 0.1")
    return max(math.ceil(round((1 + count) / float(share), 9)), int(unknowns) + count + 1)


@compiled(static=2)
def regress(
    channels: Channels | None, recipe: Recipe | None, table: Numbers, reference: Numbers, setpoint: Numbers | None
) -> tuple[ClassicalFit, Defects]:
    """The fit itself, for a table (n, columns) and references (n, p). It raises nothing."""
    reading, reference, (n, p) = jnp.asarray(combine(table, channels)), jnp.asarray(reference), reference.shape
    y, x = (side - side.mean(axis=0, keepdims=True) for side in (reading, reference))
    scatter = x.T @ x
    slope = algebra.solve(scatter, x.T @ y)
    residuals = y - x @ slope
    fit = ClassicalFit(
        slope=slope,
        reading_mean=reading.mean(axis=0),
        reference_mean=reference.mean(axis=0),
        reference_scatter=scatter,
        cov_residual=residuals.T @ residuals / (n - p - 1) if recipe is None else None,
        cov_setpoint=None if setpoint is None else jnp.asarray(setpoint),
        reduction=None if recipe is None else reduce(y, x, recipe),
        status=jnp.int32(Status.OK),
        samples=n,
        columns=table.shape[1],
        channels=channels,
    )
    model = scores(fit)
    magnitude = jnp.max(jnp.abs(reading) + jnp.abs(reference) @ jnp.abs(slope), axis=0)
    defects = Defects(
        constant_reference=algebra.is_constant(reference),
        collinear=~is_definite(scatter),
        constant_channel=algebra.is_constant(reading),
        noiseless_channel=jnp.max(jnp.abs(residuals), axis=0) <= 16 * jnp.finfo(float).eps * magnitude,
        singular=~is_definite(model.training) if recipe is None else jnp.asarray(False),
        setpoint_too_large=is_definite(model.training) & ~is_definite(model.new),
    )
    valid = all_finite(table, reference) & ~jnp.any(jnp.array([jnp.any(defect) for defect in defects]))
    status = first_failure(
        (valid if setpoint is None else valid & is_semidefinite(setpoint), Status.INVALID_INPUT),
        (all_finite(fit) & is_definite(model.training), Status.NOT_IDENTIFIED),
    )
    return nan_if_failed(replace(fit, status=status), status), defects


def refuse(defects: Defects, channels: Channels | None) -> None:
    """Raise the error that explains a failed concrete fit."""

    def channel(flags: Array) -> str:
        index = int(np.argmax(flags))
        return column_name("reading", index) if channels is None else f"item {index + 1} (index {index}) of channels"

    if np.any(defects.constant_reference):
        place = column_name("reference", np.argmax(defects.constant_reference))
        raise InputError("reference is constant in " + place + ": train on samples that differ in it, or leave it out")
    if defects.collinear:
        raise InputError(
            "the reference columns are linearly dependent, as parts that add up to a whole are: leave one out"
        )
    if np.any(defects.constant_channel):
        raise InputError(
            "reading is constant in "
            + channel(defects.constant_channel)
            + ": leave it out, with "
            + option("channels", flag="--x")
        )
    if np.any(defects.noiseless_channel):
        raise InputError(
            "reading follows the reference without any scatter in "
            + channel(defects.noiseless_channel)
            + ", so the residual covariance is singular: leave it out, or give the readings as they were measured"
        )
    if defects.singular:
        raise InputError(
            "the residual covariance is singular: some channel is a combination of others, as after smoothing or "
            "normalising. Leave it out with " + option("channels", flag="--x") + ", or use " + option("factors")
        )
    if defects.setpoint_too_large:
        raise InputError(
            argument("cov_setpoint")
            + " accounts for more scatter than the residuals have: check that it holds variances in the reference's "
            "units, or train on more samples"
        )
    raise FitError(
        "cross-validation failed: without some sample the references are degenerate, or the readings have fewer "
        "independent directions than were asked for. Lower the count, or add samples"
    )
