"""``jaxcal fit --by``: each group gets what a file of its own would."""

import csv
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxcal.io import read as reading

RNG = np.random.default_rng(2)
HEADER = "analyte,x,u(x),y,u(y)"


def rows(name, slope, count):
    x = np.linspace(1, 9, count)
    return [f"{name},{a + 0.02 * RNG.normal():.4f},0.02,{slope * a + 0.05 * RNG.normal():.4f},0.05" for a in x]


def write(path, lines):
    Path(path).write_text("\n".join([HEADER, *lines]))


def test_interleaved_groups_are_fitted_as_their_own_files_are(run):
    groups = {"Pb": rows("Pb", 2, 6), "=Cd": rows("=Cd", 5, 9)}
    write("all.csv", sorted([*groups["Pb"], *groups["=Cd"]], key=lambda line: line.split(",")[1]))
    found = run("fit all.csv --by analyte --json --csv out.csv").json()
    assert {group["group"]: group["objects"] for group in found["groups"]} == {"Pb": 6, "=Cd": 9}
    for group in found["groups"]:
        write("one.csv", groups[group["group"]])
        alone = run("fit one.csv --json").json()
        assert_allclose([group[name] for name in found["names"]], alone["params"], rtol=1e-9)
        assert_allclose([group[f"u({name})"] for name in found["names"]], alone["stderr"], rtol=1e-9)
    with open("out.csv", encoding="utf-8-sig") as file:
        assert {row["analyte"] for row in csv.DictReader(file)} == {"Pb", "'=Cd"}


def test_a_faulty_group_is_named_and_the_others_are_shown(run):
    write("all.csv", [*rows("Pb", 2, 6), "Cd,1,0.02,oops,0.05", *rows("Cd", 5, 4), *rows("Zn", 3, 1)])
    outcome = run("fit all.csv --by analyte")
    assert "2 of 3 groups" in outcome.fault() and "Cd: " in outcome.err and "row 8" in outcome.err
    assert [line.endswith("failed") for line in outcome.out.splitlines() if line[:2] in ("Pb", "Cd", "Zn")] == [0, 1, 1]


def test_an_unknown_column_and_a_row_without_a_group_are_refused(run):
    write("all.csv", [*rows("Pb", 2, 6), *rows("", 2, 1)])
    assert "no such column" in run("fit all.csv --by lot").fault()
    assert "row 8" in run("fit all.csv --by analyte").fault()


@pytest.mark.thorough
def test_each_group_gets_its_own_detection_limits_and_a_flat_one_none(run):
    groups = {"Pb": rows("Pb", 2, 6), "Cd": rows("Cd", 0, 6)}
    write("all.csv", [*groups["Pb"], *groups["Cd"]]), write("one.csv", groups["Pb"])
    lead, cadmium = run("fit all.csv --by analyte --detection-limits --beta 0.1 --json").json()["groups"]
    alone = run("fit one.csv --detection-limits --beta 0.1 --json").json()["detection_limits"]
    found = [lead[name] for name in ("critical value", "detection limit", "quantification limit")]
    assert_allclose(found, [alone[name] for name in ("critical", "detection", "quantification")], rtol=1e-7)
    assert cadmium["detection limit"] is None


def test_each_loses_no_column(run):
    """Two have one header, N is no count here, and a column of uncertainties stays with its own."""
    x = np.arange(1.0, 7)
    signals = x[:, None] * [1, 2, 3, 4] + 0.05 * np.random.default_rng(1).normal(size=(6, 4))
    np.savetxt(
        "t.csv", np.column_stack([x, signals, 0.1 * x]), delimiter=",", header="Conc,Fe,Fe,N,Zn,u(Zn)", comments=""
    )
    groups = run("fit t.csv --x Conc --y 2:6 --each y --json").json()["groups"]
    assert [group["group"] for group in groups] == ["Fe (column 2)", "Fe (column 3)", "N", "Zn"]
    weights = [None, None, None, 1 / x]
    expected = [np.polyfit(x, y, 1, w=own)[0] for y, own in zip(signals.T, weights, strict=True)]
    assert [group["b"] for group in groups] == pytest.approx(expected)


def test_each_reads_a_column_without_looking_at_the_others(run, monkeypatch):
    names = [f"line {k}a" for k in range(40)]
    table = np.column_stack([np.arange(5.0), np.random.default_rng(0).uniform(1, 2, (5, 80))])
    np.savetxt(
        "t.csv", table, delimiter=",", header=",".join(["Conc", *names, *map("u({})".format, names)]), comments=""
    )
    widths, read_wide = [], reading.read_wide
    monkeypatch.setattr(
        reading, "read_wide", lambda body, asked: widths.append(len(body.headers)) or read_wide(body, asked)
    )
    tables = reading.read_groups("t.csv", None, "y", [], x="Conc", y="2:81")[1]
    assert widths == [3] * 40
    assert np.array_equal(tables["line 7a",][0].y.u, table[:, 48])
