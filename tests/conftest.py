"""The suite's time is nearly all compilation, so it compiles without optimisation."""

import os

import pytest

os.environ["MPLBACKEND"] = "Agg"

import jax  # noqa: E402

import jaxcal  # noqa: E402, F401  (turns on float64)
from jaxcal.runtime.compiling import make_room  # noqa: E402

if jax.__version_info__ < (0, 11):
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --xla_cpu_use_fusion_emitters=false"
os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --xla_backend_optimization_level=0"
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Keep the command's cache out of the user's home."""
    os.environ["JAXCAL_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(autouse=True)
def room_for_programs():
    make_room()
