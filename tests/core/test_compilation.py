"""What recompiles, what is kept alive, and what is never stale."""

import gc
import subprocess
import sys
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import agdjax
from agdjax import prox
from tests.core.shared import SIZE, count_compilations, data, squares

CHEAP = agdjax.gradient_descent(0.5)


def test_ten_eager_solves_compile_once():
    def solve(seed):
        options = {"solver": agdjax.fista(0.01 / (1 + seed), restart=20 + seed), "max_steps": 5000 + seed}
        return agdjax.minimize(
            squares, np.zeros(SIZE), data(seed), prox=prox.l1(0.1 * seed), tol=1e-6 / seed, **options
        )

    with count_compilations() as first:
        solve(1)
    with count_compilations() as later:
        results = [solve(seed) for seed in range(2, 11)]
    assert first and not later
    assert all(result.success for result in results)


def test_fresh_closures_share_a_compilation_and_their_arrays_are_released():
    def solve(level):
        large = jnp.full(10_000, level)
        assert agdjax.minimize(lambda x: jnp.mean((x - large) ** 2) / 2, 0.0, solver=CHEAP).x == pytest.approx(level)
        return weakref.ref(large)

    arrays = [solve(1.0)]
    with count_compilations() as later:
        arrays += [solve(float(level)) for level in range(2, 200)]
    gc.collect()
    assert not later and not any(array() is not None for array in arrays)


def test_a_jitted_closure_is_released_too():
    large = jnp.full(10_000, 2.0)
    f, array = jax.jit(lambda x, large=large: jnp.mean((x - large) ** 2) / 2), weakref.ref(large)
    assert agdjax.minimize(f, 0.0, solver=CHEAP).x == pytest.approx(2)
    del f, large
    gc.collect()
    assert array() is None


def test_a_changed_closure_is_never_answered_from_the_cache():
    settings = {"target": 1.0}

    def f(x):
        return (x - settings["target"]) ** 2 / 2

    for settings["target"] in 1.0, 2.0:
        assert agdjax.minimize(f, 0.0, solver=CHEAP).x == pytest.approx(settings["target"])


def test_functions_that_differ_only_in_a_custom_derivative_are_told_apart():
    def with_root(root):
        f = jax.custom_jvp(lambda x: 0 * x)
        f.defjvp(lambda xs, tangents: (f(*xs), (xs[0] - root) * tangents[0]))
        return f

    for root in 1.0, 2.0:
        assert agdjax.minimize(with_root(root), 0.0, solver=CHEAP).x == pytest.approx(root)


def test_a_callback_that_captures_a_static_argument_is_not_reused_for_another():
    def f(x, root):
        return jax.pure_callback(lambda x: ((x - root) ** 2 / 2, x - root), (x, x), x)

    for root in 1, 5:
        assert agdjax.minimize(f, 0.0, root, solver=CHEAP, value_and_grad=True).x == pytest.approx(root)


def test_the_start_and_a_fresh_state_can_be_donated_together():
    problem, (init, update), x0 = agdjax.Problem(squares, data()), agdjax.fista(0.01), jnp.ones(SIZE)
    a, b = data()
    step = jax.jit(lambda x, state: (x + 1, update(problem, state)), donate_argnums=(0, 1))
    _, state = step(x0, init(problem, x0))
    np.testing.assert_allclose(state.x, 1 - 0.01 * a.T @ (a.sum(1) - b))


def test_importing_changes_no_setting_and_starts_no_back_end():
    # The device count can be set only while no back end has started.
    script = (
        "import sys, jax; before = dict(jax.config.values); import agdjax;"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "jax.config.update('jax_num_cpu_devices', 3); assert len(jax.devices('cpu')) == 3;"
        "assert 'matplotlib' not in sys.modules and 'tqdm' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", script], timeout=120).returncode == 0
