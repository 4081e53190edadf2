"""The loops that stand in for LAPACK give its results."""

import itertools
from functools import partial

import jax
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from jaxcal.runtime.kernels import is_self_contained
from jaxcal.runtime.loops import MOST_ROWS, with_loops

SQUARES = np.random.default_rng(0).normal(size=(2, 5, 5)) + 3 * np.eye(5)


def by_loops(function, *arguments):
    program = with_loops(jax.make_jaxpr(function)(*arguments))
    assert is_self_contained(program)
    return jax.core.eval_jaxpr(program.jaxpr, program.consts, *arguments)[0]


def test_cholesky_factors():
    matrices = SQUARES @ SQUARES.mT
    assert_allclose(by_loops(lax.linalg.cholesky, matrices), np.linalg.cholesky(matrices), atol=1e-13)
    matrices[0, 2, 2] = -1
    factors = by_loops(lax.linalg.cholesky, matrices)
    assert np.isnan(np.diagonal(factors[0])).all() and np.isfinite(factors[1]).all()


@pytest.mark.parametrize("left_side, lower, transpose_a", list(itertools.product([False, True], repeat=3)))
def test_triangular_systems(left_side, lower, transpose_a):
    solve = partial(lax.linalg.triangular_solve, left_side=left_side, lower=lower, transpose_a=transpose_a)
    right = SQUARES[::-1, :, :3] if left_side else SQUARES[::-1, :3]
    assert_allclose(by_loops(solve, SQUARES, right), solve(SQUARES, right), atol=1e-13)


def test_a_larger_matrix_stays_with_lapack():
    program = jax.make_jaxpr(lax.linalg.cholesky)(np.eye(MOST_ROWS + 1))
    assert with_loops(program) is program
