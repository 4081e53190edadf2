"""Fisher's F and Student's t, traceable and differentiable in the degrees of freedom up to infinity.

Everything is written in r = 2 / dof, in which the chi-square and normal limits are the ordinary point r = 0.
The tails are the continued fractions of the incomplete beta function (DLMF 8.17.22 and, after Pfaff's
transformation, 15.7.5). ``rank``, the numerator's degrees of freedom, is a Python integer.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln, ndtr, ndtri
from jax.typing import ArrayLike

from jaxcal.base.host import shielded
from jaxcal.core.numerics import at_least, reciprocal, safe_sqrt

# With more degrees of freedom than this, Cornish and Fisher's series gives the quantiles of chi-square to 1e-8.
MANY = 4000
# The number of nodes that gives a noncentrality to 1e-6 even with one degree of freedom.
NODES = 2048
MOST_TERMS = 4  # of a sum that stands in for a continued fraction
# The coefficients of Stirling's series (DLMF 5.11.1). At arguments of SHIFT or more, the next term is below 1e-15.
STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
SHIFT = 10


@partial(jax.jit, static_argnums=1)
def f_sf(x: ArrayLike, rank: int, dof: ArrayLike) -> Array:
    """P(F > x) for F(rank, dof)."""
    return _upper_tail(*_floats(x, dof), rank)


@partial(jax.jit, static_argnums=3)
def f_sf_of_rank(x: ArrayLike, rank: ArrayLike, dof: ArrayLike, most: int) -> Array:
    """The same for a ``rank`` that is a value, of at most ``most``."""
    x, r = _floats(x, dof)
    return _upper_tail(x, r, jnp.asarray(rank, x.dtype), most)


@partial(jax.jit, static_argnums=1)
def f_quantile(p: ArrayLike, rank: int, dof: ArrayLike) -> Array:
    """The x with P(F <= x) = p."""
    p, r = _floats(p, dof)
    return jnp.exp(_log_quantile(p, 1 - p, r, rank))


def coverage_factor(confidence: ArrayLike, dof: ArrayLike) -> Array:
    """Student's two-sided t."""
    return jnp.sqrt(f_quantile(confidence, 1, dof))


@jax.jit
def t_sf(x: ArrayLike, dof: ArrayLike) -> Array:
    """P(T > x) for Student's t."""
    x, r = _floats(x, dof)
    tail = _upper_tail(x * x, r, 1) / 2
    centre = 0.5 - x * jnp.exp(_log_gamma_ratio(0.5, r)) / math.sqrt(2 * math.pi)
    return jnp.where(x == 0, centre, jnp.where(x > 0, tail, 1 - tail))


@jax.jit
def t_quantile(p: ArrayLike, dof: ArrayLike) -> Array:
    """The x with P(T <= x) = p."""
    p, r = _floats(p, dof)
    outside = jnp.where(p == 0.5, 0.5, 2 * jnp.minimum(p, 1 - p))
    size = jnp.exp(_log_quantile(1 - outside, outside, r, 1) / 2)
    centre = (p - 0.5) * math.sqrt(2 * math.pi) * jnp.exp(-_log_gamma_ratio(0.5, r))
    return jnp.where(p == 0.5, centre, jnp.sign(p - 0.5) * size)


@jax.jit
def mean_square_quantile(p: ArrayLike, dof: ArrayLike) -> Array:
    """The x with P(chi-square / dof <= x) = p, for any positive degrees of freedom up to infinity."""
    p, r = _floats(p, dof)
    z = ndtri(p)
    root = safe_sqrt(r)
    series = (
        1 + root * (z + root * ((z**2 - 1) / 3 + root * (z**3 - 7 * z) / 36)) - r**2 * (3 * z**4 + 7 * z**2 - 16) / 810
    )
    cube_root = 1 - r / 9 + z * root / 3  # Wilson and Hilferty (1931)
    few = r > 2 / MANY
    rank = 2 / jnp.where(few, r, 1)
    # The density's power law at zero gives a lower bound, from which Newton's method rises steadily.
    bound = (jnp.log(p) + gammaln(rank / 2 + 1)) * 2 / rank - jnp.log(rank / 2)
    start = at_least(bound, 3 * jnp.log(at_least(jnp.where(few, cube_root, 0), 1e-30)))

    def improve(_: int, log_x: Array) -> Array:
        log_lower, _upper, log_density = _log_tails(log_x, 0 * r, rank, MANY)
        return log_x - (log_lower - jnp.log(p)) * jnp.exp(log_lower - log_density)

    return jnp.where(few, jnp.exp(lax.fori_loop(0, 8, improve, start)), series)


