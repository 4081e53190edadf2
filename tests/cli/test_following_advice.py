"""Each finding's advice is taken from its record, and applied in Python and in the command. The data are simulated."""

import html
import inspect
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from advice import alternatives, keywords_of, with_flags
from numpy.testing import assert_allclose

import jaxcal as jc
from jaxcal.base.findings import Finding, Kind, causes_among, findings_in
from jaxcal.base.messages import message_of, options_in
from jaxcal.calibration.arguments import setup_of_curve
from jaxcal.calibration.diagnostics.summary import kind_of_fit
from jaxcal.calibration.result import findings_of
from jaxcal.cli.wording import for_command

READING = set(inspect.signature(jc.read).parameters)
X = np.linspace(1, 10, 12)
MANY = np.linspace(1, 10, 60)
SMOOTH_CURVE = np.array(
    [
        [485.6, 24.0],
        [488.6, 22.84],
        [492.8, 21.68],
        [496.2, 20.53],
        [501.3, 19.37],
        [506.1, 18.21],
        [511.3, 17.05],
        [517.9, 15.89],
        [525.1, 14.74],
        [533.4, 13.58],
        [542.6, 12.42],
        [553.8, 11.26],
        [567.7, 10.11],
        [583.9, 8.95],
        [604.6, 7.79],
        [631.3, 6.63],
        [666.4, 5.47],
        [718.2, 4.32],
        [798.9, 3.16],
        [945.9, 2.0],
    ]
)
BENT = {"y": [[849, 1139, 1081], [1577, 1792, 2021], [9863, 9817, 9941], [21663, 21482, 21415]], "x": [1, 2, 10, 20]}
LOOP = np.array(
    [
        [0.0, 230.0, 230.0],
        [10.0, 210.07, 212.79],
        [20.0, 190.06, 192.5],
        [30.0, 169.97, 172.17],
        [40.0, 149.99, 151.94],
        [50.0, 129.97, 131.6],
        [60.0, 110.03, 111.39],
        [70.0, 90.0, 91.13],
        [80.0, 70.04, 70.81],
        [90.0, 49.91, 50.38],
        [100.0, 30.08, 30.37],
        [110.0, 10.0, 10.0],
    ]
)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def drifting(*shape, rho):
    """Along the last axis."""
    errors = noise(*shape)
    for k in range(1, shape[-1]):
        errors[..., k] = rho * errors[..., k - 1] + (1 - rho**2) ** 0.5 * errors[..., k]
    return errors


class Analysis(NamedTuple):
    """The same one in Python and in the command. A column of the file that is a table becomes numbered replicates."""

    columns: dict
    flags: str = ""
    keywords: dict = {}  # of ``read`` and ``fit``
    x: dict = {}  # those of each side's ``Readings``
    y: dict = {}

    def write(self):
        tables = {name: np.reshape(values, (len(values), -1)) for name, values in self.columns.items()}
        header = [
            f"{name}{k + 1}" if own.shape[1] > 1 else name for name, own in tables.items() for k in range(own.shape[1])
        ]
        np.savetxt("data.csv", np.hstack(list(tables.values())), "%.9g", ",", header=",".join(header), comments="")

    def fit(self):
        self.write()
        table = jc.read("data.csv", **{name: value for name, value in self.keywords.items() if name in READING})
        options = {name: value for name, value in self.keywords.items() if name not in READING}
        return jc.fit(table.x.replace(**self.x), table.y.replace(**self.y), **options)

    def advised(self, options):
        changes = {"keywords": dict(self.keywords), "x": dict(self.x), "y": dict(self.y)}
        for option in options:
            for place in ["xy"[k] for k in option.variables] or ["keywords"]:
                changes[place] |= keywords_of(option)
        return self._replace(flags=with_flags(self.flags, options), **changes)


def in_both(analysis, run):
    """The fit and its findings, once the command is seen to give the same."""
    fit = analysis.fit()
    findings, shown = findings_of(fit), run(f"fit data.csv {analysis.flags} --json").json()
    assert_allclose(shown["params"], fit.params, rtol=1e-9)
    assert_allclose(np.array(shown["stderr"], float), fit.stderr, rtol=1e-7)
    assert shown["warnings"] == [for_command(finding.text) for finding in findings]
    return fit, findings


def only(kind, findings):
    assert [finding.kind for finding in findings] == [kind], [finding.text for finding in findings]
    return findings[0]


def replicated(sd, level=2 * X, count=4, seed=0):
    return level[:, None] + np.reshape(sd, (-1, 1)) * noise(len(level), count, seed=seed)


