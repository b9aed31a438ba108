"""The inverse of a Cholesky factor, in plain array operations.

On a CPU, JAX's own factorisations split a batch over XLA's threads and wait for them. So as many of them at once as
there are threads never return, and on two cores two are enough. These loops take about as long, and cannot hang.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from agdjax._base import _loops
from agdjax._base._tree import matmul

# A matrix of up to this many rows is eliminated row by row. Beyond them, products with blocks of the second are faster.
MOST_ROWS, _BLOCK = 48, 16


def inverse_factor(matrix: Array) -> Array:
    """A W for which WᵀW inverts the matrix. It is finite only if the matrix is positive."""
    if len(matrix) <= MOST_ROWS:
        return _by_elimination(matrix)
    return inverse_factor_of_part(lambda basis: matmul(basis, matrix), np.ones(len(matrix), bool), matrix.dtype)


def inverse_factor_of_part(rows_of: Callable[[Array], Array], is_used: Array | np.ndarray, dtype: np.dtype) -> Array:
    """`inverse_factor` of the used rows and columns, which alone take time. `rows_of(basis)` is basis·matrix."""
    size, count = len(is_used), _loops.batch_max(jnp.sum(is_used, dtype=jnp.int32))
    ranks = jnp.where(is_used, matmul(np.tri(size, k=-1, dtype=np.float32), is_used.astype(np.float32)), -1)

    def add_rows(block: Array, factor: Array) -> Array:
        places = (block * _BLOCK + np.arange(_BLOCK, dtype=np.int32)).astype(np.float32)
        is_own = places[:, None] == ranks[None]
        basis = is_own.astype(dtype)
        rows = rows_of(basis)
        overlap = matmul(rows, factor.T)
        corner = matmul(rows, basis.T) - matmul(overlap, overlap.T)
        # The last block may have rows to spare.
        corner = jnp.where(is_own.any(1)[:, None], corner, np.eye(_BLOCK, dtype=dtype))
        new = matmul(_by_elimination(corner), basis - matmul(overlap, factor))
        return jax.lax.dynamic_update_slice_in_dim(factor, new, block * _BLOCK, 0, allow_negative_indices=False)

    zeros = jnp.zeros((size + -size % _BLOCK, size), dtype)
    blank = _loops.as_carry(zeros, lambda: rows_of(ranks[None].astype(dtype)))
    return jax.lax.fori_loop(jnp.int32(0), (count + _BLOCK - 1) // _BLOCK, add_rows, blank)


@_loops.in_turn_on_cpu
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
