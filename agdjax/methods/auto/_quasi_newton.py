"""The step of `auto` for no term or for bounds: L-BFGS on the free variables, with a projected line search."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from agdjax._base import _flat, _loops, _tree, _vector
from agdjax._base._tree import PyTree
from agdjax._base._vector import Vector
from agdjax._core._problem import Problem
from agdjax._core._solver import State
from agdjax._curvature._face import visible_step
from agdjax._curvature._newton import NewtonStep
from agdjax._curvature._noise import last_digits
from agdjax._curvature._survey import Point
from agdjax.methods.auto import _line, _trial
from agdjax.prox._term import Term, Zero

FIRST_RADIUS = jnp.inf  # of a Newton step, which is there for the long ways that the pairs miss
# L-BFGS-B's number of pairs, while their moves fit in so many entries. Beyond that their memory and their passes over
# it cost more than they save, down to the fewest that still learn.
_MOST_PAIRS, _MOST_ENTRIES, _FEWEST_PAIRS = 10, 2**22, 3


class Pairs(NamedTuple):
    """Moves and changes of the gradient, in a ring with one spare slot, which every trial overwrites."""

    moves: PyTree
    changes: PyTree
    total: Array  # of the pairs that were kept since all were last dropped

    @property
    def slots(self) -> int:
        return len(jax.tree.leaves(self.moves)[0])


def first_history(x: Vector) -> Pairs:
    slots = 1 + min(max(_MOST_ENTRIES // max(_vector.size(x), 1), _FEWEST_PAIRS), _MOST_PAIRS)
    zeros = _vector.apply(lambda leaf: jnp.broadcast_to(jnp.zeros_like(leaf), (slots, *leaf.shape)), x).tree
    return Pairs(zeros, zeros, jnp.zeros((), jnp.int32))


def step_size_after_survey(step_size: Array) -> Array:
    return jnp.ones_like(step_size)


def newton_target(term: Term, point: Point, newton: NewtonStep, share: Array) -> tuple[Vector, Array]:
    """Where a share of a Newton step leads, and the rise of h on the way. Each trial is projected, so there is none."""
    # A few roundings further, so that a step to a bound does not end just short of it.
    share *= 1 + last_digits(_tree.epsilon(newton.move))
    return Vector.of(point.x) + share * point.unit * newton.move, jnp.zeros_like(point.value)


def step(problem: Problem, state: State) -> State:
    memory, pairs, x = state.memory, state.memory.history, Vector.of(state.x)
    fresh = x + state.step_size * _direction(problem.prox, state)
    query = _vector.where(memory.line.fraction > 0, Vector.of(state.query), fresh)
    tried = _line.try_point(problem, state, query)
    trial, is_accepted = tried.trial, tried.is_accepted

    slot = jax.lax.rem(pairs.total, jnp.int32(pairs.slots))
    newest = (Vector.of(trial.x) - x).tree, (trial.grad - Vector(memory.grad)).tree
    moves, changes = jax.tree.map(lambda ring, pair: _put(ring, pair, slot), pairs[:2], jax.lax.stop_gradient(newest))
    has_pair = is_accepted & tried.has_curvature
    stretch = jnp.where(is_accepted, jnp.where(trial.fraction == 1, _line.EXPANSION, trial.fraction), 1)
    # Pairs that lead nowhere are from a place of quite another curvature.
    total = jnp.where(trial.has_moved, pairs.total + has_pair.astype(jnp.int32), 0)
    state = state._replace(
        query=query.like(state.x),
        step_size=jnp.where(has_pair, 1, stretch * state.step_size),
        memory=memory._replace(history=Pairs(moves, changes, total), noise=tried.noise),
    )
    # A Newton step down a tail gains more than it predicts.
    return _trial.conclude(state, trial, is_accepted, tried.is_on_tail, may_be_tail=trial.gain > memory.line.predicted)


def _direction(term: Term, state: State) -> Vector:
    """The two-loop recursion (Nocedal and Wright, algorithm 7.4), with every pair cut down to the free variables.

    A variable that a gradient step would carry onto a bound takes that step instead (Bertsekas, 1982).
    """
    pairs, grad, unit = state.memory.history, Vector(state.memory.grad), Vector(state.memory.unit)
    shifted = visible_step(Vector.of(state.x), grad, unit * unit)
    is_free = None if isinstance(term, Zero) else abs(Vector(term._project(shifted.tree)) - shifted) <= 0

    def on_free(vector: Vector, otherwise: Vector | int = 0) -> Vector:
        return vector if is_free is None else _vector.where(is_free, vector, otherwise)

    def pair(age: Array) -> tuple[Vector, Vector]:
        slot = jax.lax.rem(pairs.total + (pairs.slots - 1) - age, jnp.int32(pairs.slots))
        move, change = jax.tree.map(lambda ring: _take(ring, slot), pairs[:2])
        return on_free(Vector(move)), on_free(Vector(change))

    def newest_first(carry: tuple[Vector, Array], age: Array) -> tuple[tuple[Vector, Array], Array]:
        (q, scale), (move, change) = carry, pair(age)
        curvature, square = _vector.reduce(sums=(move.inner(change), (unit * change).inner(unit * change)))
        is_usable = (curvature > 0) & (square > 0) & (square < jnp.inf) & (age < pairs.total)
        rho = _tree.ratio(1, jnp.where(is_usable, curvature, 0))
        alpha = rho * _tree.dot(move.tree, q.tree)
        scale = jnp.where(is_usable & (scale == 0), _tree.ratio(curvature, square), scale)
        return (q - alpha * change, scale), jnp.stack([rho, alpha])

    def oldest_first(r: Vector, row: tuple[Array, Array]) -> tuple[Vector, None]:
        (move, change), (rho, alpha) = pair(row[0]), row[1]
        return r + (alpha - rho * _tree.dot(change.tree, r.tree)) * move, None

    ages = jnp.arange(pairs.slots - 1, dtype=jnp.int32)
    (q, scale), weights = jax.lax.scan(newest_first, (on_free(-grad), 0 * state.memory.noise), ages)
    initial = jnp.where(scale > 0, scale, 1) * unit * (unit * q)
    return on_free(jax.lax.scan(oldest_first, initial, (ages, weights), reverse=True)[0], -unit * (unit * grad))


def _mask(ring: Array, slot: Array) -> Array | None:
    """The slot as a mask, where a batch may be split over an Explicit mesh: JAX 0.10 cannot index by instance there."""
    if not (jax.typeof(ring).sharding.mesh.explicit_axes and _flat.is_whole(ring)):
        return None
    return jax.lax.broadcasted_iota(jnp.int32, (len(ring), *[1] * (ring.ndim - 1)), 0) == slot


def _take(ring: Array, slot: Array) -> Array:
    mask = _mask(ring, slot)
    return _loops.take(ring, slot) if mask is None else jnp.where(mask, ring, 0).sum(0)


def _put(ring: Array, pair: Array, slot: Array) -> Array:
    mask = _mask(ring, slot)
    return (
        jax.lax.dynamic_update_index_in_dim(ring, pair, slot, 0) if mask is None else jnp.where(mask, pair[None], ring)
    )
