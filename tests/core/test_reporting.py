"""Histories, summaries and the progress bar."""

import jax
import numpy as np

import agdjax
from agdjax import prox
from tests.core.shared import SIZE, data, lasso, squares


def test_the_history_is_that_of_stepping_by_hand():
    (a, b), (init, update) = data(), agdjax.fista(0.01)
    problem = agdjax.Problem(squares, (a, b), prox.l1(1.0))
    options = {"prox": problem.prox, "solver": agdjax.fista(0.01), "strong_convexity": 1.0}
    result = agdjax.run(squares, np.ones(SIZE), (a, b), num_steps=20, record=("x", "residual", "gap"), **options)
    state, history = init(problem, np.ones(SIZE)), result.history
    for k in range(20):
        state = jax.jit(update)(problem, state)
        np.testing.assert_allclose(history.x[k], state.x, atol=1e-13)
    np.testing.assert_allclose(history.value, np.sum((history.x @ a.T - b) ** 2, 1) / 2 + np.abs(history.x).sum(1))
    np.testing.assert_array_equal(history.step, np.arange(1, 21))
    assert (history.gap >= history.value - lasso(a, b, 1.0).value).all()
    np.testing.assert_allclose((history.residual[-1], history.value[-1]), (result.residual, result.value), rtol=1e-4)


def test_a_result_prints_as_a_short_summary():
    result = lasso(*data(), 1.0)
    text = repr(result)
    assert text.startswith("Result: SUCCESS") and f"{float(result.value):.10g}" in text and len(text.splitlines()) == 5
    assert result.status is agdjax.Status.SUCCESS and result.status.message == result.message


def test_progress_shows_a_bar_and_changes_nothing(capsys):
    result = lasso(*data(), 1.0, progress=True)
    jax.effects_barrier()
    shown = capsys.readouterr().err
    assert f"{result.steps} steps" in shown and f"value={float(result.value):.8g}" in shown and "residual=" in shown
    assert result.steps == lasso(*data(), 1.0).steps


def test_progress_of_a_batched_run_is_one_bar(capsys):
    def run(x0):
        return agdjax.run(squares, x0, data(), solver=agdjax.fista(0.01), num_steps=50, progress=True)

    jax.vmap(run)(np.ones((3, SIZE)))
    jax.effects_barrier()
    shown = capsys.readouterr().err
    assert "50/50" in shown and shown.count("\n") == 1
