"""A solve with its gradient, against the solve alone, beside JAXopt.

The gradient is that of ½‖x*‖² in the logarithm of the regularisation weight. JAXopt is given the number of steps
that it needs for a relative gap of 1e-8, and its default implicit derivative.

python -m benchmarks.derivatives
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import agdjax
from benchmarks import contenders, problems, timing

NAMES = ("lasso_diabetes", "logistic_cancer", "sparse_logistic_cancer")


def reweighted(p, log_factor):
    """The problem with its l1 weight, or else its ridge, times a factor."""
    if p.term == "l1":
        return p._replace(weight=p.weight * jnp.exp(log_factor))
    return p._replace(args=(*p.args[:-1], p.args[-1] * jnp.exp(log_factor)))


def ours(p, log_factor, args):
    p = reweighted(p._replace(args=args), log_factor)
    return agdjax.minimize(p.f, p.x0, p.args, prox=contenders.term_of(p)).x


def theirs(p, steps, log_factor, args):
    def prox(v, weight, step=1.0):
        return problems.h_prox(p._replace(weight=weight), v, step)

    q = reweighted(p._replace(args=args), log_factor)
    solver = contenders.jaxopt.ProximalGradient(p.f, prox, acceleration=True, maxls=50, tol=0.0, maxiter=steps)
    return solver.run(p.x0, q.weight, *q.args).params


def dense_gradient(p, x):
    """From the optimality condition on the support of x, by a dense solve."""
    support = np.flatnonzero(x)
    hessian = np.asarray(jax.hessian(p.f)(x, *p.args))[np.ix_(support, support)]
    pull = p.weight * np.sign(x) if p.term == "l1" else p.args[-1] * x
    return -x[support] @ np.linalg.solve(hessian, pull[support])


def half_square(solve):
    return lambda *arguments: jnp.sum(solve(*arguments) ** 2) / 2


def main():
    jax.config.update("jax_enable_x64", True)
    columns = ("solve ms", "with gradient", "ratio", "error")
    timing.print_header("problem", *columns, *(f"JAXopt {column}" for column in columns))
    for name in NAMES:
        p = problems.SUITE[name]()
        target = contenders.target_value(p, contenders.OPTIMA[name])
        steps, reached = contenders.steps_to_target(contenders.jaxopt_fista(p), p, target)
        assert reached
        reference = dense_gradient(p, np.asarray(ours(p, 0.0, p.args)))
        cells = []
        for solve in (functools.partial(ours, p), functools.partial(theirs, p, int(steps))):
            alone, both = jax.jit(half_square(solve)), jax.jit(jax.value_and_grad(half_square(solve)))
            calls = {call: functools.partial(call, 0.0, p.args) for call in (alone, both)}
            seconds = timing.median_seconds(calls, repeats=5)
            error = abs(both(0.0, p.args)[1] / reference - 1)
            cells += [f"{1e3 * seconds[alone]:.1f}", f"{1e3 * seconds[both]:.1f}"]
            cells += [f"{seconds[both] / seconds[alone]:.2f}×", f"{error:.0e}"]
        timing.print_row(name, *cells)


if __name__ == "__main__":
    main()
