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
from jaxcal.runtime.programs import freeze

STUDY = """
import numpy as np, jaxcal as jc
cov = 0.01 * 0.7 ** np.abs(np.subtract.outer(np.arange(40), np.arange(40)))
experiment = jc.Experiment(np.linspace(10, 20, 40), [0, 3.0], jc.Instrument(0.05, 5), jc.Instrument(0.05, 5, cov=cov))
print(np.mean([jc.coverage(seed, experiment, 1200, progress=False).rate for seed in range(4)]))
"""
RESAMPLING = """
import jax, jax.numpy as jnp, jaxcal as jc
x = jnp.arange(7.0)
def slope(y, key):
    return jax.vmap(lambda noise: jnp.polyfit(x, y + noise, 1)[0])(jax.random.normal(key, (%d, 7))).mean()
scenario = jc.Scenario(lambda key: 2 * x + jax.random.normal(key, (7,)), truth=2.0)
print(jc.evaluate(0, scenario, {"slope": slope}, 1100, progress=False).table()["bias"][0])
"""
CALLS = {
    "cholesky": lambda a: jnp.linalg.cholesky(a @ a.mT),
    "solve": lambda a: jnp.linalg.solve(a, a[..., :2]),
    "svd": lambda a: jnp.linalg.svd(a[..., :3], compute_uv=False),
    "qr": jnp.linalg.qr,
    "complex": lambda a: jnp.linalg.eigvalsh(a + 1j * a.mT),
}


@pytest.mark.parametrize(("rows", "chunk"), [(10, 64), (20, 16), (40, 2), (100, 1)])
def test_a_chunk_shrinks_with_the_matrices_inside_its_loops(monkeypatch, rows, chunk):
    def trace(chunk):
        factorise = jax.jit(lambda matrices: jax.lax.map(jax.vmap(jnp.linalg.cholesky), matrices))
        return factorise.trace(np.ones((3, chunk, rows, rows)))

    monkeypatch.setattr(lapack, "SHARES_BATCHES_OUT", True)
    assert lapack.trace_safely(trace, 64).out_info.shape[1] == chunk


@pytest.mark.parametrize("name", CALLS)
def test_a_large_batch_in_a_users_function_is_split_on_a_cpu(name, monkeypatch):
    monkeypatch.setattr(lapack, "SHARES_BATCHES_OUT", True)
    matrices = np.random.default_rng(0).normal(size=(5, 61, 10, 10)) + 9 * np.eye(10)
    program = freeze(CALLS[name], matrices, order=0)
    with jax.default_device("cpu"):
        lowered = jax.jit(lambda matrices: program(matrices)).lower(matrices)
    calls = [line for line in lowered.as_text().splitlines() if "custom_call @lapack" in line]
    assert calls and not any("5x61x" in call or "305x" in call for call in calls)
    for result, expected in zip(
        *map(jax.tree.leaves, (lowered.compile()(matrices), CALLS[name](matrices))), strict=True
    ):
        np.testing.assert_allclose(result, expected, atol=1e-12)


@pytest.mark.thorough
@pytest.mark.parametrize("fits", [20, 999])
def test_a_study_ends_though_each_run_has_a_batch_of_its_own(fits):
    command = [sys.executable, "-c", RESAMPLING % fits]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True)
    assert abs(float(done.stdout)) < 4 * (28 * 1100) ** -0.5  # a slope's variance is about 1 / 28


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
