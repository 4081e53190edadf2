"""Printed parameters give the curve to a tenth of its uncertainty. The data are simulated."""

import html
import re
from fractions import Fraction

import numpy as np
import pytest
from changes import TRUE, noise, replicates
from samples import stated

import jaxcal as jc
from jaxcal.cli import main

COUNTS = np.array([3000, 3082, 3164, 3245, 3327, 3409, 3491, 3573, 3655, 3736, 3818, 3900])
KPA = np.array([62.42, 51.55, 43.06, 36.49, 31.49, 27.27, 23.95, 21.18, 18.84, 17.00, 15.27, 13.79])
FAR, NEAR = 1e7 + TRUE, 2 * TRUE + noise(0, 0.01)


def second_words(result, names):
    return [re.search(rf"^{name} +(\S+)", str(result), re.MULTILINE)[1] for name in names]


def first_page(fit, folder):
    jc.write_report(fit, folder / "r.html")
    first = html.unescape((folder / "r.html").read_text("utf-8").partition('class="signature"')[0])
    return first, [re.search(rf">{name}</td>\s*<td[^>]*>([^<]+)<", first)[1] for name in fit.names]


def miss(fit, texts):
    """In exact arithmetic, and in the curve's standard uncertainties."""
    x = fit.readings[0].mean
    band = fit.band(x)
    values = [float(sum(Fraction(text) * Fraction(at) ** k for k, text in enumerate(texts))) for at in x]
    return np.max(np.abs(np.array(values) - np.asarray(band.value)) / np.asarray(band.u))


@pytest.mark.parametrize("degree", [1, pytest.param(4, marks=pytest.mark.thorough)])
def test_wherever_a_fits_parameters_are_shown(degree, tmp_path, capsys):
    x, y = (COUNTS, KPA) if degree == 4 else (FAR, NEAR)
    fit = jc.fit(x, y, jc.models.polynomial(degree))
    np.savetxt(tmp_path / "t.csv", np.column_stack([x, y]), delimiter=",", header="x,y", comments="")
    main(["fit", str(tmp_path / "t.csv"), "--each", "y", "--model", "polynomial", "--degree", str(degree)])
    shown = {
        "summary": second_words(fit, fit.names),
        "notebook": re.findall(r"<tr><td>\w+</td><td>([^<]+)", fit._repr_html_()),
        "confint": second_words(fit.confint(), fit.names),
        "profile": second_words(fit.confint(method="profile"), fit.names),
        "first page": first_page(fit, tmp_path)[1],
        "fit_many": str(jc.fit_many([x], [y], fit.model)).splitlines()[2].split()[1:-1:2],
        "--each": re.search(rf"^y +{len(x)} (.*)", capsys.readouterr().out, re.MULTILINE)[1].split()[
            : 4 * degree + 1 : 4
        ],
    }
    assert {place: miss(fit, texts) < 0.1 for place, texts in shown.items()} == dict.fromkeys(shown, True)


@pytest.mark.thorough
def test_digits_that_suffice_stay_as_they_are(tmp_path):
    assert second_words(stated(), "ab") == ["5.4799", "-0.48053"]
    assert second_words(stated().confint(), "ab") == first_page(stated(), tmp_path)[1] == ["5.48", "-0.481"]


def test_a_fixed_parameter_keeps_the_digits_that_matter():
    fit = jc.fit(TRUE, 1e9 + 0.123456 + NEAR, fixed={"a": 1e9 + 0.123456})
    assert miss(fit, second_words(fit, "ab")) < 0.1


@pytest.mark.thorough
def test_where_no_digits_would_do_the_page_says_so(tmp_path):
    fit = jc.fit(1e7 + COUNTS, KPA, jc.models.polynomial(4))
    assert "no printed digits can give the curve" in str(fit)
    assert "no printed digits can give the curve" in first_page(fit, tmp_path)[0]


def test_the_line_of_passing_and_bablok():
    line = jc.passing_bablok(FAR, NEAR)
    a, b = map(float, second_words(line, "ab"))
    assert np.max(np.abs(a + b * FAR - line.params[0] - line.params[1] * FAR)) < 0.1 * line.u[1] * FAR.std()


@pytest.mark.thorough
def test_a_multivariate_fit(tmp_path):
    x, y = replicates(0)
    classical = jc.multivariate.fit_classical(y[:, :2], FAR)
    eiv = jc.multivariate.fit_eiv(1e7 + x[..., None], y[..., None])
    for fit, reading, reference, inputs in (
        (classical, y[:, :2], FAR, FAR),
        (eiv, 1e7 + x[..., None], y[..., None], FAR),
    ):
        jc.write_report(fit, tmp_path / "r.html", reading=reading, reference=reference)
        on_page = re.findall(r">([-\d.e+]+) ± ", (tmp_path / "r.html").read_text("utf-8"))[:2]
        printed = re.search(r"intercept ([-\d.e+]+), slope \[([-\d.e+]+)", str(fit)).groups()
        for a, b in (map(float, on_page), map(float, printed)):
            # No mean of these readings is known better than to 0.01.
            assert np.max(np.abs(a + b * inputs - fit.intercept[0] - fit.slope[0, 0] * inputs)) < 0.003


def test_roots_far_from_zero_are_told_apart():
    fit = jc.fit(FAR, (TRUE - 5) ** 2 + noise(0, 0.01), jc.models.polynomial(2))
    assert re.search(r"the roots are 1000000[23](\.\d+)?, 1000000[67]", str(fit.inverse(4.0)))
