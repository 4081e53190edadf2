"""Kinds of model, error structures and options, and a list of cases in which every pair of them meets.

A new feature gets a line in one of the tables. Then ``python tests/combinations.py`` writes the list of cases anew, and
the sweep tries the feature with all the others.
"""

import contextlib
import functools
import itertools
import random
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax.numpy as jnp
import numpy as np

import jaxcal as jc
from jaxcal.calibration import fitting

STORED = Path(__file__).with_suffix(".txt")
N, M = 12, 4
TRUE = np.linspace(1, 10, N)
OTHER = np.cos(3 * TRUE) + 2  # a second predictor
NEIGHBOURS = 0.5 ** np.abs(np.subtract.outer(np.arange(N), np.arange(N)))


def sigmoid(x, p):
    return p[0] / (1 + jnp.exp(-p[1] * (x - 4)))


def root(z, p):
    return z[1] - p[0] * jnp.sqrt(z[0]) - p[1]


def growing(theta, level):
    return theta["floor"] + theta["gain"] * level**2


def by_day(theta, level):
    days = np.arange(len(level)) % 3
    return theta["sd"] ** 2 * jnp.eye(len(level)) + theta["day"] ** 2 * (days[:, None] == days)


GROWING = jc.Covariance(growing, {"floor": 1e-3, "gain": 1e-5}, dict.fromkeys(["floor", "gain"], (0, None)))
BY_DAY = jc.Covariance(by_day, {"sd": 0.05, "day": 0.05}, dict.fromkeys(["sd", "day"], (0, None)))


class Curve(NamedTuple):
    model: object
    params: list
    predictors: int = 1  # 0 for a constraint
    needs_start: bool = False


MODELS = {
    "line": Curve(jc.models.line, [1.0, 2.0]),
    "quadratic": Curve(jc.models.polynomial(2), [1.0, 2.0, 0.1]),
    "built-in curve": Curve(jc.models.logistic(4), [1.0, 2.0, 4.0, 20.0]),
    "formula": Curve(jc.models.formula("a*x/(b+x)"), [20.0, 3.0], needs_start=True),
    "function": Curve(sigmoid, [20.0, 0.5], needs_start=True),
    "plane": Curve(jc.models.line, [1.0, 2.0, 3.0], predictors=2),
    "implicit": Curve(root, [5.0, 1.0], predictors=0, needs_start=True),
}
# What is said of x, of y, and to the fit. A side with "replicates" has them, and one with "summary" only their scatter.
U, REPLICATES = {"u": 0.05}, {"replicates": True}
ERRORS = {
    "nothing": ({}, {}, {}),
    "u": (U, U, {}),
    "exact x, relative and common": ({}, {"u_rel": 0.01, "u_common": 0.02, "u_rel_common": 0.002}, {}),
    "cov": ({"cov": 0.05**2 * NEIGHBOURS}, U, {}),
    "corr_xy": (U, {"u_rel": 0.01}, {"corr_xy": 0.3}),
    "u_dof": (U | {"u_dof": 9}, {"u": np.full(N, 0.05), "u_dof": np.full(N, 20)}, {}),
    "replicates": (REPLICATES, REPLICATES | {"u_rel_common": 0.002}, {}),
    "summary, proportional": (U, {"summary": True, "variance_factors": "proportional"}, {}),
    "two components": (REPLICATES, REPLICATES | {"variance_factors": "two-component"}, {}),
    "runs": (REPLICATES, REPLICATES | {"by_run": True}, {}),
    "offsets and gains": (REPLICATES, REPLICATES | {"by_run": "both", "variance_factors": "two-component"}, {}),
    "serial": (U, {"cov": jc.Covariance.serial(7 * np.arange(N) % N + np.arange(N) / 20), "u_common": 0.02}, {}),
    "serial x, power": (U | {"cov": jc.Covariance.serial()}, REPLICATES | {"variance_factors": "power"}, {}),
    "variance function": ({}, {"cov": GROWING}, {}),
    "covariance function": (REPLICATES | {"cov": BY_DAY}, U, {}),
}
FUNCTIONS = {"variance function": GROWING, "covariance function": by_day}  # which a saved file does not hold
OPTIONS = {
    "no option": lambda params: {},
    "minque": lambda params: {"variances": "minque"},
    "rescale": lambda params: {"rescale": True},
    "excess": lambda params: {"excess": True},
    "relative excess": lambda params: {"excess": "relative"},
    "second order": lambda params: {"second_order": True},
    "fitted levels": lambda params: {"relative_to": "fitted"},
    "paired": lambda params: {"paired": True},
    "variance ratio": lambda params: {"variance_ratio": 1.0},
    "fixed": lambda params: {"fixed": {0: params[0]}},
    "bounds": lambda params: {"bounds": {1: (0.1, 50)}},
    "sandwich": lambda params: {"sandwich": True},
    "labelled sandwich": lambda params: {"sandwich": np.arange(N) % 6},
    "wald": lambda params: {"wald": True},
}
IMPLICIT_OPTIONS = {"start", "rescale", "fixed", "second_order", "relative_to", "bounds", "sandwich", "wald"}


