"""What recompiles, and what is kept alive."""

import functools
import gc
import os
import subprocess
import sys
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from scipy.special import logit

import agdjax
from agdjax import prox
from agdjax._cache import _staging, _store
from agdjax._cache._functions import split_functions
from agdjax._cache._hidden_code import has_hidden_code
from agdjax._solve._request import make_request
from tests.core.shared import SIZE, count_compilations, data, every_solver, squares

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


def test_fresh_losses_terms_schedules_and_stops_share_a_compilation():
    def solve(share):
        share, weight = jnp.asarray(share), jnp.asarray([0.125])

        def loss(x, scale):
            # Three kinds of custom rule, and a linear solve, which holds traces of its own.
            smooth = jnp.logaddexp(0, x) + jax.nn.softplus(x) + jax.nn.relu(x - 100) - 2 * share * x
            return jnp.linalg.solve(scale * jnp.eye(1), smooth)[0]

        term = prox.custom(lambda x: jnp.sum(weight * x), lambda v, step: v - step * weight)
        options = {"solver": agdjax.gradient_descent(lambda step: 3.0), "stop": lambda state: state.step > 500}
        return agdjax.minimize(functools.partial(loss, scale=2.0), np.zeros(1), prox=term, **options).x[0]

    assert solve(0.5) == pytest.approx(logit(0.375))
    with count_compilations() as later:
        assert solve(0.75) == pytest.approx(logit(0.625))
    assert not later


def test_the_very_same_partial_and_a_callback_made_inside_f_share_a_compilation():
    seen = []

    def loss(x, share):
        jax.debug.callback(lambda x: seen.append(x), x)
        return jnp.logaddexp(0, x) - share * x

    f = functools.partial(loss, share=0.25)
    agdjax.minimize(f, 0.0, solver=CHEAP)
    seen.clear()
    with count_compilations() as later:
        assert agdjax.minimize(f, 0.0, solver=CHEAP).x == pytest.approx(logit(0.25))
    assert seen and not later


@pytest.mark.parametrize("transform", [jax.grad, jax.vmap])
def test_a_transformed_call_outside_jit_compiles_once(transform):
    def entry(problem, x):
        return problem.value_and_grad(x)[1]

    def slope(scale):
        problem = agdjax.Problem(lambda x: scale * (jax.nn.relu(x) + jnp.logaddexp(x, x)))
        return _staging.call_compiled(entry, problem, 1.0, 1.0)

    first, second = (jnp.full(() if transform is jax.grad else 3, scale) for scale in (1.0, 3.0))
    transform(slope)(first)
    with count_compilations() as later:
        found = transform(slope)(second)
    assert not later
    np.testing.assert_allclose(found, 2 if transform is jax.grad else 6)


def value_and_grad(problem, x):
    return problem.value_and_grad(x)


def inner_solution(target):
    return agdjax.minimize(lambda x: (x - target) ** 2 / 2, 0.0, solver=CHEAP).x


def decay(rate):
    return odeint(lambda y, time, rate: -rate * y, 1.0, jnp.array([0.0, 1.0]), rate)[1]


@pytest.mark.parametrize(("f", "slope"), [(inner_solution, 1), (decay, -1 / np.e)])
def test_f_that_holds_a_solver_compiles_once(f, slope):
    _staging.call_compiled(value_and_grad, agdjax.Problem(f), 2.0, 2.0)
    with count_compilations() as later:
        _, found = _staging.call_compiled(value_and_grad, agdjax.Problem(f), 1.0, 1.0)
    assert not later and float(found) == pytest.approx(slope, rel=1e-5)


def compiled_in(large):
    inner = jax.jit(lambda x: x * large[0])
    return lambda x: inner(x)


def only_in_a_rule(large):
    """No trace shows this array: it is behind a view, in a list, in an object."""
    holder = types.SimpleNamespace(parts=[large[:1]])
    f = jax.custom_jvp(lambda x: x)
    f.defjvp(lambda xs, tangents: (f(*xs), len(holder.parts) * tangents[0]))
    return f


@pytest.mark.parametrize(("holding", "full"), [(compiled_in, jnp.full), (only_in_a_rule, np.full)])
def test_the_bound_on_memory_counts_whatever_a_solve_keeps_alive(monkeypatch, holding, full):
    monkeypatch.setattr(_staging, "_solves", _store.Store())
    monkeypatch.setattr(_store, "_MOST_BYTES", 20_000_000)

    def solve(level):
        large = full(1_000_000, level)  # 8 MB
        f = holding(large)
        _staging.call_compiled(value_and_grad, agdjax.Problem(lambda x: level * f(x)), 1.0, 1.0)
        return weakref.ref(large)

    arrays = [solve(level) for level in (1.0, 2.0, 3.0, 4.0)]
    gc.collect()
    assert [array() is not None for array in arrays] == [False, True, True, True]


