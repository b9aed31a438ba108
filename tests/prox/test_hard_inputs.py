"""Long vectors, huge offsets and degenerate sets, against certificates of optimality."""

import jax
import numpy as np
import pytest
from sklearn.isotonic import isotonic_regression

from agdjax import prox

apply = jax.jit(lambda term, v: (term.prox(v), term.value(term.prox(v))))
N = 2000


def sorted_simplex(v, total):
    v = v.astype(float) - v.max()
    return np.maximum(v - np.max((np.cumsum(np.sort(v)[::-1]) - total) / np.arange(1, v.size + 1)), 0)


def hard_vectors():
    random = np.random.default_rng(0)
    noise = random.standard_normal(N)
    return [
        noise,
        1e10 + 1e4 * noise,
        -1e4 + 1e-2 * noise,
        np.full(N, 1e10),
        np.append(0.9, 1e-5 * noise[1:]),
        -(1.02 ** np.arange(N)) * 1e-15,
        np.round(noise),
        np.cumsum(noise),
    ]


@pytest.mark.parametrize("term", [prox.simplex(), prox.box_section(0, np.inf, 1, 1)], ids=repr)
def test_simplex_in_single_precision(term):
    for v in hard_vectors():
        v = v.astype(np.float32)
        x, value = apply(term, v)
        assert value == 0
        np.testing.assert_allclose(x, sorted_simplex(v, 1), atol=2e-7)
        assert np.sum(x, dtype=float) == pytest.approx(1, abs=2e-6)


def test_total_variation_meets_its_optimality_conditions():
    uneven = np.random.default_rng(1).choice([0, 0.3, 1, 1e30], N - 1)
    for v in hard_vectors():
        for weights in (np.full(N - 1, 0.5), np.full(N - 1, 40.0), uneven):
            x = np.asarray(apply(prox.total_variation_1d(weights), v)[0])
            dual, jumps, slack = np.cumsum(x - v), np.diff(x), N * 1e-15 * np.abs(v).max()
            assert abs(dual[-1]) <= slack
            assert np.all(np.abs(dual[:-1]) <= weights + slack)
            is_jump = np.abs(jumps) > slack / N
            np.testing.assert_allclose(dual[:-1][is_jump], (weights * np.sign(jumps))[is_jump], atol=slack)
            single = apply(prox.total_variation_1d(weights), v.astype(np.float32))[0]
            np.testing.assert_allclose(single, x, atol=1e-5 * np.abs(v).max())


def test_sorted_l1_is_an_isotonic_regression():
    weights = np.linspace(3, 0, N)
    for v in hard_vectors():
        order, expected = np.argsort(-np.abs(v)), np.empty(N)
        expected[order] = isotonic_regression(np.abs(v[order]) - weights, y_min=0, increasing=False)
        np.testing.assert_allclose(apply(prox.sorted_l1(weights), v)[0], np.sign(v) * expected, rtol=1e-13, atol=1e-12)


@pytest.mark.parametrize("term", [prox.hyperplane(1, 0), prox.affine(np.ones((2, 7)), 0)], ids=repr)
def test_a_point_far_along_the_normal_lands_on_the_plane(term):
    for v in (np.full(7, 0.1), np.full(7, 1e10), 1e5 + np.arange(7)):
        x, value = apply(term, v.astype(np.float32))
        assert value == 0
        np.testing.assert_allclose(x, v - v.mean(), atol=2e-7 * v.max())


def test_affine_rows_may_be_dependent_and_of_any_scale():
    term = prox.affine(np.array([[1e-20, 0, 0], [0, 1e20, 1e20], [1, 1, 1]]), np.array([1e-20, 2e20, 3]))
    np.testing.assert_allclose(apply(term, np.array([5.0, 2, -2]))[0], [1, 3, -1])


@pytest.mark.parametrize(
    ("lower", "upper", "a", "b", "expected"),
    [
        ([0, 0, 0], [1, 1, 1], [1, 1, 1], 3, [1, 1, 1]),
        ([0, 0, 0], [1, 1, 1], [1, 1, 1], 0, [0, 0, 0]),
        ([0, 0, 0], [1, 1, 1], [1, 1, 1], 1, [1, 0, 0]),
        ([0, 0, 0], [1, 1, 1], [0, 0, 0], 0, [1, 0, 0.5]),
        ([0, 0, 0], [1, 1, 1], [0, -1, 1], 0.25, [1, 0, 0.25]),
        ([2, 2, 0], [2, 2, 9], [1, 1, 1], 7, [2, 2, 3]),
        ([-np.inf] * 3, [np.inf] * 3, [1, 1, 0], 2, [4, -2, 0.5]),
    ],
)
def test_degenerate_box_sections(lower, upper, a, b, expected):
    term = prox.box_section(np.array(lower, float), np.array(upper, float), np.array(a, float), float(b))
    x, value = apply(term, np.array([3, -3, 0.5]))
    np.testing.assert_allclose(x, expected, atol=1e-15)
    assert value == 0


def test_a_custom_set():
    term = prox.custom(
        lambda x: jax.numpy.where(abs(x) <= 1, 0, np.inf),
        lambda v, _: v.clip(-1, 1),
        linear_oracle=lambda d: -d / abs(d),
    )
    assert (term.is_constraint, term.has_linear_oracle) == (True, True)
    found = jax.jit(lambda: [term._project(3), term._project(0.5), term.value(3), term.linear_oracle(2)])()
    assert found == [1, 0.5, np.inf, -1]
