"""Warm time to a relative gap of 1e-8, beside JAXopt's FISTA and `optax.lbfgs`.

python -m benchmarks.suite [--more] [name ...]
"""

import argparse
import functools

import jax

from benchmarks import contenders, more_problems, problems, timing


def prepare(contender, p, target):
    """A call that solves to the target, its step count, and its compile time."""
    steps, reached = jax.jit(lambda args: contenders.steps_to_target(contender, p._replace(args=args), target))(p.args)
    if not reached:
        raise RuntimeError(f"no iterate of {contenders.MAX_UPDATES} met the target")
    compiled, compile_seconds = timing.compile_timed(contender.solve, p.x0, p.args, steps)
    # Two compilations round differently, so the timed run can be a few steps from the watched one.
    while problems.objective(p, compiled(p.x0, p.args, steps)) > target:
        steps += 1
    return functools.partial(compiled, p.x0, p.args, steps), int(steps), compile_seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="run only the problems whose names start like this")
    parser.add_argument("--more", action="store_true", help="the further problems, in place of the nine")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    timing.print_header(
        "problem", "steps", "ms", "JAXopt steps", "JAXopt ms", "speed-up", "over optax.lbfgs", "compile s", "JAXopt s"
    )
    speedups, compile_ratios = [], []
    for name, build in (more_problems.SUITE if options.more else problems.SUITE).items():
        if not name.startswith(tuple(options.names or [""])):
            continue
        p = build()
        optimum = more_problems.optimum(p) if options.more else contenders.OPTIMA[name]
        field = {"ours": contenders.ours(p), "jaxopt": contenders.jaxopt_fista(p)}
        if p.term == "none":
            field["lbfgs"] = contenders.optax_lbfgs(p)
        entries = {key: prepare(entry, p, contenders.target_value(p, optimum)) for key, entry in field.items()}
        seconds = timing.median_seconds({key: entry[0] for key, entry in entries.items()})
        (_, steps, compiling), (_, their_steps, their_compiling) = entries["ours"], entries["jaxopt"]
        speedups.append(seconds["jaxopt"] / seconds["ours"])
        compile_ratios.append(compiling / their_compiling)
        timing.print_row(
            name,
            steps,
            f"{1e3 * seconds['ours']:.1f}",
            their_steps,
            f"{1e3 * seconds['jaxopt']:.1f}",
            f"{speedups[-1]:.1f}×",
            f"{seconds['lbfgs'] / seconds['ours']:.2f}×" if "lbfgs" in seconds else "",
            f"{compiling:.2f}",
            f"{their_compiling:.2f}",
        )
    print(f"\nGeometric mean: {timing.geometric_mean(speedups):.2f}× as fast as JAXopt,", end=" ")
    print(f"{timing.geometric_mean(compile_ratios):.1f}× as long to compile.")


if __name__ == "__main__":
    main()
