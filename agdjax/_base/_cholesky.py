"""The inverse of a Cholesky factor, in plain array operations.

On a CPU, JAX's own factorisations split a batch over XLA's threads and wait for them. So as many of them at once as
there are threads never return, and on two cores two are enough. These loops take about as long, and cannot hang.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from agdjax._base import _loops
from agdjax._base._tree import matmul

# A matrix of up to this many rows is eliminated row by row. Beyond them, products with blocks of the second are faster.
_MOST_ROWS, _BLOCK = 48, 16


def inverse_factor(matrix: Array) -> Array:
    """The lower triangular W for which W·matrix·Wᵀ = I. Its last entry is finite only if the matrix is positive."""
    size = len(matrix)
    if size <= _MOST_ROWS:
        return _by_elimination(matrix)
    blocks = math.ceil(size / _BLOCK)
    width = math.ceil(size / blocks)
    identity = jnp.eye(blocks * width, dtype=matrix.dtype)
    padded = jnp.pad(matrix, (0, len(identity) - size)) + np.diag(np.arange(len(identity)) >= size).astype(matrix.dtype)

    def add_rows(block: Array, factor: Array) -> Array:
        def cut(array: Array, axis: int = 0) -> Array:
            return jax.lax.dynamic_slice_in_dim(array, block * width, width, axis, allow_negative_indices=False)

        overlap = matmul(cut(padded), factor.T)
        corner = _by_elimination(cut(cut(padded), 1) - matmul(overlap, overlap.T))
        rows = matmul(corner, cut(identity) - matmul(overlap, factor))
        return jax.lax.dynamic_update_slice_in_dim(factor, rows, block * width, 0, allow_negative_indices=False)

    return jax.lax.fori_loop(0, blocks, add_rows, 0 * padded)[:size, :size]


def _by_elimination(matrix: Array) -> Array:
    """In place: the columns that have been cleared hold the row operations that cleared them."""
    places = np.arange(len(matrix), dtype=np.int32)

    def eliminate(index: Array, matrix: Array) -> Array:
        row, is_pivot = _loops.take(matrix, index), places == index
        # A kernel that ends in a division. XLA would fuse anything cheaper into the update, and copy the matrix first.
        pivot = _loops.take(row, index) + 0 * row
        pivot_row = jnp.where(is_pivot, 1, row) / (pivot * jax.lax.rsqrt(pivot))
        multiples = jnp.where(places > index, pivot_row, jnp.where(is_pivot, -1, 0 * pivot_row))
        return jnp.where(is_pivot[:, None] | is_pivot[None], 0, matrix) - multiples[:, None] * pivot_row[None]

    eliminated = jax.lax.fori_loop(jnp.int32(0), jnp.int32(len(matrix)), eliminate, matrix)
    return jnp.where(np.tri(len(matrix), dtype=bool), eliminated, 0)