def with_slip(values, place, size):
    values = np.array(values, float)
    values[place] += size
    return values


DAYS = np.array([0.9, -0.6, 0.0, 0.3])
SHARED = noise(12, 4, seed=3)
PROPORTIONAL = {"flags": "--variance-factors-y proportional", "y": {"variance_factors": "proportional"}}
QUADRATIC = {"flags": "--model polynomial --degree 2", "keywords": {"model": jc.models.polynomial(2)}}
DEMING = {"flags": "--variance-ratio 1", "keywords": {"variance_ratio": 1.0}}
AROUND_ZERO = np.linspace(-1, 1, 60)


def parabola(u_x, u_y):
    x, y = AROUND_ZERO + u_x * noise(60, seed=1), AROUND_ZERO**2 + u_y * noise(60, seed=2)
    return Analysis({"x": x, "u_x": [u_x] * 60, "y": y, "u_y": [u_y] * 60}, **QUADRATIC)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.thorough)


MENDED_BY_OPTIONS = [
    (Kind.BEND, Analysis(BENT)),
    (Kind.LACK_OF_FIT, Analysis({"x": X, "y": 2 * X + 0.3 * noise(12), "u_y": [0.1] * 12})),
    (Kind.GROSS_LACK_OF_FIT, Analysis({"x": X, "y": 2 * X + noise(12), "u_y": [0.1] * 12})),
    (Kind.RUNS, Analysis({"x": replicated(0.1, X, seed=1) - DAYS, "y": replicated(0.2) + DAYS})),
    slow(Kind.UNEQUAL_REPLICATES, Analysis({"x": X, "y": replicated(0.1 * X)})),
    slow(Kind.UNEQUAL_REPLICATES, Analysis({"x": replicated(0.5 / X, X), "y": 2 * X})),
    slow(
        Kind.NOISY_BLANK,
        Analysis({"x": X, "y": replicated(np.hypot(0.02, 0.04 * (X - 0.95)), 2 * X - 1.9)}, **PROPORTIONAL),
    ),
    slow(Kind.SERIAL_REPLICATES, Analysis({"x": X, "y": 2 * X[:, None] + 0.2 * drifting(12, 10, rho=0.7)})),
    slow(Kind.PAIRED, Analysis({"x": X[:, None] + 0.1 * SHARED, "y": replicated(0.1) - 0.15 * SHARED})),
    slow(Kind.UNEQUAL_RESIDUALS, Analysis({"x": MANY, "y": 2 * MANY * (1 + 0.03 * noise(60, seed=1))})),
    slow(
        Kind.UNEQUAL_RESIDUALS,
        Analysis({"x": MANY * (1 + 0.03 * noise(60, seed=2)), "y": MANY * (1 + 0.03 * noise(60, seed=1))}, **DEMING),
    ),
    slow(Kind.DRIFT, Analysis({"x": MANY, "y": 2 * MANY + 0.2 * drifting(60, rho=0.7)})),
    slow(Kind.AVERAGED_AWAY, Analysis({"x": replicated(0.02, X), "y": 2 * X, "U(y) (k=2)": [0.5] * 12})),
    slow(Kind.AVERAGED_AWAY, Analysis({"x": X, "y": 2 * X + 0.01 * noise(12), "u_y": [0.2] * 12})),
    slow(
        Kind.OBSERVED_LEVELS,
        Analysis({"x": MANY, "y": MANY * (1 + 0.1 * noise(60, seed=2))}, "--type-b-y u_rel=0.1", y={"u_rel": 0.1}),
    ),
    slow(Kind.NOISY_X, parabola(0.12, 0.12)),
    slow(Kind.SHARP_BEND, parabola(0.1, 0.02)),
]


@pytest.mark.parametrize(("kind", "analysis"), MENDED_BY_OPTIONS)
def test_the_first_remedy_runs_loses_no_reading_and_ends_its_finding(kind, analysis, run):
    before, findings = in_both(analysis, run)
    after, left = in_both(analysis.advised(alternatives(only(kind, findings).advice)[0]), run)
    for old, new in zip(before.readings, after.readings, strict=True):
        assert_allclose(new.values, old.values, rtol=0)
    stays = kind == Kind.SHARP_BEND  # its advice only lessens the harm, and says so
    assert (kind in [finding.kind for finding in left]) == stays


def _corrected(analysis, finding):
    y = np.array(analysis.columns["y"])
    y[finding.rows[0], finding.replicate] -= 5
    return analysis._replace(columns=analysis.columns | {"y": y})


def _excluded(analysis, finding):
    (option,) = options_in(finding.advice)
    rows = f"row={finding.rows[0] + 2}"
    return analysis._replace(flags=f"{option.flag} '{rows}: a slip'", keywords={option.name: {rows: "a slip"}})


