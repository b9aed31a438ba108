"""Warm time to a relative gap of 1e-8, beside every library that we know to solve each problem.

python -m benchmarks.other_libraries

JAXopt and optax stop at their first iterate on target, as we do. The others offer no view of their iterates in common,
so each gets the loosest of its own tolerances, in half decades, that meets the target.
"""

import functools
import warnings

import jax
import numpy as np
import optimistix
import pyproximal
import scipy.optimize
import skglm
from sklearn import linear_model

import agdjax
from benchmarks import contenders, problems, suite, timing

TOLERANCES = 10.0 ** np.arange(-1, -14.5, -0.5)


def lbfgs_b(p):
    """With JAX's compiled gradient."""
    evaluate = jax.jit(jax.value_and_grad(lambda x, args: p.f(x.reshape(p.x0.shape), *args)))
    lower, upper = {"none": (-np.inf, np.inf), "nonnegative": (0, np.inf), "box": (-p.weight, p.weight)}[p.term]
    bounds = None if p.term == "none" else scipy.optimize.Bounds(lower, upper)

    def solve(tol):
        options = {"ftol": 0, "gtol": tol, "maxiter": 10**5, "maxfun": 10**5}
        function, start = lambda x: jax.device_get(evaluate(x, p.args)), np.ravel(p.x0)
        return scipy.optimize.minimize(function, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x

    return solve


def nnls(p):
    a, b = map(np.asarray, p.args)
    return lambda tol: scipy.optimize.nnls(a, b)[0]


def nnls_on_simplex(p):
    """On the simplex Ax − b = (A − b1ᵀ)x, and the least of that is a multiple of a solution with no sum to keep."""
    a, b = map(np.asarray, p.args)

    def solve(tol):
        x = scipy.optimize.nnls(np.vstack([a - b[:, None], np.ones(a.shape[1])]), np.append(0 * b, 1))[0]
        return x / x.sum()

    return solve


def pyproximal_fista(smoothness, make_term):
    """With JAX's compiled gradient, and the step 1/`smoothness(p)`, which is not timed. x is transposed for it."""

    def prepare(p):
        shape, step, term = p.x0.T.shape, 1 / smoothness(p), make_term(p)
        evaluate = jax.jit(jax.value_and_grad(lambda x: p.f(x.reshape(shape).T, *p.args)))

        class Smooth(pyproximal.ProxOperator):
            def __call__(self, x):
                return float(evaluate(x)[0])

            def grad(self, x):
                return np.asarray(evaluate(x)[1])

        def solve(tol):
            options = {"tau": step, "acceleration": "fista", "niter": 20_000, "tol": tol}
            x = pyproximal.optimization.primal.ProximalGradient(Smooth(None, True), term, np.ravel(p.x0.T), **options)
            return x.reshape(shape).T

        return solve

    return prepare


def optimistix_lbfgs(p):
    @jax.jit
    def solve(args, tol):
        solver = optimistix.LBFGS(rtol=tol, atol=tol)
        return optimistix.minimise(
            lambda x, args: p.f(x, *args), solver, p.x0, args, max_steps=10**4, throw=False
        ).value

    return functools.partial(solve, p.args)


def estimator(make):
    """`make(p)` is a scikit-learn estimator without an intercept."""

    def prepare(p):
        a, b = np.asfortranarray(p.args[0]), np.asarray(p.args[1])
        b = b.argmax(1) if b.ndim == 2 else b
        return lambda tol: make(p).set_params(fit_intercept=False, tol=tol).fit(a, b).coef_.T

    return prepare


def lars(p):
    a, b = map(np.asarray, p.args)
    return lambda tol: linear_model.LassoLars(p.weight, fit_intercept=False, max_iter=10**4).fit(a, b).coef_


def _logistic(p, **options):
    rows, limits = len(p.args[0]), {"max_iter": 10**4, **options}
    if p.term == "l1":
        return linear_model.LogisticRegression(C=1 / (rows * p.weight), l1_ratio=1, solver="liblinear", **limits)
    return linear_model.LogisticRegression(C=1 / (rows * p.args[2]), **limits)


SMOOTH = {
    "SciPy L-BFGS-B": lbfgs_b,
    "Optimistix L-BFGS": optimistix_lbfgs,
    "scikit-learn newton-cholesky": estimator(functools.partial(_logistic, solver="newton-cholesky")),
}
FIELD = {
    "lasso_diabetes": {
        "scikit-learn": estimator(lambda p: linear_model.Lasso(p.weight, max_iter=10**5, precompute=True)),
        "scikit-learn LARS": lars,
        "skglm": estimator(lambda p: skglm.Lasso(p.weight)),
    },
    "logistic_cancer": SMOOTH | {"scikit-learn L-BFGS": estimator(_logistic)},
    "sparse_logistic_cancer": {
        "liblinear": estimator(_logistic),
        "skglm": estimator(lambda p: skglm.SparseLogisticRegression(p.weight)),
    },
    "softmax_digits": SMOOTH,
    "group_softmax_digits": {
        "PyProximal": pyproximal_fista(
            lambda p: np.linalg.norm(p.args[0], 2) ** 2 / (2 * len(p.args[0])),
            lambda p: pyproximal.L21(p.x0.shape[1], p.weight),
        )
    },
    "nnls_faces": {"SciPy L-BFGS-B": lbfgs_b, "SciPy nnls": nnls},
    "simplex_digits": {"SciPy nnls": nnls_on_simplex},
    "tv_dual_camera": {"SciPy L-BFGS-B": lbfgs_b},
    "completion_camera": {
        "PyProximal": pyproximal_fista(lambda p: 1, lambda p: pyproximal.Nuclear(p.x0.shape, p.weight))
    },
}


def calls_on_target(p, target, libraries):
    yield "JAXopt", suite.stopped_at(contenders.jaxopt_fista(p), p, target)
    if p.term == "none":
        yield "optax L-BFGS", suite.stopped_at(contenders.optax_lbfgs(p), p, target)
    for library, prepare in libraries.items():
        solve = prepare(p)
        meeting = (t for t in TOLERANCES if problems.objective(p, np.reshape(solve(t), p.x0.shape)) <= target)
        if (tol := next(meeting, None)) is not None:
            yield library, functools.partial(solve, tol)


def seconds(call):
    """Not in turns with another: a BLAS keeps its threads spinning after a call, which would slow the next."""
    return timing.median_seconds({0: call}, repeats=3)[0]


def main():
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    timing.print_header("problem", "fastest peer", "its ms", "our speed-up", "run to success", "the others, in ms")
    ratios = []
    for name, libraries in FIELD.items():
        p = problems.SUITE[name]()
        target = contenders.target_value(p, contenders.OPTIMA[name])
        stopped = seconds(suite.stopped_at(contenders.ours(p), p, target))
        plain = seconds(functools.partial(agdjax.minimize, p.f, p.x0, p.args, prox=contenders.term_of(p)))
        (its, fastest), *others = sorted((seconds(call), peer) for peer, call in calls_on_target(p, target, libraries))
        ratios.append((its / stopped, its / plain))
        listed = ", ".join(f"{peer} {1e3 * time:.0f}" for time, peer in others)
        timing.print_row(name, fastest, f"{1e3 * its:.1f}", *(f"{ratio:.2f}×" for ratio in ratios[-1]), listed)
    means = (f"{timing.geometric_mean(column):.2f}×" for column in zip(*ratios, strict=True))
    timing.print_row("geometric mean", "", "", *means, "")


if __name__ == "__main__":
    main()