def test_data_that_the_latest_solve_holds_too_evicts_nothing(monkeypatch):
    monkeypatch.setattr(_staging, "_solves", _store.Store())
    monkeypatch.setattr(_store, "_MOST_BYTES", 4_000_000)
    f = only_in_a_rule(np.ones(1_000_000))
    for level in 1.0, 2.0, 3.0:
        _staging.call_compiled(value_and_grad, agdjax.Problem(lambda x, c=level: c * f(x)), 1.0, 1.0)
    assert len(_staging._solves.latest_first()) == 3


def test_the_solve_that_was_used_longest_ago_is_dropped(monkeypatch):
    monkeypatch.setattr(_store, "_MOST_SOLVES", 2)
    store = _store.Store()
    for solve in "abac":
        store.keep(solve, has_grown=False)
    assert store.latest_first() == ["c", "a"]


def test_an_eager_solve_holds_none_of_the_users_functions():
    def entry(problem, x):
        return problem.prox.prox(x)

    class Bound:
        def project(self, x):
            return jnp.minimum(x, 0.5)

    bound = Bound()
    problem, held = agdjax.Problem(jnp.square, prox=prox.from_projection(bound.project)), weakref.ref(bound)
    assert _staging.call_compiled(entry, problem, 1.0, 1.0) == 0.5
    del bound, problem
    gc.collect()
    assert held() is None


def test_no_solver_of_ours_counts_as_code_that_cannot_be_compared():
    x = np.zeros(SIZE)
    for name, (solver, term) in every_solver().items():
        problem = agdjax.Problem(squares, data(), term)
        request = make_request("minimize", problem, x, solver=solver, tol=None)
        structure, _ = split_functions((problem.prox, request), x)[1]
        assert not has_hidden_code(structure, jax.tree.structure(x)), name


def test_an_eager_optax_loop_compiles_only_at_its_start():
    term = prox.transformed(prox.from_projection(lambda x: jnp.clip(x, 0, 1)), lambda x: x[::-1])
    opt, x = agdjax.optax.fista(0.5, prox=term), jnp.array([2.0, 0.5])

    def two_updates():
        return opt.update(x, opt.update(x, opt.init(x), x)[1], x)[1]

    two_updates()
    with count_compilations() as later:
        state = two_updates()
    assert not later and state.step == 0  # x is outside the set, so each update only projects


def test_compiler_options_reach_only_an_eager_call_and_only_if_jaxlib_knows_them(monkeypatch):
    def entry(problem, x):
        return problem.value(x)

    def square(x):
        return _staging.call_compiled(entry, agdjax.Problem(jnp.square), x, x)

    assert square(3.0) == jax.jit(square)(3.0) == jax.jit(lambda: square(3.0))() == 9
    monkeypatch.setattr(_staging, "_CPU_COMPILER_OPTIONS", {"xla_no_such_option": True})
    assert _staging._known_cpu_options.__wrapped__() == {}


def test_f_sees_concrete_values_when_jit_is_disabled():
    seen = []

    def f(x):
        seen.append(float(x))
        return (x - 2) ** 2 / 2, x - 2

    with jax.disable_jit():
        assert _staging.call_compiled(lambda problem: problem.value(3.0), agdjax.Problem(f, has_aux=True), 0.0) == 0.5
    assert seen == [3.0]


@pytest.mark.slow
def test_a_second_process_finds_the_solve_in_the_persistent_cache(tmp_path):
    script = """
import jax, agdjax
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.rpartition("/")[2]))
result = agdjax.minimize(lambda x: (x - 2) ** 2 / 2, 0.0, solver=agdjax.gradient_descent(0.5))
print(events.count("cache_hits"), events.count("cache_misses"), result.x)
"""

    def run(seed):
        settings = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        environment = {**os.environ, **settings, "PYTHONHASHSEED": seed}
        output = subprocess.check_output([sys.executable, "-c", script], env=environment, timeout=120, text=True)
        return list(map(float, output.split()))

    (_, written, _), (hits, misses, x) = run("1"), run("2")
    assert written and hits >= written and not misses and x == pytest.approx(2, rel=1e-3)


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
