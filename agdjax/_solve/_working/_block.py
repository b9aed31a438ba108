"""Exact Newton steps on a block of variables, for a solve whose cheap steps crawl.

Among nearly dependent columns a cheap step barely tells the right few from their neighbours. Pivoting does so at once,
but its block costs a product with the Hessian for each variable, so it waits until the cheap steps have cost far more.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from agdjax._base import _flat, _loops, _tree, _vector
from agdjax._base._tree import PyTree
from agdjax._base._vector import Vector
from agdjax._core._problem import Problem
from agdjax._curvature._noise import noise_in
from agdjax._curvature._products import expansion_at
from agdjax._curvature._survey import MOST_DENSE
from agdjax._solve._loop import Loop, Solve
from agdjax._solve._working._holding import flat_excesses
from agdjax.methods.auto import Auto
from agdjax.methods.auto._active_set import flat_box, lowest_on_simplex, lowest_point
from agdjax.prox._simplex import Simplex
from agdjax.prox._term import ElasticBox

# The gradients before the first try, so that one which fails adds an eighth. Each later one waits as long again.
_FIRST_WAIT = 8 * MOST_DENSE
# A block that cannot hold the support is of use only if it takes this share of its variables out of it.
_LEAST_THINNING = 1 / 4
_MOST_HALVINGS = 6  # of a step. A model that needs more is no guide


class _Descent(NamedTuple):
    x: PyTree
    value: Array
    grad: PyTree
    steps: Array
    trials: Array
    gradients: Array
    goes_on: Array


def applies(problem: Problem, x: PyTree) -> bool:
    return isinstance(problem.prox, Simplex) or flat_box(problem.prox, x) is not None


def interleaved(loop: Loop, solve: Solve, proceed: Callable[[Solve, Array], Solve]) -> Solve:
    """The solve to its end. `proceed(solve, pause)` takes the cheap steps, until the work has reached `pause`."""

    def stretch(solve: Solve) -> Solve:
        solve = proceed(solve, jnp.maximum(2 * solve.work(solve.state), _FIRST_WAIT))
        budget = jnp.minimum(solve.work(solve.state), loop.work_left(solve))
        end = _descend(loop.problem, solve.state.x, budget)
        assert isinstance(loop.method, Auto)
        afresh = loop.method.afresh(loop.problem, solve.state._replace(x=end.x), end.value, end.grad)
        state, records = _tree.where(end.steps > 0, (afresh, solve.records.reopened()), (solve.state, solve.records))
        values, gradients = solve.values + end.trials, solve.gradients + end.gradients
        return solve._replace(state=state, records=records, values=values, gradients=gradients)

    return _loops.while_loop(lambda solve: solve.is_running, stretch, solve)


def _descend(problem: Problem, x0: PyTree, budget: Array) -> _Descent:
    """Steps while they are of use. The last one never is, and leaves the value and the gradient at the final x."""
    like, eps = Vector(x0), _tree.epsilon(x0)
    size = min(_flat.length(like), MOST_DENSE)

    def step(old: _Descent) -> _Descent:
        value, grad, hessian = expansion_at(problem, old.x)
        start, urges = _flat.flatten(Vector(old.x)), flat_excesses(problem.prox, old.x, grad)
        # The support comes first, and if it does not fit, another part of it each time.
        lots = _flat.flatten(_vector.uniform(Vector(urges), budget + old.steps))
        block = jax.lax.top_k(jnp.minimum(urges, jnp.finfo(urges.dtype).max / 2 * (1 + lots)), size)[1]

        def column(index: Array) -> Array:
            direction = (jnp.arange(len(start), dtype=index.dtype) == index).astype(start.dtype)
            return _flat.flatten(Vector(hessian(_flat.unflatten(direction, like).tree)))[block]

        end = _lowest(problem, old.x, block, jax.lax.map(column, block), _flat.flatten(Vector(grad))[block])

        def point(halvings: Array) -> PyTree:
            way = 0.5 ** halvings.astype(start.dtype) * (end - start[block])
            return _flat.unflatten(start.at[block].set(jnp.where(halvings == 0, end, start[block] + way)), like).tree

        penalty = problem.prox._penalty(old.x)
        target = value + penalty - noise_in(jnp.abs(value) + jnp.abs(penalty), eps)

        def falls_short(halvings: Array) -> Array:
            x = point(halvings)
            objective = problem._value_and_aux(x)[0] + problem.prox._penalty(x)
            return ~((objective < target) & jnp.isfinite(objective)) & (halvings < _MOST_HALVINGS)

        halvings = _loops.while_loop(falls_short, lambda count: count + 1, 0 * old.steps)
        new, gradients = point(halvings), old.gradients + 1 + size
        before, after = (jnp.sum(each == jnp.inf) for each in (urges, flat_excesses(problem.prox, new, grad)))
        is_of_use = (halvings < _MOST_HALVINGS) & ((before <= size) | (before - after >= int(_LEAST_THINNING * size)))
        is_kept = is_of_use & (gradients + size < budget)
        steps, trials = old.steps + is_kept.astype(jnp.int32), old.trials + halvings + 2
        return _Descent(_tree.where(is_kept, new, old.x), value, grad, steps, trials, gradients, is_kept)

    none = jnp.zeros((), jnp.int32)
    first = _Descent(x0, _tree.scalar(0, x0), x0, none, none, none, budget > 2 * (1 + size))
    return _loops.while_loop(lambda now: now.goes_on, step, first)


def _lowest(problem: Problem, x: PyTree, block: Array, hessian: Array, grad: Array) -> Array:
    """The block's variables at the minimiser of the model."""
    start, wanted, diagonal = _flat.flatten(Vector(x))[block], jnp.asarray(True), jnp.abs(jnp.diagonal(hessian))
    units = jax.lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
    matrix = units[:, None] * (hessian + hessian.T) / 2 * units[None]
    matrix += jnp.diag(noise_in(jnp.abs(matrix).sum(1), _tree.epsilon(x)))
    box = flat_box(problem.prox, x)
    if box is None:
        return lowest_on_simplex(matrix, start, grad, units, wanted)
    own = ElasticBox(*(part if isinstance(part, float) else part[block] for part in box))
    return lowest_point(own, matrix, start, grad, units, wanted)[0]
