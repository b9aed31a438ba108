"""Draw the README's picture. Run `python examples/headline_plot.py docs/images/headline.png`.

The data are scikit-learn's copy of the Wisconsin diagnostic breast cancer set, by Wolberg, Street and Mangasarian.
"""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import scale

import agdjax


def draw_guarantees(ax):
    known = agdjax.problems.worst_function(2001, smoothness=1.0, strong_convexity=1e-3)
    solvers = {
        "gradient_descent": agdjax.gradient_descent(1.0),
        "nesterov": agdjax.nesterov(1.0, strong_convexity=known.strong_convexity),
    }
    results = agdjax.compare(solvers, known.problem.value, known.x0, num_steps=350)
    constants = {name: getattr(known, name) for name in ("smoothness", "strong_convexity", "distance", "initial_gap")}
    steps = np.arange(1, 351)
    floor = agdjax.problems.worst_function_lower_bound(steps, known.x0.size, known.smoothness, known.strong_convexity)
    ax.fill_between(steps, floor, 1e-30, color="0.9", label="lower bound")
    agdjax.plot.convergence(results, optimum=known.optimal_value, solvers=solvers, ax=ax, **constants)
    ax.set(title="Nesterov's worst function, κ = 1000", xlim=(0, 350), ylim=(1e-12, 1))


def draw_race(ax):
    features, labels = load_breast_cancer(return_X_y=True)
    signed = scale(features) * (2 * labels[:, None] - 1)

    def loss(w):
        return jnp.mean(jax.nn.softplus(-signed @ w))

    x0, term = jnp.zeros(signed.shape[1]), agdjax.prox.l1(1e-3)
    solvers = {
        "gradient_descent()": agdjax.gradient_descent(),
        "fista()": agdjax.fista(),
        'fista(restart="gradient")': agdjax.fista(restart="gradient"),
        "auto(), the default": agdjax.auto(),
    }
    results = agdjax.compare(solvers, loss, x0, prox=term, num_steps=1000)
    optimum = agdjax.minimize(loss, x0, prox=term).value
    agdjax.plot.convergence(results, optimum=optimum, against="num_grad_evals", ax=ax)
    ax.set(title="Sparse logistic regression, no step size given", xlim=(0, 1000), ylim=(1e-12, 1))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    draw_guarantees(left)
    draw_race(right)
    figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "headline.png", dpi=110)
