"""Ordinary ways in which data break the papers' assumptions, drawn in plain NumPy, apart from jaxcal's simulator.

A scenario takes a generator, the number of objects and the fault's size. It returns two functions that each give a
fit and whether its interval holds the truth: the plain analysis, and the one with the remedy.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxcal as jc
from jaxcal.base.findings import Kind
from jaxcal.calibration.result import findings_of

LINE, PARABOLA = np.array([1.0, 2.0]), np.array([0.0, 0.0, 1.0])
QUADRATIC = jc.models.polynomial(2)


class Analysis(NamedTuple):
    """One whose fit can also be remedied."""

    fit: Callable
    holds: Callable

    def __call__(self):
        return (fit := self.fit()), bool(self.holds(fit))


def region(truth, fit):
    return Analysis(fit, lambda found: float(found.test(truth).pvalue) > 0.05)


def line(x, y, **options):
    return region(LINE, lambda: jc.fit(x, y, **options))


def objects(n):
    x = np.linspace(1, 10, n)
    return x, 1 + 2 * x


def replicates(rng, n, m=5):
    """Both instruments' readings, with sd 0.1 on x and 0.2 on y."""
    x, y = objects(n)
    return x[:, None] + 0.1 * rng.normal(size=(n, m)), y[:, None] + 0.2 * rng.normal(size=(n, m))


def clean_replicates(rng, n, m):
    return line(*replicates(rng, n, m)), None


def clean_curve(rng, n, u):
    x = np.linspace(-1, 1, n)
    sides = jc.Readings(x + u * rng.normal(size=n), u=u), jc.Readings(x**2 + 0.05 * rng.normal(size=n), u=0.05)
    return region(PARABOLA, lambda: jc.fit(*sides, QUADRATIC)), None


def relative(rng, n, cv):
    x, y = objects(n)
    y = jc.Readings(y * (1 + cv * rng.normal(size=n)), u_rel=cv)
    return line(x, y), line(x, y, relative_to="fitted")


def proportional(rng, n, cv):
    x, y = objects(n)
    y = jc.Readings(y[:, None] * (1 + cv * rng.normal(size=(n, 2))), variance_factors="proportional")
    return line(x, y), line(x, y, relative_to="fitted")


def parabola(rng, n, sizes):
    (u_x, u_y), x = sizes, np.linspace(-1, 1, n)
    sides = jc.Readings(x + u_x * rng.normal(size=n), u=u_x), jc.Readings(x**2 + u_y * rng.normal(size=n), u=u_y)
    return tuple(region(PARABOLA, lambda on=on: jc.fit(*sides, QUADRATIC, second_order=on)) for on in (False, True))


def on_circle(z, p):
    return jnp.hypot(z[0] - p[0], z[1] - p[1]) - p[2]


def circle(rng, n, u):
    angle = np.linspace(0, 2 * np.pi, n, endpoint=False)
    sides = [jc.Readings(f(angle) + u * rng.normal(size=n), u=u) for f in (np.cos, np.sin)]

    def analyse(on):
        return region([0, 0, 1], lambda: jc.fit_implicit(on_circle, sides, [0.01, 0.01, 1.0], second_order=on))

    return analyse(False), analyse(True)


def runs(rng, n, ratio):
    x, y = (z + ratio * sd * rng.normal(size=5) for z, sd in zip(replicates(rng, n), (0.1, 0.2), strict=True))
    return line(x, y), line(jc.Readings(x, by_run=True), jc.Readings(y, by_run=True))


def paired(rng, n, rho):
    (x, y), (first, second) = objects(n), rng.normal(size=(2, n, 5))
    x, y = x[:, None] + 0.1 * first, y[:, None] + 0.2 * (rho * first + np.sqrt(1 - rho**2) * second)
    return line(x, y), line(x, y, paired=True)


def at_the_top(x, y, new):
    """The interval for one new reading of y, of the highest object."""
    return Analysis(lambda: jc.fit(x, y), lambda fit: fit.inverse(new).contains(x[-1]))


