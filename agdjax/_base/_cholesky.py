"""The inverse of a Cholesky factor, in plain array operations.

On a CPU, JAX's own factorisations split a batch over XLA's threads and wait for them. So as many of them at once as
there are threads never return, and on two cores two are enough. These loops take about as long, and cannot hang.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from agdjax._base._tree import matmul

# Rows that are eliminated one by one. Beyond them, matrix products are faster.
_BLOCK = 16


def inverse_factor(matrix: Array) -> Array:
    """The lower triangular W for which W·matrix·Wᵀ = I. Its last entry is finite only if the matrix is positive."""
    size = len(matrix)
    blocks = math.ceil(size / _BLOCK)
    if blocks == 1:
        return _by_elimination(matrix)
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
    columns = np.arange(len(matrix), dtype=np.int32)[None]

    def eliminate(index: Array, matrix: Array) -> Array:
        def take(array: Array, axis: int) -> Array:
            return jax.lax.dynamic_index_in_dim(array, index, axis, allow_negative_indices=False)

        row, is_cleared = take(matrix, 0), columns == index
        scale = jax.lax.rsqrt(take(row, 1))
        pivot_row = scale * jnp.where(is_cleared, 1, row)
        below = jnp.where(is_cleared, 0, matrix) - (scale * row).T * pivot_row
        finished = jnp.where(is_cleared.T, jnp.where(columns > index, 0, pivot_row), matrix)
        return jnp.where(index < columns.T, below, finished)

    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(len(matrix)), eliminate, matrix)
