"""The call that a user makes, first and repeated, beside JAXopt's FISTA stopped at a relative gap of 1e-8.

python -m benchmarks.suite [--more] [name ...]
"""

import argparse
import functools
import operator
import time

import jax

import agdjax
from benchmarks import contenders, more_problems, problems, timing


def first_seconds(call):
    """The time of a call from cold caches. agdjax keeps `jit` functions, so its solves are cleared too."""
    jax.clear_caches()
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def stopped_at(contender, p, target):
    """A jitted call that stops at the contender's first iterate on target."""
    steps, reached = jax.jit(lambda args: contenders.steps_to_target(contender, p._replace(args=args), target))(p.args)
    if not reached:
        raise RuntimeError(f"no iterate of {contenders.MAX_UPDATES} met the target")
    solve = jax.jit(contender.solve)
    # Two compilations round differently, so the timed run can be a few steps from the watched one.
    while problems.objective(p, solve(p.x0, p.args, steps)) > target:
        steps += 1
    return functools.partial(solve, p.x0, p.args, steps)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="run only the problems whose names start like this")
    parser.add_argument("--more", action="store_true", help="the further problems, in place of the nine")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    first_columns, later_columns = ("first s", "JAXopt s", "wait"), ("repeated ms", "JAXopt ms", "speed-up")
    timing.print_header("problem", "gradients", *first_columns, *later_columns, "both at 1e-8", "over optax.lbfgs")
    ratios = []
    for name, build in (more_problems.SUITE if options.more else problems.SUITE).items():
        if not name.startswith(tuple(options.names or [""])):
            continue
        p = build()
        plain = functools.partial(agdjax.minimize, p.f, p.x0, p.args, prox=contenders.term_of(p))
        jitted = jax.jit(
            lambda args, p=p: operator.attrgetter("x", "success")(
                agdjax.minimize(p.f, p.x0, args, prox=contenders.term_of(p))
            )
        )
        first = first_seconds(functools.partial(jitted, p.args))
        target = contenders.target_value(p, more_problems.optimum(p) if options.more else contenders.OPTIMA[name])
        calls = {"plain": plain, "jaxopt": stopped_at(contenders.jaxopt_fista(p), p, target)}
        their_first = first_seconds(calls["jaxopt"])
        calls["stopped"] = stopped_at(contenders.ours(p), p, target)
        if p.term == "none":
            calls["lbfgs"] = stopped_at(contenders.optax_lbfgs(p), p, target)
        seconds, result = timing.median_seconds(calls, repeats=5), plain()
        if not (result.success and result.value <= target):
            raise RuntimeError(f"{name}: {result.message}")
        ratios.append(
            (first / their_first, seconds["jaxopt"] / seconds["plain"], seconds["jaxopt"] / seconds["stopped"])
        )
        timing.print_row(
            name,
            result.num_grad_evals,
            *(f"{number:.2f}" for number in (first, their_first)),
            f"{ratios[-1][0]:.1f}×",
            *(f"{1e3 * seconds[key]:.0f}" for key in ("plain", "jaxopt")),
            *(f"{ratio:.1f}×" for ratio in ratios[-1][1:]),
            f"{seconds['lbfgs'] / seconds['stopped']:.2f}×" if "lbfgs" in seconds else "",
        )
    wait, repeated, stopped = map(timing.geometric_mean, zip(*ratios, strict=True))
    print(f"\nGeometric means: wait {wait:.2f}×, speed-up {repeated:.2f}×, both at 1e-8 {stopped:.2f}×.")


if __name__ == "__main__":
    main()
