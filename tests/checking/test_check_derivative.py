import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcal as jc

X = np.array([0.7, -1.3, 2.1])
MATRIX = np.array([[1.0, 2.0, -0.5], [0.3, -1.0, 0.8], [2.0, 0.1, 0.4]])


def bowl(x):
    return jnp.sum(jnp.exp(MATRIX @ x))


def gradient(x):
    assert type(x) is np.ndarray
    return MATRIX.T @ np.exp(MATRIX @ x)


def hessian(x):
    return MATRIX.T @ np.diag(np.exp(MATRIX @ x)) @ MATRIX


def field(x):
    return jnp.sin(MATRIX @ x)


def jacobian(x):
    return np.cos(MATRIX @ x)[:, None] * MATRIX


@pytest.mark.parametrize(("f", "claimed"), [(bowl, gradient), (bowl, hessian), (field, jacobian)])
def test_passes_a_right_formula_and_locates_a_slip_of_one_in_a_million(f, claimed):
    right = jc.check_derivative(f, claimed, X, nearby=3)
    assert right and right.ok and right.slip is None and "4 points" in repr(right)
    np.testing.assert_allclose(right.autodiff, claimed(X), rtol=1e-12)
    slip = np.ones_like(right.autodiff)
    index = (1, 2)[: slip.ndim]
    slip[index] += 1e-6
    wrong = jc.check_derivative(f, lambda x: slip * claimed(x), X)
    assert not wrong and f"worst entry {list(index)}" in repr(wrong) and "WRONG in 1 of" in repr(wrong)


@pytest.mark.parametrize("size", [1e-200, 1e-12, 1e12, 1e200])
def test_each_entry_is_judged_at_its_own_scale(size):
    scales = np.array([size, 1, 1 / size])

    def f(x):
        return jnp.sum(scales * jnp.exp(x))

    assert jc.check_derivative(f, lambda x: np.exp(x + np.log(scales)), X).ok
    for slip in 1 + 1e-6 * np.eye(3):
        assert not jc.check_derivative(f, lambda x, slip=slip: slip * scales * np.exp(x), X).ok


@pytest.mark.parametrize(
    ("f", "claimed", "at"),
    [
        (lambda x: jnp.cosh(x) ** 2 - jnp.sinh(x) * (jnp.exp(x) - jnp.exp(-x)) / 2, lambda x: 0, 3.3),
        (jnp.sin, lambda x: 0, np.pi / 2),
        (lambda x: jnp.sin(x + np.pi / 2), lambda x: -np.sin(x), 0),
        (lambda x: jnp.sin(x + np.pi / 2), lambda x: -np.sin(x), 1e-10),
        (lambda x: 1 + 0 * x, lambda x: np.tan(x) * np.cos(x) - np.sin(x), 0.83),
        (lambda x: np.linalg.inv(MATRIX) @ (MATRIX @ x), lambda x: np.eye(3), X),
        (lambda x: jnp.sum((MATRIX @ x - X) ** 2), lambda x: np.zeros(3), np.linalg.solve(MATRIX, X)),
    ],
)
def test_zero_is_right_to_rounding_and_no_further(f, claimed, at):
    assert jc.check_derivative(f, claimed, at).ok
    assert not jc.check_derivative(f, lambda x: claimed(x) + 1e-9, at).ok


def test_an_ill_conditioned_function_gets_the_tolerance_it_needs_and_says_so():
    hilbert = 1 / (1 + np.add.outer(np.arange(9), np.arange(9)))

    def f(t):
        return jnp.sum(jnp.linalg.solve(t * hilbert, jnp.ones(9)))

    found = jc.check_derivative(f, lambda t: -81 / t**2, 1.3)  # the entries of its inverse add up to 81
    assert found.ok and "blurred by rounding" in repr(found)
    assert not jc.check_derivative(f, lambda t: -82 / t**2, 1.3).ok


def test_neither_a_kink_nor_a_noisy_claim_widens_the_tolerance():
    assert not jc.check_derivative(lambda x: jnp.abs(x - 1), lambda x: 0.9, 1.0).ok
    noisy = jc.check_derivative(jnp.exp, lambda x: (np.exp(x + 1e-12) - np.exp(x)) / 1e-12, 0.4)
    assert not noisy.ok and "loses digits" in repr(noisy)


