"""Time per step and memory of the optax optimizers, against `optax.sgd(nesterov=True)`.

Run `python -m benchmarks.optax_step`. A step is a jitted `update` and `apply_updates` on float32 parameters, with the
gradient given and the parameters and state donated. Each optimizer takes turns with the baseline, and its ratio is the
median over those turns, so that a drift in the machine's speed cancels.
"""

import argparse
import functools
import statistics
import time

import jax
import jax.numpy as jnp
import optax

import agdjax
from agdjax import prox

RATE = 1e-3
BASELINE = "optax.sgd(momentum=0.9, nesterov=True)"


def optimizers():
    ours, l1, box = agdjax.optax, prox.l1(1e-3), prox.box(-1.0, 1.0)
    return {
        BASELINE: optax.sgd(RATE, momentum=0.9, nesterov=True),
        "nesterov(momentum=0.9)": ours.nesterov(RATE, 0.9),
        "nesterov()": ours.nesterov(RATE),
        "nesterov(restart='gradient')": ours.nesterov(RATE, restart="gradient"),
        "nesterov(momentum=0.9, prox=l1)": ours.nesterov(RATE, 0.9, prox=l1),
        "scale_by_nesterov(0.9), then the rate": optax.chain(ours.scale_by_nesterov(0.9), optax.scale(-RATE)),
        "gradient_descent()": ours.gradient_descent(RATE),
        "gradient_descent(prox=l1)": ours.gradient_descent(RATE, prox=l1),
        "optax.sgd(), then proximal(l1)": optax.chain(optax.sgd(RATE), ours.proximal(l1, RATE)),
        "heavy_ball(momentum=0.9)": ours.heavy_ball(RATE, 0.9),
        "fista()": ours.fista(RATE),
        "fista(prox=l1)": ours.fista(RATE, prox=l1),
        "acg('at', prox=l1)": ours.acg("at", RATE, prox=l1),
        "acg('llm', prox=l1)": ours.acg("llm", RATE, prox=l1),
        "linear_coupling()": ours.linear_coupling(RATE, 10 * RATE),
        "restarted_linear_coupling()": ours.restarted_linear_coupling(RATE, 1.0, 1.0),
        "agd_plus(prox=box)": ours.agd_plus(RATE, prox=box),
        "ada_agd_plus(prox=box)": ours.ada_agd_plus(2.0, prox=box),
        "ada_agd_plus(prox=box, per_coordinate=True)": ours.ada_agd_plus(2.0, prox=box, per_coordinate=True),
        "ogm()": ours.ogm(RATE),
        "ogm(prox=l1)": ours.ogm(RATE, prox=l1),
        "frank_wolfe(prox=box)": ours.frank_wolfe(prox=box),
    }


class Trainer:
    def __init__(self, opt, params, grads):
        @functools.partial(jax.jit, donate_argnums=(0, 1))
        def step(params, state, grads):
            updates, state = opt.update(grads, state, params)
            return optax.apply_updates(params, updates), state

        self.step, self.grads, self.carry = step, grads, (jnp.copy(params), opt.init(params))
        self.num_arrays = sum(leaf.shape == params.shape for leaf in jax.tree.leaves(self.carry[1]))
        self.seconds_per_step(2)

    def seconds_per_step(self, num_steps):
        start = time.perf_counter()
        for _ in range(num_steps):
            self.carry = jax.block_until_ready(self.step(*self.carry, self.grads))
        return (time.perf_counter() - start) / num_steps


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=10_000_000, help="number of parameters")
    parser.add_argument("--repeats", type=int, default=15, help="turns of each optimizer")
    parser.add_argument("--steps", type=int, default=4, help="steps in a turn")
    parser.add_argument("--only", default="", help="time only the optimizers whose name contains this")
    options = parser.parse_args(argv)

    params, grads = jax.random.uniform(jax.random.key(0), (2, options.size), jnp.float32, -1, 1)
    baseline = Trainer(optimizers()[BASELINE], params, grads)
    print(f"{options.size:,} float32 parameters, JAX {jax.__version__}, {jax.default_backend()}\n")
    print("| optimizer | parameter-sized arrays in the state | ms per step | ratio to the first row | quartiles |")
    print("|---|---:|---:|---:|---:|")
    for name, opt in optimizers().items():
        # The baseline's own row shows how far from 1 noise alone takes a ratio.
        if name != BASELINE and options.only not in name:
            continue
        trainer = Trainer(opt, params, grads)
        turns = [[t.seconds_per_step(options.steps) for t in (trainer, baseline)] for _ in range(options.repeats)]
        low, ratio, high = statistics.quantiles([ours / theirs for ours, theirs in turns], method="inclusive")
        milliseconds = 1e3 * statistics.median(ours for ours, _ in turns)
        print(f"| `{name}` | {trainer.num_arrays} | {milliseconds:.1f} | {ratio:.2f} | {low:.2f}–{high:.2f} |")


if __name__ == "__main__":
    main()
