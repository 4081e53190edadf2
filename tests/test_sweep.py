"""Every pair among models, error structures and options answers every question, or is refused by name.

Most faults of this kind show while a function is traced, so only a sample is compiled. The quick suite has some of
the cases, and ``pytest -m ''`` has all. Each asks a few questions, in rotation, unless ``--every-question`` is given.
"""

import contextlib
import json

import jax
import numpy as np
import pytest
from combinations import ERRORS, FUNCTIONS, MODELS, OPTIONS, covering, stored_cases
from numpy.testing import assert_allclose
from samples import thorough

import jaxcal as jc
from jaxcal.calibration.diagnostics import biases
from jaxcal.calibration.inference import profiles
from jaxcal.calibration.many.fitting import FEW_SETS
from jaxcal.calibration.result import solved_of
from jaxcal.runtime.compiling import jit_quickly

SAMPLE = stored_cases()
QUESTIONS_OF_A_CASE = 3
QUICK_CASE, THOROUGH_CASES = SAMPLE[3], SAMPLE[:3] + SAMPLE[4:7]
# These get enough sets for ``fit_many`` to run in stages. A dense function's would take a minute to compile.
IN_STAGES = [case for case in THOROUGH_CASES if case.errors != "covariance function"]


def at(fit):
    return [4.0, 2.0] if fit.model.predictors > 1 else 4.0


def behind_the_warnings(fit):
    """The programs that a concrete fit runs only if its numbers call for them."""
    solved, setup = solved_of(fit), solved_of(fit).setup
    answers = [profiles.heights_at_linearised_ends(solved, np.array(0.95))]
    answers += [biases.from_observed_levels(solved)] if setup.is_relative else []
    answers += [biases.pull_on_bounds(solved)] if setup.bounds is not None else []
    return answers + ([] if setup.model.straight or setup.has_exact_x else [biases.from_bend(solved)])


QUESTIONS = {
    "test": lambda fit: (fit.test(fit.params), fit.test([0.0], np.eye(len(fit.names))[-1:]), fit.test(fit)),
    "confint": lambda fit: fit.confint(),
    "profile": lambda fit: fit.confint(method="profile"),
    "band": lambda fit: (fit.band(at(fit)), fit.band(at(fit), simultaneous=False)),
    "difference": lambda fit: fit.difference(fit, at(fit)),
    "predict": lambda fit: fit.predict(at(fit)).apply(lambda y: 2 * y),
    "predict_multiple": lambda fit: fit.predict_multiple(at(fit), tolerance=True),
    "inverse": lambda fit: fit.inverse(9.0, given=[None, 2.0] if fit.model.predictors > 1 else None),
    "detection_limits": lambda fit: fit.detection_limits(),
    "agreement": lambda fit: fit.agreement(),
    "linearised": lambda fit: [(model := fit.linearised()).phi(model.theta), model.z(model.theta)],
    "chi2_at": lambda fit: fit.chi2_at(fit.params),
    "refit": lambda fit: fit.refit(wald=True).params,
    "diagnostics": lambda fit: fit.diagnostics(),
    "influence": lambda fit: fit.influence(),
    "budget": lambda fit: (fit.budget(-1), fit.budget(x=at(fit))),
    "warnings": behind_the_warnings,
    "attributes": lambda fit: [getattr(fit, name) for name in ("components", "true_values", "x_true", "y_true")],
}
OF_ONE_X = {"detection_limits", "agreement"}
OF_CURVES = OF_ONE_X | {"band", "difference", "predict", "predict_multiple", "inverse", "budget"}


def in_rotation(case):
    """The names of the questions that are this case's turn."""
    names, first = list(QUESTIONS), QUESTIONS_OF_A_CASE * SAMPLE.index(case)
    return {names[k % len(names)] for k in range(first, first + QUESTIONS_OF_A_CASE)}


def test_every_method_is_a_question_and_every_entry_is_in_a_case():
    methods = {name for name, member in vars(jc.Fit).items() if callable(member) and not name.startswith("_")}
    assert methods - set(QUESTIONS) == {"remedied"}
    assert {entry for case in SAMPLE for pair in case.pairs() for entry in pair} == {*MODELS, *ERRORS, *OPTIONS}


@pytest.mark.thorough
def test_the_stored_cases_are_those_that_cover_the_tables():
    assert covering() == SAMPLE, "run python tests/combinations.py"


