"""The suite compiles as users do. Its time is nearly all compilation."""

import os

import pytest

os.environ["MPLBACKEND"] = "Agg"

import jaxcal  # noqa: E402, F401  (turns on float64)


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Keep the command's cache out of the user's home."""
    os.environ["JAXCAL_CACHE"] = str(tmp_path_factory.mktemp("cache"))
