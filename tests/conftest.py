"""The suite's time is nearly all compilation."""

import gc
import os
import sys
from collections import OrderedDict

import pytest

os.environ["MPLBACKEND"] = "Agg"
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # in the workers, which fill the cores. Its idle threads would spin

import jax  # noqa: E402

from jaxcal.base.messages import Message  # noqa: E402
from jaxcal.runtime import compiling, loaded  # noqa: E402  (turns on float64)
from jaxcal.simulation import schedules  # noqa: E402

# XLA reads its flags once. The workers keep the cores busy, so splitting a module for threads only costs time.
os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__ < (0, 11):  # this halves the time there, and ``users_options`` takes it back
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
# JAX keeps millions of small objects, which Python's collector would search again and again.
gc.set_threshold(100_000, 20, 1000)


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory, pytestconfig):
    """Keep the cache out of the user's home. The workers share it, and so do runs with the same ``--programs``."""
    base = tmp_path_factory.getbasetemp()
    of_this_run = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache"
    os.environ["JAXCAL_CACHE"] = pytestconfig.getoption("--programs") or str(of_this_run)


@pytest.fixture(autouse=True)
def users_options(request, monkeypatch):
    """Only a test marked ``optimised`` waits for optimisation. It gets the options that restore XLA's defaults."""
    optimised = "optimised" in request.keywords
    jax.config.update("jax_disable_most_optimizations", not optimised)
    restored = (("xla_cpu_use_fusion_emitters", True),) if optimised and jax.__version_info__ < (0, 11) else ()
    monkeypatch.setattr(compiling, "QUICK_TO_RUN", compiling.QUICK_TO_RUN + restored)
    return dict(restored)


@pytest.fixture(autouse=True)
def messages_stay_whole(monkeypatch):
    """An f-string would give a message Python's words for good, and the command could not name its flags."""

    def checked(message, form):
        caller = sys._getframe(1).f_globals["__name__"]
        has_terms = not all(isinstance(part, str) for part in message.parts)
        assert not (has_terms and caller.startswith("jaxcal.")), f"{caller} flattens {str(message)!r}"
        return format(str(message), form)

    monkeypatch.setattr(Message, "__format__", checked, raising=False)


@pytest.fixture
def as_long_studies(monkeypatch):
    """However few their runs, studies are compiled as one program."""
    monkeypatch.setattr(schedules, "SHORT", 0)


def pytest_addoption(parser):
    parser.addoption("--every-question", action="store_true", help="each case of the sweep asks all questions")
    parser.addoption("--programs", help="a folder in which to keep compiled programs for the next run")


@pytest.fixture
def compilations(monkeypatch):
    """A list that grows with each program that XLA compiles, or that we load from disk."""
    seen, program = [], loaded.program

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    monkeypatch.setattr(loaded, "_programs", OrderedDict())
    monkeypatch.setattr(loaded, "program", lambda key, build: program(key, lambda: seen.append(key) or build()))
    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