@pytest.mark.parametrize("case", [*SAMPLE[:2], *thorough(*SAMPLE[2:])], ids=str)
def test_every_question_is_traced_or_refused(case, request):
    names = set(QUESTIONS) if request.config.getoption("--every-question") else in_rotation(case)
    refused = set()

    def ask(*data):
        fit = case.fit(*data)
        for name in names:
            try:
                QUESTIONS[name](fit)
            except jc.InputError:
                refused.add(name)

    jax.eval_shape(ask, *case.data())
    for_its_model = {0: OF_CURVES, 1: set(), 2: OF_ONE_X}[case.curve.predictors]
    assert refused == names & (for_its_model | ({"linearised"} if "sandwich" in str(case) else set()))


@pytest.mark.parametrize("case", thorough(*SAMPLE[9:13]), ids=str)
def test_a_gradient_agrees_with_differences(case):
    *others, y = case.data()
    direction = 0.01 * np.random.default_rng(0).normal(size=y.shape)

    def upper_end(y):
        return case.fit(*others, y).confint().upper[-1]

    step = 1e-3
    difference = (upper_end(y + step * direction) - upper_end(y - step * direction)) / (2 * step)
    assert_allclose(np.sum(jax.jit(jax.grad(upper_end))(y) * direction), difference, rtol=1e-4)


@pytest.mark.parametrize("case", [*SAMPLE[8:9], *thorough(*SAMPLE[9:20])], ids=str)
def test_a_bootstrap_is_traced_unless_the_fit_has_a_sandwich(case):
    def upper_ends(*data):
        return jc.bootstrap(0, case.fit(*data), 8).confint(method="studentised").upper

    with pytest.raises(jc.InputError, match="sandwich") if "sandwich" in str(case) else contextlib.nullcontext():
        jax.eval_shape(upper_ends, *case.data())


@pytest.mark.thorough
def test_the_fit_in_a_study_answers_every_question():
    """It has one number of replicates for all objects, and their total scatter alone."""
    noisy = jc.Instrument(0.1, 3)
    experiment = jc.Experiment(np.linspace(1, 10, 6), [1.0, 2.0], x=noisy, y=noisy.replace(u=0.1))

    def ask(fit, *_):
        jax.eval_shape(lambda fit: [question(fit) for question in QUESTIONS.values()], fit)
        return fit.agreement().limits.upper, fit.influence().params

    found = jc.study(0, experiment, ask, 1)
    x, y = found.replay(0)
    assert_allclose(found.mean[0], jc.fit(x, y).agreement().limits.upper)
    of_x, of_y = (side.values.var(axis=1, ddof=1).mean() / 3 for side in (x, y))
    pooled = jc.Readings(x.mean[1:], u=of_x**0.5), jc.Readings(y.mean[1:], u=(of_y + 0.1**2) ** 0.5)
    assert_allclose(found.mean[1][0], jc.fit(*pooled).params)


def figures(fit):
    return np.concatenate([fit.params, fit.stderr, fit.variances, [fit.chi2, 1 / fit.dof]])


@pytest.mark.parametrize("case", [QUICK_CASE, *thorough(*THOROUGH_CASES)], ids=str)
def test_one_answer_from_fit_fit_many_jit_and_a_file(case, tmp_path):
    data, curve = case.data(), case.curve
    fit = case.fit(*data)
    jc.save(fit, tmp_path / "fit.json")
    model = None if isinstance(curve.model, jc.models.Model) else curve.model
    loaded = jc.load(tmp_path / "fit.json", model, cov=FUNCTIONS.get(case.errors))
    others = [loaded, jit_quickly(case.fit)(*data)]
    if curve.predictors:
        (*xs, y), keywords = case.arguments(*data)
        sets = FEW_SETS + 1 if case in IN_STAGES else 1
        others.append(jc.fit_many([xs if len(xs) > 1 else xs[0]] * sets, [y] * sets, curve.model, **keywords)[0])
        assert loaded.predict(at(fit)) == fit.predict(at(fit))
    for other in others:
        assert_allclose(figures(other), figures(fit), rtol=1e-6, atol=1e-12)
    assert str(loaded) == str(fit) and np.all(np.abs(fit.params - np.array(curve.params)) <= 8 * fit.stderr)
    jc.write_report(fit, tmp_path / "report.html")
    assert fit.model.equation.split()[0] in (tmp_path / "report.html").read_text("utf-8")
    assert json.loads((tmp_path / "fit.json").read_text("utf-8"))["results"]["params"] == fit.params.tolist()
