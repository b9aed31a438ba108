"""`callback` sees every accepted step on the host, and `stop` says when it has been taken for one."""

import jax
import numpy as np
import pytest

import agdjax
from agdjax import prox
from tests.core.shared import SIZE, count_compilations, data, squares


def solve(b, callback, **options):
    return agdjax.minimize(squares, np.zeros(SIZE), (data()[0], b), callback=callback, **options)


def assert_saw_every_step(states, result):
    assert result.success and [int(state.step) for state in states] == list(range(1, result.steps + 1))
    np.testing.assert_array_equal(states[-1].x, result.state.x)


def test_it_gets_each_accepted_step_and_a_new_one_compiles_nothing():
    first, second = [], []
    assert_saw_every_step(first, solve(data()[1], first.append, prox=prox.l1(1.0)))
    with count_compilations() as compilations:
        result = solve(data()[1], lambda state: second.append(state), prox=prox.l1(1.0))
    assert not compilations and len(first) == len(second)
    assert_saw_every_step(second, result)


def test_its_exception_reaches_the_caller():
    def fail(state):
        raise KeyError("enough")

    with pytest.raises(KeyError, match="enough"):
        solve(data()[1], fail, prox=prox.l1(1.0))
    assert solve(data()[1], lambda state: None, prox=prox.l1(1.0)).success


@pytest.mark.slow
def test_under_jit_and_vmap():
    states, signals = [], np.stack([data(0)[1], 0 * data(1)[1]])
    batch = jax.jit(jax.vmap(lambda b: solve(b, states.append, solver=agdjax.fista(restart="gradient"))))
    result = jax.block_until_ready(batch(signals))
    assert result.steps[1] == 0
    assert_saw_every_step(states, jax.tree.map(lambda leaf: leaf[0], result))


@pytest.mark.parametrize("stop", [[].append, lambda x: print(np.linalg.norm(x - 1))], ids=["records", "prints"])
def test_a_callback_passed_as_stop_is_named(stop):
    with pytest.raises(TypeError, match="`stop` is traced.*callback="):
        solve(data()[1], None, stop=stop)
