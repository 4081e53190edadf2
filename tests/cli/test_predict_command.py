import csv
from pathlib import Path

import numpy as np
import pytest

import jaxcal as jc


@pytest.fixture
def fit(run):
    table = jc.read("simulated_replicates.csv")
    found = jc.fit(table.x, table.y.replace(u_rel_common=0.01))
    jc.save(found, "cal.json", table=table)
    return found


@pytest.mark.parametrize(
    "flags, method, keywords",
    [
        ("--level 0.9 --replicates 3", "predict", {"level": 0.9, "replicates": 3}),
        ("--multiple --alpha 0.1 --gamma 0.2", "predict_multiple", {"alpha": 0.1, "gamma": 0.2}),
        ("--inverse", "inverse", {}),
    ],
)
def test_values_give_what_python_does(run, fit, flags, method, keywords):
    found = run(f"predict cal.json -1e-3 {flags} 20 --json").json()
    expected = getattr(fit, method)(np.array([-1e-3, 20]), **keywords)
    for key in ("value", "u", "lower", "upper", "dof"):
        assert found[key] == getattr(expected, key).tolist()
    assert found["extrapolated"] == [True, False] and "1 of 2 readings lie outside" in found["warnings"][-1]
    assert found["unit"] == ("mV" if method == "inverse" else "kPa")


def test_many_inverse_readings_each_get_their_interval(run, fit):
    for pair in np.random.default_rng(0).uniform(0, 100, (30, 2)):
        found = run(f"predict cal.json --inverse {pair[0]} {pair[1]} --json").json()
        assert found["kind"] == ["interval"] * 2
        np.testing.assert_allclose(np.subtract(found["upper"], found["lower"]) / found["u"], 4, rtol=0.03)


def test_a_file_keeps_its_labels_as_text(run, fit):
    Path("new.csv").write_text('sample,x (mV),u(x)\n"=SUM(A1,A2)",10,0.1\nred\x9b31m\u202e,-5,0.2\n', "utf-8")
    outcome = run("predict cal.json --file new.csv --csv out.csv")
    assert "red\\x9b31m\\u202e" in outcome.out and "extrapolated" in outcome.out.splitlines()[-3]
    rows = list(csv.DictReader(Path("out.csv").read_text("utf-8-sig").splitlines()))
    assert [row["label"] for row in rows] == ["'=SUM(A1,A2)", "red\\x9b31m\\u202e"]
    expected = fit.predict(np.array([10.0, -5]), np.array([0.1, 0.2]))
    assert [float(row["lower"]) for row in rows] == expected.lower.tolist() and rows[1]["extrapolated"] == "true"
    assert "--u-column none" in run("predict cal.json --file new.csv --u 1").fault()
    assert "is an input" in run("predict cal.json --file new.csv --csv cal.json").fault()


def test_readings_of_the_wrong_instrument_or_unit_are_refused(run, fit):
    assert "Leave out --inverse" in run("predict cal.json --file simulated_new_readings.csv --inverse").fault()
    Path("volts.csv").write_text("x (V)\n0.01\n0.02\n")
    assert "are in 'V'" in run("predict cal.json --file volts.csv").fault()


@pytest.mark.parametrize(
    "line, message",
    [
        ("line.json", "either as values"),
        ("line.json 1 --file a.csv", "either as values"),
        ("line.json 1,5", "'1,5' is not a number"),
        ("line.json nan", "not a number"),
        ("line.json 1 --column x", "--column does not apply"),
        ("line.json 1 --alpha 0.1", "--alpha does not apply"),
        ("line.json 1 --multiple --level 0.9", "--level does not apply"),
        ("line.json 1 --multiple --inverse", "--inverse does not apply"),
        ("line.json 1 --u 1 --replicates 2", "--replicates does not apply"),
        ("line.json 1 --estimator blp", "--estimator does not apply"),
        ("power.json 1 -2", "at value 2 is -2"),
        ("function.json 1", "a Python function, which the command cannot run"),
        ("pearson_york.csv 1", "not a saved calibration"),
        ("classical.json 1 2", "has 6 channels"),
        ("classical.json 1 2 3 4 5 6 --multiple", "--multiple does not apply"),
        ("classical.json 1 2 3 4 5 6 --mean 1,2", "without --estimator blp"),
        ("classical.json 1 2 3 4 5 6 --replicates 2", "--cov-object is missing"),
        ("curved.json 2 --bounds 1", "LOW,HIGH"),
    ],
)
def test_a_fault_is_one_message(run, line, message):
    assert message in run(f"predict {line}").fault()


def test_channels_are_found_by_name_and_get_the_uncertainty_to_quote(run):
    Path("new.csv").write_text("sample,f,e,d,c,b,a\nS1,1.8,2.2,3,1.5,2.5,2\n")
    expected = jc.load("classical.json").gls(np.array([[2, 2.5, 1.5, 3, 2.2, 1.8]]))
    found = run("predict classical.json --file new.csv --json --csv out.csv").json()
    assert (found["value"], found["u"]) == (expected.value.tolist(), expected.u.tolist())
    assert (np.square(found["u"][0]) > 1.05 * np.diag(expected.cov[0])).all()
    assert "u(protein)" in Path("out.csv").read_text()
    assert "unlike the training set" in run("predict classical.json 2 25 1.5 3 2.2 1.8").out
    assert "another order" in run("predict classical.json --file new.csv --column f:a").fault()


def test_a_curved_response_says_when_there_is_no_solution(run):
    assert run("predict curved.json 50").out.rstrip().endswith("no solution")
    assert run("predict curved.json 50 --json").json()["value"] == [[None]]
