"""Tune one l1 weight per feature on scikit-learn's diabetes data, by gradient descent on the validation loss.

One reverse pass through `minimize` gives the derivative in all 65 weights. Run `python examples/tune_l1_weights.py`.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import PolynomialFeatures, scale

import agdjax


def load():
    """Training, validation and test sets, with the ten measurements and their products as features."""
    features, targets = load_diabetes(return_X_y=True)
    features = scale(PolynomialFeatures(2, include_bias=False).fit_transform(features))
    parts = np.array_split(np.random.default_rng(0).permutation(len(targets)), 3)
    return [(features[rows], scale(targets)[rows]) for rows in parts]


def squared_error(x, features, targets):
    return jnp.mean((features @ x - targets) ** 2)


def main(num_steps=30):
    train, validation, test = load()

    @jax.jit
    @functools.partial(jax.value_and_grad, has_aux=True)
    def validation_loss(log_weights, x0):
        result = agdjax.minimize(squared_error, x0, train, prox=agdjax.prox.l1(jnp.exp(log_weights)))
        return squared_error(result.x, *validation), result

    log_weights, x = np.full(65, np.log(0.1)), np.zeros(65)
    optimizer = optax.sgd(10.0)
    state, losses = optimizer.init(log_weights), []
    for step in range(num_steps + 1):
        (loss, result), gradient = validation_loss(log_weights, x)
        assert result.success, result.message
        x = result.x  # the next solve starts here
        losses.append(float(loss))
        if step % 10 == 0:
            held_out = squared_error(x, *test)
            print(f"step {step:2}: validation {loss:.4f}, test {held_out:.4f}, {np.count_nonzero(x)} features")
        updates, state = optimizer.update(gradient, state)
        log_weights = optax.apply_updates(log_weights, updates)
    return losses


if __name__ == "__main__":
    main()