def mean_root(dof: ArrayLike) -> Array:
    """The mean of sqrt(chi-square / dof): an estimated standard deviation over the true one."""
    return jnp.exp(_log_gamma_ratio(0.5, _floats(0.0, dof)[1]))


def noncentrality(critical: Array, risk: Array, dof: Array) -> Array:
    """The delta for which noncentral t stays below ``critical`` with the probability ``risk``. All three are scalars.

    That probability is the mean of Phi(critical S - delta) for S^2 = chi-square / dof, summed on a grid of log S.
    """
    r = at_least(2 * reciprocal(dof), jnp.finfo(dof.dtype).eps ** 0.65)  # the limit's own error is of the order of r
    nodes = jnp.linspace(-5.5, 3, NODES, dtype=dof.dtype)
    log_square = jnp.sqrt(r) * jnp.sinh(nodes)
    weights = jnp.exp((log_square - jnp.expm1(log_square)) / r) * jnp.cosh(nodes)
    weights = weights / jnp.sum(weights)
    reach = critical * jnp.exp(log_square / 2)

    def improve(_: int, delta: Array) -> Array:
        """Newton's method on the normal quantile of the probability, which is nearly linear."""
        z, slope = jax.jvp(
            lambda delta: ndtri(jnp.sum(weights * ndtr(reach - delta))), (delta,), (jnp.ones_like(delta),)
        )
        return delta - (z - ndtri(risk)) / slope

    return lax.fori_loop(0, 8, improve, critical - ndtri(risk))


def _floats(x: ArrayLike, dof: ArrayLike) -> tuple[Array, Array]:
    dtype = jnp.result_type(x, dof, float)
    x, dof = jnp.broadcast_arrays(jnp.asarray(x, dtype), jnp.asarray(dof, dtype))
    return x, jnp.where(dof > 0, 2 * reciprocal(dof), jnp.nan)


def _log1p_ratio(z: Array) -> Array:
    """log(1 + z) / z, smooth at zero."""
    small = jnp.abs(z) < 1e-3
    near = jnp.where(small, z, 0)
    far = jnp.where(small, 1, z)
    series = 1 - near * (1 / 2 - near * (1 / 3 - near * (1 / 4 - near / 5)))
    return jnp.where(small, series, jnp.log1p(far) / far)


def _log_gamma_ratio(a: Array | float, r: Array) -> Array:
    """log(Gamma(a + b) / (Gamma(b) b**a)) for b = 1 / r: Stirling's series at b + SHIFT, and the recurrence back."""

    def stirling(s: Array) -> Array:
        total: Array | float = STIRLING[-1]
        for term in STIRLING[-2::-1]:
            total = total * (s * s) + term
        return s * total

    far = r / (1 + SHIFT * r)
    series = a * (1 + (a - 0.5) * far) * _log1p_ratio(a * far) - a + stirling(far / (1 + a * far)) - stirling(far)
    steps = jnp.arange(SHIFT, dtype=r.dtype).reshape(-1, *(1,) * jnp.ndim(series))
    return series + a * jnp.log1p(SHIFT * r) - jnp.sum(jnp.log1p((a * r)[None] / (1 + steps * r[None])), axis=0)


