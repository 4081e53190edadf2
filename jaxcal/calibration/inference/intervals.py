"""Tests and intervals for the parameters and the curve."""

from collections.abc import Callable
from dataclasses import field, replace
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcal.base.errors import InputError
from jaxcal.base.formatting import Listing, among, digits_for, interval_cells, interval_table, most_miss, plain_repr
from jaxcal.base.labelled import in_order_of
from jaxcal.base.pytrees import dropped, static
from jaxcal.base.results import Result, result
from jaxcal.base.tracing import if_concrete, in_numpy, namespace
from jaxcal.base.types import Parameters, Values
from jaxcal.calibration.data.readings import Measured
from jaxcal.calibration.estimation.curves import as_x
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.calibration.estimation.solved import Solved
from jaxcal.calibration.inference import at_point, propagation
from jaxcal.calibration.inference.checks import (
    NewValues,
    checked_level,
    hypothesis,
    in_precision,
    new_values,
    probability,
)
from jaxcal.calibration.inference.propagation import Provenance
from jaxcal.calibration.inference.questions import Asked, Shape, asked, question
from jaxcal.calibration.parameters import as_params
from jaxcal.core import small
from jaxcal.core.bounds import Bounds, inside
from jaxcal.core.distributions import coverage_factor, f_quantile, f_sf
from jaxcal.core.numerics import reciprocal, safe_divide, safe_sqrt
from jaxcal.runtime.compiling import compiled
from jaxcal.runtime.devices import entry_point
from jaxcal.runtime.packing import to_device

AnyInterval = TypeVar("AnyInterval", bound="Interval")


class Test(NamedTuple):
    """An F test: under the hypothesis, ``statistic`` follows F with ``dof`` degrees of freedom in the denominator.

    Attributes:
        statistic: F, with Kenward and Roger's scale.
        dof: infinite if no variance was estimated.
        pvalue: small if the data contradict the hypothesis.
    """

    statistic: Array
    dof: Array
    pvalue: Array

    def __repr__(self) -> str:
        return plain_repr(self)


@entry_point
@result
class Interval(Result, Measured):
    """Estimates with their standard uncertainties ``u`` and their intervals. All have the same shape.

    It can stand wherever readings can, and then brings its covariance and its fewest degrees of freedom.

    Attributes:
        value: the estimates.
        u: their first-order standard uncertainty, as in the GUM.
        lower: the intervals' lower ends. They also allow for the variances being estimated.
        upper: their upper ends.
        dof: the effective degrees of freedom.
        extrapolated: whether x lies outside the calibrated range.
        exact_reading: whether the new reading was taken to have no error; None where there is no reading.
    """

    value: Array
    u: Array
    lower: Array
    upper: Array
    dof: Array
    extrapolated: Array
    _shared: Array  # the errors that the estimates share, as multiples (..., r) of independent unit errors
    _labels: tuple[str, ...] = static(())
    exact_reading: Array | None = None
    _provenance: Provenance | None = dropped(None, kw_only=True)  # what ``apply`` needs to know of the fit
    # A compiled program can give only what JAX sees. ``with_provenance`` then moves this into the field above.
    _unshared: at_point.Unshared | None = field(default=None, kw_only=True)

    @property
    def cov(self) -> Array:
        """The joint covariance (m, m) of the m values; its diagonal is ``u`` squared."""
        return _covariance(self._joint(), self.u)

    def _joint(self) -> Array:
        if self._shared is None:
            raise InputError(
                "these values have no joint covariance. For one of many fits, ask that fit. A multivariate estimate "
                "has cov_adjusted instead. Passing and Bablok's method gives none"
            )
        return self._shared

    def apply(self, function: Callable[[Array], ArrayLike]) -> "Interval":
        """Carry the values through a formula, such as a difference, a ratio or a dilution, with their covariance.

        The propagation is to first order, as in the GUM. The new intervals have the level of these. Their degrees
        of freedom are those of the result itself, as if the fit had been asked for it.

        Args:
            function: any JAX function that takes ``value`` and gives a number or an array.

        Returns:
            An ``Interval`` with the shape of that result.

        Example:
            >>> fit = jc.fit([1, 2, 3, 4], jc.Readings([2.1, 3.9, 6.0, 8.1], u=0.1, u_common=0.5))
            >>> step = fit.predict([1.5, 3.5]).apply(lambda y: y[1] - y[0])  # the common error cancels
            >>> print(f"{step.value:.3f} with u = {step.u:.3f}")
            4.020 with u = 0.089
        """
        fields = (getattr(self, name) for name in propagation.Values._fields[:-1])
        given = propagation.Values(*fields, self._joint())  # type: ignore[call-arg]
        values, provenance = propagation.propagate(function, given, self._provenance)
        return replace(Interval(*values), _provenance=provenance)  # type: ignore[arg-type]

    def contains(self, value: ArrayLike) -> Array:
        """Whether each interval holds the value; false where the fit failed."""
        lower, upper, value = in_numpy((self.lower, self.upper, value))
        return self._like_own((lower <= value) & (value <= upper))

    def _like_own(self, array: Array) -> Array:
        return to_device(array) if isinstance(self.lower, Array) else array

    def _text(self) -> str:
        return interval_table(self, self._labels, notes_of(self), self._further_digits(2))

    def _further_digits(self, digits: int) -> int:
        """Named values are parameters, which must keep enough digits to be used together."""
        if np.shape(self.value) != (len(self._labels),) or self._shared is None:
            return 0
        return digits_for(self.value, self.u, digits, partial(most_miss, self.value, self._shared)).further


