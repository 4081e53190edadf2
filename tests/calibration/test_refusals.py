import jax
import numpy as np
import pytest
from samples import U_X, U_Y, X, Y, replicated, stated

import jaxcal as jc
from jaxcal import Readings

RX, RY = replicated(0)
SX, SY = Readings(X, u=U_X), Readings(Y, u=U_Y)


def at(row, value, array=X):
    return np.where(np.arange(10) == row, value, array)


CASES = {
    r"x at row 3 \(index 2\) is nan": lambda: jc.fit(at(2, np.nan), Y),
    r"y at row 5 .* is inf": lambda: jc.fit(X, at(4, np.inf)),
    r"values at row 2 .* is inf": lambda: Readings([[1, 2], [np.inf, 1]]),
    r"row 2 .*at least one reading": lambda: Readings([[1, 2], [], [3]]),
    r"row 2 .*'two'": lambda: Readings([1, "two", 3]),
    r"u at row 4 .*negative": lambda: Readings(X, u=at(3, -1)),
    r"u_rel_common is nan": lambda: Readings(X, u_rel_common=np.nan),
    r"u has shape \(3,\)": lambda: Readings(X, u=[1, 2, 3]),
    r"values has shape \(0,\)": lambda: Readings([]),
    r"variance_factors at row 1": lambda: Readings(RX, variance_factors=X),
    r"cov is asymmetric": lambda: Readings([1, 2], cov=[[1, 0.5], [0.2, 1]]),
    r"cov is indefinite": lambda: Readings([1, 2], cov=[[1e-60, 2], [2, 1e60]]),
    r"cov has the wrong size": lambda: Readings(X, cov=np.eye(3)),
    r"GiB.*structured forms": lambda: Readings(np.ones(10**6), cov=np.broadcast_to(1.0, (10**6, 10**6))),
    r"corr_xy at row 7 .*between -1 and 1": lambda: jc.fit(SX, SY, corr_xy=at(6, 1.2, 0)),
    r"cov_xy at row 1 .*exceeds": lambda: jc.fit(SX, SY, cov_xy=np.ones(10)),
    r"joint covariance .* indefinite": lambda: jc.fit(SX, SY, cov_xy=np.ones((10, 10))),
    r"say the same thing": lambda: jc.fit(SX, SY, corr_xy=0.1, cov_xy=0.0),
    r"x has no u": lambda: jc.fit(X, SY, corr_xy=0.1),
    r"x has 10 objects and y has 9": lambda: jc.fit(X, Y[:9]),
    r"fewer points than parameters": lambda: jc.fit([1, 2], [1, 2], jc.models.polynomial(2)),
    r"all x are equal": lambda: jc.fit(np.ones(10), Y),
    r"only 2 different values": lambda: jc.fit([1, 1, 2, 2], [1, 2, 3, 4], jc.models.polynomial(2)),
    r"change its unit": lambda: jc.fit(X * 1e-100, Y),
    r"minque.* needs replicates": lambda: jc.fit(SX, SY, variances="minque"),
    r"variances is 'reml'": lambda: jc.fit(RX, RY, variances="reml"),
    r"rescale scales stated": lambda: jc.fit(RX, RY, rescale=True),
    r"excess needs residuals": lambda: jc.fit([1, 2], Readings([1, 2], u=1), excess=True),
    r"second_order applies to a line": lambda: jc.fit(SX, SY, fixed={"b": 1}, second_order=True),
    r"x is exact": lambda: jc.fit(X, SY, second_order=True),
    r"relative_to applies": lambda: jc.fit(SX, SY, relative_to="fitted"),
    r"variance_factors weigh replicates": lambda: jc.fit(Readings(X, variance_factors=2), SY),
    r"fixed names 'c'": lambda: jc.fit(X, Y, fixed={"c": 1}),
    r"fixed holds every": lambda: jc.fit(X, Y, fixed={"a": 1, 1: 2}),
    r"start has shape": lambda: jc.fit(X, Y, start=[1, 2, 3]),
    r"needs start": lambda: jc.fit(X, Y, lambda x, p: p[0] * x),
    r"jax.numpy": lambda: jc.fit(X, Y, lambda x, p: np.exp(p[0] * x), start=[1]),
    r"more values than it is given": lambda: jc.fit(X, Y, lambda x, p: p[0] + p[2] * x, start=[1, 1]),
    r"x at row 1 .*power model": lambda: jc.fit(X - 1, Y, jc.models.power),
    r"every variable is exact": lambda: jc.fit_implicit(lambda z, p: z[0] - p[0], [X], [1]),
    r"all objects share.*excess=True": lambda: jc.fit(X, Readings(Y, u_rel_common=0.01)),
    r"level is 95": lambda: stated().confint(95),
    r"calibrated without replicates": lambda: stated().predict(3, replicates=4),
    r"already that of the mean": lambda: stated().predict(3, u=0.1, replicates=4),
    r"x at row 2 .* is nan": lambda: stated().predict([1, np.nan]),
    r"either a parameter": lambda: stated().budget(),
}


@pytest.mark.parametrize("message", CASES)
def test_refusal_names_the_cause(message):
    with pytest.raises(jc.InputError, match=message):
        CASES[message]()


@pytest.mark.parametrize(
    "text",
    ["__import__('os')", "x.real * a", "a * x if x else 0", "[a, x]", "open(x) * a", "a", "x +", "a*x # b", "'a' * x"],
)
def test_a_formula_outside_the_whitelist(text):
    with pytest.raises(jc.InputError, match="formula"):
        jc.models.formula(text)


def test_float64_switched_off():
    with jax.enable_x64(False), pytest.raises(jc.InputError, match="float64"):
        jc.fit(SX, SY)


def test_a_traced_covariance_is_judged_as_a_concrete_one_in_any_unit():
    good, stray, asymmetric = np.diag([0.0, 1]), np.array([[0, 0.5], [0.5, 1]]), np.array([[1, 0.5], [0.2, 1]])
    matrices = np.array([unit * matrix for unit in (1, 1e-12) for matrix in (good, stray, asymmetric)])
    means = jax.jit(jax.vmap(lambda cov: Readings([1, 2], cov=cov).mean))(matrices)
    assert list(np.isfinite(means).all(axis=1)) == [True, False, False] * 2
