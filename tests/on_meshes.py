"""Solves and their gradients under `shard_map` and on Explicit meshes. A script, as it needs two devices.

`python tests/on_meshes.py --all` tries every solver, and `--terms` the terms that sort or scan.
"""

import sys

import jax
import numpy as np
from jax.sharding import PartitionSpec as P

import agdjax
from agdjax import prox
from tests.core.shared import SIZE, data, every_solver, squares

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
A, SIGNALS = data()[0], np.stack([data(seed)[1] for seed in range(2)])
SOLVERS = every_solver() | {"auto_smooth": (agdjax.auto(), None)}
SUM = prox.l1(2.0) + prox.composed(prox.l1(1.0), lambda x: x[1:] - x[:-1])


def with_gradient(solve):
    """x and the gradient of a sum of it, so that one compilation tries both."""

    def total(b):
        x = solve(b)
        return x.sum(), x

    return jax.jit(jax.grad(total, has_aux=True))


def check(name, entry):
    solver, term = (None, SUM) if name == "sum" else SOLVERS[name]
    options = {"prox": term, "solver": solver} | ({"num_steps": 10} if entry is agdjax.run else {"tol": 1e-3})

    def each(signals):
        if entry is agdjax.minimize_batch:
            return entry(squares, np.zeros(SIZE), (A, signals), args_axes=(None, 0), **options).x
        return jax.vmap(lambda b: entry(squares, np.zeros(SIZE), (A, b), **options).x)(signals)

    def by_rows(a, b):
        return entry(lambda x: jax.lax.psum(squares(x, a, b), "devices"), np.zeros(SIZE), **options).x

    def agree(found, expected):
        np.testing.assert_allclose(found, expected, atol=1e-3, err_msg=f"{name} in {entry.__name__}")

    gradient, x = with_gradient(each)(SIGNALS)
    with jax.set_mesh(jax.make_mesh((2,), ("devices",))):
        split = jax.device_put(SIGNALS, P("devices"))
        for solve in jax.shard_map(each, out_specs=P("devices")), each:
            jax.tree.map(agree, with_gradient(solve)(split), (gradient, x))
        if entry is agdjax.minimize_batch:
            jax.tree.map(agree, with_gradient(each)(jax.device_put(SIGNALS, P())), (gradient, x))
        else:
            a, b = jax.device_put((A, SIGNALS[0]), P("devices"))
            found = with_gradient(lambda b: jax.shard_map(by_rows, out_specs=P())(a, b))(b)
            jax.tree.map(agree, found, (gradient[0], x[0]))


def check_terms_that_sort_or_scan():
    points = SIGNALS[:, :SIZE]
    section = prox.box_section(0.0, 1.0, 1.0, 2.0)
    for term in prox.sorted_l1(np.linspace(1, 0.1, SIZE)), prox.total_variation_1d(0.3), section:

        def uses(v, term=term):
            x = term.prox(v, 0.5)
            return x * x + term.value(x) + (term.linear_oracle(v) if term.has_linear_oracle else 0)

        def solve(v, term=term):
            solver = agdjax.gradient_descent(0.5)
            return agdjax.minimize(lambda x: ((x - v) ** 2).sum() / 2, 0 * v, prox=term, solver=solver).x

        expected = with_gradient(jax.vmap(uses))(points), jax.jit(jax.vmap(term.prox))(points)
        with jax.set_mesh(jax.make_mesh((2,), ("devices",))):
            split = jax.device_put(points, P("devices"))
            found = with_gradient(jax.vmap(uses))(split), jax.jit(jax.vmap(solve))(split)
        for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
            np.testing.assert_allclose(one, other, atol=1e-6, err_msg=term.name)
            assert one.sharding.spec[0] == "devices"


if __name__ == "__main__":
    chosen = [("auto", agdjax.minimize), ("fista", agdjax.minimize_batch), ("nesterov", agdjax.run)]
    if "--all" in sys.argv:
        chosen = [(name, entry) for name in SOLVERS for entry in (agdjax.minimize, agdjax.run, agdjax.minimize_batch)]
    chosen.append(("sum", agdjax.minimize))
    if "--smooth" in sys.argv:
        chosen = [("auto_smooth", agdjax.minimize_batch)]
    if "--terms" in sys.argv:
        chosen = []
        check_terms_that_sort_or_scan()
    for pair in chosen:
        check(*pair)
    print("All agree with one device.")
