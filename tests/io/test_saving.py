"""Saved calibrations. The files in saved_v1 hold simulated data and must open in every release: never rewrite them.

Their predictions.json came from the fits themselves, before they were saved.
"""

import json
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcal as jc
from jaxcal.io.names import as_keywords
from jaxcal.io.saving import checksum, load_with_names

V1 = Path(__file__).with_name("saved_v1")
EXAMPLES = Path(__file__).parents[2] / "examples"
EXPECTED = json.loads((V1 / "predictions.json").read_text())
FUNCTIONS = {
    "function": lambda x, p: p["top"] * x / (p["half"] + x),
    "implicit": lambda z, p: (z[0] - p[0]) ** 2 + z[1] ** 2 - p[1] ** 2,
}


def strict(path):
    return json.loads(Path(path).read_text(), parse_constant=lambda token: pytest.fail(f"{token} is not JSON"))


def assert_same_fit(loaded, original):
    """The same program then runs on the same bits, whatever is asked of either."""
    assert jax.tree.structure(loaded) == jax.tree.structure(original)
    for ours, theirs in zip(jax.tree.leaves(loaded), jax.tree.leaves(original), strict=True):
        np.testing.assert_array_equal(np.asarray(ours), np.asarray(theirs), strict=True)


@pytest.fixture(scope="module")
def table():
    return jc.read(EXAMPLES / "simulated_replicates.csv")


@pytest.fixture(scope="module")
def fit(table):
    return jc.fit(table.x, table.y.replace(u_rel_common=0.01))


@pytest.mark.parametrize("name", EXPECTED)
def test_version_1_predicts_what_it_did(name):
    loaded, new = jc.load(V1 / f"{name}.json", FUNCTIONS.get(name)), np.array([2, 2.5, 1.5, 3, 2.2, 1.8])
    if name == "eiv":
        found = {"value": loaded.predict(new[:2]), "u": np.sqrt(np.diag(loaded.mse_parts(new[:2]).total))}
    else:
        if isinstance(loaded, jc.Fit):
            u = 0 if name == "origin" else None  # it states nothing, and its figures are for an exact reading
            result = loaded.confint() if name == "implicit" else loaded.predict_multiple(np.array([2.5, 12]), u=u)
        else:
            result = loaded.solve(new[:1]) if name == "curved" else loaded.gls(new)
        found = {key: getattr(result, key) for key in EXPECTED[name]}
    for key, expected in EXPECTED[name].items():
        np.testing.assert_allclose(found[key], np.array(expected, float), rtol=1e-9, err_msg=key)


@pytest.mark.parametrize("name", EXPECTED)
def test_every_kind_survives_another_round(name, tmp_path):
    before, saved = strict(V1 / f"{name}.json"), load_with_names(V1 / f"{name}.json", FUNCTIONS.get(name))
    data = {} if isinstance(saved.fit, jc.Fit) else before["inputs"]
    jc.save(saved.fit, tmp_path / "again.json", **data, **as_keywords(saved.fit, saved.names))
    after = strict(tmp_path / "again.json")
    for key in before.keys() - {"written_by", "checksum", "model"}:
        assert after[key] == before[key], key
    assert_same_fit(jc.load(tmp_path / "again.json", FUNCTIONS.get(name)), saved.fit)


def test_a_loaded_fit_is_the_original_without_a_refit(fit, table, tmp_path, monkeypatch):
    jc.save(fit, tmp_path / "cal.json", table=table, x_name="Fühler")
    for module in ("estimation.solved", "estimation.padding"):
        monkeypatch.setattr(f"jaxcal.calibration.{module}.estimate", None)
    monkeypatch.setattr("jaxcal.calibration.estimation.padding.estimate_plainly", None)
    loaded, names, _ = load_with_names(tmp_path / "cal.json")
    assert_same_fit(loaded, fit)
    x = np.array([10.0, 40.0])
    assert_same_fit(loaded.predict(x), fit.predict(x))
    assert (names.heading("x"), names.heading("y"), names.labels) == ("Fühler (mV)", "y (kPa)", table.labels)
    assert strict(tmp_path / "cal.json")["inputs"]["readings"][0]["values"] == table.x.values.tolist()


def test_a_fit_without_uncertainty_is_strict_json_too(tmp_path):
    exact = jc.fit([1, 2], [2, 5])
    jc.save(exact, tmp_path / "cal.json")
    assert strict(tmp_path / "cal.json")["results"]["stderr"] == [None, None]
    assert_same_fit(jc.load(tmp_path / "cal.json"), exact)


def test_a_function_is_asked_for_and_may_be_written_another_way():
    with pytest.raises(jc.InputError, match=r"y = f\(x; top, half\).*model=f"):
        jc.load(V1 / "function.json")
    assert jc.load(V1 / "function.json", lambda x, p: x * (1 / (x + p.half)) * p.top).names == ("top", "half")