def growing_scatter(rng, n, cv):
    x, y = objects(n)
    read = y[:, None] + np.hypot(0.2, cv * y)[:, None] * rng.normal(size=(n, 6))
    sides = read[:, :5], jc.Readings(read[:, :5], variance_factors="two-component")
    return tuple(at_the_top(x, side, read[-1, 5]) for side in sides)


def blank(rng, n, constant):
    x = np.linspace(0, 10, n)
    y = 0.05 + 2 * x
    read = y[:, None] + np.hypot(constant, 0.02 * y)[:, None] * rng.normal(size=(n, 5))

    def analyse(rule):
        side, new = jc.Readings(read, variance_factors=rule), y[0] + np.hypot(constant, 0.02 * y[0]) * rng.normal()
        return Analysis(lambda: jc.fit(x, side), lambda fit: fit.inverse(new).contains(0.0))

    return analyse("proportional"), analyse("two-component")


def wild(rng, n, size):
    """The remedy is to leave out the reading that the warning names, if it names one."""
    x, y = replicates(rng, n)
    y[-1, 0] += 0.2 * size

    def without():
        kept = y.copy()
        for finding in findings_of(jc.fit(x, y)):
            if finding.kind == Kind.WILD_REPLICATE:
                kept[finding.rows[0], finding.replicate] = np.nan
        return line(x, kept)()

    return line(x, y), without


def run_gains(rng, n, cv):
    x, y = replicates(rng, n)
    y = y + cv * objects(n)[1][:, None] * rng.normal(size=5)
    return line(x, y), line(x, jc.Readings(y, by_run="gain"))


def run_offsets_and_gains(rng, n, ratio):
    x, y = replicates(rng, n)
    y = y + ratio * (0.2 * rng.normal(size=5) + 0.02 * objects(n)[1][:, None] * rng.normal(size=5))
    return line(x, y), line(x, jc.Readings(y, by_run="both"))


def run_offsets_with_growing_scatter(rng, n, ratio):
    x, y = objects(n)
    y = y[:, None] + np.hypot(0.1, 0.03 * y)[:, None] * rng.normal(size=(n, 5)) + 0.2 * ratio * rng.normal(size=5)
    return line(x, y), line(x, jc.Readings(y, by_run="offset", variance_factors="two-component"))


def clean_singles(rng, n, stated):
    x, y = objects(n)
    return line(x, jc.Readings(y + 0.2 * rng.normal(size=n), u=0.2 if stated == "stated" else None)), None


def bent(rng, n, height):
    """The interval is that of the curve at the middle. The bend is the ends' height over the middle, in sd."""
    x, y = objects(n)
    y = y + 0.2 * (height * ((x - 5.5) / 4.5) ** 2 + rng.normal(size=n))
    return tuple(
        Analysis(lambda model=model: jc.fit(x, y, model), lambda fit: fit.band(5.5, simultaneous=False).contains(12.0))
        for model in (jc.models.line, QUADRATIC)
    )


def wild_object(rng, n, size):
    """The remedy is to leave out the object that the warning names, if it names one."""
    x, y = objects(n)
    y = y + 0.2 * (rng.normal(size=n) + size * (np.arange(n) == n - 2))

    def without():
        named = [row for each in findings_of(jc.fit(x, y)) if each.kind == Kind.WILD_OBJECT for row in each.rows]
        return line(*(np.delete(each, named) for each in (x, y)))()

    return line(x, y), without


def constant_cv(rng, n, method):
    true = np.exp(1.2 + 0.7 * rng.normal(size=n))
    x, y = (
        true * (1 + 0.04 * (method == "Deming") * rng.normal(size=n)),
        (1 + 2 * true) * (1 + 0.04 * rng.normal(size=n)),
    )
    ratio = {"variance_ratio": 4.0} if method == "Deming" else {}
    return line(x, y, **ratio), line(x, y, sandwich=True, **ratio)