@compiled()
def _covariance(shared: Array, u: Array) -> Array:
    shared = shared.reshape(u.size, -1)
    return jnp.fill_diagonal(shared @ shared.T, u.ravel() ** 2, inplace=False)


def without_covariance(interval: AnyInterval) -> AnyInterval:
    return replace(interval, _shared=None, _unshared=None)  # type: ignore[arg-type]


def on_device(interval: AnyInterval) -> AnyInterval:
    """With JAX's arrays, and still with its provenance."""
    return replace(to_device(interval), _provenance=interval._provenance)


def with_provenance(interval: AnyInterval, solved: Solved, confidence: Array, pointwise: bool = True) -> AnyInterval:
    """With what ``apply`` needs. Intervals that are not ``pointwise`` hold together, and keep their dof."""
    sources = (propagation.source_of(solved, interval._shared, interval._unshared),) if pointwise else ()
    return replace(interval, _unshared=None, _provenance=Provenance(sources, confidence))


def names_in(interval: Interval) -> tuple[str, ...]:
    """Those of its values, if they have any."""
    return interval._labels


def scaled(interval: AnyInterval, factors: np.ndarray) -> AnyInterval:
    """Each of m concrete values times its own positive factor, with all that is in its unit."""
    sizes = ("value", "u", "lower", "upper", "_shared", "pieces", "roots")
    changes = {name: (own.T * factors).T for name, own in vars(interval).items() if name in sizes}
    return replace(interval, _provenance=None, **changes)


KINDS = ("interval", "ray", "two rays", "whole line", "several intervals", "several roots", "no root")


@entry_point
@result
class ConfidenceSet(Interval):
    """Confidence sets that need not be intervals. ``lower`` and ``upper`` enclose them, so two rays have no ends.

    ``pieces`` (..., k, 2) holds each set's intervals in rising order, padded with NaN.
    """

    pieces: Array = None  # type: ignore[assignment]
    _kind: Array = None  # type: ignore[assignment]
    _level: Array = None  # type: ignore[assignment]

    @property
    def kind(self) -> str | np.ndarray:
        """In words: interval, ray, two rays, whole line or several intervals; or several roots, or no root."""
        return np.array(KINDS, object)[np.asarray(self._kind)]

    def contains(self, value: ArrayLike) -> Array:
        """Whether each set holds the value; false where the fit failed."""
        pieces, value = in_numpy((self.pieces, value))
        value = namespace(pieces, value).asarray(value)[..., None]
        return to_device(((pieces[..., 0] <= value) & (value <= pieces[..., 1])).any(axis=-1))

    def _text(self) -> str:
        return interval_table(self, self._labels, shapes_of(self), self._further_digits(2))

    def _listings(self) -> list[Listing]:
        sets = jax.device_get(self)
        columns = (sets.value, sets.u, sets.lower, sets.upper, sets.dof)
        further = self._further_digits(3)
        rows = [
            [name, *interval_cells(*row, digits=3, further=further), shape]
            for name, shape, *row in zip(self._labels, shapes_of(sets), *columns, strict=True)
        ]
        caption = "The values at which chi-square, with the other parameters refitted, stays near its least."
        start = f"{100 * self._level[0]:.10g} % from"
        return [Listing("Profile intervals", caption, ["", "estimate", "u", start, "to", "dof", ""], rows)]


