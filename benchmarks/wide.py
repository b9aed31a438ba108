"""Many variables, few of them active: the plain warm call, run to success, beside the fastest peer.

python -m benchmarks.wide [dense] [sparse] [path]

Each peer gets the loosest of its tolerances, in decades, whose objective is within 1e-8 of ours.
"""

import functools
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import skglm
from jax.experimental.sparse import BCOO
from sklearn import linear_model
from sklearn.feature_extraction.text import TfidfTransformer

import agdjax
from agdjax import prox
from benchmarks import timing
from benchmarks.few_variables import seconds

TOLERANCES, GAP = 10.0 ** -np.arange(2, 13), 1e-8


def features(rng, rows, size, correlation=0.6):
    """Gaussian, each correlated with the one before."""
    a = rng.standard_normal((size, rows))
    for j in range(1, size):
        a[j] = correlation * a[j - 1] + np.sqrt(1 - correlation**2) * a[j]
    return np.ascontiguousarray(a.T)


def planted(rng, size, count, *tasks):
    x = np.zeros((size, *tasks))
    x[rng.choice(size, count, replace=False)] = rng.standard_normal((count, *tasks))
    return x


def tf_idf(rng, rows, size, length=100):
    """Documents whose words follow Zipf's law."""
    frequencies = 1 / (np.arange(size) + 30)
    words = rng.choice(size, (rows, length), p=frequencies / frequencies.sum())
    places = np.repeat(np.arange(rows), length), words.ravel()
    counts = scipy.sparse.csr_matrix((np.ones(words.size), places), (rows, size))
    return TfidfTransformer().fit_transform(counts), frequencies


def squares(x, a, b):
    return jnp.sum((a @ x - b) ** 2) / (2 * len(b))


def logistic(x, a, b):
    return jnp.mean(jnp.logaddexp(0, -b * (a @ x["w"] + x.get("b", 0))))


def report(name, solve, peer, call):
    result, ours, theirs = solve(), seconds(solve), seconds(call)
    support = max(np.count_nonzero(leaf[-1] if np.ndim(result.value) else leaf) for leaf in jax.tree.leaves(result.x))
    times = f"{1e3 * ours:.0f}", peer, f"{1e3 * theirs:.0f}", f"{theirs / ours:.2f}×"
    timing.print_row(name, np.all(result.success), support, np.sum(result.num_grad_evals), *times)


def compare(name, f, x0, args, term, peer, fit):
    """`fit(tol)` is the peer's x."""
    solve, problem = functools.partial(agdjax.minimize, f, x0, args, prox=term), agdjax.Problem(f, args, term)
    target = solve().value * (1 + GAP)
    tol = next((tol for tol in TOLERANCES if problem.value(fit(tol)) <= target), TOLERANCES[-1])
    report(name, solve, peer, functools.partial(fit, tol))


def dense():
    rng = np.random.default_rng(0)
    a = features(rng, 1500, 7000)
    b, by_column = a @ planted(rng, 7000, 150) + rng.standard_normal(1500), np.asfortranarray(a)
    weight = 0.05 * np.abs(b @ a).max() / len(b)

    def lasso(tol):
        return skglm.Lasso(weight, tol=tol, fit_intercept=False).fit(by_column, b).coef_

    args = jnp.asarray(a), jnp.asarray(b)
    compare("lasso, 1,500 × 7,000", squares, jnp.zeros(7000), args, prox.l1(weight), "skglm", lasso)

    a = features(rng, 800, 10000)
    b, by_column = np.sign(a @ planted(rng, 10000, 30) + 1 + rng.logistic(size=800)), np.asfortranarray(a)
    weight = 0.2 * np.abs((b - b.mean()) @ a).max() / (2 * len(b))

    def classifier(tol):
        model = skglm.SparseLogisticRegression(weight, tol=tol, fit_intercept=True).fit(by_column, b)
        return {"w": model.coef_.ravel(), "b": np.ravel(model.intercept_)[0]}

    x0, term = {"w": jnp.zeros(10000), "b": 0.0}, prox.per_leaf({"w": prox.l1(weight), "b": None})
    compare("l1 logistic, 800 × 10,000", logistic, x0, (jnp.asarray(a), jnp.asarray(b)), term, "skglm", classifier)

    a = features(rng, 400, 8000)
    b, by_column = a @ planted(rng, 8000, 40, 10) + rng.standard_normal((400, 10)), np.asfortranarray(a)
    weight = 0.1 * np.linalg.norm(a.T @ b, axis=1).max() / len(b)

    def tasks(tol):
        return skglm.MultiTaskLasso(weight, tol=tol, fit_intercept=False).fit(by_column, b).coef_.T

    args, term = (jnp.asarray(a), jnp.asarray(b)), prox.group_l2(weight)
    compare("10 tasks, 400 × 8,000", squares, jnp.zeros((8000, 10)), args, term, "skglm", tasks)


def sparse():
    rng = np.random.default_rng(0)
    a, frequencies = tf_idf(rng, 5000, 20000)
    truth = np.zeros(20000)
    truth[rng.choice(20000, 200, replace=False, p=frequencies / frequencies.sum())] = 30 * rng.standard_normal(200)
    b = np.sign(a @ truth + rng.logistic(size=5000))
    weight = 0.05 * np.abs(a.T @ b).max() / (2 * len(b))

    def liblinear(tol):
        options = {"l1_ratio": 1, "solver": "liblinear", "fit_intercept": False, "random_state": 0}
        return {"w": linear_model.LogisticRegression(C=1 / (5000 * weight), tol=tol, **options).fit(a, b).coef_[0]}

    x0, args = {"w": jnp.zeros(20000)}, (BCOO.from_scipy_sparse(a), jnp.asarray(b))
    compare("l1 logistic, tf-idf, 5,000 × 20,000", logistic, x0, args, prox.l1(weight), "liblinear", liblinear)


def path():
    rng = np.random.default_rng(0)
    a = features(rng, 500, 3000)
    b = a @ planted(rng, 3000, 50) + rng.standard_normal(500)
    weights = np.abs(b @ a).max() / len(b) * np.geomspace(1, 0.01, 30)
    args = jnp.asarray(a), jnp.asarray(b)
    solve = functools.partial(agdjax.minimize_path, squares, jnp.zeros(3000), args, prox=prox.l1, weights=weights)
    peer = functools.partial(linear_model.lasso_path, np.asfortranarray(a), b, alphas=weights, tol=1e-8)
    report("path of 30, 500 × 3,000", solve, "`lasso_path`", peer)


def main():
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    timing.print_header("problem", "success", "not zero", "gradients", "our ms", "peer", "its ms", "our speed-up")
    for section in dense, sparse, path:
        if section.__name__ in sys.argv[1:] or not sys.argv[1:]:
            section()


if __name__ == "__main__":
    main()
