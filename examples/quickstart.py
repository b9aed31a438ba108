"""Finds the few measurements that predict the course of diabetes, by a lasso with an unpenalised intercept.

The data are those of Efron, Hastie, Johnstone and Tibshirani (2004), as shipped with scikit-learn.
"""

import jax.numpy as jnp
from sklearn.datasets import load_diabetes

import agdjax
from agdjax import prox


def loss(model, features, targets):
    return jnp.mean((features @ model["weights"] + model["intercept"] - targets) ** 2) / 2


data = load_diabetes()
start = {"weights": jnp.zeros(len(data.feature_names)), "intercept": 0.0}
term = prox.per_leaf({"weights": prox.l1(0.5), "intercept": None})
result = agdjax.minimize(loss, start, args=(data.data, data.target), prox=term)

print(result)
for name, weight in zip(data.feature_names, result.x["weights"].tolist(), strict=True):
    if weight:
        print(f"{name:>5} {weight:8.1f}")
raise SystemExit(0 if result.success else 1)
