"""The JAX solvers in the race. Each is stopped at its very first iterate that meets the target.

A gap is not monotone, so the step count comes from watching every iterate in an untimed run. The timed run then takes
exactly that many steps through the library's own loop.
"""

import json
import pathlib
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

import agdjax
from agdjax import prox
from benchmarks import problems

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)
    import jaxopt

OPTIMA = json.loads(pathlib.Path(__file__).with_name("optima.json").read_text())
ACCURACY = 1e-8
MAX_UPDATES = 200_000


class Contender(NamedTuple):
    init: Callable[[Any, Any], Any]  # (x0, args) to a state
    update: Callable[[Any, Any], Any]  # (state, args) to the next
    iterate: Callable[[Any], Any]
    steps: Callable[[Any], Any]
    solve: Callable[[Any, Any, Any], Any]  # (x0, args, steps) to x


def term_of(p):
    factories = {
        "none": lambda weight: None,
        "l1": prox.l1,
        "nonnegative": lambda weight: prox.nonnegative(),
        "box": lambda weight: prox.box(-weight, weight),
        "simplex": lambda weight: prox.simplex(),
        "group_l2": prox.group_l2,
        "nuclear": prox.nuclear,
    }
    return factories[p.term](p.weight)


def target_value(p, optimum, accuracy=ACCURACY):
    return optimum + accuracy * (problems.objective(p, p.x0) - optimum)


def ours(p, solver=None):
    solver, term = solver or agdjax.auto(), term_of(p)
    return Contender(
        init=lambda x0, args: solver.init(agdjax.Problem(p.f, args, term), x0),
        update=lambda state, args: solver.update(agdjax.Problem(p.f, args, term), state),
        iterate=lambda state: state.x,
        steps=lambda state: state.step,
        solve=lambda x0, args, steps: agdjax.minimize(p.f, x0, args, prox=term, solver=solver, max_steps=steps).x,
    )


def jaxopt_solver(p, **options):
    return jaxopt.ProximalGradient(
        p.f, lambda v, _, step: problems.h_prox(p, v, step), acceleration=True, maxls=50, **options
    )


def jaxopt_fista(p):
    solver = jaxopt_solver(p)
    return Contender(
        init=lambda x0, args: jaxopt.OptStep(x0, solver.init_state(x0, None, *args)),
        update=lambda pair, args: solver.update(*pair, None, *args),
        iterate=lambda pair: pair.params,
        steps=lambda pair: pair.state.iter_num,
        solve=lambda x0, args, steps: (
            jaxopt_solver(p, tol=0.0, maxiter=steps, implicit_diff=False, unroll=False).run(x0, None, *args).params
        ),
    )


def optax_lbfgs(p):
    optimizer = optax.lbfgs()

    def init(x0, args):
        return x0, optimizer.init(x0), 0

    def update(carry, args):
        x, state, steps = carry

        def f(x):
            return p.f(x, *args)

        value, grad = optax.value_and_grad_from_state(f)(x, state=state)
        updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=f)
        return optax.apply_updates(x, updates), state, steps + 1

    def solve(x0, args, steps):
        return jax.lax.fori_loop(0, steps, lambda _, carry: update(carry, args), init(x0, args))[0]

    return Contender(init, update, lambda carry: carry[0], lambda carry: carry[2], solve)


def steps_to_target(contender, p, target):
    """The step count of the first iterate whose objective is at most `target`, and whether there was one."""

    def misses(state):
        return ~(problems.objective(p, contender.iterate(state)) <= target)

    _, state = jax.lax.while_loop(
        lambda carry: misses(carry[1]) & (carry[0] < MAX_UPDATES),
        lambda carry: (carry[0] + 1, contender.update(carry[1], p.args)),
        (0, contender.init(p.x0, p.args)),
    )
    return jnp.asarray(contender.steps(state)), ~misses(state)
