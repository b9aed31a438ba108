"""A small least-squares problem, and a check of both modes that compiles its solve once."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

_random = np.random.default_rng(0)
A = _random.standard_normal((20, 6)) * np.geomspace(1, 0.2, 6)
B = _random.standard_normal(20)
X0 = np.zeros(6)


def squares(x, a, b):
    return jnp.sum(jnp.abs(a @ x - b) ** 2) / 2


def ridge(x, weight, a, b):
    return squares(x, a, b) + weight / 2 * x @ x


def ridge_solution(weight, a=A, b=B):
    return jnp.linalg.solve(a.T @ a + weight * jnp.eye(a.shape[1]), a.T @ b)


def assert_close(found, expected, tolerance=1e-7):
    """Each leaf, relative to its largest entry. NaN is never close."""
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance * np.abs(theirs).max(), equal_nan=False)


def jacobians(function, *arguments):
    """The value, and the Jacobian in the first argument by forward and by reverse mode, from one solve."""
    value, forward = jax.linearize(lambda first: function(first, *arguments[1:]), arguments[0])
    zero = jnp.zeros_like(arguments[0])
    return value, jax.jacfwd(forward)(zero), jax.jacrev(forward)(zero)


def directional(function, point, spacing=1e-5):
    """The value at `point`, and a random directional derivative by forward mode and by central differences.

    On the way it checks that reverse mode is the transpose of forward mode.
    """
    random = np.random.default_rng(1)
    centre, unravel = ravel_pytree(point)
    direction = random.standard_normal(centre.shape)
    shapes = jax.eval_shape(function, point)
    weights = jax.tree.map(lambda leaf: random.standard_normal(leaf.shape), shapes)

    @jax.jit
    def evaluate(flat):
        value, forward = jax.linearize(lambda flat: function(unravel(flat)), flat)
        return value, forward(direction), jax.linear_transpose(forward, flat)(weights)[0]

    value, tangent, cotangent = evaluate(centre)
    assert_close(cotangent @ direction, ravel_pytree(weights)[0] @ ravel_pytree(tangent)[0])
    above, below = (evaluate(centre + sign * spacing * direction)[0] for sign in (1, -1))
    return value, tangent, jax.tree.map(lambda a, b: (a - b) / (2 * spacing), above, below)
