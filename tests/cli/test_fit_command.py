import io
import os
from pathlib import Path

import numpy as np
import pytest

import jaxcal as jc
from jaxcal.cli import fit as fit_command

REPLICATED = "fit simulated_replicates.csv --type-b-y u_rel_common=1%"


@pytest.fixture
def received(monkeypatch):
    """The arguments that reach ``fit``, without the cost of compiling it."""
    calls = []

    def fit(x, y, model, **options):
        calls.append((x, y, model, options))
        raise jc.FitError("stopped")

    monkeypatch.setattr(fit_command, "fit", fit)
    return calls


def test_pearson_and_york(run):
    found = run("fit pearson_york.csv --json").json()
    np.testing.assert_allclose(found["params"], [5.479910, -0.480533], atol=1e-6)
    np.testing.assert_allclose(found["stderr"], [0.294971, 0.057985], atol=1e-6)
    assert found["chi2"] == pytest.approx(11.86635, abs=1e-5) and found["dof"] == "Infinity"
    text = run("fit pearson_york.csv --level 0.99").out
    assert "10 rows" in text and "99 % from" in text and f"{5.479910 - 2.575829 * 0.294971:.4f}" in text


def test_long_form_on_standard_input(run, monkeypatch):
    table = jc.read("simulated_replicates.csv")
    rows = [
        f"{label},{name},{value}"
        for name, side in (("Gauge", table.y), ("Sensor", table.x))
        for label, values in zip(table.labels, side.values, strict=True)
        for value in values
    ]
    Path("long.csv").write_text("\n".join(["object,instrument,value", *rows]))
    assert "'Gauge', 'Sensor'. Name the one to calibrate with --x and" in run("fit long.csv").fault()
    monkeypatch.setattr("sys.stdin", io.StringIO(Path("long.csv").read_text()))
    found = run("fit - --x Sensor --y Gauge --type-b-y u_rel_common=0.01 --json").json()
    assert found["stderr"] == jc.fit(table.x, table.y.replace(u_rel_common=0.01)).stderr.tolist()
    assert (found["x_name"], found["labels"][0]) == ("Sensor", "P1")


def test_every_flag_reaches_the_fit(run, received):
    run(
        "fit pearson_york.csv --model 'a + b*x^c' --start a=1,b=-2e-1 --start c=1 --fixed c=1 --corr-xy -0.5 --excess "
        "--rescale --second-order --variances minque --relative-to fitted --variance-factors-y proportional "
        "--type-b-x u_common=0.2,u_rel=3% --type-b-x u_rel_common=0.004"
    )
    (x,), y, model, options = received[0]
    assert (x.u[-1], x.u_common, x.u_rel, x.u_rel_common, y.variance_factors) == (1, 0.2, 0.03, 0.004, "proportional")
    assert model.names == ("a", "b", "c") and options.pop("start") == {"a": 1, "b": -0.2, "c": 1}
    switches = dict.fromkeys(["excess", "rescale", "second_order"], True)
    words = {"variances": "minque", "relative_to": "fitted"}
    assert options == {"fixed": {"c": 1}, "bounds": None, "corr_xy": -0.5, "cov_xy": None, **switches, **words}
    for name in ("line_through_origin", "power", "exponential", "polynomial --degree 3"):
        run(f"fit pearson_york.csv --model {name}")
        assert received[-1][2] == getattr(jc.models, name, jc.models.polynomial(3))


def test_a_flag_never_replaces_the_uncertainties_of_the_file(run, received):
    assert "--u-y none" in run("fit pearson_york.csv --type-b-y u=0.3").fault() and not received
    Path("tied.csv").write_text("x,u_x,y,u_y,r\n1,.1,2,.1,.5\n2,.1,4,.1,.5\n3,.1,7,.1,.5\n")
    assert "correlations" in run("fit tied.csv --type-b-y u_rel=0.1").fault()
    assert "correlations of its own" in run("fit tied.csv --corr-xy 0.2").fault() and not received
    run("fit pearson_york.csv --type-b-y u=0.3 --u-y none")
    np.savetxt("cov.txt", np.eye(10))
    run("fit pearson_york.csv --type-b-y u=0.3 --u-y none --cov-y cov.txt")
    assert received[0][1].u == received[1][1].u == 0.3 and (received[1][1].cov == np.eye(10)).all()


@pytest.mark.parametrize(
    "line, message",
    [
        ("", "a command is missing"),
        ("fitt", "'fitt' is not a command"),
        ("fit", "required: FILE"),
        ("fit missing.csv", "missing.csv does not exist"),
        ("fit pearson_york.csv --exc", "unrecognized arguments: --exc"),
        ("fit pearson_york.csv --x 1 --x 3", "--x is given twice"),
        ("fit pearson_york.csv --level 95", "between 0 and 1"),
        ("fit pearson_york.csv --u-x 0.1", "--type-b-x u=0.1"),
        ("fit pearson_york.csv --type-b-x sd=1", "'sd' is not one of"),
        ("fit pearson_york.csv --type-b-x u_common=1%", "for 1%, use u_rel_common"),
        ("fit pearson_york.csv --type-b-x u_rel=1,u_rel=2", "a name twice"),
        ("fit pearson_york.csv --type-b-x u_rel=-1", "--type-b-x: u_rel is -1"),
        ("fit pearson_york.csv --degree 2", "--degree applies only"),
        ("fit pearson_york.csv --model polynomial", "needs --degree"),
        ("fit pearson_york.csv --model cubic", "not one of line"),
        ("fit pearson_york.csv --model a*x", "needs --start"),
        ("fit pearson_york.csv --model 'open(x)'", "the formula cannot hold"),
        ("fit pearson_york.csv --variances minque", "--variances minque needs replicates"),
        ("fit pearson_york.csv --factors 2", "--factors does not apply without --multivariate"),
        ("fit pearson_york.csv --multivariate eiv --excess", "--excess does not apply"),
        ("fit pearson_york.csv --multivariate eiv --factors 2", "--factors does not apply to --multivariate eiv"),
        ("fit pearson_york.csv --multivariate eiv --x x --y y", "give --cov-reading"),
        ("fit pearson_york.csv --multivariate eiv --x x --y y --cov-reading 1,2", "has 2 variances"),
        ("fit simulated_replicates.csv --multivariate classical --y y", "rows 2 and 3 are both called 'P1'"),
    ],
)
def test_a_fault_is_one_message(run, line, message):
    outcome = run(line)
    assert message in outcome.fault() and not outcome.out


