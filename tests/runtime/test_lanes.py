import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from jaxcal.runtime import processor
from jaxcal.runtime.compiling import batch_options
from jaxcal.runtime.lanes import CPU, GPU, lanes_last

WEIGHTS = np.arange(30.0).reshape(5, 6)


def shapes(a):
    tiny, long = a[:2, :3], a.sum(axis=0)
    return [
        jnp.pad(tiny, ((1, 0), (0, 0)), constant_values=2.0).T[::2],
        jnp.pad(tiny, 2),
        jnp.concatenate([tiny, tiny**2]).reshape(3, 4),
        jnp.stack([long, 2 * long], axis=1).reshape(2, 6),
        (a[:, None, :, None] * tiny[None, :, None, :]).transpose(2, 1, 0, 3).max(axis=(1, 2)),
        jnp.where(np.eye(2, 3, dtype=bool), tiny, 0).sum() + jnp.ones((2, 7)).sum(axis=1),
        jnp.arange(3.0).max() + jnp.all(jnp.arange(2) < 2) * a[0, 0],
        jnp.unstack(a, axis=1)[4],
        jnp.split(tiny, [1], axis=1)[1],
        jnp.any(a > 1, axis=0) & jnp.all(tiny < 2),
        jnp.sort(long)[jnp.argmax(a[0])] + a[:0].sum(),
        jnp.lexsort((long, a[2] > 0)),
        jnp.argsort(jnp.round(long), descending=True),
        (a * WEIGHTS).astype(int) % 3,
    ]


def algebra(a):
    matrix = a @ a.T + jnp.eye(5)
    lower = jnp.linalg.cholesky(matrix)
    solved = [lax.linalg.triangular_solve(lower, a, left_side=True, lower=True, transpose_a=t) for t in (False, True)]
    return lower, solved, jnp.linalg.solve(matrix, a[:, 0]), jnp.einsum("ij,kj->ki", a, WEIGHTS[:2])


def loops(a):
    count, grown = lax.while_loop(lambda s: s[1].sum() < 200, lambda s: (s[0] + 1, s[1] * 1.5 + 0.1), (0, a[:2] ** 2))
    never = lax.while_loop(lambda value: value > 100, lambda value: value - 1, a[0, 0])
    key = jax.random.fold_in(jax.random.key(0), count)
    return count, grown, never, lax.cond(a[0, 0] > 0, jnp.sin, jnp.cos, a[1]), jax.random.normal(key, (2,))


def other_types(a):
    v, small = a[0], (40 * a[1]).astype(jnp.int8)
    z = a[0, :2] + 1j * a[1, :2]
    return [
        (v > -1) @ (v > -2),
        (9 * v).astype(jnp.int32) @ (9 * v).astype(jnp.int32),
        jnp.dot(small, small, preferred_element_type=jnp.int32),
        v.astype("float32") @ v,
        jnp.linalg.cholesky(jnp.outer(z, z.conj()) + jnp.eye(2)),
        lax.broadcast_in_dim(a[:2, :3], (3, 2), (1, 0)),
    ]


def not_finite(a):
    v, lower = a[0, :2], jnp.tril(a[:4, :4])
    return [
        jnp.zeros(2) / (v - v),
        jnp.arange(2.0) * jnp.log(jnp.maximum(v, 0)),
        1 / (np.array([0.0, -0.0, 0.0, -0.0]) * a[0, :4] ** 2),
        jnp.linalg.cholesky(a[:3] @ a[:3].T - jnp.diag(jnp.array([0.0, 0.0, 4.0]))),
        lax.linalg.triangular_solve(lower, a[:4, :1].at[2].set(jnp.nan), left_side=True, lower=True),
    ]


@pytest.mark.parametrize("function", [shapes, algebra, loops, other_types, not_finite])
@pytest.mark.parametrize("style", [CPU, GPU], ids=["cpu", "gpu"])
def test_equals_vmap(function, style):
    batch = np.random.default_rng(0).normal(size=(5, 6, 8))
    got, want = jax.jit(lambda b: (lanes_last(function, b, style), jax.vmap(function, -1, -1)(b)))(batch)
    for mine, theirs in zip(jax.tree.leaves(got), jax.tree.leaves(want), strict=True):
        assert mine.shape == theirs.shape and mine.dtype == theirs.dtype
        assert_allclose(mine, theirs, rtol=1e-12, atol=1e-13)


@pytest.mark.parametrize("shape", [(0,), (1,), (2,), (7, 3), (3, 16), (199,)])
def test_sorted_lanes_equal_numpys_stable_sort_with_ties_and_gaps(shape):
    values = np.random.default_rng(0).choice([*range(-9, 9), -0.0, np.nan, np.inf, -np.inf], (*shape, 64))
    axis = int(np.argmax(shape))
    kinds = [
        values,
        values.astype(np.float32),
        abs(values),
        values > 0,
        np.nan_to_num(values, posinf=0, neginf=0).astype(int),
    ]

    program = jax.jit(lambda kinds: lanes_last(lambda own: [jnp.sort(each, axis) for each in own], kinds))
    assert " sort[" not in str(program.trace(kinds).jaxpr) or shape[axis] < 2
    for ordered, given in zip(program(kinds), kinds, strict=True):
        assert np.asarray(ordered).tobytes() == np.sort(given, axis, kind="stable").tobytes()  # zeros keep their signs


@pytest.mark.parametrize("features", ["flags: avx2 fma", "flags: avx2 avx512f"])
def test_reciprocal_roots_are_right_on_either_kind_of_processor(features, monkeypatch):
    monkeypatch.setattr(processor, "features", lambda: features)
    values = np.append(np.geomspace(1e-300, 1e300, 60), [0, np.inf, -1, np.nan])
    program = jax.jit(lambda batch: lanes_last(lax.rsqrt, batch)).lower(values).compile(batch_options())
    with np.errstate(all="ignore"):
        assert_allclose(program(values), 1 / np.sqrt(values), rtol=5e-16)
    assert (" rsqrt(" in program.as_text()) == ("avx512f" in features)


@pytest.mark.parametrize("name", ["log", "log1p", "expm1"])
def test_the_vectorised_functions_keep_their_digits(name):
    sizes = np.concatenate([np.geomspace(1e-300, 1e300, 301), np.linspace(0, 3, 601), 1 + np.geomspace(1e-15, 0.1, 30)])
    values = np.concatenate([sizes, -sizes, [np.inf, -np.inf, np.nan]])
    with np.errstate(all="ignore"):
        assert_allclose(jax.jit(lambda x: lanes_last(getattr(jnp, name), x))(values), getattr(np, name)(values), 1e-15)
