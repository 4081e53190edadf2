import base64
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import pytest

import jaxcal as jc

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
    shares = [page.row(source)[1].partition("(")[2] for source in ("x type A", "y type A", "y u_rel_common")]
    assert sum(float(share.removesuffix(" %)")) for share in shares) == pytest.approx(100, abs=0.15)
    assert page.row("combined u")[1] == f"{fit.stderr[1]:.3f}"


def test_inputs_method_and_versions_are_there(page, table):
    assert ", ".join(f"{value:g}" for value in table.y.values[-1]) in page.rows[-1]
    for words in ("32 rows, 8 objects", "u_rel_common 0.01", "Kenward and Roger", f"jaxcal {jc.__version__}"):
        assert words in page.text
    assert "excess" not in page.text


def test_names_stay_text_and_the_page_needs_no_other_file(page):
    assert page.text.count(ODD) >= 5 and not {tag for tag, _ in page.tags} & {"script", "link", "a"}
    sources = [attributes["src"] for _, attributes in page.tags if "src" in attributes]
    pictures = [
        ElementTree.fromstring(base64.b64decode(src.removeprefix("data:image/svg+xml;base64,"))) for src in sources
    ]
    assert len(pictures) == 5 and ODD + "温\\x01" in "".join(pictures[0].itertext())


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
