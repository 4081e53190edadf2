import os
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxcal as jc
from jaxcal.runtime import cache, compiling, loaded

TRACED = []


@compiling.compiled(static=1)
def double(constant, x):
    TRACED.append(x)
    return 2 * x


@pytest.fixture
def traces(monkeypatch, tmp_path):
    """Call a compiled function as a new process would, and count how often it has been traced."""
    TRACED.clear()

    def call(folder=tmp_path, size=3, constant=None):
        monkeypatch.setenv("JAXCAL_CACHE", str(folder))
        monkeypatch.setattr(loaded, "_programs", type(loaded._programs)())
        assert double(constant, np.ones(size)).tolist() == [2] * size
        return len(TRACED)

    return call


@pytest.mark.parametrize("size", [3, compiling.SMALL + 1])
def test_a_damaged_cache_mends_itself(traces, tmp_path, size):
    assert [traces(size=size), traces(size=size)] == [1, 1]
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes()[:-9])
    assert [traces(size=size), traces(size=size)] == [2, 2]


def test_a_cache_that_is_off_or_cannot_be_written_or_trusted_is_left_alone(traces, tmp_path):
    (tmp_path / "file").touch()
    assert [traces(""), traces(""), traces(tmp_path / "file" / "cache"), traces(tmp_path / "file" / "cache")] == [
        1,
        2,
        3,
        4,
    ]
    if os.name == "posix":
        tmp_path.chmod(0o777)
        assert [traces(), traces()] == [5, 6] and len(list(tmp_path.iterdir())) == 1


def test_another_processor_or_jaxlib_does_not_get_our_programs(traces, monkeypatch):
    assert [traces(), traces()] == [1, 1]
    monkeypatch.setattr(cache, "features", lambda: "flags: fpu sse2")
    assert [traces(), traces()] == [2, 2]
    monkeypatch.setattr(cache.jaxlib, "__version__", "0.0.1")
    monkeypatch.setattr(cache, "software", cache.software.__wrapped__)
    assert [traces(), traces()] == [3, 3]


def test_what_cannot_be_identified_is_not_stored(traces, tmp_path):
    assert [traces(constant=np.sin), traces(constant=np.sin)] == [1, 2]
    assert compiling.compiled()(lambda x: 3 * x)(1.0) == 3
    assert not list(tmp_path.iterdir())


@pytest.mark.thorough
def test_functions_of_one_name_that_differ_in_a_constant_do_not_share_a_program():
    x = np.arange(1.0, 7)
    for power in (1, 2):
        fit = jc.fit(x, jc.Readings(6 * x**2, u=0.1), lambda x, b, power=power: b[0] * x**power, start=[1.0])
        np.testing.assert_allclose(fit.params, 6 * np.sum(x ** (2 + power)) / np.sum(x ** (2 * power)))
        loaded._programs.clear()


def test_the_size_is_bounded_and_what_was_used_last_stays(traces, tmp_path, monkeypatch):
    (tmp_path / "notes.txt").write_text("the user's own")
    traces(size=2)
    (first,) = tmp_path.glob("*.program")
    monkeypatch.setattr(cache, "MAX_BYTES", 2.5 * first.stat().st_size)
    for size in (3, 4, 5):
        for entry in tmp_path.glob("*.program"):
            os.utime(entry, (1, 1))
        traces(size=2), traces(size=size)
    assert len(list(tmp_path.glob("*.program"))) == 2 and traces(size=2) == 4 and (tmp_path / "notes.txt").exists()


def test_writers_readers_and_pruning_may_meet(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXCAL_CACHE", str(tmp_path))
    built = [jax.jit(lambda x, k=k: x + k).lower(1.0).compile() for k in range(4)]
    cache.fetch(0, lambda: (built[0], 0))
    monkeypatch.setattr(cache, "MAX_BYTES", 2.5 * next(tmp_path.iterdir()).stat().st_size)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda k: cache.fetch(k % 4, lambda: (built[k % 4], k % 4)), range(100)))
    assert [(program(1.0), note) for program, note in found] == [(1 + k % 4, k % 4) for k in range(100)]
    cache.fetch(0, lambda: (built[0], 0))  # between them, two that prune at once may have deleted every entry
    assert {entry.suffix for entry in tmp_path.iterdir()} == {".program"}


def test_it_sets_none_of_jaxs_options(traces):
    before = dict(jax.config.values)
    traces(), traces()
    assert jax.config.values == before and jax.config.jax_compilation_cache_dir is None


@pytest.mark.skipif(os.name != "posix", reason="the modes are POSIX's")
def test_entries_are_private_and_one_that_others_can_write_is_not_used(traces, tmp_path):
    before = os.umask(0o002)
    try:
        assert [traces(), traces()] == [1, 1]
        (entry,) = tmp_path.iterdir()
        assert entry.stat().st_mode & 0o777 == 0o600
        entry.chmod(0o664)
        assert [traces(), traces()] == [2, 2] and entry.stat().st_mode & 0o777 == 0o600
    finally:
        os.umask(before)
