"""The exact minimiser of a quadratic model plus an l1 weight and bounds, by principal pivoting.

The free variables always sit at their minimum. An iteration drives the steepest other variable downhill, with the free
ones following, until it reaches its own minimum and is freed, or some variable meets a kink or a bound and is held.
That is the method of van de Panne and Whinston. The matrix is kept swept on the free variables (Goodnight, 1979), so an
iteration costs n², and their number does not depend on the condition number.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from agdjax._base import _flat, _loops, _tree
from agdjax._base._loops import take
from agdjax._base._tree import PyTree
from agdjax._base._vector import Vector
from agdjax._curvature._noise import noise_in
from agdjax.prox._simplex import Simplex
from agdjax.prox._term import ElasticBox, Term

# Each variable is freed about once. Beyond this many iterations for each, rounding has made the method cycle.
PIVOTS_PER_VARIABLE = 6


class _Basis(NamedTuple):
    tableau: Array
    rows: Array  # the move, the quadratic's slope there, and one for a free variable. As one array they take one kernel
    pivots_left: Array


def flat_box(term: Term, x: PyTree) -> ElasticBox | None:
    """The term in flat arrays, if it has that form. A constant stays a number, so that no code is compiled for it."""
    here = Vector.of(x)
    leaves, structure = jax.tree.flatten(here)
    boxes = [] if any(map(jnp.iscomplexobj, leaves)) else term._elastic_boxes(here.tree)
    if len(boxes) != len(leaves):
        return None

    def joined(*parts: Any) -> Any:
        if all(isinstance(part, float) and part == parts[0] for part in parts):
            return parts[0]
        return _flat.spread(jax.tree.unflatten(structure, [_tree.scalar(part, x) for part in parts]), here)

    return ElasticBox(*map(joined, *boxes))


def can_pivot(term: Term, x: PyTree) -> bool:
    return isinstance(term, Simplex) or flat_box(term, x) is not None


def is_smooth(box: ElasticBox) -> bool:
    """Whether it is known to have no kink and no bound."""
    return _is_constant(box.l1, 0) and _is_constant(box.lower, -np.inf) and _is_constant(box.upper, np.inf)


def has_ridge(box: ElasticBox) -> bool:
    """Whether it may have."""
    return not _is_constant(box.l2, 0)


def _is_constant(part: Any, number: float) -> bool:
    return isinstance(part, float) and part == number


def lowest_point(
    box: ElasticBox, matrix: Array, start: Array, grad: Array, units: Array, wanted: Array
) -> tuple[Array, Array]:
    """The minimiser, and the rise of the term on the way. Only `matrix` is scaled."""
    if has_ridge(box):
        matrix = jnp.where(np.eye(len(matrix), dtype=bool), matrix + (box.l2 * units * units)[None], matrix)
    slope = units * (grad + box.l2 * start)
    if is_smooth(box):
        end = start + units * _free_move(matrix, slope)
    else:
        move = best_move(matrix, slope, units * box.l1, stops_of(box, start, units), wanted)
        end = end_of(box, start, units, move)
    return end, rise_of(box, start, end)


def _places(box: ElasticBox, like: Array) -> list[Array]:
    # A variable with no weight has no kink to stop at.
    kink = jnp.where(box.l1 > 0, jnp.clip(0.0, box.lower, box.upper), box.lower)
    return [jnp.zeros_like(like) + place for place in (box.lower, kink, box.upper)]


def stops_of(box: ElasticBox, start: Array, units: Array) -> Array:
    """The scaled moves to the lower bounds, the kinks and the upper bounds."""
    return (_loops.stack(_places(box, start)) - start[None]) / units[None]


def end_of(box: ElasticBox, start: Array, units: Array, move: Array) -> Array:
    """Where a scaled move leads. One that equals a stop ends exactly there."""
    end = start + units * move
    for stop, place in zip(stops_of(box, start, units), _places(box, start), strict=True):
        end = jnp.where(move == stop, place, end)
    return end


def rise_of(box: ElasticBox, start: Array, end: Array) -> Array:
    return (box.l1 * (jnp.abs(end) - jnp.abs(start)) + box.l2 / 2 * (end - start) * (end + start)).sum()


def lowest_on_simplex(matrix: Array, start: Array, grad: Array, units: Array, wanted: Array) -> Array:
    """The minimiser, or the way to it as far as is feasible. One variable keeps the sum, which leaves only bounds."""
    # It must have much to give, and little curvature to add to the others'.
    giver = jnp.argmax(start * units)
    is_giver, rates = jnp.arange(len(start)) == giver, units / units[giver]
    matrix -= rates[:, None] * matrix[giver][None]
    matrix -= matrix[:, giver][:, None] * rates[None]
    low = jnp.where(is_giver, 0, -start / units)
    stops = _loops.stack([low, low, jnp.where(is_giver, low, jnp.inf)])
    move = best_move(matrix, units * (grad - grad[giver]), jnp.zeros_like(low), stops, wanted)
    change = jnp.where(is_giver, 0, jnp.where(move == low, -start, units * move))
    taken = change.sum()
    end = start + jnp.where(taken > start[giver], start[giver] / taken, 1) * change
    return jnp.maximum(jnp.where(is_giver, start - taken, end), 0)


@_loops.with_free_sharding
@_loops.in_turn_on_cpu
def best_move(matrix: Array, slope: Array, weight: Array, stops: Array, wanted: Array) -> Array:
    """The d in [low, high] that minimises slope·d + ½·dᵀ·matrix·d + Σ weight·|d − kink|, or zero if it is not wanted.

    The rows of `stops` are low ≤ kink ≤ high, and low ≤ 0 ≤ high. An entry that is held equals one of them exactly.
    A matrix that is not positive gives a local minimiser, if bounds stop every way down.
    """
    indices, least = np.arange(len(slope), dtype=np.int32), noise_in(1.0, _tree.epsilon(slope))

    def iterate(basis: _Basis) -> _Basis:
        tableau, (move, slope, freedom), pivots_left = basis
        (low, kink, high), is_free = stops, freedom > 0
        # At a kink, the side that the slope points to.
        is_above = jnp.where(move == kink, slope < 0, move > kink)
        floor, ceiling = jnp.where(is_above, kink, low), jnp.where(is_above, high, kink)
        force = jnp.where(is_above, -slope - weight, weight - slope)
        may_move = ~is_free & (jnp.where(force > 0, move < ceiling, move > floor)) & (pivots_left > 0)
        descent, driver = least_entry(jnp.where(may_move, -jnp.abs(force), 0))

        sign, row, is_driver = jnp.sign(take(force, driver)), take(tableau, driver), indices == driver
        curvature = jnp.maximum(take(row, driver), least * take(take(matrix, driver), driver))
        path = sign * jnp.where(is_driver, 1, jnp.where(is_free, -row, 0))
        wall = jnp.where(path > 0, ceiling, floor)
        room, blocker = least_entry(_tree.ratio(wall - move, path, jnp.inf))

        goes_on, is_blocked = descent < 0, room * curvature <= -descent
        length = jnp.where(goes_on, jnp.where(is_blocked, room, -descent / curvature), 0)
        move = jnp.where(goes_on & is_blocked & (indices == blocker), wall, move + length * path)
        pivot = jnp.where(goes_on & ~(is_blocked & (blocker == driver)), jnp.where(is_blocked, blocker, driver), -1)
        slope += jnp.where(is_free, 0, length * sign * row)
        return _Basis(
            _sweep(tableau, pivot, jnp.where(is_blocked, take(take(tableau, blocker), blocker), curvature)),
            _loops.stack([jnp.clip(move, floor, ceiling), slope, jnp.where(indices == pivot, 1 - freedom, freedom)]),
            jnp.where(goes_on, pivots_left - 1, 0),
        )

    zeros, pivots = jnp.zeros_like(slope), jnp.where(wanted, jnp.int32(PIVOTS_PER_VARIABLE * len(slope)), 0)
    start = _loops.as_carry(_Basis(matrix, _loops.stack([zeros, slope, zeros]), pivots), lambda: (weight, stops))
    # An instance that has finished stands still, which spares a batch the selection of its whole carry.
    return _loops.while_loop(lambda basis: _loops.batch_max(basis.pivots_left) > 0, iterate, start).rows[0]


def _free_move(matrix: Array, slope: Array) -> Array:
    """`best_move` where nothing stops a variable, so that they are freed in turn, with no search."""
    floors = noise_in(_flat.diagonal(matrix), _tree.epsilon(slope))

    def free(index: Array, tableau: Array) -> Array:
        return _sweep(tableau, index, jnp.maximum(take(take(tableau, index), index), take(floors, index)))

    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(len(slope)), free, jnp.column_stack([matrix, -slope]))[:, -1]


def _sweep(tableau: Array, pivot: Array, diagonal: Array) -> Array:
    """Frees or holds the variable `pivot`, whose entry is `diagonal`. A negative pivot changes nothing.

    The tableau is symmetric, but for any further columns.
    """
    size, is_pivot = len(tableau), np.arange(tableau.shape[1], dtype=np.int32) == pivot
    row = jnp.where(is_pivot, -jnp.sign(diagonal), take(tableau, jnp.maximum(pivot, 0)))
    factor = jnp.where(pivot < 0, 0, row / diagonal)
    return jnp.where(is_pivot[:size, None] | is_pivot[None], 0, tableau) - row[:size, None] * factor[None]


def least_entry(values: Array) -> tuple[Array, Array]:
    """The least entry and its index, from one kernel."""

    def lesser(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return _tree.where((a[0] < b[0]) | ((a[0] == b[0]) & (a[1] < b[1])), a, b)

    start = values.dtype.type(np.inf), np.int32(len(values) - 1)
    return jax.lax.reduce((values, jax.lax.iota(np.int32, len(values))), start, lesser, [0])
