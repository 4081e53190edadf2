"""The numbers of the JSON and of the signed page do not depend on a file's layout, its order, its units or an offset.

The readings are simulated: a gauge with hysteresis, taken up and down twice against a reference.
"""

import html
import re
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

LEVELS = [1, 2, 5, 10, 20, 50, 100, 200, 500, 1000]
GAPS = np.where(np.array(LEVELS) == 5, 0.5, 0.02)
WORDS = ["up", "down"] * 2
READINGS = np.round(
    np.array(LEVELS)[:, None] + np.outer(GAPS, [-0.5, 0.5] * 2) + 0.004 * np.random.default_rng(0).normal(size=(10, 4)),
    3,
)
HYSTERESIS = READINGS[:, 1::2].mean(axis=1) - READINGS[:, ::2].mean(axis=1)
VISITS = [(k, visit) for visit in range(4) for k in range(len(LEVELS))]


def write(header, rows):
    Path("t.csv").write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n", "utf-8")


def in_columns(number=str, order=range(10)):
    write("Ref,Up 1,Down 1,Up 2,Down 2", [map(number, (LEVELS[k], *READINGS[k])) for k in order])
    return "--x 2:5 --y Ref"


def in_rows(flags="--label Ref", scatter=0.0):
    errors = np.round(scatter * np.random.default_rng(1).normal(size=(10, 4)), 5)
    rows = [(LEVELS[k] + errors[k, j], round(READINGS[k, j] + errors[k, j], 5), WORDS[j], f"P{k}") for k, j in VISITS]
    write("Ref,Gauge,Direction,Point", rows)
    return f"--x Gauge --y Ref {flags}"


def in_long_form():
    rows = [(f"P{k}", "Gauge", READINGS[k, j], WORDS[j]) for k, j in VISITS]
    write("Sample,Instrument,Value,Direction", rows + [(f"P{k}", "Ref", level, "up") for k, level in enumerate(LEVELS)])
    return "--x Gauge --y Ref"


def results(run, flags, number=str, unit=Decimal(1)):
    """The JSON, and the cells of the first page's table of values."""
    at = ",".join(map(number, LEVELS))
    stated = f"--type-b-y u={Decimal('0.01') * unit} --u-dof-y 4 --tolerance {Decimal('0.1') * unit} --at {at}"
    found = run(f"fit t.csv {flags} {stated} --json --report r.html").json()
    first = Path("r.html").read_text("utf-8").partition('class="signature"')[0]
    table = re.search(r"Each row converts.*?</table>", first, re.DOTALL)[0]
    return found, [html.unescape(cell) for cell in re.findall(r"<td[^>]*>([^<]*)</td>", table)]


def numbers_of(found, unit=1.0):
    judged = found["conformity"]
    in_unit = [judged[key] for key in ("correction", "expanded_uncertainty", "measured_error", "hysteresis")]
    plain = [found["params"][1], found["stderr"][1], found["chi2"], 1 / found["dof"], found["lack_of_fit"]["pvalue"]]
    return np.concatenate([np.ravel(in_unit) / unit, plain, np.sort(found["standardised_residuals"])])


def test_every_layout_and_order_gives_one_certificate(run):
    found, cells = results(run, in_columns())
    assert_allclose(found["conformity"]["hysteresis"], HYSTERESIS, atol=1e-12)
    assert found["conformity"]["verdicts"] == ["fail" if level == 5 else "pass" for level in LEVELS]
    assert any("hysteresis" in line for line in found["warnings"])
    for layout in (in_rows, in_long_form, lambda: in_columns(order=np.random.default_rng(0).permutation(10))):
        other, other_cells = results(run, layout())
        assert_allclose(numbers_of(other), numbers_of(found), rtol=1e-8, atol=1e-10)
        assert other_cells == cells and len(other["warnings"]) == len(found["warnings"])


