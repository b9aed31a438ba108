"""512 lassos at once, until every one is within a relative gap of 1e-7.

python -m benchmarks.batch
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from sklearn import datasets, linear_model

import agdjax
from benchmarks import contenders, problems, timing

WEIGHT, ACCURACY = 0.1, 1e-7


def squares(x, dictionary, signal):
    return 0.5 * jnp.sum((dictionary @ x - signal) ** 2)


def main():
    jax.config.update("jax_enable_x64", True)
    pixels = datasets.load_digits().data / 16
    dictionary, signals = (pixels[:128] / np.linalg.norm(pixels[:128], axis=1, keepdims=True)).T, pixels[128:640]
    exact = linear_model.Lasso(WEIGHT / 64, fit_intercept=False, tol=1e-14, max_iter=10**6).fit(dictionary, signals.T)
    dictionary, signals, x0 = jnp.asarray(dictionary), jnp.asarray(signals), jnp.zeros(128)

    def instance(signal):
        return problems.Problem(squares, x0, (dictionary, signal), "l1", WEIGHT)

    objectives = jax.vmap(lambda signal, x: problems.objective(instance(signal), x))
    targets = jax.vmap(lambda signal, optimum: contenders.target_value(instance(signal), optimum, ACCURACY))(
        signals, objectives(signals, jnp.asarray(exact.coef_))
    )

    def prepare(contender, is_shared):
        """Each instance needs the steps to its first iterate on target. With `is_shared` all get the most of those."""

        def solve(dictionary, signal, steps):
            return contender.solve(x0, (dictionary, signal), steps)

        def first_hit(signal, target):
            return contenders.steps_to_target(contender, instance(signal), target)[0]

        steps = jax.jit(jax.vmap(first_hit))(signals, targets)
        steps = steps.max() if is_shared else steps
        batched = jax.jit(jax.vmap(solve, (None, 0, None if is_shared else 0)))
        return functools.partial(batched, dictionary, signals, steps), int(steps.max())

    calls, longest = {}, {}
    for name, enter in ("jaxopt", contenders.jaxopt_fista), ("vmap", contenders.ours):
        for label, is_shared in (name, True), (f"{name}, a step limit each", False):
            calls[label], longest[label] = prepare(enter(instance(signals[0])), is_shared)

    def one(dictionary, signal):
        return agdjax.minimize(squares, x0, (dictionary, signal), prox=agdjax.prox.l1(WEIGHT))

    @jax.jit
    def in_chunks(**options):
        term = agdjax.prox.l1(WEIGHT)
        return agdjax.minimize_batch(squares, x0, (dictionary, signals), prox=term, args_axes=(None, 0), **options)

    calls["vmap, default tol"] = functools.partial(jax.jit(jax.vmap(one, (None, 0))), dictionary, signals)
    longest["minimize_batch"] = longest["vmap"]
    calls["minimize_batch"] = functools.partial(in_chunks, max_steps=longest["vmap"])
    calls["minimize_batch, default tol"] = in_chunks
    seconds = timing.median_seconds(calls, repeats=3)
    timing.print_header("solver", "most steps", "ms", "speed-up", "worst gap")
    first, best = objectives(signals, jnp.zeros((len(signals), 128))), objectives(signals, jnp.asarray(exact.coef_))
    for name, time in seconds.items():
        solved = calls[name]()
        gap = jnp.max((objectives(signals, getattr(solved, "x", solved)) - best) / (first - best))
        cells = f"{1e3 * time:.0f}", f"{seconds['jaxopt'] / time:.1f}×", f"{gap:.0e}"
        timing.print_row(name, longest.get(name, ""), *cells)


if __name__ == "__main__":
    main()
