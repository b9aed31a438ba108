"""The test functions have the constants that they claim."""

import jax
import numpy as np
import pytest

from agdjax import problems

SPECTRUM = [0.0, 0.5, 1.0, 1.0, 2.0, 3.0, 7.0]


@jax.jit
def expansion(problem, x):
    return problem.value(x), jax.grad(problem.value)(x), jax.hessian(problem.value)(x)


@pytest.mark.parametrize(
    "make",
    [
        lambda: problems.quadratic(SPECTRUM),
        lambda: problems.quadratic(np.geomspace(1, 100, 7), seed=3),
        lambda: problems.worst_function(7),
        lambda: problems.worst_function(7, 3.0, 0.1),
        lambda: problems.worst_function(7, 3.0, 1e-30),
    ],
)
def test_constants(make):
    known = make()
    value, grad, hessian = map(np.asarray, expansion(known.problem, known.x0))
    solution, spectrum = -np.linalg.pinv(hessian, 1e-12) @ grad, np.linalg.eigvalsh(hessian)
    np.testing.assert_allclose(known.solution, solution, atol=1e-12)
    assert known.optimal_value == pytest.approx(value + grad @ solution / 2, abs=1e-12)
    assert known.initial_gap == pytest.approx(value - known.optimal_value)
    assert known.distance == pytest.approx(np.linalg.norm(solution))
    assert known.strong_convexity - 1e-12 <= spectrum[0] and 0.95 < spectrum[-1] / known.smoothness <= 1 + 1e-12


def test_the_spectrum_is_the_chosen_one():
    known = problems.quadratic(SPECTRUM)
    np.testing.assert_allclose(np.linalg.eigvalsh(expansion(known.problem, known.x0)[2]), SPECTRUM, atol=1e-13)


@pytest.mark.parametrize("mu", [0.0, 0.1])
def test_the_lower_bound_is_the_best_gap_with_k_coordinates(mu):
    known = problems.worst_function(7, 3.0, mu)
    _, grad, hessian = map(np.asarray, expansion(known.problem, known.x0))
    best = [known.initial_gap - grad[:k] @ np.linalg.solve(hessian[:k, :k], grad[:k]) / 2 for k in range(10)]
    np.testing.assert_allclose(problems.worst_function_lower_bound(np.arange(10), 7, 3.0, mu), best, atol=1e-14)
    assert mu or best[3] >= 3 * 3.0 * known.distance**2 / (32 * 4**2)


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: problems.quadratic([1.0, -1.0]), "spectrum"),
        (lambda: problems.quadratic([]), "spectrum"),
        (lambda: problems.worst_function(0), "dimension"),
        (lambda: problems.worst_function(3, -1.0), "smoothness"),
        (lambda: problems.worst_function(3, 1.0, 1.0), "strong_convexity"),
        (lambda: problems.worst_function_lower_bound(-1, 3), "steps"),
    ],
)
def test_refusals(make, name):
    with pytest.raises(ValueError, match=f"`{name}`"):
        make()
