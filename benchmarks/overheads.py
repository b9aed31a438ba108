"""What the library adds to the bare arithmetic, and how time and memory grow.

python -m benchmarks.overheads
"""

import contextlib
import functools
import io

import jax
import jax.numpy as jnp

import agdjax
from benchmarks import contenders, problems, timing

MID_SIZED = ("lasso_diabetes", "sparse_logistic_cancer", "group_softmax_digits", "nnls_faces", "completion_camera")


def fista_iteration(p, steps=200):
    """A fixed-step `fista` update over a bare gradient and prox, each in a scan."""
    term = contenders.term_of(p)
    step = 1 / agdjax.estimate_smoothness(agdjax.Problem(p.f, p.args), p.x0)
    init, update = agdjax.fista(step)

    def bare(x0, args):
        return jax.lax.scan(lambda x, _: (term.prox(x - step * jax.grad(p.f)(x, *args), step), None), x0, length=steps)

    def ours(x0, args):
        problem = agdjax.Problem(p.f, args, term)
        return jax.lax.scan(lambda state, _: (update(problem, state), None), init(problem, x0), length=steps)

    calls = {f.__name__: functools.partial(jax.jit(f), p.x0, p.args) for f in (bare, ours)}
    seconds = timing.median_seconds(calls, repeats=15)
    return seconds["ours"] / seconds["bare"]


def progress_bar(p):
    solve = functools.partial(agdjax.minimize, p.f, p.x0, p.args, prox=contenders.term_of(p))
    with contextlib.redirect_stderr(io.StringIO()):
        seconds = timing.median_seconds({"off": solve, "on": functools.partial(solve, progress=True)})
    return seconds["on"] / seconds["off"]


def chain_lasso(signal, steps, solver=None):
    """An ill-conditioned problem with no data but one vector, so that the memory is the solver's."""

    def f(x, signal):
        return 1e4 * jnp.sum(jnp.diff(x) ** 2) + jnp.sum((x - signal) ** 2)

    start, term = jnp.zeros_like(signal), agdjax.prox.l1(0.01)
    return agdjax.minimize(f, start, signal, prox=term, solver=solver, max_steps=steps).x


def growth():
    def case(shape, steps, solver=None):
        signal, solve = (
            jax.random.normal(jax.random.key(0), shape),
            functools.partial(chain_lasso, steps=steps, solver=solver),
        )
        compiled = jax.jit(jax.vmap(solve) if len(shape) == 2 else solve).lower(signal).compile()
        return functools.partial(compiled, signal), compiled.memory_analysis().temp_size_in_bytes / signal.nbytes

    pairs = {
        "variables, 1e5 to 1e6": (((100_000,), 50), ((1_000_000,), 50)),
        "batch, 100 to 1,000": (((100, 1000), 50), ((1000, 1000), 50)),
        "steps, 100 to 1,000": (((100_000,), 100), ((100_000,), 1000)),
        "steps of `fista(s)`, 100 to 1,000": tuple(((100_000,), k, agdjax.fista(1e-5)) for k in (100, 1000)),
    }
    timing.print_header("ten times the", "time", "working memory in copies of x")
    for name, sizes in pairs.items():
        (small, few), (large, many) = (case(*size) for size in sizes)
        seconds = timing.median_seconds({"small": small, "large": large}, repeats=3)
        timing.print_row(name, f"{seconds['large'] / seconds['small']:.1f}×", f"{few:.1f}, then {many:.1f}")


def main():
    jax.config.update("jax_enable_x64", True)
    timing.print_header("problem", "`fista` iteration over its gradient and prox")
    for name in MID_SIZED:
        timing.print_row(name, f"{fista_iteration(problems.SUITE[name]()):.2f}×")
    print(f"\nprogress=True on group_softmax_digits: {progress_bar(problems.group_softmax_digits()):.2f}× the time")
    growth()


if __name__ == "__main__":
    main()