def _with_resolution(analysis, finding):
    (option,) = options_in(finding.advice)
    u = eval(f"dict({option.code})", {"resolution": 0.5, "sqrt": np.sqrt})
    return analysis._replace(flags=option.flag.replace("STEP", "0.5"), y=u)


def _held(analysis, finding):
    (option,) = options_in(finding.advice)
    return analysis._replace(flags=f"{option.flag} a=0", keywords={option.name: {"a": 0}})


def _pooled(analysis, _):
    x, y, u, dof = analysis.columns.values()
    return Analysis({"x": x, "y": y, "SD(y)": u * 2, "n": np.add(dof, 1)})


def _with_u(analysis, _):
    return analysis._replace(flags="--type-b-y u=0.01", y={"u": 0.01})


def _straight(analysis, _):
    return Analysis(analysis.columns)


OWN_U = 0.1 * replicated(1, 0 * X).std(axis=1, ddof=1)
MENDED_BY_HAND = [
    (
        Kind.WILD_OBJECT,
        Analysis({"x": X, "y": with_slip(2 * X + 0.1 * noise(12), 7, 5), "u_y": [0.1] * 12}),
        _excluded,
    ),
    (Kind.WILD_REPLICATE, Analysis({"x": X, "y": with_slip(replicated(0.2), (11, 2), 5)}), _corrected),
    slow(
        Kind.IDENTICAL_REPLICATES,
        Analysis({"x": replicated(0.05, X), "y": np.round(4 * X)[:, None] / 2 + [0, 0]}),
        _with_resolution,
    ),
    slow(
        Kind.PARAMETER_ON_BOUND,
        Analysis({"x": X, "y": 2 * X - 0.1 + 0.1 * noise(12)}, "--bounds a=0:", {"bounds": {"a": (0, None)}}),
        _held,
    ),
    slow(Kind.NOISY_WEIGHTS, Analysis({"x": X, "y": 2 * X + 0.1 * noise(12), "u_y": OWN_U, "dof": [3] * 12}), _pooled),
    slow(Kind.EXACT_FIT, Analysis({"x": [1, 2], "y": [2, 5]}), _with_u),
    slow(
        Kind.NEARLY_STRAIGHT,
        Analysis(
            {"x": X, "y": 2 * X + 0.01 * X**2 + 0.1 * noise(12)},
            "--model exponential",
            {"model": jc.models.exponential},
        ),
        _straight,
    ),
]


@pytest.mark.parametrize(("kind", "analysis", "mended"), MENDED_BY_HAND)
def test_advice_that_needs_the_users_own_knowledge_ends_its_finding(kind, analysis, mended, run):
    (finding,) = [each for each in in_both(analysis, run)[1] if each.kind == kind]
    assert kind not in [each.kind for each in in_both(mended(analysis, finding), run)[1]]


def test_a_closed_loop_is_hysteresis_and_its_headers_can_say_so(run):
    load, rising, falling = LOOP.T
    finding = only(Kind.HYSTERESIS, in_both(Analysis({"x": LOOP[:, 1:], "y": load}), run)[1])
    assert "'up' and 'down'" in finding.advice
    named = Analysis({"x up": rising, "x down": falling, "y": load}, "--x 1:2", {"x": "1:2"})
    assert "differ by up to 2.72" in only(Kind.HYSTERESIS, in_both(named, run)[1]).statement


@pytest.mark.thorough
def test_unlike_columns_become_predictors(run):
    x = np.column_stack([X, np.random.default_rng(0).permutation(X)])
    findings = in_both(Analysis({"x": x, "y": x @ [1, 2] + 0.1 * noise(12)}), run)[1]
    (option,) = options_in(only(Kind.UNLIKE_COLUMNS, findings).advice)
    assert run(f"fit data.csv --x x1 {option.flag} x2 --json").json()["warnings"] == []


@pytest.mark.thorough
def test_advice_for_the_answers_leaves_the_fits_finding(run):
    """A profile, and a reading's own u, mend an answer. The fit stays as it is."""
    noisy = Analysis({"x": X + 2 * noise(12), "u_x": [2] * 12, "y": X + 0.1 * noise(12, seed=1), "u_y": [0.1] * 12})
    fit, findings = in_both(noisy, run)
    ((option,),) = alternatives(next(each for each in findings if each.kind == Kind.SKEW).advice)
    shown = run(f"fit data.csv {option.flag} --json").json()["profile"]
    assert_allclose(shown["upper"], fit.confint(**keywords_of(option)).upper)

    paired = Analysis(
        {"x": X[:, None] + 0.1 * SHARED, "y": replicated(0.03) + 0.2 * SHARED}, "--paired", {"paired": True}
    )
    fit, findings = in_both(paired, run)
    (option,) = options_in(next(each for each in findings if each.kind == Kind.SHARED_SCATTER).advice)
    run("fit data.csv --paired --save cal.json")
    assert_allclose(
        run(f"predict cal.json 5 {option.flag} 0.01 --json").json()["u"], fit.predict(5, **{option.name: 0.01}).u
    )