def kind_of(pieces: Array, lower: Array, upper: Array) -> Array:
    """The place in ``KINDS`` of a set of this number of pieces between these ends."""
    open_ends = jnp.isinf(lower).astype(int) + jnp.isinf(upper)
    return jnp.where(pieces == 1, open_ends + (open_ends == 2), jnp.where((pieces == 2) & (open_ends == 2), 2, 4))


def shapes_of(sets: ConfidenceSet) -> list[str]:
    """For each set that is no plain interval, what it is."""

    def shape(kind: str, pieces: np.ndarray) -> str:
        pieces = pieces[~np.isnan(pieces[:, 0])]
        width = np.min(np.diff(pieces[np.isfinite(pieces)]), initial=np.inf)
        parts = [
            f"{'(' if np.isinf(low) else '['}{among(low, width)}, {among(high, width)}{')' if np.isinf(high) else ']'}"
            for low, high in pieces
        ]
        return "" if kind == "interval" else f"{kind}: {' and '.join(parts)}" if parts else kind

    return list(map(shape, np.ravel(sets.kind), np.reshape(np.asarray(sets.pieces), (-1, *sets.pieces.shape[-2:]))))


def notes_of(interval: Interval) -> list[str]:
    """For each value, what its figures do not say."""
    outside = np.ravel(interval.extrapolated)
    exact = np.zeros_like(outside) if interval.exact_reading is None else np.ravel(interval.exact_reading)
    words = np.array(["", "extrapolated", "reading taken as exact", "extrapolated; reading taken as exact"], object)
    return words[outside + 2 * exact].tolist()


def symmetric(value: Array, u: Array, half_width: Array, dof: Array, outside: Array, shared: Array) -> Interval:
    return Interval(value, u, value - half_width, value + half_width, dof, outside, shared)


def displacement(solved: Solved, params: Array, linearised: bool = True) -> Array:
    """``params`` less the estimates, (q,), in coordinates where the estimates' covariance is the identity.

    If not ``linearised``, the difference is taken between internal coefficients, in which a curve is closer to linear.
    """
    convert = solved.curve.to_coefficients
    estimates = solved.estimates
    if linearised:
        _, change = jax.jvp(convert, (estimates.params,), (params - estimates.params,))
    else:
        change = convert(params) - solved.solution.params
    return small.solve_lower(solved.solution.basis.T, change, transposed=True) / jnp.sqrt(solved.solution.factor)


def root_of(loadings: Array) -> Array:
    """The lower factor (r, r) of the covariance of r estimates with these loadings; NaN if they are dependent."""
    lower, _ = small.orthogonalise((jnp.concatenate([loadings, 0 * loadings[:1]]),))
    return jnp.where(jnp.all(small.diagonal(lower) > 0), lower, jnp.nan)


def _checked_hypothesis(solved: Solved, params: Parameters, contrast: Values | None) -> Asked:
    model = solved.setup.model
    if contrast is None:
        return asked(in_precision(solved, as_params("params", params, model)), None)
    return asked(*hypothesis(solved, params, in_order_of(model.names, contrast)))


@if_concrete()
def require_resolved(outcome: Test, *fits: Solved) -> None:
    """Refuse a test that is NaN although its fits have an uncertainty."""
    factors = np.array([each.solution.factor for each in fits])
    if np.isnan(outcome.statistic) and np.all(factors >= 0) and np.any(factors > 0):
        raise InputError(
            "the test is lost in rounding, because the parameters in it are almost wholly correlated. Subtract an "
            "offset from x, or test all parameters together"
        )


def _resolved(outcome: Test, solved: Solved, params: Array, contrast: Array | None) -> Test:
    if contrast is not None:
        require_resolved(outcome, solved)
    return outcome


@question(check=_checked_hypothesis, finish=_resolved)
def test(solved: Solved, params: Array, contrast: Array | None) -> Test:
    """The scaled Wald statistic of 2007 eq. 28, and its F law (eq. 29). Where it is small is the region of eq. 30."""
    setup = solved.setup
    solution = solved.solution
    estimates = solved.estimates
    if contrast is None:
        law = estimates.reference
        bias = solution.expansion.bias
        distance = displacement(solved, params, linearised=setup.model.linear)
    else:
        lower = root_of(contrast @ estimates.loadings)
        rows = small.solve_lower(lower, contrast @ estimates.loadings)
        distance = small.solve_lower(lower, params - contrast @ estimates.params)
        law = setup.inference.law(setup, solution, rows)
        bias = rows @ solution.expansion.bias @ rows.T
    rank = len(distance)
    adjusted = jnp.eye(rank, dtype=bias.dtype) - bias  # Phi_A of eq. 22, in coordinates where Phi is the identity
    wald = jnp.sum(distance * small.matmul(small.inverse(adjusted), distance))
    if contrast is None and setup.options.fixed:
        wald = jnp.where(jnp.all(params[np.array(setup.options.fixed)] == setup.fixed), wald, wald + jnp.inf)
    statistic = law.scale * wald / rank
    return Test(statistic, law.dof, f_sf(statistic, rank, law.dof))


