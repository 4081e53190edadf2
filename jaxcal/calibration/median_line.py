"""The line of Passing and Bablok (1983), Journal of Clinical Chemistry and Clinical Biochemistry 21, 709."""

from types import ModuleType

import jax
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxcal.base import validate
from jaxcal.base.errors import InputError
from jaxcal.base.findings import Finding, Kind
from jaxcal.base.formatting import Listing, as_text, chance, digits_for, estimate_text, rounded
from jaxcal.base.labelled import warn_of_order
from jaxcal.base.results import result
from jaxcal.base.tracing import namespace
from jaxcal.base.types import Numbers, Values
from jaxcal.calibration.data.readings import Readings, as_side
from jaxcal.calibration.inference.intervals import Interval
from jaxcal.runtime.devices import entry_point
from jaxcal.runtime.packing import to_device

# All n (n - 1) / 2 slopes are sorted, which at this limit takes about a second and half a gigabyte.
MOST_OBJECTS = 5000
# A slope counts as -1 if it is so but for this many roundings of the readings.
ROUNDINGS = 8


@entry_point
@result
class PassingBablok(Interval):
    """The intercept a and the slope b, as an ``Interval`` (2,). ``u`` is its half-width over the normal quantile."""

    _points: tuple[Array, Array] = None  # type: ignore[assignment]
    _level: Array = None  # type: ignore[assignment]

    @property
    def params(self) -> Array:
        """The same as ``value``."""
        return self.value

    def confint(self, level: Values = 0.95) -> "PassingBablok":
        """The same line with intervals at another ``level``."""
        return passing_bablok(*self._points, level)

    def _text(self) -> str:
        return as_text(self) if self.value.ndim == 1 else f"PassingBablok({self.value.size // 2} lines)"

    def _further_digits(self, digits: int) -> int:
        """The method gives no uncertainty of the line. That of least squares with the same u(b) stands in."""
        (a, b), x = np.asarray(self.value), np.asarray(self._points[0])
        u_line = np.asarray(self.u)[1] * np.hypot(x.std(), x - x.mean())

        def miss(shown: np.ndarray) -> float:
            return np.max(np.abs(shown[0] - a + (shown[1] - b) * x) / u_line)

        return digits_for(self.value, self.u, digits, miss).further if u_line.all() else 0

    def _listings(self) -> list[Listing]:
        found, (x, _) = jax.device_get((self, self._points))
        columns = zip(self._labels, found.value, found.u, found.lower, found.upper, strict=True)
        further = self._further_digits(3)
        rows = [
            [name, estimate_text(value, u, 3, further), rounded(low, u, 3), rounded(high, u, 3)]
            for name, value, u, low, high in columns
        ]
        caption = f"y = a + b x, from the medians of {len(x)} objects' means. Stated uncertainties are not used."
        return [Listing("Passing-Bablok", caption, ["", "estimate", f"{100 * self._level:.10g} % from", "to"], rows)]

    def _findings(self) -> list[Finding]:
        (a, b), (x, y) = jax.device_get((self.value, self._points))
        findings = []
        if (pvalue := _linearity(x, y, a, b)) < 0.05:
            detail = f" (cusum test, {chance(pvalue)}), so no Passing-Bablok line describes them."
            findings.append(Finding(Kind.BENT_MEDIAN_LINE, "the points bend", detail))
        if x.min() < 0 < x.max():
            detail = ", for which Passing and Bablok's interval of a is too narrow."
            findings.append(Finding(Kind.X_OF_BOTH_SIGNS, "x has both signs", detail))
        return findings


def _linearity(x: np.ndarray, y: np.ndarray, a: float, b: float) -> float:
    """The p-value of the paper's cusum test: whether the points above and below the line alternate along it."""
    from scipy.special import kolmogorov

    residuals = (y - a - b * x)[np.argsort(x + b * y, kind="stable")]
    above, below = (sign * residuals > 1e-12 * np.abs(y).max() for sign in (1, -1))
    if not (above.any() and below.any()):
        return 1.0
    gap = np.abs(np.cumsum(above / above.sum() - below / below.sum())).max()
    return float(kolmogorov(gap / np.sqrt(1 / above.sum() + 1 / below.sum())))


