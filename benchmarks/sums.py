"""Sums against other solvers: python -m benchmarks.sums [gradients] [times] [memory]. In CPU time."""

import sys
import time
import warnings

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np

import agdjax
from agdjax import prox
from benchmarks import condat_vu
from benchmarks.sum_problems import CASES, inequalities

LEVELS = 1e-4, 1e-6
LIMIT = 20_000  # gradients of Condat–Vũ. A method that does not reach a level counts as this, or as all it spent.


def timed(function):
    start = time.process_time()
    output = jax.block_until_ready(function())
    return time.process_time() - start, output


def traced_solve(case):
    """The result, and the gradients and the point after each round."""
    rounds = []

    def note(state):
        jax.debug.callback(lambda *row: rounds.append(row), state.inner.num_grad_evals, state.x)
        return False

    result = jax.block_until_ready(agdjax.minimize(case.fun, case.x0, prox=case.term, stop=note))
    jax.effects_barrier()
    return result, sorted(rounds, key=lambda row: int(row[0]))


def gradients():
    for raw in False, True:
        table = []
        for make in CASES:
            case = make(raw)
            optimum = case.optimum()
            (result, rounds), error = traced_solve(case), jax.jit(condat_vu.error_of(case, optimum))
            costs, errors = [int(cost) for cost, _ in rounds], [error(x) for _, x in rounds]
            ours = [condat_vu.settles(costs, errors, level) for level in LEVELS]
            theirs = condat_vu.gradients_to_reach(case, optimum, LEVELS, LIMIT)
            table.append([*np.minimum(ours, max(costs[-1], LIMIT)), *np.minimum(theirs, LIMIT)])
            ending = f"{result.status.name} after {costs[-1]}, error {errors[-1]:.0e}"
            print(make.__name__, f"raw={raw}", ending, "| ours", *ours, "| Condat–Vũ", *theirs, flush=True)
        print("geometric means without trend filtering", np.exp(np.log(table[:-1]).mean(0)).round(), flush=True)


def times():
    case = inequalities()
    optimum, zero = case.optimum(), jnp.zeros(100)
    error = condat_vu.error_of(case, optimum)
    first, _ = timed(lambda: agdjax.minimize(case.fun, case.x0, prox=case.term))
    seconds, result = timed(lambda: agdjax.minimize(case.fun, case.x0, prox=case.term))
    print(f"agdjax {seconds:.3f} (first call {first:.1f}), error {error(result.x):.0e}")
    objective, G = (jax.hessian(case.fun)(zero), jax.grad(case.fun)(zero)), jax.jacfwd(case.fn)(zero)
    solver, bounds = jaxopt.BoxOSQP(tol=1e-6), (jnp.full(200, -jnp.inf), case.outer.upper)
    osqp = jax.jit(lambda: solver.run(params_obj=objective, params_eq=G, params_ineq=bounds).params.primal[0])
    first, (seconds, x) = timed(osqp)[0], timed(osqp)
    print(f"BoxOSQP {seconds:.3f} (first call {first:.1f}), error {error(x):.0e}")
    print(f"Clarabel through CVXPY {timed(case.optimum)[0]:.3f}", flush=True)


def memory(size=2**16):
    """Temporary memory for an fn(x) of one and of three times the size of x, from which the two shares follow."""

    def copies(rows):
        def solve(seen):
            term = prox.composed(prox.l1(0.1), lambda x: jnp.stack([x - jnp.roll(x, k + 1) for k in range(rows)]))
            return agdjax.minimize(lambda x: jnp.sum((x - seen) ** 2) / 2, seen, prox=term).x

        return jax.jit(solve).lower(np.zeros(size)).compile().memory_analysis().temp_size_in_bytes / (8 * size)

    one, three = copies(1), copies(3)
    print(f"{(3 * one - three) / 2:.0f} copies of x and {(three - one) / 2:.0f} of fn(x)", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", agdjax.ConvergenceWarning)
    for part in gradients, times, memory:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