@pytest.mark.parametrize(
    "error, status, message",
    [(KeyboardInterrupt(), 130, "interrupted"), (MemoryError("no room\nat all"), 1, "unexpected MemoryError: no room")],
)
def test_a_surprise_gets_no_traceback(run, monkeypatch, error, status, message):
    def fit(*arguments, **options):
        raise error

    monkeypatch.setattr(fit_command, "fit", fit)
    outcome = run("fit pearson_york.csv")
    assert outcome.status == status and message in outcome.err and outcome.err.count("\n") == 1


def test_a_row_is_that_of_the_file(run):
    Path("a.csv").write_text("Title\n\nsample,x,u_x,y,u_y\nA,1,.1,2,.1\n\nB,2,0,4,0\nC,3,.1,6,.1\n")
    message = run("fit a.csv").fault()
    assert "at row 6 of the file ('B')" in message and "--excess" in message and "True" not in message


@pytest.mark.parametrize("link", [None, os.link, os.symlink])
def test_an_input_is_never_overwritten(run, link):
    before, target = Path("simulated_replicates.csv").read_bytes(), "./simulated_replicates.csv"
    if link:
        link(target, target := "other.csv")
    outcome = run(f"{REPLICATED} --save {target}")
    assert "is an input" in outcome.fault() and "estimate" in outcome.out
    assert Path(target).read_bytes() == before == Path("simulated_replicates.csv").read_bytes()


def test_a_bad_path_loses_neither_the_result_nor_the_other_files(run):
    outcome = run(f"{REPLICATED} --save no/cal.json --plot cal.png")
    assert "its folder does not exist" in outcome.fault() and "estimate" in outcome.out
    assert Path("cal.png").read_bytes().startswith(b"\x89PNG")
    outcome = run(f"{REPLICATED} --save cal.json --plot cal.bmp --report cal.json")
    assert ".png, .pdf or .svg" in outcome.fault() and "already the file of --save" in outcome.err
    assert jc.load("cal.json").names == ("a", "b")


@pytest.mark.thorough
def test_the_report_is_written_with_the_names_of_the_file(run):
    assert run(f"{REPLICATED} --report cal.html --level 0.9").status == 0
    text = Path("cal.html").read_text("utf-8")
    assert "x is in mV" in text and "<td>P8</td>" in text and "90\N{NO-BREAK SPACE}% from" in text


def test_errors_on_both_sides_from_replicate_rows(run):
    table = jc.read("simulated_replicates.csv")
    expected = jc.multivariate.fit_eiv(table.x.values[..., None], table.y.values[..., None])
    line = "fit simulated_replicates.csv --multivariate eiv --x x --y y --label object"
    found = run(f"{line} --json --save mv.json --report mv.html").json()
    assert found["params"] == expected.slope.tolist() and found["stderr"] == np.sqrt(expected.slope_cov).tolist()
    new = run("predict mv.json 10 50 --replicates 4 --json").json()
    np.testing.assert_allclose(np.ravel(new["u"]) ** 2, expected.mse(np.array([[10], [50]]), 4), rtol=1e-12)
    assert new["extrapolated"] == [False, True] and "<td>P8</td>" in Path("mv.html").read_text("utf-8")


def test_an_exact_reference_with_columns_by_name(run):
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(12, 2))
    reading = truth @ rng.normal(size=(2, 4)) + 0.1 * rng.normal(size=(12, 4))
    np.savetxt("mv.csv", np.c_[truth, reading], delimiter=",", header="fat,salt,c1,c2,c3,c4", comments="")
    Path("set.csv").write_text(",salt,fat\nsalt,2e-5,0\nfat,0,1e-5\n")
    line = "fit mv.csv --multivariate classical --y fat,salt --cov-setpoint set.csv"
    found = run(f"{line} --json --save mv.json --plot mv.svg").json()
    np.testing.assert_allclose(found["params"], np.linalg.lstsq(np.c_[np.ones(12), truth], reading)[0][1:], rtol=1e-9)
    assert np.diag(jc.load("mv.json").cov_setpoint).tolist() == [1e-5, 2e-5] and "salt" in Path("mv.svg").read_text()
    reading[:, 2] = 1
    np.savetxt("mv.csv", np.c_[truth, reading], delimiter=",", header="fat,salt,c1,c2,c3,c4", comments="")
    assert "constant in column 'c3'" in run(line).fault()
