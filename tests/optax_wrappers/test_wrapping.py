"""Inside optax's own wrappers and tools."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import agdjax
from agdjax import prox
from agdjax.optax import eval_params, fista, nesterov, proximal, scale_by_nesterov
from tests.optax_wrappers.support import (
    BOX,
    FIXED,
    FUNCTION_RESTART,
    L1,
    SEARCHING,
    X0,
    Case,
    assert_close,
    decay,
    loss,
    take,
    train,
    train_step,
)

EVERY = FIXED + FUNCTION_RESTART + SEARCHING


def run(opt, num_steps=12, params=X0, fun=loss):
    return jax.jit(lambda: train(opt, params, num_steps, fun))()


@functools.cache
def plain():
    return run(fista(0.9, prox=L1))[:2]


@pytest.mark.parametrize("opt", [nesterov(0.5), fista(0.5, prox=L1), proximal(L1, 0.5), scale_by_nesterov()])
def test_keywords_are_optional_and_unknown_ones_ignored(opt):
    assert isinstance(opt, optax.GradientTransformationExtraArgs)
    x = jnp.array([0.1, -0.2])
    state = opt.init(x)
    chex.assert_trees_all_equal(opt.update(x, state, x), opt.update(x, state, x, value=1.0, colour="red"))


def test_value_fn_gets_the_keywords_that_it_takes():
    def named(x, *, target):
        return jnp.sum((x - target) ** 2)

    @jax.jit
    def first_updates(x, target):
        opt, (value, grad) = agdjax.optax.gradient_descent(), jax.value_and_grad(named)(x, target=target)
        update = functools.partial(opt.update, grad, opt.init(x), x, value=value, grad=grad, target=target, other="a")
        return update(value_fn=named)[0], update(value_fn=lambda x, **kw: named(x, target=kw["target"]))[0]

    # The first guess is 1/L on a quadratic, to rounding: accepted, or halved once.
    for updates in first_updates(np.ones(2), np.array([3.0, 5.0])):
        assert np.allclose(updates, [2, 4]) or np.allclose(updates, [1, 2])


@pytest.mark.parametrize("case", EVERY, ids=str)
def test_every_number_can_be_injected(case):
    case = case._replace(args=tuple(0.5 if arg is decay else arg for arg in case.args))
    opt, x = case.optimizer(optax.inject_hyperparams), optax.tree.cast(X0, np.float32)
    state = jax.eval_shape(opt.init, x)
    chex.assert_trees_all_equal_shapes_and_dtypes(
        jax.eval_shape(functools.partial(train_step, opt), x, state), (x, state)
    )


def test_injection_keeps_the_iterates():
    assert_close(run(optax.inject_hyperparams(fista)(0.9, prox=L1))[:2], plain())


@pytest.mark.parametrize(
    "case",
    [
        Case("gradient_descent", (0.5,)),
        Case("nesterov", (0.5, 0.8)),
        Case("fista", (0.5,)),
        Case("ada_agd_plus", (1.0, 0.5)),
    ],
    ids=str,
)
def test_an_injected_learning_rate_acts_at_once(case):
    opt = case.optimizer(optax.inject_hyperparams)

    @jax.jit
    def move(rate):
        x = jnp.ones(2)
        _, state = opt.update(0 * x, opt.init(x), x)
        updates, state = opt.update(x, optax.tree.set(state, learning_rate=rate), x)
        return eval_params(state, x + updates)[0] - 1

    assert move(0.5) < 0
    assert_close(move(0.125), move(0.5) / 4)


def test_an_injected_warm_up_starts_outside_jit():
    opt = optax.inject_hyperparams(fista)(optax.linear_schedule(0.0, 0.5, 1))
    x = jnp.array([0.1, -0.2])
    first, state = opt.update(x, opt.init(x), x)
    assert_close((first, opt.update(x, state, x)[0]), (0 * x, -0.5 * x))


def test_multi_steps():
    opt = optax.MultiSteps(fista(0.9, prox=L1), 2, accumulator_dtype=np.float64)
    assert_close(take(run(opt, 24)[:2], slice(1, None, 2)), plain())


@pytest.mark.parametrize("inner", [nesterov(0.5, 0.5), fista(0.5, prox=prox.l1(0.25))])
def test_multi_steps_in_bfloat16(inner):
    target = jnp.array([2.0, 0.0], jnp.bfloat16)
    start = jnp.ones(2, jnp.bfloat16)
    reported = run(optax.MultiSteps(inner, 2), 60, start, lambda x: jnp.sum((x - target) ** 2) / 2)[1]
    assert reported.dtype == jnp.bfloat16
    expected = [1.75, 0] if hasattr(inner.init(start), "x") else [2, 0]
    assert_close(np.asarray(reported, float)[-1], np.array(expected), atol=2**-6)


def test_apply_if_finite_skips_a_bad_gradient():
    opt = optax.apply_if_finite(fista(0.9, prox=L1), 3)

    def step(carry, scale):
        return train_step(opt, *carry, lambda x: scale * loss(x)), None

    scales = np.insert(np.ones(12), 5, np.nan)
    params, state = jax.jit(lambda: jax.lax.scan(step, (X0, opt.init(X0)), scales)[0])()
    assert_close((params, eval_params(state, params)), take(plain(), -1))


def test_partition_and_masked_merge_their_parts():
    def fun(x):
        return sum(jnp.sum((leaf - np.array([2.0, 0.01])) ** 2) / 4 for leaf in jax.tree.leaves(x))

    parts = {"a": fista(0.9, prox=L1), "b": nesterov(0.9, 0.5), "c": optax.chain(optax.sgd(0.9), proximal(BOX, 0.9))}
    x = {"a": np.ones(2), "b": np.ones(2), "c": np.zeros(2), "rest": {"d": np.ones(2)}}
    opt = optax.partition({**parts, "rest": optax.adam(0.1), "unused": fista(0.1, prox=L1)}, {key: key for key in x})
    masked = optax.masked(parts["a"], {key: key == "a" for key in x})
    (params, reported, _), (masked_params, masked_reported, _), alone = jax.jit(
        lambda: (train(opt, x, 8, fun), train(masked, x, 8, fun), {k: train(parts[k], x[k], 8, fun)[1] for k in parts})
    )()
    assert_close(reported, {**alone, "rest": params["rest"]})
    assert_close(masked_reported, {**masked_params, "a": alone["a"]})
    assert reported["a"][-1, 1] == 0 and reported["c"][-1, 0] == 0.7


@pytest.mark.parametrize("case", EVERY, ids=str)
def test_tree_map_params_reaches_every_array_of_a_lean_state(case):
    opt = case.optimizer()
    state = jax.eval_shape(opt.init, X0)
    marked = optax.tree_map_params(opt, lambda _: "param", state, transform_non_params=lambda leaf: leaf.shape or "one")
    marks = jax.tree.leaves(marked)
    assert set(marks) <= {"param", "one"} and marks.count("param") == 2 * case.num_arrays
    for name in "value", "grad", "learning_rate":
        assert optax.tree.get_all_with_path(state, name) == []


def test_tree_map_params_with_a_term_shaped_like_the_parameters():
    term = prox.box({"b": -1.0, "w": -2.0}, 1.0)
    opt = optax.chain(scale_by_nesterov(), fista(0.1, prox=term), proximal(term, 0.1))
    marked = optax.tree_map_params(opt, lambda _: "param", jax.eval_shape(opt.init, X0))
    assert jax.tree.leaves(marked).count("param") == 6


def test_value_and_grad_from_state_finds_only_optax_fields():
    opt, x = optax.chain(nesterov(0.5), optax.scale_by_backtracking_linesearch(5, store_grad=True)), np.ones(2)
    value, grad = optax.value_and_grad_from_state(lambda x: jnp.sum(x**2))(x, state=opt.init(x))
    assert_close((value, grad), (2.0, 2 * x))


def test_proximal_acts_once_for_each_accumulated_step_inside_multi_steps():
    opt = optax.MultiSteps(optax.chain(optax.sgd(0.5), proximal(prox.l1(1.0), 0.5)), 4, accumulator_dtype=np.float64)
    x = jnp.array(4.0)
    state, update = opt.init(x), jax.jit(opt.update)
    for _ in range(4):
        updates, state = update(jnp.array(2.0), state, x)
        x = optax.apply_updates(x, updates)
    assert x == 4 - 0.5 * 2 - 0.5


HALF_PRECISION = {str(case): case.optimizer() for case in FIXED} | {
    "proximal": optax.chain(optax.sgd(0.5), proximal(L1, 0.5)),
    "scale_by_nesterov": scale_by_nesterov(0.5),
    "katyusha": agdjax.optax.katyusha(0.5, 4, prox=L1),
    "reduce_variance": agdjax.optax.reduce_variance(),
}


@pytest.mark.parametrize("name", HALF_PRECISION)
def test_apply_if_finite_takes_gradients_that_are_wider_than_the_parameters(name):
    opt, x = optax.apply_if_finite(HALF_PRECISION[name], 3), jnp.zeros(2, jnp.bfloat16)
    update = functools.partial(opt.update, value_fn=jnp.sum)
    updates, state = jax.eval_shape(update, jnp.ones(2, jnp.float32), jax.eval_shape(opt.init, x), x)
    assert updates.dtype == jnp.float32
    chex.assert_trees_all_equal_shapes_and_dtypes(state, jax.eval_shape(opt.init, x))


def test_wider_updates_take_half_precision_parameters_to_the_same_point():
    inner, x = fista(0.5, prox=prox.l1(0.25)), jnp.array([1.0, 0.3], jnp.bfloat16)
    guarded, grad = optax.apply_if_finite(inner, 3), jnp.array([-0.5, 0.5], jnp.float32)
    found = optax.apply_updates(x, jax.jit(guarded.update)(grad, guarded.init(x), x)[0])
    assert found.dtype == jnp.bfloat16 and found.tolist() == [1.125, 0]
