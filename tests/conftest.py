"""The suite's time is nearly all compilation."""

import os

import pytest

os.environ["MPLBACKEND"] = "Agg"

import jax  # noqa: E402

import jaxcal  # noqa: E402, F401  (turns on float64)


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Keep the cache out of the user's home. The workers share it, as a user's processes would."""
    base = tmp_path_factory.getbasetemp()
    os.environ["JAXCAL_CACHE"] = str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache")


@pytest.fixture(autouse=True)
def optimisation(request):
    """Small concrete work is not optimised for users either. The rest is, in tests marked ``optimised``."""
    jax.config.update("jax_disable_most_optimizations", "optimised" not in request.keywords)
