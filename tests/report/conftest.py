from pathlib import Path

import pytest

import jaxcal as jc


@pytest.fixture(scope="session")
def table():
    return jc.read(Path(__file__).parents[2] / "examples" / "simulated_replicates.csv")


@pytest.fixture(scope="session")
def fit(table):
    return jc.fit(table.x, table.y.replace(u_rel_common=0.01))
