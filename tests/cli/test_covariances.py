"""Drift and a power of the level, from a file to a report."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

CASES = json.loads((Path(__file__).parents[1] / "calibration" / "covariance_cases.json").read_text("utf-8"))


def write(name, *columns):
    rows = zip(*(CASES[name][column] for column in columns), strict=True)
    Path("log.csv").write_text("\n".join(",".join(map(str, row)) for row in [columns, *rows]))


def test_the_warning_names_a_flag_that_ends_it(run):
    write("serial", "x", "y")
    assert "use --drift-y." in run("fit log.csv --json").json()["warnings"][0]
    for flag in ("--drift-y", "--remedied"):
        answer = run(f"fit log.csv {flag} --json").json()
        assert answer["warnings"] == []
        assert_allclose(answer["confint"]["dof"], CASES["serial"]["dof"], rtol=1e-6)
    assert "without --drift" in run("fit log.csv --times x").fault()


@pytest.mark.thorough
def test_drift_with_a_column_of_times_is_saved_reported_and_simulated(run):
    write("serial_times", "time", "x", "y")
    flags = "--model polynomial --degree 2 --drift-y --times time --save cal.json --report cal.html --json"
    answer = run(f"fit log.csv {flags}").json()
    assert_allclose(answer["components"]["y rho"], CASES["serial_times"]["theta"]["rho"], rtol=1e-6)
    assert all(words in Path("cal.html").read_text("utf-8") for words in ("y: serial errors", "y rho = 0.653"))
    assert_allclose(run("predict cal.json 5 --json").json()["value"], np.polyval(answer["params"][::-1], 5))
    assert run("simulate cal.json --runs 100").status == 0


def test_a_power(run):
    write("power_of_level", "x", "y")
    answer = run("fit log.csv --variance-factors-y power --json").json()
    assert_allclose(answer["stderr"], CASES["power_of_level"]["stderr"], rtol=1e-6)
