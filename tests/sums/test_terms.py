"""What `+`, `composed` and `total_variation` make, and who refuses it."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import agdjax
from agdjax import prox

V = np.random.default_rng(0).normal(size=8) * 2
SUM = prox.nonnegative() + prox.composed(prox.l1(1.0), jnp.diff)
EXACT = {
    "l1 in a box": (lambda: prox.box(0.2, 1.0) + prox.l1(0.5), lambda x: (cp.norm1(x) / 2, [x >= 0.2, x <= 1])),
    "ridge": (lambda: prox.nonnegative() + prox.squared_l2(2.0), lambda x: (cp.sum_squares(x), [x >= 0])),
    "fused": (lambda: prox.l1(0.5) + prox.total_variation_1d(1.0), lambda x: (cp.norm1(x) / 2 + cp.tv(x), [])),
    "group": (lambda: prox.group_l2(1.0) + prox.l1(0.5), lambda x: (cp.norm1(x) / 2 + cp.norm2(x), [])),
    "three": (
        lambda: sum([prox.l1(0.5), prox.squared_l2(2.0), prox.box(-0.3, 0.4)]),
        lambda x: (cp.norm1(x) / 2 + cp.sum_squares(x), [x >= -0.3, x <= 0.4]),
    ),
}


@pytest.mark.parametrize(("make", "model"), EXACT.values(), ids=EXACT)
def test_a_known_sum_has_its_exact_prox(make, model):
    x = cp.Variable(8)
    penalty, constraints = model(x)
    cp.Problem(cp.Minimize(0.7 * penalty + cp.sum_squares(x - V) / 2), constraints).solve(solver="CLARABEL")
    found = make().prox(V, 0.7)
    np.testing.assert_allclose(found, x.value, atol=1e-4)
    np.testing.assert_allclose(make().value(found), penalty.value, atol=1e-3)


def test_uneven_weights_beside_total_variation_have_no_exact_prox():
    with pytest.raises(ValueError, match="no prox in closed form"):
        (prox.total_variation_1d(1.0) + prox.l1(np.arange(8.0))).prox(V)


def test_values():
    image = jnp.array([[0.0, 3.0], [4.0, 4.0]])
    assert prox.total_variation(2.0).value(image) == 2 * (4 + 1 + 3)
    assert prox.total_variation(2.0, isotropic=True).value(image) == pytest.approx(2 * (5 + 1))
    assert prox.composed(prox.total_variation(1.0, axes=1), lambda x: x["a"]).value({"a": image}) == 3
    assert prox.composed(SUM, jnp.negative).value(-jnp.array([1.0, 3.0])) == 2
    assert SUM.value(-jnp.ones(2)) == np.inf


X = jnp.ones(3)
REFUSALS = {
    "Problem": lambda: agdjax.Problem(jnp.sum, prox=SUM),
    "run": lambda: agdjax.run(jnp.sum, X, prox=SUM, solver=agdjax.fista(), num_steps=1),
    "batch": lambda: agdjax.minimize_batch(jnp.sum, X[None], prox=SUM, x0_axis=0, solver=agdjax.fista()),
    "path": lambda: agdjax.minimize_path(jnp.sum, X, prox=prox.total_variation, weights=[1], solver=agdjax.fista()),
    "guarantee": lambda: agdjax.guarantee(agdjax.fista(0.1), 3, distance=1.0, prox=SUM),
    "wrapper": lambda: agdjax.optax.nesterov(0.1, prox=SUM),
    "proximal": lambda: agdjax.optax.proximal(learning_rate=0.1, prox=SUM),
    "per_leaf": lambda: prox.per_leaf({"a": SUM}),
    "along_axis": lambda: prox.along_axis(SUM),
    "solver": lambda: agdjax.minimize(jnp.sum, X, prox=SUM, solver=agdjax.fista()),
    "gap_tol": lambda: agdjax.minimize(jnp.sum, X, prox=SUM, gap_tol=1e-3, distance=1.0),
    "linear_solver": lambda: agdjax.minimize(jnp.sum, X, prox=SUM, linear_solver=jax.scipy.sparse.linalg.cg),
}


@pytest.mark.parametrize("call", REFUSALS.values(), ids=REFUSALS)
def test_what_cannot_take_a_sum_says_so(call):
    with pytest.raises(ValueError, match="a sum or a composed term"):
        call()


def test_bad_arguments_are_named():
    with pytest.raises(TypeError, match="`fn` must be a function"):
        prox.composed(prox.l1(1.0), np.eye(2))
    with pytest.raises(ValueError, match="total_variation: `weight`"):
        prox.total_variation(-1.0)
    with pytest.raises(ValueError, match="twice"):
        prox.total_variation(1.0, axes=(0, -1)).value(X)
    with pytest.raises(ValueError, match="at least one number"):
        agdjax.minimize(jnp.sum, X, prox=prox.composed(prox.l1(1.0), lambda x: x[:0]))
