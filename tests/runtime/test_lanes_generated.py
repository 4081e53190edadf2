"""``lanes`` against ``vmap``, on seeded random programs whose axes are on both sides of what is written out."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose
from samples import thorough

from jaxcal.runtime.compiling import jit_quickly
from jaxcal.runtime.lanes import CPU, Style, lanes_last

SIZES, STEPS, LANES = (1, 2, 3, 5, 6, 7), 14, 6
STYLES = CPU, Style(4, stores=False)  # a GPU's has axes of up to 16, which take longer and show no more


def like(rng, shape, values):
    """Another operand that broadcasts to ``shape``: a constant, or an earlier value."""
    shape = tuple(rng.choice([size, size, 1]) for size in shape[rng.randint(0, len(shape)) :])
    if rng.random() < 0.3:
        return np.reshape(rng.choices([0.0, 1.0, -1.5, 2.0], k=int(np.prod(shape))), shape)
    return jnp.resize(rng.choice(values), shape)


def binary(rng, a, values):
    b = like(rng, a.shape, values)
    with_constant = [jnp.add, jnp.subtract, jnp.multiply, jnp.maximum, lambda a, b: a / (1 + b * b)]
    operation = rng.choice([*with_constant, lambda a, b: jnp.where(a > b + 0.01, a, 2 * b)])
    return operation(*rng.sample([a, b], 2))


def unary(rng, a, values):
    positive = [jnp.log, jnp.log1p, jnp.sqrt, lax.rsqrt, lambda a: a**-2, lambda a: a**0.3]
    if rng.random() < 0.5:
        return rng.choice(positive)(0.1 + a * a)
    return rng.choice([jnp.sin, jnp.negative, lambda a: jnp.exp(-a * a), lambda a: jnp.expm1(-a * a), jnp.arctan])(a)


def reduced(rng, a, values):
    axes = tuple(rng.sample(range(a.ndim), rng.randint(0, a.ndim)))
    logical = [lambda a, axis: jnp.any(a > 0.51, axis) + 0.5, lambda a, axis: jnp.all(a < 0.51, axis) + 0.5]
    return rng.choice([jnp.sum, jnp.sum, jnp.max, jnp.min, *logical])(a, axis=axes)


def rearranged(rng, a, values):
    order = rng.sample(range(a.ndim), a.ndim)
    if a.ndim > 2:
        return rng.choice([a.transpose(order), a.reshape(a.shape[0], -1)[:5, :5], a[0]])
    wider = list(a.shape)
    wider.insert(axis := rng.randint(0, a.ndim), rng.choice(SIZES))
    return rng.choice([a.transpose(order), a.reshape(a.shape[::-1]), jnp.broadcast_to(jnp.expand_dims(a, axis), wider)])


def along_an_axis(rng, a, values):
    a = jnp.atleast_1d(a)
    axis, b = rng.randrange(a.ndim), jnp.broadcast_to(like(rng, a.shape, values), a.shape)
    start, widths = rng.randrange(a.shape[axis]), [(rng.randint(0, 1), rng.randint(0, 1)) for _ in a.shape]
    return rng.choice(
        [
            lambda: lax.slice_in_dim(a, start, rng.randint(start + 1, a.shape[axis]), rng.randint(1, 2), axis),
            lambda: lax.slice_in_dim(jnp.concatenate([a, b], axis), 0, min(2 * a.shape[axis], 6), 1, axis),
            lambda: jnp.stack([a, b], axis).sum(axis=rng.randint(0, a.ndim)),
            lambda: jnp.pad(a, widths, constant_values=rng.choice([0, 1.5, b.sum()])),
            lambda: jnp.flip(a, axis) + jnp.cumsum(b, axis) + lax.broadcasted_iota(float, a.shape, axis),
            lambda: jnp.unstack(a, axis=axis)[start] + jnp.split(b, [start], axis)[1].sum(axis=axis),
            lambda: jnp.take(a, jnp.argmax(rng.choice(values)) % a.shape[axis], axis),
            lambda: jnp.sort(a, axis),
        ]
    )()


def algebra(rng, a, values):
    size = rng.choice(SIZES)
    a, b = jnp.resize(a, (size, rng.choice(SIZES))), jnp.resize(rng.choice(values), (size, rng.choice(SIZES)))
    lower = jnp.linalg.cholesky(a @ a.T + np.eye(size))
    solved = lax.linalg.triangular_solve(lower, b, left_side=True, lower=True, transpose_a=rng.random() < 0.5)
    return rng.choice([a.T @ b, lower, solved])


def inner(rng, a, values):
    """A random function that keeps the shape of its argument, and reads earlier values."""
    seed, values = rng.random(), list(values)
    return lambda a: jnp.resize(extended(random.Random(seed), [*values, a], 3, SIMPLE)[-1], a.shape) + a / 2


def controlled(rng, a, values):
    first, second, size = inner(rng, a, values), inner(rng, a, values), jnp.sum(rng.choice(values))
    passes = rng.choice([0, 2, jnp.floor(3 * jnp.sin(size + 0.3) ** 2)])
    return rng.choice(
        [
            lambda: lax.while_loop(lambda s: s[0] < passes, lambda s: (s[0] + 1, first(s[1])), (0, a))[1],
            lambda: lax.cond(size > 0.01, first, second, a),
            lambda: lax.fori_loop(0, 3, lambda k, a: first(a) + k, a),
            lambda: lax.scan(lambda a, x: (first(a) * x, a.sum()), a, like(rng, (), values) * np.ones(4))[
                rng.randint(0, 1)
            ],
            lambda: jax.jit(first)(a) + jax.jvp(jnp.sin, (a,), (second(a),))[1],
        ]
    )()


SIMPLE = (binary, binary, unary, reduced, rearranged, along_an_axis, algebra)


def extended(rng, values, steps, kinds):
    for _ in range(steps):
        values = [*values, rng.choice(kinds)(rng, rng.choice(values[-3:]), values)]
    return values


@pytest.mark.parametrize("seed", [*range(6), *thorough(*range(6, 30))])
def test_a_generated_program_equals_vmap(seed):
    rng, numbers = random.Random(seed), np.random.default_rng(seed)
    batch = [numbers.normal(size=(*rng.choices(SIZES, k=rank), LANES)) for rank in (0, 1, 2)]

    def every_way(batch, shared):
        def program(inputs):
            return extended(random.Random(seed), [shared, *inputs], STEPS, (*SIMPLE, controlled))

        return jax.vmap(program, -1, -1)(batch), [lanes_last(program, batch, style) for style in STYLES]

    expected, in_each_style = jit_quickly(every_way)(batch, numbers.normal(size=4))
    for values in in_each_style:
        for got, want in zip(values, expected, strict=True):
            assert_allclose(got, want, rtol=1e-9, atol=1e-11, strict=True)