def drift(rng, n, rho):
    """Errors of unit variance."""
    errors = rng.normal(size=n)
    for k in range(1, n):
        errors[k] = rho * errors[k - 1] + (1 - rho**2) ** 0.5 * errors[k]
    return errors


def serial(rng, n, rho):
    x, y = objects(n)
    y = y + 0.2 * drift(rng, n, rho)
    return line(x, y), line(x, jc.Readings(y, cov=jc.Covariance.serial()))


def logged_replicates(rng, n, rho):
    """Each object's ten replicates follow each other quickly."""
    (x, y), errors = objects(n), rng.normal(size=(10, n))
    for k in range(1, 10):
        errors[k] = rho * errors[k - 1] + (1 - rho**2) ** 0.5 * errors[k]
    return line(x, y[:, None] + 0.2 * errors.T), line(x, y[:, None] + 0.2 * errors.T, excess=True)


def one_estimate(rng, n, dof):
    x, y = objects(n)
    y, u = y + 0.2 * rng.normal(size=n), 0.2 * np.sqrt(rng.chisquare(dof) / dof)
    return line(x, jc.Readings(y, u=u)), line(x, jc.Readings(y, u=u, u_dof=dof))


def common_estimate(rng, n, dof):
    x, y = objects(n)
    y = jc.Readings(
        y + 0.05 * rng.normal(size=n) + 0.3 * rng.normal(), u=0.05, u_common=0.3 * np.sqrt(rng.chisquare(dof) / dof)
    )
    return line(x, y), line(x, y.replace(u_dof={"u_common": dof}))


def summaries(rng, n, dof):
    x, y = objects(n)
    read = y[:, None] + 0.2 * rng.normal(size=(n, dof + 1))
    mean, sd = read.mean(axis=1), read.std(axis=1, ddof=1)
    return x, jc.Readings(mean, u=sd / np.sqrt(dof + 1)), jc.Readings.from_summary(mean, sd, dof + 1)


def own_estimates(rng, n, dof):
    x, stated, _ = summaries(rng, n, dof)
    return line(x, stated), line(x, stated.replace(u_dof=np.full(n, dof)))


def own_estimates_told(rng, n, dof):
    x, stated, pooled = summaries(rng, n, dof)
    return line(x, stated.replace(u_dof=np.full(n, dof))), line(x, pooled)


def relative_excess(rng, n, cv):
    x, y = objects(n)
    y = jc.Readings(y * (1 + cv * rng.normal(size=n)) + 0.05 * rng.normal(size=n), u=0.05)
    return line(x, y), line(x, y, excess="relative")


def nothing_stated(rng, n, sd):
    """The scatter is the instrument's, and the interval is that of one new reading."""
    x, y = objects(n)
    fit, new = jc.fit(x + sd * rng.normal(size=n), y), 4 + sd * rng.normal()
    return lambda: (fit, bool(fit.predict(new).contains(9.0))), None


DEVIATIONS = np.linspace(-8, 8, 16)


def multiple_use(rng, n, replicated):
    """Whether at least 95 % of all future intervals hold; the confidence asked for is 0.99."""
    x, y = objects(n)
    read = x[:, None] + 0.1 * rng.normal(size=(n, 2))
    read[replicated:, 1] = np.nan
    fit = jc.fit(read, jc.Readings(y + 0.02 * rng.normal(size=n), u=0.02))

    def analyse(tolerance):
        found = fit.predict_multiple(5.5 + 0.1 * DEVIATIONS, tolerance=tolerance)
        first, last = (np.interp(12.0, end, DEVIATIONS) for end in (found.upper, found.lower))  # whose intervals hold
        return fit, stats.norm.cdf(last) - stats.norm.cdf(first) >= 0.95

    return lambda: analyse(False), lambda: analyse(True)