def _log_tails(log_x: Array, r: Array, rank: Array | int, most: int | None = None) -> tuple[Array, Array, Array]:
    """The logarithms of the lower tail, the upper tail and the density of log F."""
    a = rank / 2
    u = a * jnp.exp(log_x)
    log_survival = -u * _log1p_ratio(u * r)
    log_a, log_gamma = (math.log(a), math.lgamma(a)) if most is None else (jnp.log(a), gammaln(a))
    log_density = a * (log_x + log_a) + (1 + a * r) * log_survival - log_gamma + _log_gamma_ratio(a, r)
    if most is None and rank == 2:
        return jnp.log(-jnp.expm1(log_survival)), log_survival, log_density
    lower = u * (1 + 2 * r) < a + 4
    y = jnp.where(lower, u / (1 + u * r), 0)
    inverse_u = 1 / jnp.where(lower, 1, u)
    depth = 32 + int(5 * math.sqrt((most or rank) / 2))

    def wrap_tail(i: Array, tail: Array) -> Array:
        """1 + odd / (1 + even / tail), where each of the two coefficients is a numerator and a denominator."""
        m = (depth - 1 - i).astype(r.dtype)
        first, second, third = (jnp.where(lower, a + 2 * m + k, 1 + (2 * m + k) * r) for k in range(3))
        odd = jnp.where(lower, -(a + m) * y * (1 + (a + m) * r), (m + 1 - a) * inverse_u * (1 + m * r))
        even = (m + 1) * jnp.where(lower, y * (1 - (m + 1) * r), inverse_u * (1 + (a + m) * r))
        return 1 + odd * tail * third / (first * (tail * second * third + even))

    fraction = lax.fori_loop(0, depth, wrap_tail, jnp.ones_like(u))
    direct = log_density - jnp.log(fraction * jnp.where(lower, a, u / (1 + u * r)))
    other = jnp.log(-jnp.expm1(direct))
    return jnp.where(lower, direct, other), jnp.where(lower, other, direct), log_density