def test_limits_of_agreement_warn_of_growing_differences_and_advise_ratios_only_if_those_are_alike(run):
    x = MANY * (1 + 0.02 * noise(60, seed=1))
    for y, is_relative in ((1.2 * MANY * (1 + 0.02 * noise(60)), True), (1.2 * MANY + 3 + 0.02 * noise(60), False)):
        fit = Analysis({"x": x, "y": y}, **DEMING).fit()
        finding = only(Kind.UNEQUAL_DIFFERENCES, findings_in(fit.agreement()))
        line = "fit data.csv --variance-ratio 1 --agreement --json"
        assert for_command(finding.text) in run(line).json()["warnings"]
        assert bool(alternatives(finding.advice)) == is_relative
        for (option,) in alternatives(finding.advice):
            assert not findings_in(fit.agreement(**keywords_of(option)))
            assert not any("limits" in text for text in run(with_flags(line, [option])).json()["warnings"])


def test_limits_of_agreement_seldom_warn_of_good_data():
    fits = (
        jc.fit(MANY + 0.1 * noise(60, seed=k), MANY + 0.1 * noise(60, seed=500 + k), variance_ratio=1.0)
        for k in range(200)
    )
    assert sum(bool(findings_in(fit.agreement())) for fit in fits) <= 9  # 4 are expected


def test_an_exact_x_in_a_comparison_asks_for_the_ratio(run):
    fit = Analysis({"x": MANY + 0.1 * noise(60), "y": MANY + 0.1 * noise(60, seed=1)}).fit()
    (option,) = options_in(only(Kind.EXACT_X, findings_in(fit.agreement())).advice)
    assert not findings_in(fit.refit(**{option.name: 1.0}).agreement())
    assert run(f"fit data.csv --agreement {option.flag} 1 --json").json()["warnings"] == []


def test_every_kind_of_finding_is_followed_here_or_names_no_option():
    followed = {getattr(case, "values", case)[0] for case in MENDED_BY_OPTIONS + MENDED_BY_HAND}
    followed |= {
        Kind.HYSTERESIS,
        Kind.UNLIKE_COLUMNS,
        Kind.SKEW,
        Kind.SHARED_SCATTER,
        Kind.UNEQUAL_DIFFERENCES,
        Kind.EXACT_X,
    }
    # These say what the data cannot do, or ask for other data.
    others = {Kind.ERROR_ON_BOUND, Kind.SHORT_SERIES, Kind.FEW_DEGREES}
    others |= {Kind.BENT_MEDIAN_LINE, Kind.X_OF_BOTH_SIGNS, Kind.SWAPPED_SIDES}
    assert followed | others == set(Kind)


def test_a_bend_is_tested_against_the_replicates_and_stays_named_beside_an_excess():
    fit = jc.fit(BENT["x"], BENT["y"])
    for each in (fit, fit.remedied()):
        assert "against the replicates, F(1, 8) = 61.9" in only(Kind.BEND, findings_of(each)).statement
    assert fit.remedied().options == {"excess": True}


def test_a_smooth_curve_is_a_bend_alone_and_no_drift():
    fit = jc.fit(*SMOOTH_CURVE.T).remedied()
    only(Kind.BEND, findings_of(fit))
    assert fit.remedies == []


def test_a_cause_hides_no_more_lack_of_fit_than_it_can_explain():
    x, y = X[:, None] + 0.1 * SHARED, replicated(0.1) - 0.15 * SHARED
    assert jc.fit(x, y).diagnostics().lack_of_fit.pvalue < 0.05
    only(Kind.PAIRED, findings_of(jc.fit(x, y)))
    kinds = {finding.kind for finding in findings_of(jc.fit(x, y + 3 * noise(12, 1, seed=5)))}
    assert kinds == {Kind.GROSS_LACK_OF_FIT, Kind.PAIRED}


def test_a_mild_cause_does_not_hide_a_grave_symptom():
    cause = Finding(Kind.DRIFT, "it drifts", ".", explains=frozenset([Kind.LACK_OF_FIT]))
    symptom = Finding(Kind.LACK_OF_FIT, "it strays", ".")
    assert causes_among([cause, symptom]) == [cause]
    assert len(causes_among([cause, symptom._replace(grave=True)])) == 2


