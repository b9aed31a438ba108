"""Exact Newton steps on a block of variables, for a solve whose cheap steps crawl.

Among nearly dependent columns a cheap step barely tells the right few from their neighbours. Pivoting does so at once,
but its block costs a product with the Hessian for each variable, so it waits until the cheap steps have cost far more.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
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
from agdjax.methods.auto._active_set import can_pivot, flat_box, lowest_on_simplex, lowest_point
from agdjax.prox._term import ElasticBox

# The gradients before the first try, so that one which fails adds an eighth. Each later one waits as long again.
FIRST_WAIT = 8 * MOST_DENSE
# A block that cannot hold the support is of use only if it takes this share of its variables out of it.
_LEAST_THINNING = 1 / 4
_MOST_TRIALS = 6  # of a step, each half as long. A model that needs more is no guide


class _Descent(NamedTuple):
    x: PyTree
    value: Array
    grad: PyTree
    steps: Array
    trials: Array
    gradients: Array
    goes_on: Array


def applies(loop: Loop, x: PyTree) -> bool:
    return isinstance(loop.method, Auto) and loop.method.uses_newton and can_pivot(loop.problem.prox, x)


def proceed(loop: Loop, solve: Solve) -> Solve:
    """`loop.proceed(solve)`, with blocks."""

    def stretch(carry: tuple[Solve, Array]) -> tuple[Solve, Array]:
        return interlude(loop, loop.proceed(*carry), carry[1])

    return _loops.while_loop(lambda carry: carry[0].is_running, stretch, (solve, jnp.int32(FIRST_WAIT)))[0]


def interlude(loop: Loop, solve: Solve, due: Array) -> tuple[Solve, Array]:
    """The solve after steps on a block, if its work has reached `due`; and the work at which the next are due."""
    work = solve.work(solve.state)
    end = _descend(loop.problem, solve.state.x, jnp.where(work >= due, jnp.minimum(work, loop.work_left(solve)), 0))
    assert isinstance(loop.method, Auto)
    afresh = loop.method.afresh(loop.problem, solve.state._replace(x=end.x), end.value, end.grad)
    state, records = _tree.where(end.steps > 0, (afresh, solve.records.reopened()), (solve.state, solve.records))
    values, gradients = solve.values + end.trials, solve.gradients + end.gradients
    solve = solve._replace(state=state, records=records, values=values, gradients=gradients)
    return solve, jnp.where(work >= due, 2 * (work + end.gradients), due)


def _descend(problem: Problem, x0: PyTree, budget: Array) -> _Descent:
    """Steps while they are of use. The last one never is, and leaves the value and the gradient at the final x."""
    like = Vector(x0)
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

        new, trials, has_fallen = _search(problem, old.x, value, block, end)
        supports = [
            Vector((each == jnp.inf).astype(jnp.int32)) for each in (urges, flat_excesses(problem.prox, new, grad))
        ]
        (before, after), gradients = _vector.reduce(sums=supports), old.gradients + 1 + size
        is_of_use = has_fallen & ((before <= size) | (before - after >= int(_LEAST_THINNING * size)))
        is_kept = is_of_use & (gradients + size < budget)
        steps, trials = old.steps + is_kept.astype(jnp.int32), old.trials + trials + 1
        return _Descent(_tree.where(is_kept, new, old.x), value, grad, steps, trials, gradients, is_kept)

    none = jnp.zeros((), jnp.int32)
    first = _Descent(x0, _tree.scalar(0, x0), x0, none, none, none, budget > 2 * (1 + size))
    return _loops.while_loop(lambda now: now.goes_on, step, first)


def _search(problem: Problem, x: PyTree, value: Array, block: Array, end: Array) -> tuple[PyTree, Array, Array]:
    """The first point that lowers f + h, with the block at `end` and then ever nearer; the trials; whether one did."""
    start, penalty = _flat.flatten(Vector(x)), problem.prox._penalty(x)
    target = value + penalty - noise_in(jnp.abs(value) + jnp.abs(penalty), _tree.epsilon(x))

    def halve(carry: tuple[PyTree, Array, Array]) -> tuple[PyTree, Array, Array]:
        old, trials = _flat.flatten(Vector(carry[0])), carry[1]
        new = _flat.unflatten(jnp.where(trials == 0, old, (start + old) / 2), Vector(x)).tree
        objective = problem._value_and_aux(new)[0] + problem.prox._penalty(new)
        return new, trials + 1, (objective < target) & jnp.isfinite(objective)

    first = _flat.unflatten(start.at[block].set(end), Vector(x)).tree, jnp.zeros((), jnp.int32), jnp.asarray(False)
    return _loops.while_loop(lambda carry: ~carry[2] & (carry[1] < _MOST_TRIALS), halve, first)


def _lowest(problem: Problem, x: PyTree, block: Array, hessian: Array, grad: Array) -> Array:
    """The block's variables at the minimiser of the model."""
    start, wanted, diagonal = _flat.flatten(Vector(x))[block], jnp.asarray(True), jnp.abs(_flat.diagonal(hessian))
    units = jax.lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
    matrix = units[:, None] * (hessian + hessian.T) / 2 * units[None]
    matrix += noise_in(jnp.abs(matrix).sum(1), _tree.epsilon(x))[None] * np.eye(len(block), dtype=matrix.dtype)
    box = flat_box(problem.prox, x)
    if box is None:
        return lowest_on_simplex(matrix, start, grad, units, wanted)
    own = ElasticBox(*(part if isinstance(part, float) else part[block] for part in box))
    return lowest_point(own, matrix, start, grad, units, wanted)[0]