def _upper_tail(x: Array, r: Array, rank: Array | int, most: int | None = None) -> Array:
    edge = ((x <= 0) | jnp.isposinf(x)) & ~jnp.isnan(r)
    inner = jnp.where(edge, 1, x)
    if most is not None or rank % 2 or rank > MOST_TERMS * 2:
        return jnp.where(edge, x <= 0, jnp.exp(_log_tails(jnp.log(inner), r, rank, most)[1]))
    # For an even rank the tail is a finite sum (Abramowitz and Stegun, 26.6.4).
    u = rank / 2 * inner
    total = jnp.ones_like(inner)
    for k in range(int(rank) // 2 - 1, 0, -1):
        total = 1 + total * (1 + (k - 1) * r) * (u / (1 + u * r)) / k
    survival = jnp.exp(-u * _log1p_ratio(u * r))
    return jnp.where(edge, x <= 0, jnp.where(survival == 0, 0, survival * total))


def _mismatch(log_x: Array, below: Array, above: Array, r: Array, rank: int) -> tuple[Array, Array]:
    """How far the smaller tail's logarithm is from its target, and the derivative of that in log x."""
    log_lower, log_upper, log_density = _log_tails(log_x, r, rank)
    left = below < above
    log_tail = jnp.where(left, log_lower, log_upper)
    return log_tail - jnp.log(jnp.where(left, below, above)), jnp.where(left, 1, -1) * jnp.exp(log_density - log_tail)


def _mismatch_and_slopes(log_x: Array, below: Array, above: Array, r: Array, rank: int) -> tuple[Array, Array, Array]:
    """And its derivative in r, taken forwards so that reverse mode need not run back through the continued fraction."""
    in_r = partial(_mismatch, log_x, below, above, rank=rank)
    value, along_r, slope = jax.jvp(in_r, (r,), (jnp.ones_like(r),), has_aux=True)
    return value, slope, along_r


def _start(below: Array, above: Array, r: Array, rank: int) -> Array:
    """Of the quantile's logarithm. For Student's t it is Hill's series (1970, CACM 13, 619), often within 1e-5."""
    rough = jnp.where(below < above, 0, math.log1p(2.8 / math.sqrt(rank))) + r
    if rank > 1:
        return rough
    square = 2 * lax.erf_inv(below) ** 2
    ratio = 1 / (1 - r / 4)
    inverse = r * ratio / 2  # of dof - 1/2
    small = inverse**2 / 48
    series = 1 - small * (square + 3 - small * (94.5 + square * (36 + square * (6.3 + 0.4 * square))))
    exponent = square * series**2 * inverse
    growth = jnp.where(exponent > 0, jnp.expm1(exponent) / exponent, 1)
    return jnp.where(
        (r < 1) & (square * inverse < 4) & (square > 0), jnp.log(square * series**2 * ratio * growth), rough
    )


def _newton(below: Array, above: Array, r: Array, rank: int, with_slopes: bool) -> tuple[Array, ...]:
    """The mismatch's root, and if asked its slopes there. Both tails of log F are log-concave, so any start will do."""
    edge = (below == 0) | (above == 0)
    targets = jnp.where(edge, 0.5, below), jnp.where(edge, 0.5, above)
    tolerance = 2 * float(jnp.finfo(r.dtype).eps) ** (1 / 3)

    def improve(state: tuple[Array, Array, Array, list[Array]]) -> tuple[Array, Array, Array, list[Array]]:
        log_x, last, count, _ = state
        value, *slopes = (_mismatch_and_slopes if with_slopes else _mismatch)(log_x, *targets, r, rank)
        step = -value / slopes[0]
        u = rank / 2 * jnp.exp(log_x)
        bend = step / 2 * (rank / 2 - u * (1 + rank / 2 * r) / (1 + u * r) - slopes[0])
        step = step / (1 + jnp.where(jnp.abs(bend) < 0.25, bend, 0))  # Halley's, which cubes the error
        step = jnp.minimum(step, 3 + jnp.maximum(log_x, 0) * r.clip(max=1))
        step = jnp.where(jnp.abs(last) > tolerance, step, 0)
        return log_x + step, step, count + 1, slopes if with_slopes else []

    last_step = 0 if with_slopes else tolerance  # the slopes take one more pass, at the root itself
    log_x, _, _, slopes = lax.while_loop(
        lambda state: jnp.any(jnp.abs(state[1]) > last_step) & (state[2] < 200),
        improve,
        (_start(*targets, r, rank).astype(r.dtype), jnp.ones_like(r), jnp.array(0), [r, r] if with_slopes else []),
    )
    return jnp.where(below == 0, -jnp.inf, jnp.where(above == 0, jnp.inf, log_x)), *slopes


@partial(jax.custom_jvp, nondiff_argnums=(3,))
def _log_quantile(below: Array, above: Array, r: Array, rank: int) -> Array:
    if rank == 2:
        exponent = -jnp.where(below < above, jnp.log1p(-below), jnp.log(above))
        return jnp.log(jnp.where(r == 0, exponent, jnp.expm1(exponent * r) / r))
    return _newton(below, above, r, rank, with_slopes=False)[0]


@partial(jax.custom_jvp, nondiff_argnums=(3,))
def _with_slopes(below: Array, above: Array, r: Array, rank: int) -> tuple[Array, ...]:
    """The same, with the mismatch's derivatives. Taking them in the same loop leaves a gradient less to compile."""
    return _newton(below, above, r, rank, with_slopes=True)


@_with_slopes.defjvp
@shielded
def _with_slopes_jvp(
    rank: int, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    def in_turn(below: Array, above: Array, r: Array) -> tuple[Array, ...]:
        log_x = _log_quantile(below, above, r, rank)
        return log_x, *_mismatch_and_slopes(log_x, below, above, r, rank)[1:]

    return jax.jvp(in_turn, primals, tangents)


@_log_quantile.defjvp
@shielded  # JAX may call it after jaxcal has returned
def _log_quantile_jvp(rank: int, primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    below, above, r = primals
    log_x, slope, along_r = _with_slopes(below, above, r, rank)
    target = jnp.where(below < above, tangents[0], tangents[1]) / jnp.where(below < above, below, above)
    return log_x, (target - along_r * tangents[2]) / slope