def _slopes(x: Numbers, y: Numbers, xp: ModuleType) -> tuple[Numbers, Numbers, Numbers]:
    """Those of all pairs in rising order; how many count; and whether y rises with x, by Kendall's tau.

    Pairs that coincide, or have the slope -1, do not count. They come last, and those below -1 stand just before them
    as infinite, which is the paper's shift of the median.
    """
    first, second = np.triu_indices(len(x), 1)
    run, rise = x[second] - x[first], y[second] - y[first]
    sizes = xp.abs(x) + xp.abs(y)
    counts = xp.abs(run + rise) > ROUNDINGS * np.finfo(x.dtype).eps * (sizes[first] + sizes[second])
    slopes = rise / xp.where(run == 0, 1, run)
    slopes = xp.where(counts & (run != 0) & (slopes > -1), slopes, np.inf)
    return xp.sort(slopes), counts.sum(), xp.sum(xp.sign(run) * xp.sign(rise)) > 0


@entry_point
def passing_bablok(x: Readings | Values, y: Readings | Values, level: Values = 0.95) -> PassingBablok:
    """Compare two methods by the line of Passing and Bablok, which a wild sample hardly moves.

    It assumes that the two methods' errors have the same shape, and sizes in the ratio of the slope, but no law for
    them. Under ``jit`` or ``vmap``, data that would be refused give NaN.

    Args:
        x: one method's readings of up to 5,000 objects. Replicates are averaged.
        y: the other's. They must rise with x.
        level: the probability that an interval holds the truth. With too few objects for it, the ends are infinite.

    Returns:
        A ``PassingBablok``.

    Example:
        >>> jc.passing_bablok([1, 2, 3, 4, 5, 6, 7], [2, 4, 6, 8, 10, 12, 99]).params.tolist()
        [0.0, 2.0]
    """
    warn_of_order({"x": x, "y": y})
    xs, ys = as_side("x", x).mean, as_side("y", y).mean
    share, count = validate.one_number("level", validate.as_probability("level", level)), len(xs)
    if xs.shape != ys.shape or not 3 <= count <= MOST_OBJECTS:
        raise InputError(f"x has {count} objects and y has {len(ys)}: both need the same 3 to {MOST_OBJECTS:,}")
    xp, z = namespace(xs, ys, share), ndtri((1 + share) / 2)
    (slopes, total, rises), z = _slopes(xp.asarray(xs), xp.asarray(ys), xp), xp.asarray(z)
    beyond = xp.round((total - z * np.sqrt(count * (count - 1) * (2 * count + 5) / 18)) / 2).astype(int)
    places = xp.stack([(total - 1) // 2, total // 2, beyond - 1, total - beyond])
    below, above, low, high = slopes[places.clip(0, len(slopes) - 1)]
    slope, low, high = (below + above) / 2, xp.where(beyond > 0, low, -np.inf), xp.where(beyond > 0, high, np.inf)
    good = rises & xp.isfinite(slope + xs.sum() + ys.sum())
    if xp is np and not good:
        raise InputError("Passing and Bablok's line needs a y that rises with x, and x that differ: use fit instead")

    def intercept(slope: Numbers) -> Numbers:
        ray = xp.where(xp.median(xs) < 0, slope, -slope)
        return xp.where(xp.isinf(slope), ray, xp.median(ys - xp.where(xp.isinf(slope), 0, slope) * xs))

    # If x has both signs, the intercept may turn between the slope's limits.
    ends = xp.sort(xp.stack([intercept(low), intercept(slope), intercept(high)]))
    table = xp.where(good, xp.array([[intercept(slope), slope], [ends[0], low], [ends[2], high]]), np.nan)
    figures = table[0], (table[2] - table[1]) / (2 * z), table[1], table[2], xp.full(2, np.inf), xp.zeros(2, bool)
    return to_device(PassingBablok(*figures, None, ("a", "b"), None, (xs, ys), share))  # type: ignore[call-arg, arg-type]
