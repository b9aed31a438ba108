"""The exact minimiser of a quadratic model plus an l1 weight and bounds, by principal pivoting.

The free variables always sit at their minimum. An iteration drives the steepest other variable downhill, with the free
ones following, until it reaches its own minimum and is freed, or some variable meets a kink or a bound and is held.
That is the method of van de Panne and Whinston. The matrix is kept swept on the free variables (Goodnight, 1979), so an
iteration costs n², and their number does not depend on the condition number.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from agdjax._base import _loops, _tree
from agdjax._curvature._noise import noise_in

# Each variable is freed about once. Beyond this many iterations for each, rounding has made the method cycle.
_PIVOTS_PER_VARIABLE = 6


class _Basis(NamedTuple):
    tableau: Array
    rows: Array  # the move, the quadratic's slope there, and one for a free variable. As one array they take one kernel
    pivots_left: Array


@_loops.with_free_sharding
def best_move(matrix: Array, slope: Array, weight: Array, stops: Array, wanted: Array) -> Array:
    """The d in [low, high] that minimises slope·d + ½·dᵀ·matrix·d + Σ weight·|d − kink|, or zero if it is not wanted.

    The rows of `stops` are low ≤ kink ≤ high, and low ≤ 0 ≤ high. An entry that is held equals one of them exactly.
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
        descent, driver = _least(jnp.where(may_move, -jnp.abs(force), 0))

        sign, row, is_driver = jnp.sign(_take(force, driver)), _take(tableau, driver), indices == driver
        curvature = jnp.maximum(_take(row, driver), least * _take(_take(matrix, driver), driver))
        path = sign * jnp.where(is_driver, 1, jnp.where(is_free, -row, 0))
        wall = jnp.where(path > 0, ceiling, floor)
        room, blocker = _least(_tree.ratio(wall - move, path, jnp.inf))

        goes_on, is_blocked = descent < 0, room * curvature <= -descent
        length = jnp.where(goes_on, jnp.where(is_blocked, room, -descent / curvature), 0)
        move = jnp.where(goes_on & is_blocked & (indices == blocker), wall, move + length * path)
        pivot = jnp.where(goes_on & ~(is_blocked & (blocker == driver)), jnp.where(is_blocked, blocker, driver), -1)
        slope += jnp.where(is_free, 0, length * sign * row)
        return _Basis(
            _sweep(tableau, pivot, jnp.where(is_blocked, _take(_take(tableau, blocker), blocker), curvature)),
            _loops.stack([jnp.clip(move, floor, ceiling), slope, jnp.where(indices == pivot, 1 - freedom, freedom)]),
            jnp.where(goes_on, pivots_left - 1, 0),
        )

    zeros, pivots = jnp.zeros_like(slope), jnp.where(wanted, jnp.int32(_PIVOTS_PER_VARIABLE * len(slope)), 0)
    start = _loops.as_carry(_Basis(matrix, _loops.stack([zeros, slope, zeros]), pivots), lambda: (weight, stops))
    # An instance that has finished stands still, which spares a batch the selection of its whole carry.
    return _loops.while_loop(lambda basis: _loops.batch_max(basis.pivots_left) > 0, iterate, start).rows[0]


def _sweep(tableau: Array, pivot: Array, diagonal: Array) -> Array:
    """Frees or holds the variable `pivot`, whose entry is `diagonal`. A negative pivot changes nothing."""
    is_pivot = np.arange(len(tableau), dtype=np.int32) == pivot
    column = jnp.where(is_pivot, -jnp.sign(diagonal), _take(tableau, jnp.maximum(pivot, 0)))
    factor = jnp.where(pivot < 0, 0, column / diagonal)
    return jnp.where(is_pivot[:, None] | is_pivot[None], 0, tableau) - column[:, None] * factor[None]


def _least(values: Array) -> tuple[Array, Array]:
    """The least entry and its index, from one kernel."""

    def lesser(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return _tree.where((a[0] < b[0]) | ((a[0] == b[0]) & (a[1] < b[1])), a, b)

    start = values.dtype.type(np.inf), np.int32(len(values) - 1)
    return jax.lax.reduce((values, jax.lax.iota(np.int32, len(values))), start, lesser, [0])


def _take(array: Array, index: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)