@pytest.mark.parametrize(("unit", "offset"), [("1e9", 0), ("1e-9", 0), ("1", 10**9)])
def test_units_and_an_offset_change_no_number_of_a_certificate(run, unit, offset):
    def number(value):
        return str((Decimal(str(value)) + offset) * Decimal(unit))

    found, cells = results(run, in_columns())
    other, other_cells = results(run, in_columns(number), number, Decimal(unit))
    # A reading near 1e9 is held to 6e-8, which is 1e-5 of the uncertainties.
    assert_allclose(
        numbers_of(other, float(unit)), numbers_of(found), rtol=1e-4 if offset else 1e-8, atol=2e-5 if offset else 1e-10
    )
    assert other["conformity"]["verdicts"] == found["conformity"]["verdicts"]
    width = len(cells) // len(LEVELS)
    before, after = (np.array(each).reshape(-1, width)[:, :-1].astype(float) for each in (cells, other_cells))
    after = after / np.where(np.arange(width - 1) == 4, 1, float(unit)) - offset * (np.arange(width - 1) < 2)
    assert_allclose(after, before, atol=1.1e-3)  # a last digit that is exactly 5 may be rounded either way


@pytest.mark.parametrize(("flags", "scatter"), [("--label none", 0), ("--label none", 0.004), ("--label Point", 0.004)])
@pytest.mark.thorough
def test_hysteresis_is_found_level_by_level_without_labels_and_with_measured_set_points(run, flags, scatter):
    found, _ = results(run, in_rows(flags, scatter))
    assert_allclose(found["conformity"]["hysteresis"], HYSTERESIS, atol=1e-6)
    assert any(f"differ by up to {HYSTERESIS.max():.3g}" in line for line in found["warnings"])


@pytest.mark.parametrize("dof", [3, 30])
@pytest.mark.thorough
def test_a_guard_band_has_the_degrees_of_freedom_of_its_reference(run, dof):
    """One reading lies just inside, and one just outside, the band of GUM G.4."""
    guard = 0.2 * stats.t.ppf(0.975, dof)
    errors = {3: 1 - 1.01 * guard, 7: 1 - 0.99 * guard}
    write("x,y", [(10 * k + errors.get(k, 0), 10 * k) for k in range(11)])
    for flags in (f"--u-dof-y {dof}", ""):
        line = f"fit t.csv --type-b-x u=1e-6 --type-b-y u=0.2 {flags} --tolerance 1 --at 30,70 --json"
        assert run(line).json()["conformity"]["verdicts"] == ["pass", "conditional pass" if flags else "pass"]


def test_a_guard_band_from_the_residuals_or_from_a_summary_has_theirs(run):
    errors = np.array([0.02, -0.01, 0.1, -0.02, 0.01])
    write("x,y", [(10 * k + error, 10 * k) for k, error in enumerate(errors)])
    guard = stats.t.ppf(0.975, 3) * np.sqrt(run("fit t.csv --json").json()["chi2"] / 3)
    for share, verdict in ((1.01, "pass"), (0.99, "conditional pass")):
        found = run(f"fit t.csv --tolerance {0.1 + share * guard} --at 20.1 --json").json()
        assert found["conformity"]["verdicts"] == [verdict]
    write("x,SD x,n,y", [(10 * k + 0.01 * (k % 2), 0.1, 3, 10 * k) for k in range(20)])
    for share, verdict in ((1.03, "pass"), (0.99, "conditional pass")):
        found = run(f"fit t.csv --tolerance {share * 0.1 * stats.t.ppf(0.975, 2)} --at 100 --json").json()
        assert found["conformity"]["verdicts"] == [verdict]


@pytest.mark.parametrize(("error", "conforms"), [("0.0000001", True), ("0.00000011", False)])
def test_a_tolerance_holds_to_the_last_digits_of_a_large_reading(run, error, conforms):
    """A counter at 10 MHz, with a tolerance of 1e-14 of that."""
    rows = [(Decimal(10**7 + k) + Decimal(error) * (k == 2), 10**7 + k) for k in range(6)]
    write("x,y", rows)
    found = run("fit t.csv --type-b-y u=1e-7 --tolerance 1e-7 --decision-rule simple --json").json()
    assert found["conformity"]["conforms"] is conforms
