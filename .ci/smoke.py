"""Checks an installed copy, from outside the checkout: a lasso and its derivative against their closed forms."""

import pathlib

import jax
import jax.numpy as jnp
import numpy as np

import agdjax


def solve(weight: float) -> agdjax.Result:
    target = jnp.array([3.0, -0.5, -2.0])
    return agdjax.minimize(lambda x: jnp.sum((x - target) ** 2) / 2, jnp.zeros(3), prox=agdjax.prox.l1(weight))


package = pathlib.Path(agdjax.__file__).parent
assert "site-packages" in package.parts and (package / "py.typed").exists()
assert solve(1.0).success
np.testing.assert_allclose(solve(1.0).x, [2, 0, -1], rtol=1e-5)
np.testing.assert_allclose(jax.jacrev(lambda weight: solve(weight).x)(1.0), [-1, 0, 1], rtol=1e-5)
print(f"The installed package solves a lasso on JAX {jax.__version__}.")