def bootstrapped(rng, fit, resample=False):
    """The slope's percentile interval, and the parametric studentised one."""
    seed = int(rng.integers(2**32))

    def analyse(resample, method):
        refits = jc.bootstrap(seed, fit, 1000, resample=resample, progress=False)
        return refits, bool(refits.confint(method=method).contains(LINE)[1])

    return lambda: analyse(resample, "percentile"), lambda: analyse(False, "studentised")


def bootstrap_few_dof(rng, n, replicated):
    x, y = objects(n)
    read = y[:, None] + 0.2 * rng.normal(size=(n, 2))
    read[replicated:, 1] = np.nan
    return bootstrapped(rng, jc.fit(x, read))


def bootstrap_bias(rng, n, cv):
    x, y = objects(n)
    return bootstrapped(rng, jc.fit(x, jc.Readings(y * (1 + cv * rng.normal(size=n)), u_rel=cv)))


def bootstrap_resampled(rng, n, m):
    return bootstrapped(rng, jc.fit(*replicates(rng, n, m)), resample=True)


# The title, the scenario, its mild and its strong size, and the remedy.
SCENARIOS = [
    ("Clean line; replicates", clean_replicates, (2, 5), ""),
    ("Clean line; single readings, u", clean_singles, ("stated", "unknown"), ""),
    ("Clean parabola; u(x)", clean_curve, (0.005, 0.01), ""),
    ("`u_rel`", relative, (0.03, 0.1), '`relative_to="fitted"`'),
    ("Proportional; CV", proportional, (0.03, 0.1), '`relative_to="fitted"`'),
    ("Parabola; u(x), u(y)", parabola, ((0.05, 0.05), (0.1, 0.1), (0.1, 0.02)), "`second_order`"),
    ("Circle; u", circle, (0.05, 0.2), "`second_order`"),
    ("Runs; run sd / reading sd", runs, (0.5, 2), "`by_run`"),
    ("Runs' gains; their sd", run_gains, (0.01, 0.04), '`by_run="gain"`'),
    ("Runs' offsets and gains; their sd / reading sd", run_offsets_and_gains, (2,), '`by_run="both"`'),
    ("Runs' offsets, and scatter grows; their sd / 0.2", run_offsets_with_growing_scatter, (2,), "Both remedies"),
    ("Single readings bend, judged at the middle; height / sd", bent, (3, 12), "A quadratic"),
    ("One wild object; its error / sd", wild_object, (6, 20), "Leave it out"),
    ("Single readings with a constant CV;", constant_cv, ("exact x", "Deming"), "`sandwich`"),
    ("Neighbours correlated; correlation", serial, (0.6, 0.9), "`Covariance.serial`"),
    ("Logged replicates; correlation", logged_replicates, (0.6,), "`excess`"),
    ("Paired; correlation", paired, (-0.3, -0.8), "`paired`"),
    ("Scatter grows, at the top; CV", growing_scatter, (0.015, 0.1), '`"two-component"`'),
    ("Blank in a constant CV; its sd", blank, (0.005, 0.05), '`"two-component"`'),
    ("One wild replicate; its error / sd", wild, (6, 20), "Leave it out"),
    ("One estimated u; dof", one_estimate, (19, 4), "`u_dof`"),
    ("Estimated `u_common`; dof", common_estimate, (19, 4), "`u_dof`"),
    ("Each object's own u; dof", own_estimates, (19, 4), "`u_dof`"),
    ("The same, with `u_dof`; dof", own_estimates_told, (19, 4), "`from_summary`"),
    ("Relative excess; CV", relative_excess, (0.01, 0.1), '`excess="relative"`'),
    ("Nothing stated, `predict`; sd of x", nothing_stated, (0.05, 0.3), ""),
    ("Multiple use; objects replicated", multiple_use, (10, 5), "`tolerance`"),
    ("Percentiles; dof", bootstrap_few_dof, (10, 4), "Studentised"),
    ("Percentiles; `u_rel`", bootstrap_bias, (0.03, 0.1), "Studentised"),
    ("Resampling; replicates", bootstrap_resampled, (5, 2), "Parametric, studentised"),
]