@pytest.mark.parametrize(
    ("change", "slip", "words"),
    [
        (lambda j: -j, "sign", "It has the opposite sign"),
        (lambda j: j * [1, -1, 1], "sign", "wrong entries have the opposite sign"),
        (lambda j: j / 2, "factor", "0.5 times"),
        (lambda j: j * np.pi, "factor", "3.14159"),
        (lambda j: j.T, "transpose", "transpose"),
        (lambda j: j * [1, 0, 1], None, "missing"),
        (lambda j: j + 0.1, None, "WRONG in 9 of 9"),
        (lambda j: j * np.nan, None, "not finite"),
    ],
)
def test_names_the_usual_slips(change, slip, words):
    found = jc.check_derivative(field, change(jacobian(X)), X)
    assert not found.ok and found.slip == slip and words in repr(found)


def test_a_transposed_rectangle_is_wrong_and_one_odd_ratio_is_no_factor():
    found = jc.check_derivative(lambda x: field(x)[:2], lambda x: jacobian(x)[:2].T, X)
    assert not found.ok and found.slip == "transpose"
    assert jc.check_derivative(jnp.sin, np.sin, 0.4).slip is None


def test_more_points_expose_a_formula_that_is_right_by_luck():
    def lucky(x):
        return 3 * x

    assert jc.check_derivative(lambda x: x**3, lucky, 1).ok
    assert not jc.check_derivative(lambda x: x**3, lucky, 1, nearby=2).ok
    assert "at [2.]" in repr(jc.check_derivative(lambda x: x**3, lucky, 1, points=[0, 2]))
    edge = jc.check_derivative(lambda x: jnp.log(x - 1), lambda x: 1 / (x - 1), 1.001, nearby=8)
    assert edge.ok and "left out" in repr(edge)


def test_other_arguments_dicts_and_the_second_derivative_of_a_scalar():
    def f(x, p, power):
        return p["a"] * x**power + p["b"]

    args = 2.0, {"a": 3, "b": 1}, 3
    assert jc.check_derivative(f, lambda x, p, power: {"a": x**power, "b": 1}, *args, argnums=1).ok
    assert jc.check_derivative(f, (36, {"a": 8, "b": 1}), *args, argnums=(0, 1)).ok
    assert "derivative['b']: WRONG" in repr(jc.check_derivative(f, {"a": 8, "b": 2}, *args, argnums=1))
    assert jc.check_derivative(lambda x: x**3, 6 * 5, 5, order=2).ok


def test_python_branches_and_loops_without_a_reverse_mode():
    assert jc.check_derivative(lambda x: x**2 if x > 0 else -x, lambda x: 2 * x, 1.5).ok

    def halved(x):
        return jnp.sum(jax.lax.while_loop(lambda v: v[2] > 1, lambda v: v / 2, x))

    assert jc.check_derivative(halved, [0.25] * 3, X).ok


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        ((np.sin, np.cos, 1.0), {}, "jax.numpy"),
        ((bowl, np.ones(4), X), {}, "shape"),
        ((bowl, gradient), {}, "arguments"),
        ((bowl, lambda x: None, X), {}, "None"),
        ((bowl, gradient, X), {"argnums": 1}, "argnums"),
        ((bowl, gradient, X), {"order": 3}, "order"),
        ((bowl, gradient, X), {"points": [1.0]}, r"points\[0\] has shape"),
        ((bowl, X, X), {"nearby": 2}, "function"),
        ((jnp.log, 1.0, -1.0), {}, "not finite"),
        ((lambda x: x.astype("float32"), 1.0, 1.0), {}, "float64"),
    ],
)
def test_refusals(arguments, options, words):
    with pytest.raises(jc.InputError, match=words):
        jc.check_derivative(*arguments, **options)


@pytest.mark.parametrize("at", [0.3, np.array([0.3, 0.5])])
def test_no_layout_is_blamed_where_all_are_alike(at):
    check = jc.check_derivative(lambda x: jnp.sum(jnp.sin(x)), lambda x: (1 + 5e-8) * np.cos(x), at)
    assert not check.ok and check.slip != "layout" and "layout" not in str(check)
