"""Gradients to success on CUTEst problems beside SciPy's L-BFGS-B, and verdicts on NIST's regressions.

python -m benchmarks.cutest [--nist] [name ...]

A solver has solved a problem if it ends within 1e-6 of the best value that either finds, relative to that value or to
one. We must also report success. Some of the package's own expected values are wrong, so they are not used.
"""

import argparse
import statistics
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import agdjax
from benchmarks import cutest_problems, timing

ACCURACY, MOST_STEPS = 1e-6, 10_000
# To keep a run to minutes, problems with more variables or a slower gradient are left out.
MOST_VARIABLES, SLOWEST_GRADIENT = 20_000, 4e-3
NIST_ACCURACY = {"float64": 1e-4, "float32": 3e-2}


def objective_of(problem):
    return lambda x: jnp.reshape(problem.objective(x, problem.args), ())


def by_lbfgsb(problem, start):
    evaluate, bounds = jax.jit(jax.value_and_grad(objective_of(problem))), getattr(problem, "bounds", None)
    jax.block_until_ready(evaluate(start))
    before = time.process_time()
    jax.block_until_ready(evaluate(start))
    if time.process_time() - before > SLOWEST_GRADIENT:
        return None
    return scipy.optimize.minimize(
        lambda x: jax.device_get(evaluate(x)),
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=bounds and scipy.optimize.Bounds(*map(np.asarray, bounds)),
        options={"ftol": 1e-15, "gtol": 1e-10, "maxiter": MOST_STEPS, "maxfun": 2 * MOST_STEPS},
    )


def race(names, most_variables):
    timing.print_header("problem", "variables", "status", "gradients", "L-BFGS-B", "value", "L-BFGS-B's")
    rows = {"free": [], "bounded": []}
    for name in names:
        problem = cutest_problems.load(name)
        start, bounds = np.asarray(problem.y0, float), getattr(problem, "bounds", None)
        theirs = by_lbfgsb(problem, start) if start.size <= most_variables else None
        if theirs is None:
            continue
        ours = agdjax.minimize(
            objective_of(problem), start, prox=bounds and agdjax.prox.box(*bounds), max_steps=MOST_STEPS
        )
        best = np.fmin(float(ours.value), theirs.fun)
        target = best + ACCURACY * max(abs(best), 1)
        solved = bool(ours.success and ours.value <= target), theirs.fun <= target
        rows["bounded" if bounds else "free"].append((*solved, int(ours.num_grad_evals) / theirs.nfev))
        values = (f"{float(value):.8g}" for value in (ours.value, theirs.fun))
        timing.print_row(name, start.size, ours.status.name, ours.num_grad_evals, theirs.nfev, *values)
        jax.clear_caches()

    timing.print_header("kind", "problems", "solved", "by L-BFGS-B", "median gradients over its, where both solve")
    for kind, table in ((kind, table) for kind, table in rows.items() if table):
        median = statistics.median([ratio for ours, theirs, ratio in table if ours and theirs] or [np.nan])
        timing.print_row(kind, len(table), *(sum(row[i] for row in table) for i in (0, 1)), f"{median:.2f}×")


def distance_to_minimum(problem, x):
    """The largest relative change of a variable as SciPy's trust-region Newton method goes on from x, in float64."""
    x = np.asarray(x, float)

    def f(factors):
        return objective_of(problem)(x * factors)

    derivatives = {"jac": jax.jit(jax.grad(f)), "hess": jax.jit(jax.hessian(f))}
    found = scipy.optimize.minimize(jax.jit(f), np.ones_like(x), method="trust-exact", tol=0, **derivatives)
    return np.abs(found.x - 1).max()


def regressions(names):
    timing.print_header("problem", "start", "dtype", "status", "gradients", "value", "error", "false success")
    for name in names:
        for start in sorted(cutest_problems.load(name).provided_y0s):
            for dtype, accuracy in NIST_ACCURACY.items():
                with jax.enable_x64(dtype == "float64"):
                    problem = cutest_problems.load(name, y0_iD=start)
                    result = agdjax.minimize(objective_of(problem), np.asarray(problem.y0, dtype))
                error = distance_to_minimum(problem, result.x)
                cells = result.status.name, result.num_grad_evals, f"{float(result.value):.8g}", f"{error:.0e}"
                timing.print_row(
                    name, start, dtype, *cells, "FALSE" if result.success and not error <= accuracy else ""
                )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--nist", action="store_true", help="judge the verdicts on NIST's regressions instead")
    parser.add_argument("--most-variables", type=int, default=MOST_VARIABLES)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", agdjax.ConvergenceWarning)
    if options.nist:
        regressions(options.names or cutest_problems.NIST)
    else:
        race(options.names or cutest_problems.modules(), options.most_variables)


if __name__ == "__main__":
    main()
