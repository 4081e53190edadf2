import base64
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy.stats import linregress

import jaxcal as jc
from jaxcal.calibration.conformity import VERDICTS
from jaxcal.report.conformity import Specification
from jaxcal.report.units import of_parameters

V1 = Path(__file__).parents[1] / "io" / "saved_v1"
ODD = '<script>alert("&")</script> {{ 7 * 7 }} $x_$'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.rows, self.text = [], [], ""
        self.feed(path.read_text("utf-8").replace("\N{NO-BREAK SPACE}", " "))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        self.rows += [[]] * (tag == "tr")

    def handle_data(self, data):
        self.text += data
        if self.lasttag in ("td", "th") and data.strip():
            self.rows[-1].append(data)

    def row(self, first):
        return next(row[1:] for row in self.rows if row[0] == first)


@pytest.fixture(scope="module")
def page(fit, table, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    jc.write_report(fit, path, title=ODD, table=table, x_name=ODD + "温\x01", labels=[ODD, *table.labels[1:]])
    return Page(path)


def test_results_are_rounded_to_two_digits_of_their_uncertainty(page, fit):
    interval = fit.confint()
    assert 1 <= fit.stderr[0] < 10 and 0.01 <= fit.stderr[1] < 0.1
    for k, places in enumerate((1, 3)):
        numbers = (getattr(interval, key)[k] for key in ("value", "u", "lower", "upper"))
        assert page.row("ab"[k])[:4] == [f"{number:.{places}f}" for number in numbers]


def test_the_budget_adds_up(page, fit):
    sources = "x: repeatability (type A)", "y: repeatability (type A)", "y: relative error common to all objects"
    shares = [page.row(source)[1].partition("(")[2] for source in sources]
    assert sum(float(share.removesuffix(" %)")) for share in shares) == pytest.approx(100, abs=0.15)
    assert page.row("combined u")[1] == f"{fit.stderr[1]:.3f}"


def test_inputs_method_and_versions_are_there(page, table):
    assert [float(cell) for cell in page.rows[-1][-1].split(", ")] == table.y.values[-1].tolist()
    for words in ("32 rows, 8 objects", "common to all objects 0.01", "Kenward and Roger", f"jaxcal {jc.__version__}"):
        assert words in page.text
    assert "excess" not in page.text and "u_rel" not in page.text


def test_names_stay_text_and_the_page_needs_no_other_file(page):
    assert (
        page.text.count(ODD) >= 5
        and page.text.count("</script>") == page.text.count(ODD)
        and not {tag for tag, _ in page.tags} & {"script", "link", "a"}
    )
    sources = [attributes["src"] for _, attributes in page.tags if "src" in attributes]
    pictures = [
        ElementTree.fromstring(base64.b64decode(src.removeprefix("data:image/svg+xml;base64,"))) for src in sources
    ]
    assert len(pictures) == 5 and ODD + "温\\x01" in "".join(pictures[0].itertext())


def test_the_first_page_has_units_and_the_checks_have_verdicts(page, fit):
    assert (page.row("a")[-1], page.row("b")[-1]) == ("kPa", "kPa/mV") and page.text.count("not stated") == 6
    assert page.row("Lack of fit")[1:] == ["p of at least 0.05", "met"] and "Conformity" not in page.text
    adjusted = [row for row in page.rows if row[0] == "P2"][1]
    np.testing.assert_allclose([float(adjusted[1]), float(adjusted[3])], [fit.x_true[1], fit.y_true[1]], rtol=3e-3)


@pytest.mark.parametrize(
    ("model", "units", "expected"),
    [
        (jc.models.polynomial(2), ["mV", "kPa"], ["kPa", "kPa/mV", "kPa/mV²"]),
        (jc.models.line, ["g", "g"], ["g", "1"]),
        (jc.models.logistic(4), ["ng/mL", None], ["1", "1", "ng/mL", "1"]),
        (jc.models.exponential, ["s", "mg/L"], ["mg/L", "mg/L", "1/s"]),
        (jc.models.formula("a * sqrt(x) / (b + x)"), ["s", "m"], ["s^(1/2)·m", "s"]),
        (jc.models.formula("a / (x + 273.15)"), ["°C", "Pa"], None),
    ],
)
def test_units_follow_from_the_formula(model, units, expected):
    assert of_parameters(model, units) == expected


@pytest.mark.parametrize(
    ("keywords", "verdicts", "statement"),
    [
        ({"tolerance": 0.001}, ["pass"] * 3, "The instrument conforms"),
        ({"tolerance": "0.00041"}, ["pass", "pass", "conditional pass"], "cannot be stated at 1 of the 3"),
        ({"tolerance": 0.00041, "decision_rule": "simple"}, ["pass"] * 3, "The instrument conforms"),
        ({"tolerance": "0.00005 + 0.1ppm"}, ["conditional pass", "fail", "fail"], "does not conform"),
        ({"tolerance": 1, "at": [10, 1000, 2500]}, ["pass", "pass", "not assessed, extrapolated"], "cannot be stated"),
    ],
)
def test_a_balances_corrections_and_conformity(keywords, verdicts, statement, tmp_path):
    y = np.array([1, 10, 100, 500, 1000, 2000.0])
    x = y + 1e-5 * np.array([1, -1, 2, 8, 22, 40])
    fit = jc.fit(x, jc.Readings(y, u=2e-5))
    jc.write_report(fit, tmp_path / "r.html", x_unit="g", y_unit="g", **{"at": [10, 1000, 2000]} | keywords)
    page, (line, cov) = Page(tmp_path / "r.html"), np.polyfit(x, y - x, 1, w=np.full(6, 5e4), cov="unscaled")
    correction, expanded = np.polyval(line, 1000), 1.959964 * np.sqrt([1000, 1] @ cov @ [1000, 1])
    assert page.row("1000")[:4] == [f"{1000 + correction:.6f}", f"{correction:.6f}", f"{expanded:.6f}", "1.96"]
    assert [row[-1] for row in page.rows[4:7]] == verdicts and statement in page.text
    assert not any("e-" in cell for row in page.rows[:7] for cell in row[1:5])


def test_a_line_that_smooths_over_a_large_error_does_not_make_the_instrument_conform(tmp_path):
    y = np.arange(30.0)
    jc.write_report(jc.fit(y + (y == 14), jc.Readings(y, u=0.01)), tmp_path / "r.html", tolerance=0.5)
    assert "1 of the 30 readings is outside it" in (page := Page(tmp_path / "r.html")).text
    assert "does not conform" in page.text and page.row("10")[-1] == "pass"
    assert float(page.row("15")[-3]) == 1 and page.row("15")[-1] == "fail"


@pytest.mark.thorough
def test_a_multivariate_report_names_its_coefficients_and_not_every_channel(tmp_path):
    rng = np.random.default_rng(0)
    fat = rng.normal(size=20)
    spectra = np.outer(fat, rng.normal(size=50)) + 0.1 * rng.normal(size=(20, 50))
    for width, factors, pictures in ((2, None, 2), (50, "cv", 4)):
        fit, columns = (
            jc.multivariate.fit_classical(spectra[:, :width], fat, factors),
            [f"nm{900 + k}" for k in range(width)],
        )
        jc.write_report(
            fit, tmp_path / "r.html", reading=spectra[:, :width], reference=fat, x_columns=columns, y_columns=["fat"]
        )
        page = Page(tmp_path / "r.html")
        assert "nm925" not in page.text and sum(tag == "img" for tag, _ in page.tags) == pictures
        if factors is None:
            line = linregress(fat, spectra[:, 1])
            assert page.row("nm901")[1] == f"{line.slope:.3f} ± {line.stderr:.3f}"
    assert float(page.row("fat")[-1]) == pytest.approx(float(fit.reduction.cv_rmse[0]), rel=0.05)


def test_a_fit_without_uncertainty_gets_a_warning_and_no_invented_numbers(tmp_path):
    jc.write_report(jc.fit([1, 2], [2, 5]), tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert "Warning: the fit is exact" in page.text and page.row("b") == ["3", "–", "–", "–", "–"]


def test_an_argument_that_does_not_apply_is_refused(fit, tmp_path):
    for what, keywords, message in [
        (fit, {"level": 95}, "between 0 and 1"),
        (fit, {"reading": [1]}, "multivariate"),
        (fit, {"operator": "me"}, "not among the names"),
        (jc.load(V1 / "eiv.json"), {}, "needs reading and reference"),
    ]:
        with pytest.raises(jc.InputError, match=message):
            jc.write_report(what, tmp_path / "report.html", **keywords)


def first_page(path):
    return path.read_text("utf-8").partition('class="signature"')[0].partition("<body>")[2]


@pytest.mark.parametrize(
    ("error", "verdict"), [(0.89, "pass"), (0.91, "conditional pass"), (1.09, "conditional fail"), (-1.11, "fail")]
)
def test_the_verdicts_are_the_four_of_ilac_g8(error, verdict):
    """Section 4.2.3, with a tolerance of 1 and a guard band of 0.1."""
    grade = Specification.checked(1, None, 0).tolerance.grades(np.ones(1), np.array([error]), np.array([0.1]))
    assert VERDICTS[grade[0]] == verdict


@pytest.mark.parametrize(
    ("text", "at_50"),
    [("0.25% FS", 0.5), ("0.25 % of full scale", 0.5), ("0.5% of 160", 0.8), ("0.1%FS + 1% of reading", 0.7)],
)
def test_a_tolerance_can_be_a_share_of_full_scale(text, at_50):
    assert Specification.checked(text, None, 200).tolerance.limits(np.array(50)) == pytest.approx(at_50)


def test_an_assays_first_page_goes_from_signal_to_amount(tmp_path):
    amounts, signals = np.array([0, 5, 10, 20, 40.0]), np.array([0.02, 0.27, 0.49, 1.03, 2.01])
    jc.write_report(jc.fit(amounts, signals), tmp_path / "r.html", x_name="Conc", y_name="OD")
    line = linregress(amounts, signals)
    back = (signals[2] - line.intercept) / line.slope
    row = Page(tmp_path / "r.html").row("10")
    assert row[1:3] == [f"{back:.2f}", f"{10 * back:.1f}"] and "recovery" in first_page(tmp_path / "r.html")
    jc.write_report(jc.fit(amounts, signals), tmp_path / "r.html", x_name="Conc", y_name="OD", purpose="instrument")
    assert "recovery" not in first_page(tmp_path / "r.html")


def test_a_comparisons_first_page_leads_with_the_bias_also_in_per_cent(tmp_path):
    x = np.arange(10, 110, 10.0)
    fit = jc.fit(x, 1.05 * x + 0.1 * np.cos(x), variance_ratio=1)
    jc.write_report(fit, tmp_path / "r.html", include=[fit.agreement([50]), jc.passing_bablok(*fit.readings)])
    page, first = Page(tmp_path / "r.html"), first_page(tmp_path / "r.html")
    assert first.index("<h2>Bias") < first.index("<h2>Result") and page.text.count("mean difference") == 1
    assert "<h2>Passing-Bablok" in first and "differences change with the level" in first and "relative=" not in first
    assert float(page.row("50")[4]) == pytest.approx(2 * float(fit.band(50).value - 50), abs=0.002)


def test_the_signed_page_has_the_warnings_without_their_keywords(tmp_path):
    fit = jc.fit([1, 2, 3, 4, 5, 6], jc.Readings([2.1, 3.8, 6.2, 7.9, 9.8, 12.2], u=0.1))
    jc.write_report(fit, tmp_path / "r.html")
    first = first_page(tmp_path / "r.html")
    assert "lack of fit" in first and "excess" not in first and "excess=True" in Page(tmp_path / "r.html").text


def test_a_signed_warning_says_where_its_object_is_and_ends_before_the_advice(tmp_path):
    fit = jc.fit([11, 12, 13, 14, 15, 16], jc.Readings([2.0, 4.1, 6.0, 9.9, 10.0, 12.1], u=0.1))
    jc.write_report(fit, tmp_path / "r.html")
    assert "row 4 at x = 14 lies" in first_page(tmp_path / "r.html")
    assert "If it is a slip" not in first_page(tmp_path / "r.html")
    assert "If it is a slip" in (tmp_path / "r.html").read_text("utf-8")