@pytest.mark.parametrize(
    "name, model",
    [
        ("function", lambda x, p: p.half * x / (p.top + x)),
        ("function", lambda x, p: p.top * x / (p.half + x) + 1e-9),
        ("function", lambda x, p: jnp.minimum(p.top * x / (p.half + x), 7.2)),  # differs only beyond the objects
        ("function", lambda x, p: jax.lax.stop_gradient(p.top) * x / (p.half + x)),
        ("function", lambda x, p: p.a * x),
        ("function", jc.models.line),
        ("implicit", lambda z, p: (z[1] - p[0]) ** 2 + z[0] ** 2 - p[1] ** 2),
    ],
)
def test_another_function_is_refused(name, model):
    with pytest.raises(jc.InputError, match="not the function that was fitted"):
        jc.load(V1 / f"{name}.json", model)


@pytest.mark.parametrize("name", ["line", "eiv"])
def test_a_model_that_is_not_needed_is_refused(name):
    with pytest.raises(jc.InputError, match="leave model out"):
        jc.load(V1 / f"{name}.json", FUNCTIONS["function"])


def test_reformatting_is_no_damage(tmp_path):
    text = json.dumps(strict(V1 / "line.json"), indent=7, sort_keys=True, ensure_ascii=False).replace(".0,", ",")
    (tmp_path / "cal.json").write_bytes(text.replace("\n", "\r\n").encode("utf-8-sig"))
    assert_same_fit(jc.load(tmp_path / "cal.json"), jc.load(V1 / "line.json"))


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda text: text[: len(text) // 2], "damaged: it is cut short"),
        (lambda text: "", "damaged"),
        (lambda text: text.replace('"u": 0.05', '"u": 0.06'), "damaged: .*checksum"),
        (lambda text: text.replace("Sensor", "Other"), "damaged: .*checksum"),
        (lambda text: text.replace('"kind"', '"version": 1, "kind"'), "damaged: .*repeated"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "newer jaxcal.*Upgrade"),
        (lambda text: '{"a":' * 100_000, "damaged"),
        (lambda text: "x,y\n1,2\n", "not a saved calibration"),
        (lambda text: '{"params": [1, 2]}', "not a saved calibration"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(change, message, tmp_path):
    (tmp_path / "cal.json").write_text(change((V1 / "line.json").read_text()))
    with pytest.raises(jc.InputError, match=message):
        jc.load(tmp_path / "cal.json")


def places(content, path=()):
    for key, value in content.items() if isinstance(content, dict) else enumerate(content):
        if isinstance(value, dict) or key == "readings":
            yield from places(value, (*path, key))
        yield (*path, key), value


@pytest.mark.parametrize("name", ["line", "formula", "eiv", "factors", "curved"])
def test_every_field_is_checked_even_under_a_right_checksum(name, tmp_path):
    original, tried = (V1 / f"{name}.json").read_text(), 0
    for path, value in places(json.loads(original)):
        if path[0] in ("format", "written_by", "checksum") or path[-1] == "equation":
            continue
        wrong = [{"a": "b"}, 7 if isinstance(value, bool) else True]
        wrong += [value[:-1], [*value, "1"]] if isinstance(value, list) and path[-1] != "counts" else []
        for replacement in wrong:
            content = parent = json.loads(original)
            for key in path[:-1]:
                parent = parent[key]
            parent[path[-1]] = replacement
            (tmp_path / "cal.json").write_text(json.dumps(content | {"checksum": checksum(content)}))
            with pytest.raises(jc.InputError, match="is damaged"):
                jc.load(tmp_path / "cal.json")
                pytest.fail(f"{path} = {replacement} was accepted")
            tried += 1
    assert tried > 40


def test_a_write_that_fails_leaves_the_old_file(fit, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    (tmp_path / "cal.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        jc.save(fit, tmp_path / "cal.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_what_cannot_be_saved_is_refused(fit, tmp_path):
    other = jc.read(EXAMPLES / "simulated_replicates.csv", x="y", y="x")
    for what, keywords, message in [
        ("cal.json", {}, "not a fit"),
        (jax.tree.map(lambda leaf: np.stack([leaf, leaf]), fit), {}, "batch"),
        (fit, {"labels": ["A"]}, "list of 8 names"),
        (fit, {"x_columns": ["A"]}, "x_columns is not among"),
        (fit, {"table": other}, "not the table's"),
        (fit, {"reading": [1], "reference": [1]}, "multivariate"),
        (jc.load(V1 / "eiv.json"), {"reading": np.ones((3, 2)), "reference": np.ones((3, 2))}, "12 samples"),
    ]:
        with pytest.raises(jc.InputError, match=message):
            jc.save(what, tmp_path / "cal.json", **keywords)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["runs", "summary", "curve"])
def test_version_2_predicts_what_it_did_and_survives_another_round(name, tmp_path):
    folder = V1.with_name("saved_v2")
    loaded, before = jc.load(folder / f"{name}.json"), strict(folder / f"{name}.json")
    found = loaded.predict(np.array([2.5, 12]))
    np.testing.assert_allclose([found.u, found.upper, found.dof], strict(folder / "predictions.json")[name], rtol=1e-9)
    jc.save(loaded, tmp_path / "again.json")
    after = strict(tmp_path / "again.json")
    assert before["version"] == 2 and all(
        after[key] == before[key] for key in before.keys() - {"written_by", "checksum"}
    )


@pytest.mark.parametrize("name", ["logistic", "bounded_deming", "plane"])
def test_files_of_version_3_open_and_are_written_again_alike(name, tmp_path):
    folder = V1.with_name("saved_v3")
    fit, expected = jc.load(folder / f"{name}.json"), json.loads((folder / "expected.json").read_text())[name]
    found = fit.predict(expected["x"])
    np.testing.assert_allclose([found.value, found.upper], expected["predict"], rtol=1e-10)
    np.testing.assert_allclose(fit.confint().lower, expected["lower"], rtol=1e-10)
    jc.save(fit, tmp_path / "again.json")
    old, new = (json.loads(path.read_text()) for path in (folder / f"{name}.json", tmp_path / "again.json"))
    assert new["version"] == 3 and all(new[key] == old[key] for key in ("model", "options", "inputs", "solution"))


def test_a_multivariate_file_of_version_3_estimates_what_it_did():
    folder = V1.with_name("saved_v3")
    expected = strict(folder / "expected.json")["unequal_eiv"]
    found = jc.load(folder / "unequal_eiv.json").estimate(expected["reading"]).interval()
    assert strict(folder / "unequal_eiv.json")["version"] == 3
    np.testing.assert_allclose([found.value, found.upper, found.dof], expected["estimate"], rtol=1e-10)


@pytest.mark.parametrize("name", ["labelled_sandwich", "remedied_runs", "hysteresis_and_certificate"])
def test_files_of_version_4_open_and_are_written_again_alike(name, tmp_path):
    folder = V1.with_name("saved_v4")
    fit, expected = jc.load(folder / f"{name}.json"), strict(folder / "expected.json")[name]
    found = fit.predict(5.0)
    np.testing.assert_allclose([found.value, found.upper, found.dof], expected["predict"], rtol=1e-10)
    assert fit.remedies == expected["remedies"]
    jc.save(fit, tmp_path / "again.json")
    old, new = strict(folder / f"{name}.json"), strict(tmp_path / "again.json")
    assert new["version"] == 4 and all(new[key] == old[key] for key in ("model", "options", "inputs", "solution"))


def by_halves(theta, level):
    first = np.arange(len(level)) < len(level) // 2
    return theta["sd"] ** 2 * jnp.eye(len(level)) + theta["shift"] * (first[:, None] == first)


@pytest.mark.parametrize("name", ["serial_times", "remedied_power", "own_function"])
def test_version_5_predicts_what_it_did(name, tmp_path):
    folder, given = V1.with_name("saved_v5"), {"cov": by_halves} if name == "own_function" else {}
    fit, expected = jc.load(folder / f"{name}.json", **given), strict(folder / "expected.json")[name]
    predicted = fit.predict(5.0)
    np.testing.assert_allclose([predicted.value, predicted.upper, predicted.dof], expected["predict"], rtol=1e-10)
    assert {key: float(value) for key, value in fit.components.items()} == expected["components"]
    jc.save(fit, tmp_path / "again.json")
    old, new = strict(folder / f"{name}.json"), strict(tmp_path / "again.json")
    assert new["version"] == 5 and all(new[key] == old[key] for key in ("model", "options", "results", "solution"))
    assert_same_fit(jc.load(tmp_path / "again.json", **given), fit)


def test_a_covariance_function_must_be_given_again_and_be_the_same():
    path = V1.with_name("saved_v5") / "own_function.json"
    with pytest.raises(jc.InputError, match=r"holds no code.*load\(path, cov=f\)"):
        jc.load(path)
    with pytest.raises(jc.InputError, match="not the covariance function of y that was fitted"):
        jc.load(path, cov=lambda theta, level: by_halves(theta, level) + 1e-6 * (1 - jnp.eye(len(level))))
    with pytest.raises(jc.InputError, match="leave cov out"):
        jc.load(path.with_name("serial_times.json"), cov=by_halves)