LOG_DOSES = np.array(
    [
        [-9.0, 101.07],
        [-8.5, 100.74],
        [-8.0, 92.51],
        [-7.5, 74.55],
        [-7.0, 47.96],
        [-6.5, 33.08],
        [-6.0, 13.3],
        [-5.5, 5.85],
        [-5.0, 6.37],
    ]
)
LOGISTIC = {"flags": "--model logistic4", "keywords": {"model": jc.models.logistic(4)}}
REFUSED = [
    Analysis({"x": LOG_DOSES[:, 0], "y": LOG_DOSES[:, 1]}, **LOGISTIC),
    Analysis({"x": X, "y": 2 * X + 0.1 * noise(12), "u_y": [0.1] * 12}, "--shared y", {"shared": "y"}),
    Analysis({"x": X, "y": 2 * X + 0.4 * noise(12), "u_y": [0] + [0.1] * 11}),
]


@pytest.mark.thorough
@pytest.mark.parametrize("analysis", REFUSED)
def test_the_advice_of_a_refused_fit_runs(analysis, run):
    with pytest.raises(jc.InputError) as refusal:
        analysis.fit()
    options = alternatives(message_of(refusal.value))[-1]
    assert all(option.flag in run(f"fit data.csv {analysis.flags}").fault() for option in options)
    fit, _ = in_both(analysis.advised(options), run)
    if analysis is REFUSED[0]:
        found = dict(zip(fit.names, fit.params, strict=True))
        assert_allclose([found["c"], found["b"]], [-7.0623, 0.8449], atol=5e-5)


@pytest.mark.parametrize("label", ["S_{}", "S-{}. Use excess=True (--excess)", "row {} (index 0)"])
def test_an_object_has_one_name_everywhere_whatever_its_label(label, run):
    y = with_slip(with_slip(MANY + 0.01 * noise(60), 5, 1), 20, -0.8)
    rows = "".join(f"{label.format(k)},{x},{y},0.01\n" for k, (x, y) in enumerate(zip(MANY, y, strict=True)))
    Path("data.csv").write_text("sample,x,y,u_y\n" + rows)
    (in_command,) = run("fit data.csv --json --report report.html").json()["warnings"]
    signed = html.unescape(re.search(r'<p class="warning">.*', Path("report.html").read_text("utf-8"))[0])
    table = jc.read("data.csv")
    (in_python,) = jc.fit(table.x, table.y).warnings()
    for k in (5, 20):
        place, name = f"row {k + 2} of the file", repr(label.format(k))
        assert f"{place} ({name})" in in_command and f"{place} ({name})" in signed
        assert f"{place} (index {k}), labelled {name}" in in_python
    assert "slip" in in_command and "slip" not in signed


@pytest.mark.thorough
def test_the_first_page_marks_a_standard_that_is_not_recovered_and_names_the_fit(tmp_path):
    amounts = np.array([1, 2, 5, 10, 20, 50, 100.0])
    signals = replicated(1, with_slip(10 * amounts, 0, 6), 3)
    jc.write_report(jc.fit(amounts, signals), tmp_path / "r.html", purpose="assay")
    page = (tmp_path / "r.html").read_text("utf-8")
    table = page.partition("recovery (%)")[2].partition("</table>")[0]
    rows = [re.findall(r"<td[^>]*>([^<]*)</td>", row) for row in table.split("<tr>")[1:]]
    is_outside = [not float(row[5]) <= float(row[0]) <= float(row[6]) for row in rows]
    assert [row[-1] == "nominal outside the interval" for row in rows] == is_outside
    assert is_outside[0] and not is_outside[-1]
    assert "by ordinary least squares" in page


@pytest.mark.parametrize(
    ("x", "y", "options", "name"),
    [
        ({}, {"u": 0.1 * X}, {}, "weighted least squares"),
        ({}, {"u": 0.1, "u_common": 0.1}, {}, "generalised least squares"),
        ({"u": 0.1}, {"u": 0.1}, {}, "least squares with errors in both x and y"),
        ({}, {}, {"variance_ratio": 2}, "Deming regression"),
        ({"variance_factors": "proportional"},) * 2 + ({"variance_ratio": 2}, "weighted Deming regression"),
    ],
)
def test_the_kind_of_fit(x, y, options, name):
    assert kind_of_fit(setup_of_curve(jc.Readings(X, **x), jc.Readings(2 * X, **y), jc.models.line, **options)) == name
