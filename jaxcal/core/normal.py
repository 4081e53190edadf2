"""Functions of a normal matrix N = A' Z^-1 A, with rules for their derivatives.

Inference differentiates them twice. Through the steps of an elimination, that makes a program a tenth to a fifth
longer. The rules lose digits where N is ill-conditioned, so A must be orthonormal at some Z nearby.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcal.base.host import shielded
from jaxcal.core import small

Pair = tuple[Array, Array]


@jax.custom_jvp
def inverse(normal: Array) -> Array:
    return small.inverse(normal)


@inverse.defjvp
@shielded  # JAX may call it after jaxcal has returned
def _change_of_inverse(primals: tuple[Array], tangents: tuple[Array]) -> Pair:
    (normal,), (change,) = primals, tangents
    inverted = inverse(normal)
    return inverted, -small.matmul(small.matmul(inverted, change), inverted)


@jax.custom_jvp
def logdet_and_chi2(products: Array) -> Pair:
    """From the inner products of the design and, last, the misclosure: log |N|, and the least chi-square."""
    lower = small.cholesky(products[:-1, :-1])
    chi2 = products[-1, -1] - jnp.sum(small.solve_lower(lower, products[:-1, -1]) ** 2)
    return 2 * jnp.sum(jnp.log(small.diagonal(lower))), chi2


@logdet_and_chi2.defjvp
@shielded
def _change_of_logdet_and_chi2(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Pair, Pair]:
    """Chi-square is least in the coefficients, so their own change adds nothing."""
    (products,), (change,) = primals, tangents
    inverted = inverse(products[:-1, :-1])
    coefficients = jnp.append(small.matmul(inverted, products[:-1, -1]), -1)
    of_logdet = jnp.sum(inverted * change[:-1, :-1].T)
    of_chi2 = jnp.sum(coefficients[:, None] * change * coefficients[None])
    return logdet_and_chi2(products), (of_logdet, of_chi2)
