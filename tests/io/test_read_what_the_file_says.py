"""Merged headers, rows of units, notes and orders of columns. The numbers are made up."""

import io

import numpy as np
import openpyxl
import pytest
from advice import alternatives, keywords_of
from numpy.testing import assert_allclose, assert_array_equal

import jaxcal as jc
from jaxcal.base.messages import message_of

TWO_ERRORS = """RbSr,err,SrSr,err
0.500,0.005,0.7103,0.0003
1.045,0.010,0.7175,0.0003
1.547,0.015,0.7236,0.0003
2.088,0.021,0.7296,0.0003
2.526,0.025,0.7354,0.0003
2.991,0.030,0.7407,0.0003
3.474,0.035,0.7469,0.0003
4.106,0.041,0.7542,0.0003
"""
ROOT_ORDER = """1.00 1.11 0.03 0.06
1.99 2.19 0.04 0.07
3.06 3.21 0.05 0.09
4.06 4.36 0.06 0.10
4.81 5.35 0.07 0.11
5.85 6.36 0.08 0.12
6.98 7.35 0.09 0.13
7.96 8.46 0.10 0.15
"""
LOGGER = """"TOA5","Site1","CR300"
"TIMESTAMP","so2_Avg","span_gas"
"TS","ppb","ppb"
"","Avg","Smp"
"2020-01-01 10:00:00",1.33,0.0
"2020-01-01 11:00:00",49.21,50.0
"2020-01-01 12:00:00",192.42,200.0
"""


def read(text, **keywords):
    return jc.read(io.BytesIO(text.encode() if isinstance(text, str) else text), **keywords)


def read_as_advised(text, **keywords):
    """With the first advice of each refusal."""
    for _ in range(4):
        try:
            return read(text, **keywords)
        except jc.InputError as error:
            for option in alternatives(message_of(error))[0]:
                keywords |= keywords_of(option)
    pytest.fail(f"the advice leads nowhere: {keywords}")


def workbook(rows, *merged):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(file)
    return file.getvalue()


def test_columns_of_one_name_are_advised_by_number():
    table = read_as_advised(TWO_ERRORS, x="RbSr", y="SrSr")
    assert_allclose(jc.fit(table.x, table.y).params, [0.704510, 0.0121589], rtol=5e-6)


def test_four_columns_whose_uncertainties_would_be_huge_get_a_question():
    with pytest.raises(jc.InputError, match="column 2 is too large to be the uncertainty of column 1"):
        read(ROOT_ORDER)
    table = read_as_advised(ROOT_ORDER)
    assert_allclose(jc.fit(table.x, table.y).params, [0.05096, 1.06401], atol=5e-6)


TRIPLES = [[k, k + 0.1, k - 0.1, 3 * k, 3 * k + 0.2, 3 * k - 0.1] for k in range(1, 6)]


@pytest.mark.parametrize(("x", "y"), [("x", "y"), ("CO2 (ppm)", "Reference (ppm)")])
def test_a_merged_header_covers_its_replicates(x, y):
    content = workbook([[x, None, None, y], *TRIPLES], "A1:C1", "D1:F1")
    table = read(content, x=x.split()[0], y=y.split()[0])
    assert_array_equal(np.hstack([table.x.values, table.y.values]), TRIPLES)
    assert (table.x_name, table.x_unit) == (("x", None) if x == "x" else ("CO2", "ppm"))


def test_a_merged_header_may_cover_an_uncertainty_instead():
    content = workbook([["x", None, "y"], *([k, 0.1, 3 * k] for k in range(1, 6))], "A1:B1")
    with pytest.raises(jc.InputError, match="column 2 has numbers and no name"):
        read(content)
    assert_array_equal(read(content, x=1, u_x=2).x.u, 0.1)


def test_without_merged_cells_the_advice_takes_in_every_replicate():
    table = read_as_advised("x,,,y,,\n" + "\n".join(",".join(map(str, row)) for row in TRIPLES))
    assert_array_equal(np.hstack([table.x.values, table.y.values]), TRIPLES)


def test_a_loggers_header_goes_on_below_the_units():
    table = read(LOGGER, x="so2_Avg", y="span_gas")
    assert_allclose(jc.fit(table.x, table.y).params, [-1.44416, 1.046808], atol=5e-6)
    assert table.x_unit == "ppb" and "row 4, which has no number" in table.description


@pytest.mark.parametrize("first", ["A,over,over", ",n/a,n/a"])
def test_failed_readings_below_the_units_are_no_header(first):
    with pytest.raises(jc.InputError, match="row 3"):
        read(f"item,x,y\n,g,g\n{first}\nB,2,4\nC,3,6\nD,4,8")


def test_a_row_of_units_may_repeat_those_of_the_header():
    header, rows = (
        "Weight,Reading 1 (g),Reading 2 (g),Nominal (g)\n",
        "A,1.002,0.999,1\nB,5.004,5.001,5\nC,10,10.006,10",
    )
    plain, repeated = (read(header + units + rows, x="Reading", y="Nominal") for units in ("", ",g,g,g\n"))
    assert_array_equal(repeated.x.values, plain.x.values)
    assert (repeated.x_name, repeated.x_unit, repeated.y_name) == ("Reading", "g", "Nominal")


def test_equations_in_any_letter_below_the_table_are_notes():
    rows = ",Force,Volts\n,10,1.21\n,20,2.19\n,30,3.22\n,40,4.18\n,,\n"
    assert len(read(rows + "first try,0.1F+0.2,\nsecond try,0.0997F+0.21,", x="Volts", y="Force").x) == 4
    assert len(read(rows + ",5e+1,5.2", x="Volts", y="Force").x) == 5


def test_only_values_that_repeat_by_design_are_taken_for_possible_replicates():
    rng = np.random.default_rng(0)

    def notes(y):
        return read("x,y\n" + "\n".join(f"{value + rng.normal():.6f},{value:.1f}" for value in y)).description

    assert "--label y" in notes(np.repeat([1, 2, 5, 10, 20], [3, 3, 2, 3, 3]))
    for count in (60, 300):
        assert "--label" not in notes(rng.lognormal(0, 0.5, count))
