"""Tall data and many small problems: the plain warm call, run to success, beside the fastest peer.

python -m benchmarks.few_variables [tall] [nnls] [fits]
"""

import functools
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize
from sklearn import linear_model

import agdjax
from agdjax import prox
from benchmarks import timing

PEER_TOL = 1e-8


def correlated(rng, rows, size, correlation=0.95):
    """Gaussian features, each correlated with the one before."""
    lags = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    return rng.standard_normal((rows, size)) @ np.linalg.cholesky(correlation**lags).T


def logistic(x, a, b):
    return jnp.mean(jnp.logaddexp(0, -b * (a @ x)))


def poisson(x, a, b):
    scores = a @ x
    return jnp.mean(jnp.exp(scores) - b * scores)


def squares(x, a, b):
    return jnp.mean((a @ x - b) ** 2) / 2


def seconds(call):
    # A BLAS keeps its threads spinning after a call, which would slow the next contender.
    time.sleep(0.3)
    return timing.median_seconds({0: call}, repeats=5)[0]


def report(name, solve, peer, call, excess):
    """`excess(result)` is how far our objective lies above the peer's, at worst and relative to it."""
    result, ours, theirs = solve(), seconds(solve), seconds(call)
    solved = f"{np.sum(result.success)} of {np.size(result.success)}"
    times = f"{1e3 * ours:.0f}", peer, f"{1e3 * theirs:.0f}", f"{theirs / ours:.2f}×"
    timing.print_row(name, solved, np.max(result.num_grad_evals), *times, f"{excess(result):.0e}")


def tall():
    for rows, size in (200_000, 50), (100_000, 80), (50_000, 150):
        rng = np.random.default_rng(size)
        a = correlated(rng, rows, size)
        scores = a @ (rng.standard_normal(size) * (rng.random(size) < 0.3))
        scores /= scores.std()
        labels, values = np.sign(2 * scores + rng.logistic(size=rows)), scores + rng.standard_normal(rows)
        common = {"fit_intercept": False, "tol": PEER_TOL, "max_iter": 10**5}
        newton, gram = {"solver": "newton-cholesky", **common}, {"precompute": True, "copy_X": False, **common}
        cases = {
            "logistic": (logistic, labels, prox.squared_l2(1 / rows), linear_model.LogisticRegression(**newton)),
            "Poisson": (
                poisson,
                rng.poisson(np.exp(scores / 2)).astype(float),
                prox.squared_l2(1e-4),
                linear_model.PoissonRegressor(alpha=1e-4, **newton),
            ),
            "lasso": (squares, values, prox.l1(1e-3), linear_model.Lasso(1e-3, **gram)),
            "elastic net": (squares, values, prox.elastic_net(1e-3, 1e-3), linear_model.ElasticNet(2e-3, **gram)),
        }
        for name, (f, b, term, peer) in cases.items():
            args = jnp.asarray(a), jnp.asarray(b)
            fit = functools.partial(peer.fit, np.asfortranarray(a) if f is squares else a, b)
            best = agdjax.Problem(f, args, term).value(fit().coef_.ravel())
            solve = functools.partial(agdjax.minimize, f, jnp.zeros(size), args, prox=term)
            name = f"{name}, {rows:,} × {size}"
            report(name, solve, "scikit-learn", fit, lambda result, best=best: (result.value - best) / abs(best))


def nnls(count=2048):
    rng = np.random.default_rng(0)
    matrices = {
        "100 × 12": correlated(rng, 100, 12),
        "100 × 20": correlated(rng, 100, 20),
        "exponentials, 100 × 16": np.exp(-np.outer(np.linspace(0, 5, 100), np.geomspace(0.1, 20, 16))),
    }
    for name, a in matrices.items():
        truths = rng.random((count, a.shape[1])) * (rng.random((count, a.shape[1])) < 0.5)
        signals = truths @ a.T + 0.01 * rng.standard_normal((count, len(a)))

        def one(a, b):
            return agdjax.minimize(squares, jnp.zeros(a.shape[1]), (a, b), prox=prox.nonnegative())

        def loop(a=a, signals=signals):
            return np.array([scipy.optimize.nnls(a, b)[1] for b in signals]) ** 2 / (2 * len(a))

        solve = functools.partial(jax.jit(jax.vmap(one, (None, 0))), jnp.asarray(a), jnp.asarray(signals))
        report(f"NNLS, {name}", solve, "SciPy's `nnls`", loop, lambda result: np.max(result.value / loop() - 1))


def fits(count=4096):
    rng, times = np.random.default_rng(0), np.linspace(0, 10, 100)
    curves = {
        "decay": (lambda p: p[0] * jnp.exp(-p[1] * times) + p[2], [2.0, 0.7, 0.5]),
        "peak": (lambda p: p[0] * jnp.exp(-(((times - p[1]) / p[2]) ** 2)) + p[3] + p[4] * times, [3, 5, 2, 1, 0.1]),
    }
    for name, (curve, start) in curves.items():
        start = jnp.asarray(start)
        truths = start * rng.uniform(0.8, 1.2, (count, len(start)))
        signals = jax.vmap(curve)(truths) + 0.05 * rng.standard_normal((count, len(times)))

        def misfit(p, b, curve=curve):
            return curve(p) - b

        def loss(p, b, misfit=misfit):
            return jnp.sum(misfit(p, b) ** 2)

        def batch(solve_one, signals=signals):
            return functools.partial(jax.jit(jax.vmap(solve_one)), signals)

        def by_peer(entry, function, solver, start=start):
            return batch(lambda b: entry(function, solver(PEER_TOL, PEER_TOL), start, b, throw=False).value)

        peers = {
            "Optimistix's LM": by_peer(optimistix.least_squares, misfit, optimistix.LevenbergMarquardt),
            "Optimistix's BFGS": by_peer(optimistix.minimise, loss, optimistix.BFGS),
        }
        peer = min(peers, key=lambda key, peers=peers: seconds(peers[key]))
        best = np.fmin(*(jax.vmap(loss)(call(), signals) for call in peers.values()))
        name, solve = f"{name}, {len(start)} variables", batch(functools.partial(agdjax.minimize, loss, start))
        report(name, solve, peer, peers[peer], lambda result, best=best: np.max(result.value / best - 1))


def main():
    jax.config.update("jax_enable_x64", True)
    timing.print_header("problem", "solved", "most gradients", "our ms", "peer", "its ms", "our speed-up", "our excess")
    for section in tall, nnls, fits:
        if section.__name__ in sys.argv[1:] or not sys.argv[1:]:
            section()


if __name__ == "__main__":
    main()
