"""Solved, honestly unsolved and falsely successful, on generated problems with known solutions.

python -m benchmarks.sweep [--each 200] [--seed 0] [--alone]

Each problem is c·[Σ ψ(Az − b) − ⟨ξ, z⟩ + h(z)] in z = x/u, with b = Az* and ξ a subgradient of h at z*. So x* = uz*.
Everything but A and b is dyadic, so rounding the data to float32 moves the solution by only about √κ·1e-7.
"""

import argparse
import collections
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import agdjax
from benchmarks import contenders, problems, timing

SIZE, ROWS, GROUP = 24, 40, 4
TERMS = ("none", "l1", "nonnegative", "box", "simplex", "group_l2")
STARTS = ("zero", "random", "far", "near", "flat")
# The largest ‖x − x*‖/‖x*‖ that counts as right. Where x* = 0, the unit u stands for ‖x*‖.
ACCURACY = {"float64": 1e-4, "float32": 3e-2}


class Instance(NamedTuple):
    a: np.ndarray
    b: np.ndarray
    subgradient: np.ndarray
    bend: np.ndarray  # ψ is quadratic at 0, and pseudo-Huber with this curvature otherwise
    scale: np.ndarray  # c
    unit: np.ndarray  # u
    weight: np.ndarray  # of h, in the units of x
    x0: np.ndarray
    solution: np.ndarray
    condition: np.ndarray


def smooth(x, a, b, subgradient, bend, scale, unit):
    z = x / unit
    squares = (a @ z.ravel() - b) ** 2
    return scale * (jnp.sum(squares / (1 + jnp.sqrt(1 + bend * squares))) - jnp.sum(subgradient * z))


def _design(rng, condition):
    """A with cond(AᵀA) near `condition`: a rotated spectrum, one with a gap, or features in mixed units."""
    kind = rng.integers(3)
    exponents = rng.integers(2, size=SIZE) if kind == 1 else rng.random(SIZE)
    values = condition ** (-np.r_[0, 1, exponents[2:]] / 2)
    left = np.linalg.qr(rng.standard_normal((ROWS, SIZE)))[0]
    if kind == 2:
        return (left + 0.05 * rng.standard_normal((ROWS, SIZE))) * rng.permutation(values)
    return (left * values) @ np.linalg.qr(rng.standard_normal((SIZE, SIZE)))[0]


def _solution_and_subgradient(rng, term, strength):
    shape = (SIZE // GROUP, GROUP) if term == "group_l2" else (SIZE,)
    signs, sizes = rng.choice([-1.0, 1.0], shape), rng.integers(1, 64, shape) / 64
    slack = rng.integers(1, 64, shape) / 64
    is_free = rng.random(shape) < (0 if rng.random() < 0.1 else rng.uniform(0.2, 1))
    if term == "none":
        return is_free * signs * sizes, np.zeros(shape)
    if term == "l1":
        return is_free * signs * sizes, strength * signs * np.where(is_free, 1, slack)
    if term == "nonnegative":
        return is_free * sizes, -strength * slack * ~is_free
    if term == "box":
        return signs * np.where(is_free, sizes, 1), strength * signs * slack * ~is_free
    if term == "simplex":
        shares = rng.multinomial(256, (is_free + 1e-9) / (is_free + 1e-9).sum()) / 256
        return shares, strength * (1 - slack * (shares == 0))
    return is_free[:, :1] * signs * sizes[:, :1], strength * signs / 2 * np.where(is_free[:, :1], 1, slack)


def generate(rng, term, dtype):
    condition = 10.0 ** rng.integers(9)
    scale, unit = 2.0 ** rng.integers(-33, 34, size=2)
    strength = 2.0 ** -rng.integers(1, 3 + np.log2(condition))
    a = _design(rng, condition).astype(dtype).astype(float)
    z, subgradient = _solution_and_subgradient(rng, term, strength)
    noise = rng.standard_normal(z.shape)
    flattest = np.linalg.svd(a)[2][-1].reshape(z.shape)
    starts = {"zero": 0 * z, "random": noise, "far": 1e4 * noise, "near": z + 1e-3 * noise, "flat": z + flattest}
    weight = scale * strength / unit if term in ("l1", "group_l2") else unit
    bend, z0 = rng.choice([0.0, 1.0]), starts[rng.choice(STARTS)]
    fields = a, a @ z.ravel(), subgradient, bend, scale, unit, weight, unit * z0, unit * z, condition
    return Instance(*(np.asarray(field, dtype) for field in fields))


def _as_problem(term, instance):
    return problems.Problem(smooth, instance.x0, tuple(instance[:6]), term, instance.weight)


def solve_ours(term, instance):
    p = _as_problem(term, instance)
    h = agdjax.prox.simplex(p.weight) if term == "simplex" else contenders.term_of(p)
    result = agdjax.minimize(p.f, p.x0, p.args, prox=h)
    return result.x, result.success, result.code


def solve_jaxopt(term, instance):
    p = _as_problem(term, instance)

    def prox(v, _, step):
        return p.weight * problems.h_prox(p, v / p.weight, step) if term == "simplex" else problems.h_prox(p, v, step)

    solver = contenders.jaxopt.ProximalGradient(p.f, prox, maxls=50, maxiter=20_000, implicit_diff=False)
    x, state = solver.run(p.x0, None, *p.args)
    return x, state.error <= solver.tol, 0


class Record(NamedTuple):
    instance: Instance
    verdict: str
    error: float
    is_finite: bool
    code: int


def sweep(solve, term, dtype, count, seed=0):
    rng, compiled = np.random.default_rng([seed, TERMS.index(term)]), jax.jit(functools.partial(solve, term))
    for _ in range(count):
        instance = generate(rng, term, dtype)
        x, success, code = compiled(instance)
        z, solution = (np.asarray(point, float) / instance.unit for point in (x, instance.solution))
        with np.errstate(all="ignore"):
            error = np.linalg.norm(z - solution) / (np.linalg.norm(solution) or 1)
        verdict = "unsolved" if not success else "solved" if error <= ACCURACY[dtype] else "false"
        yield Record(instance, verdict, error, bool(np.isfinite(z).all()), int(code))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--each", type=int, default=200, help="problems for each term and dtype")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--alone", action="store_true", help="leave out JAXopt")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    timing.print_header("solver", "dtype", "κ", "problems", "solved", "unsolved", "false success", "not finite")
    for name, solve in [("agdjax", solve_ours)] + [("JAXopt", solve_jaxopt)] * (not options.alone):
        for dtype in ACCURACY:
            tallies = collections.defaultdict(collections.Counter)
            for term in TERMS:
                for record in sweep(solve, term, dtype, options.each, options.seed):
                    tally = tallies["≤ 1e6" if record.instance.condition <= 1e6 else "> 1e6"]
                    tally.update({record.verdict: 1, "all": 1, "nan": int(not record.is_finite)})
            for band, tally in sorted(tallies.items(), reverse=True):
                counts = (tally[key] for key in ("all", "solved", "unsolved", "false", "nan"))
                timing.print_row(name, dtype, band, *counts)


if __name__ == "__main__":
    main()
