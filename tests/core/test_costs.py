"""What a solve costs: gradients beside SciPy's L-BFGS-B, copies of f, and kernels."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import agdjax
from agdjax import Status, prox
from tests.core.shared import ROWS, SIZE, count_compilations, data, squares

SMALL = {
    "rosenbrock": (lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [-1.2, 1.0], [1, 1]),
    "quadratic": (lambda x: x[0] ** 2 + x[0] * x[1] + 3 * x[1] ** 2, [3.0, 2.0], [0, 0]),
    "shifted": (lambda x: (x[0] - 1) ** 2 + (x[0] - 1) * (x[1] - 1) + 3 * (x[1] - 1) ** 2, [3.0, 2.0], [1, 1]),
    "quartic": (lambda x: x[0] ** 4 + 3 * x[1] ** 4, [3.0, 2.0], [0, 0]),
}


def any_small(x, index):
    return jax.lax.switch(index, [f for f, _, _ in SMALL.values()], x)


@pytest.mark.parametrize("term", [None, prox.box(-100.0, 100.0)], ids=["free", "in a wide box"])
@pytest.mark.parametrize("name", SMALL)
def test_gradients_beside_lbfgsb(name, term):
    f, start, solution = SMALL[name]
    theirs = scipy.optimize.minimize(
        f, start, jac=jax.grad(f), method="L-BFGS-B", options={"ftol": 1e-15, "gtol": 1e-10}
    )
    result = agdjax.minimize(any_small, np.array(start), jnp.asarray(list(SMALL).index(name)), prox=term)
    assert result.success and np.allclose(result.x, solution, atol=1e-9)
    # Ours include a survey at either end. On the quartic SciPy stops 1e-4 from the minimum, and we at it.
    assert result.num_grad_evals <= (3 if name == "quartic" else 1.5) * theirs.njev + 10


def test_an_f_with_no_second_derivative_pays_for_no_matrix():
    curvatures = np.linspace(1, 2, 100)

    def on_host(x):
        return np.sum(curvatures * np.cosh(x - 1)), curvatures * np.sinh(x - 1)

    types = jax.ShapeDtypeStruct((), float), jax.ShapeDtypeStruct((100,), float)
    result = agdjax.minimize(lambda x: jax.pure_callback(on_host, types, x), np.zeros(100), value_and_grad=True)
    assert result.success and np.allclose(result.x, 1, atol=1e-9) and result.num_grad_evals < 100


def lowered(term, **options):
    def f(x, a, b):
        return jnp.sum(jnp.logaddexp(0, b * jnp.sin(a @ x)))

    return jax.jit(lambda *args: agdjax.minimize(f, np.zeros(SIZE), args, prox=term, **options)).lower(*data())


def products_with_the_data(module):
    lines = module.as_text().splitlines()
    return sum("stablehlo.dot_general" in line and f"tensor<{ROWS}x{SIZE}x" in line for line in lines)


@pytest.mark.parametrize("term", [None, prox.l1(0.1)], ids=["smooth", "l1"])
def test_f_is_compiled_four_times_and_the_engine_stays_small(term):
    """Two copies evaluate f: the step and the survey. Two are Hessian products: the units and the Newton step."""
    module = lowered(term)
    assert 0 < products_with_the_data(module) <= 4 * 2
    compiled = module.compile().as_text()
    assert compiled.count(" fusion(") <= 230


@pytest.mark.parametrize("term", [None, prox.l1(0.1)], ids=["smooth", "l1"])
def test_no_two_batched_lapack_calls_can_run_at_once(term):
    """On two cores they would wait for each other for ever. The one that there is looks for a saddle."""
    a, b = data()
    solve = jax.vmap(lambda rows: agdjax.minimize(squares, np.zeros(SIZE), (rows, b), prox=term).x)
    assert jax.jit(solve).lower(np.stack([a, 2 * a])).as_text().count("custom_call @lapack") == 1


def test_a_named_method_adds_only_its_own_gradient():
    assert 0 < products_with_the_data(lowered(prox.l1(0.1), solver=agdjax.fista(0.1))) <= 4 * 2


def test_run_compiles_its_verdict_only_when_that_is_read_and_once_for_all_solvers():
    a, b = data()
    target = b.copy()
    solvers = {"slow": agdjax.gradient_descent(1e-4), "fast": agdjax.fista(0.01, restart="gradient")}
    results = agdjax.compare(solvers, lambda x: squares(x, a, target) + 0 * jnp.cos(x[0]), np.ones(SIZE), num_steps=300)
    np.testing.assert_allclose(results["fast"].x, np.linalg.lstsq(a, b)[0])
    target += 1  # the verdict is on the problem that was run

    with count_compilations() as first:
        assert results["slow"].status == Status.MAX_STEPS
    with count_compilations() as second:
        restored = pickle.loads(pickle.dumps(results["fast"]))
    assert first and not second
    assert restored.status == Status.SUCCESS and restored.residual < 1e-10