def within_bounds(setup: Setup, params: Array) -> Array:
    return params if setup.bounds is None else inside(Bounds(*setup.bounds), params)


def half_widths(solved: Solved, confidence: Array) -> tuple[Array, Array]:
    """The half-widths of the parameters' linearised intervals, and their degrees of freedom.

    For one parameter, 2007 eq. 23 to 29 reduce to Student's t on Satterthwaite's degrees of freedom, times the root of
    that parameter's entry in Phi_A.
    """
    variance = jax.vmap(partial(at_point.variance_along, solved.solution))(solved.estimates.loadings)
    dof = jax.vmap(partial(at_point.effective_dof, solved))(variance)
    return coverage_factor(confidence, dof) * safe_sqrt(variance.adjusted), dof


@question(check=checked_level, finish=with_provenance)
def confint(solved: Solved, confidence: Array) -> Interval:
    setup = solved.setup
    estimates = solved.estimates
    half_width, dof = half_widths(solved, confidence)
    value = estimates.params
    outside = jnp.zeros(len(dof), bool)
    ends = within_bounds(setup, value - half_width), within_bounds(setup, value + half_width)
    return Interval(value, estimates.stderr, *ends, dof, outside, estimates.loadings, setup.model.names)


def scheffe_factor(solved: Solved, confidence: Array | float) -> Array:
    """The root of q F(q, dof) / scale, which makes the band of 2007 eq. 32 and 2011 eq. 14 hold the whole curve."""
    law = solved.estimates.reference
    rank = len(solved.setup.free)
    return jnp.sqrt(rank * f_quantile(confidence, rank, law.dof) / law.scale)


def _checked_band(solved: Solved, x: Values, confidence: Values, simultaneous: bool) -> Asked:
    new = new_values(solved, "band", x, None, 1)
    return asked(new, probability(solved, "level", confidence), simultaneous=bool(simultaneous))


def of_new_values(
    answer: AnyInterval, solved: Solved, new: NewValues, confidence: Array, simultaneous: bool = False, **_: object
) -> AnyInterval:
    """Finish intervals at new values."""
    return with_provenance(answer, solved, confidence, pointwise=not simultaneous)


@question(Shape.VALUES, _checked_band, of_new_values)
def band(solved: Solved, new: NewValues, confidence: Array, *, simultaneous: bool) -> Interval:
    x0, y0 = solved.curve.origin

    def at(xs: tuple[Array, ...]) -> Interval:
        x = as_x(xs)
        shared = at_point.loadings(solved, x - x0)
        variance = at_point.variance_along(solved.solution, shared)
        dof = solved.estimates.reference.dof if simultaneous else at_point.effective_dof(solved, variance)
        factor = scheffe_factor(solved, confidence) if simultaneous else coverage_factor(confidence, dof)
        value = y0 + at_point.height(solved, x - x0)
        outside = at_point.extrapolated(solved, xs)
        return symmetric(value, safe_sqrt(variance.value), factor * safe_sqrt(variance.adjusted), dof, outside, shared)

    return at_point.each(at, new.value)


@compiled()
def _between(first: Interval, second: Interval, confidence: Array) -> Interval:
    mine, theirs = (
        ((each.upper - each.value) / coverage_factor(confidence, each.dof)) ** 2 for each in (first, second)
    )
    share = safe_divide(mine, mine + theirs)
    dof = reciprocal(share**2 / first.dof + (1 - share) ** 2 / second.dof)
    half_width = coverage_factor(confidence, dof) * safe_sqrt(mine + theirs)
    shared = jnp.concatenate([first._shared, -second._shared], axis=-1)
    u = safe_sqrt(first.u**2 + second.u**2)
    outside = first.extrapolated | second.extrapolated
    return symmetric(first.value - second.value, u, half_width, dof, outside, shared)


def between(first: Interval, second: Interval, confidence: Array) -> Interval:
    """One pointwise band less another, by Welch's rule."""
    assert first._provenance is not None and second._provenance is not None
    provenance = Provenance(first._provenance.sources + second._provenance.sources, confidence)
    return replace(_between(first, second, confidence), _provenance=provenance)
