"""States that a release has stored open whole, and resume where they left off."""

import pickle

import jax
import numpy as np
import orbax.checkpoint
import pytest

import agdjax
from tests.checkpoints import cases

RUNS = cases.runs()
FORMATS = {number: np.load(cases.FOLDER / f"format_{number}.npz") for number in (1, 2, 3)}


def unpickled(number):
    return pickle.loads((cases.FOLDER / f"format_{number}.pickle").read_bytes())


def stored_leaves(number, name):
    return {key: leaf for key, leaf in FORMATS[number].items() if key.startswith(f"{name}:")}


def assert_auto_resumes(state, term=cases.L1):
    """Its iterates are no promise, so only its destination is checked: the optimality condition."""
    result = agdjax.minimize(cases.loss, state=state, prox=term)
    assert result.success and result.steps >= state.step > 0
    shifted = result.x - jax.grad(cases.loss)(result.x)
    np.testing.assert_allclose(result.x, term.prox(shifted) if term else shifted, atol=1e-9)


@pytest.mark.parametrize("name", RUNS)
def test_every_format_resumes(name):
    first, step, iterate = RUNS[name]
    template = jax.eval_shape(first)
    resume = jax.jit(lambda checkpoint: iterate(cases.repeat(step, checkpoint, cases.AFTER)))
    for number, stored in FORMATS.items():
        leaves = stored_leaves(number, name)
        if not leaves:
            assert number < max(FORMATS)
            continue
        checkpoint = agdjax.restore(template, leaves)
        if (number, name) != (1, "solver.auto"):
            found = cases.named_leaves(name, checkpoint)
            assert list(found) == list(leaves)
            assert all(
                found[key].dtype == leaf.dtype and np.array_equal(found[key], leaf) for key, leaf in leaves.items()
            )
        if name.startswith("solver.auto"):
            np.testing.assert_array_equal(checkpoint.x, leaves[f"{name}:.x"])
            assert_auto_resumes(checkpoint, cases.SOLVERS_ONLY[name.removeprefix("solver.")][2])
        else:
            np.testing.assert_allclose(resume(checkpoint), stored[f"{name} resumed"], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("number", FORMATS)
def test_pickles_open_whole(number):
    """They name the modules that their classes had then."""
    pickled = unpickled(number)
    for name in RUNS.keys() & pickled.keys():
        assert type(pickled[name]) is type(jax.eval_shape(RUNS[name][0]))
        leaves, stored = cases.named_leaves(name, pickled[name]), stored_leaves(number, name)
        assert list(leaves) == list(stored)
        for key, leaf in leaves.items():
            np.testing.assert_allclose(leaf, stored[key], rtol=1e-9, atol=1e-12)


def test_pickled_results_and_solvers_of_format_1():
    pickled = unpickled(1)
    result = pickled["result"]
    assert result.status is agdjax.Status.MAX_STEPS and pickled["status"] is agdjax.Status.STALLED
    assert result.history.x.shape == (5, 3) and "MAX_STEPS" in repr(result)
    for solver, state in zip(pickled["solvers"], (result.state, None), strict=True):
        assert agdjax.minimize(cases.loss, cases.X0, prox=cases.L1, solver=solver, state=state).success


def test_a_state_of_format_2_with_one_unit_for_a_ball(tmp_path):
    old, (first, step, _) = (
        pickle.loads((cases.FOLDER / "format_2_one_unit.pickle").read_bytes()),
        RUNS["solver.auto_ball"],
    )
    assert_auto_resumes(old, cases.SOLVERS_ONLY["auto_ball"][2])
    assert cases.loss(jax.jit(step)(old).x) < cases.loss(cases.X0)
    like, checkpointer = jax.eval_shape(first), orbax.checkpoint.PyTreeCheckpointer()
    checkpointer.save(tmp_path / "state", old)
    for stored in jax.tree.leaves(old), checkpointer.restore(tmp_path / "state"):
        state = agdjax.restore(like, stored)
        assert state.memory.unit.shape == (3,) and old.memory.unit.shape == ()
        jax.tree.map(np.testing.assert_array_equal, state, old)


def with_ten_pairs(state):
    """As format 3 stored it."""
    pairs = state.memory.history
    ring = np.broadcast_to(np.arange(11, dtype=np.float32)[:, None], (11, *pairs.moves.shape[1:]))
    return state._replace(memory=state.memory._replace(history=type(pairs)(ring, ring, np.int32(13))))


def test_a_large_state_of_format_3_keeps_its_ten_pairs():
    def f(x):
        return ((x - 1) ** 2).sum()

    like = agdjax.auto().init(agdjax.Problem(f), np.zeros(2**19, np.float32))
    assert len(like.memory.history.moves) == 9
    restored = agdjax.restore(like, jax.tree.leaves(with_ten_pairs(like)))
    jax.tree.map(np.testing.assert_array_equal, restored, with_ten_pairs(like))
    resumed = agdjax.minimize(f, state=restored)
    assert resumed.success and np.allclose(resumed.x, 1) and len(resumed.state.memory.history.moves) == 11

    def of_sum(**start):
        return agdjax.minimize(f, prox=agdjax.prox.total_variation(1.0), **start).state

    like = jax.eval_shape(of_sum, x0=like.x)
    old = like._replace(inner=with_ten_pairs(like.inner))
    assert jax.tree.map(np.shape, jax.eval_shape(of_sum, state=old)) == jax.tree.map(np.shape, like)


@pytest.mark.parametrize("number", [2, 3])
def test_the_state_of_a_sum_resumes(number):
    like = jax.eval_shape(cases.sum_state)
    for state in unpickled(number)["sum"], agdjax.restore(like, stored_leaves(number, "sum")):
        result = agdjax.minimize(cases.loss, state=state, prox=cases.SUM)
        assert result.success and state.step == 2 and result.steps >= state.step + (number == 2)
        # The solution is (1, a, 1), where the term is 0.02·(1 − a).
        column, rest = cases.MATRIX[:, 1], cases.TARGET - cases.MATRIX @ [1, 0, 1]
        np.testing.assert_allclose(result.x, [1, (column @ rest + 0.02) / (column @ column), 1], atol=1e-4)


def test_an_old_state_of_auto_is_taken_as_it_is_or_restored_from_any_container(tmp_path):
    old, (first, step, _) = unpickled(1)["solver.auto"], RUNS["solver.auto"]
    assert_auto_resumes(old)
    assert cases.loss(jax.jit(step)(old).x) < cases.loss(cases.X0)

    like, checkpointer = jax.eval_shape(first), orbax.checkpoint.PyTreeCheckpointer()
    checkpointer.save(tmp_path / "state", old)
    for stored in old, jax.tree.leaves(old), checkpointer.restore(tmp_path / "state"):
        state = agdjax.restore(like, stored)
        assert jax.tree.structure(state) == jax.tree.structure(like) and state.num_grad_evals == old.num_grad_evals
        np.testing.assert_array_equal(state.x, old.x)
    nested = agdjax.restore(
        {"epoch": 0, "solver": like}, {"solver": checkpointer.restore(tmp_path / "state"), "epoch": 7}
    )
    assert nested["epoch"] == 7 and nested["solver"].step == old.step
    with pytest.raises(ValueError, match="restore"):
        agdjax.restore(like, jax.tree.leaves(old)[1:])
