"""jaxlib 0.10 hangs on large batches of matrices. The study runs in a process of its own, so that a hang can fail."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from samples import thorough

import jaxcal as jc
from jaxcal.design import criteria, sizes
from jaxcal.design.brief import Brief, checked_analysis
from jaxcal.runtime import lapack

STUDY = """
import numpy as np, jaxcal as jc
cov = 0.01 * 0.7 ** np.abs(np.subtract.outer(np.arange(40), np.arange(40)))
experiment = jc.Experiment(np.linspace(10, 20, 40), [0, 3.0], jc.Instrument(0.05, 5), jc.Instrument(0.05, 5, cov=cov))
print(np.mean([jc.coverage(seed, experiment, 1200, progress=False).rate for seed in range(4)]))
"""


@pytest.mark.parametrize(("rows", "chunk"), [(10, 64), (20, 16), (40, 2), (100, 1)])
def test_a_chunk_shrinks_with_the_matrices_inside_its_loops(monkeypatch, rows, chunk):
    def trace(chunk):
        factorise = jax.jit(lambda matrices: jax.lax.map(jax.vmap(jnp.linalg.cholesky), matrices))
        return factorise.trace(np.ones((3, chunk, rows, rows)))

    monkeypatch.setattr(lapack, "SHARES_BATCHES_OUT", True)
    assert lapack.trace_safely(trace, 64).out_info.shape[1] == chunk


@pytest.mark.thorough
def test_a_study_with_a_large_covariance_ends():
    done = subprocess.run([sys.executable, "-c", STUDY], capture_output=True, text=True, timeout=300, check=True)
    assert abs(float(done.stdout) - 0.95) < 0.012


def test_a_fit_factorises_its_dense_covariance_once_for_all_variances():
    """A factorisation for each variance is a batch of matrices, for which a study would call LAPACK."""
    true, cov = np.linspace(1, 10, 10)[:, None], 0.01 * 0.7 ** np.abs(np.subtract.outer(range(10), range(10)))
    program = jax.make_jaxpr(lambda x: jc.fit(x, jc.Readings(2 * x, cov=cov)).dof)(true + np.array([-0.1, 0.1]))
    assert "cholesky" in str(program) and lapack.largest_batch(program) == 0


@pytest.mark.parametrize("ask", ["influence", *thorough("batch", "plan")])
def test_no_question_hands_lapack_a_batch_that_could_hang(ask, monkeypatch):
    monkeypatch.setattr(lapack, "SHARES_BATCHES_OUT", True)
    true, cov = np.linspace(1, 10, 30), 0.01 * 0.7 ** np.abs(np.subtract.outer(range(30), range(30)))

    def fit(y):
        return jc.fit(true, jc.Readings(y, cov=cov))

    if ask == "influence":
        program = jax.make_jaxpr(lambda y: fit(y).influence())(true)
    elif ask == "batch":
        fits = jax.eval_shape(
            jax.vmap(lambda u: jc.fit(jc.Readings(true, u=u), jc.Readings(true, cov=cov))), np.ones(99)
        )
        program = jax.make_jaxpr(lambda fits: fits.chi2_at([0, 1.0]))(fits)
    else:
        experiment = jc.Experiment(true, [0, 1.0], y=jc.Instrument(0.1, 2, cov=cov))
        brief = Brief.of(experiment, checked_analysis(experiment, {}), np.array([1.0, 10]))
        family = sizes.Family(brief, criteria.Named(None, None, "A"), 30, False)
        program = jax.make_jaxpr(sizes._figures)(family, np.ones((sizes.BATCH, 4)))
    assert 0 < lapack.largest_batch(program) <= lapack.UNSHARED
