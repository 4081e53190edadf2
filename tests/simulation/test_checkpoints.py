"""The files in checkpoints/ are never rewritten: they stand for what users have saved."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
import saved_studies
from numpy.testing import assert_allclose

import jaxcal as jc
from jaxcal.runtime.programs import freeze
from jaxcal.simulation.checkpoints import identify

# What the release that wrote format 1 gave for the whole studies.
EXPECTED = {"coverage": [0.95001, 0.94841], "statistic": [0.2460090784321336, 0.2461047667290375]}


def copied(name, tmp_path):
    return shutil.copy(Path(__file__).with_name("checkpoints") / f"{name}.npz", tmp_path)


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("name", EXPECTED)
def test_every_format_resumes_and_no_other_study_takes_it_up(name, version, tmp_path):
    path, run, seen = copied(f"{name}_{version}", tmp_path), getattr(saved_studies, name), []
    before = Path(path).read_bytes()
    for other in ({"seed": 4}, {"runs": 20_000}):
        with pytest.raises(jc.InputError, match="another study"):
            run(checkpoint=path, **other)
    assert Path(path).read_bytes() == before
    with np.load(path) as stored:
        done = 1024 * stored["blocks"].sum()
    assert_allclose(run(checkpoint=path, progress=lambda done, _: seen.append(done)), EXPECTED[name], rtol=1e-12)
    assert seen[0] > done > 0


@pytest.mark.parametrize("version", [3, 5])
def test_quantiles_and_kept_values_resume(version, tmp_path):
    seen, expected = [], saved_studies.distribution()
    found = saved_studies.distribution(
        checkpoint=copied(f"distribution_{version}", tmp_path), progress=lambda *at: seen.append(at)
    )
    assert 4096 < saved_studies.STOPPED < seen[0][0]
    assert_allclose(found.values, expected.values, rtol=1e-12)
    assert_allclose(found.quantiles, expected.quantiles, rtol=1e-12)
    with pytest.raises(jc.InputError, match="another study"):
        saved_studies.distribution(checkpoint=copied("distribution_3", tmp_path), quantiles=[0.1, 0.5, 0.8])


@pytest.mark.parametrize("version", [1, 3])
def test_another_random_generator_is_refused(version, tmp_path):
    with jax.threefry_partitionable(False), pytest.raises(jc.InputError, match="random generator"):
        saved_studies.coverage(checkpoint=copied(f"coverage_{version}", tmp_path))


def test_a_changed_callback_is_another_study(tmp_path):
    def run(limit):
        def above(fit, *_):
            shape = jax.ShapeDtypeStruct((), bool)
            return jax.pure_callback(lambda b: np.asarray(b > limit), shape, fit.params[1], vmap_method="expand_dims")

        return jc.study(0, saved_studies.GRID[0], above, 64, checkpoint=tmp_path / "state").mean

    assert 0 < run(2.0) < 1
    with pytest.raises(jc.InputError, match="another study"):
        run(2.1)


def test_a_function_is_known_whatever_jax_had_cached():
    def identity(second_call, threshold=1):
        def function(x):
            return jax.numpy.where(second_call(first_call(x)) > threshold, x, 0)

        return identify(freeze(function, np.ones(3), order=0)).whole

    def newly_traced():
        return jax.jit(lambda x: jax.numpy.sin(x))

    first_call = newly_traced()
    assert identity(first_call) == identity(newly_traced()) != identity(first_call, threshold=2)