class Case(NamedTuple):
    model: str
    errors: str
    options: tuple[str, ...]

    def __str__(self):
        return "; ".join([self.model, self.errors, *self.options])

    @property
    def curve(self):
        return MODELS[self.model]

    def pairs(self):
        return set(itertools.combinations([self.model, self.errors, *sorted(self.options)], 2))

    def data(self):
        """Simulated tables of replicates: one for each predictor, and one for y."""
        model, params, predictors, _ = self.curve
        xs, rng, params = [TRUE, OTHER][: predictors or 1], np.random.default_rng(1), np.array(params)
        if predictors == 1:
            y = np.asarray(model(TRUE, params))
        else:
            y = params[0] + params[1:] @ xs if predictors else params[1] + params[0] * np.sqrt(TRUE)
        noisy = [bool(ERRORS[self.errors][0])] * len(xs)
        xs = [x[:, None] + 0.05 * each * rng.normal(size=(N, M)) for x, each in zip(xs, noisy, strict=True)]
        return *xs, y[:, None] + (0.04 + 0.002 * y[:, None]) * rng.normal(size=(N, M))

    def arguments(self, *data):
        """The readings, and the keywords of the fit."""
        of_x, of_y, keywords = ERRORS[self.errors]
        sides = [
            readings(table, **stated) for table, stated in zip(data, [of_x] * (len(data) - 1) + [of_y], strict=True)
        ]
        for option in self.options:
            keywords = keywords | OPTIONS[option](self.curve.params)
        return sides, keywords | ({"start": self.curve.params} if self.curve.needs_start else {})

    def fit(self, *data):
        (*xs, y), keywords = self.arguments(*data)
        if self.curve.predictors:
            return jc.fit(xs if len(xs) > 1 else xs[0], y, self.curve.model, **keywords)
        for name in set(keywords) - IMPLICIT_OPTIONS:
            raise jc.InputError(f"fit_implicit has no keyword {name}")
        return jc.fit_implicit(self.curve.model, [*xs, y], **keywords)


def readings(table, replicates=False, summary=False, **stated):
    if summary:
        return jc.Readings.from_summary(table.mean(axis=1), table.std(axis=1, ddof=1), M, **stated)
    return jc.Readings(table if replicates else table[:, 0], **stated)


@functools.cache
def _data_of(model, errors):
    return Case(model, errors, ()).data()


def is_accepted(case):
    """Whether the arguments pass their checks. Anything but an ``InputError`` is a fault."""
    data = _data_of(case.model, case.errors)
    with mock.patch.object(fitting, "fit_setup"), contextlib.suppress(jc.InputError):
        return case.fit(*data) is not None
    return False


def covering():
    """Accepted cases that hold every pair that any case of up to two options can hold, chosen greedily."""
    exclusive = {"excess", "relative excess"}, {"sandwich", "labelled sandwich"}
    choices = [(option,) for option in OPTIONS]
    choices += [pair for pair in itertools.combinations(list(OPTIONS)[1:], 2) if set(pair) not in exclusive]
    candidates = [Case(*each) for each in itertools.product(MODELS, ERRORS, choices)]
    random.Random(0).shuffle(candidates)
    covered, chosen = set(), []
    for new in range(6, 0, -1):  # a case has up to six pairs
        for case in candidates:
            if len(case.pairs() - covered) == new and is_accepted(case):
                chosen.append(case)
                covered |= case.pairs()
    return random.Random(0).sample(chosen, len(chosen))


def stored_cases():
    lines = (line.split("; ") for line in STORED.read_text("utf-8").splitlines())
    return [Case(model, errors, tuple(options)) for model, errors, *options in lines]


if __name__ == "__main__":
    STORED.write_text("".join(f"{case}\n" for case in covering()), "utf-8")
