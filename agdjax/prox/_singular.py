"""Functions of a matrix's singular values, with derivatives that stay finite when values repeat or vanish.

For a tall X = U·diag(s)·Vᴴ, the matrix U·diag(g(s))·Vᴴ is X·φ(XᴴX) with φ(s²) = g(s)/s. Its derivative needs only the
divided differences of φ, which are known in closed form because g is linear on the values that it keeps.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from agdjax._base import _tree
from agdjax._base._tree import matmul
from agdjax.prox._arithmetic import adjoint, divide, safe_unit, times


class Spectrum(NamedTuple):
    """New singular values: a constant times the old ones minus `shift` where `is_kept`, and zero elsewhere."""

    values: Array
    shift: Array
    is_kept: Array


Rule = Callable[[Array, Array], Spectrum]
Factors = tuple[Array, Array, Array]


def without_nonfinite(matrix: Array) -> tuple[Array, Array]:
    """A matrix that is safe for LAPACK, which may never return on NaN, and whether it is the given one."""
    is_finite = jnp.all(jnp.isfinite(matrix))
    return jnp.where(is_finite, matrix, 0), is_finite


def decompose(matrix: Array) -> Factors:
    """U, s and V, as constants."""
    matrix, is_finite = without_nonfinite(stop_gradient(matrix))
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    return left, jnp.where(is_finite, values, jnp.nan), adjoint(right)


def inverse_gaps(values: Array) -> Array:
    """1/(values[j] − values[i]), or zero where the two are equal to rounding."""
    gaps = values[None, :] - values[:, None]
    is_tied = jnp.abs(gaps) <= _noise(values)
    return jnp.where(is_tied, 0, 1 / jnp.where(is_tied, 1, gaps))


def _noise(values: Array) -> Array:
    return 8 * values.size**0.5 * jnp.finfo(values.dtype).eps * jnp.max(jnp.abs(values))


@jax.custom_jvp
def _follow(matrix: Array, factors: Factors) -> Factors:
    """X·V, s and V as functions of X. Only second derivatives of the maps below differentiate this."""
    left, values, right = factors
    return times(left, values[None, :]), values, right


@_follow.defjvp
def _follow_jvp(primals: tuple[Array, Factors], tangents: tuple[Array, Factors]) -> tuple[Factors, Factors]:
    image, values, right = _follow(*primals)
    moved = matmul(tangents[0], right)
    overlap = matmul(adjoint(image), moved)
    turn = times(overlap + adjoint(overlap), _tree.ratio(inverse_gaps(values), values[None, :] + values[:, None]))
    d_values = jnp.diagonal(overlap).real * _tree.ratio(1, values)
    return (image, values, right), (moved + matmul(image, turn), d_values, matmul(right, turn))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _recompose(rule: Rule, matrix: Array, parameter: Array, factors: Factors) -> Array:
    left, values, right = factors
    return matmul(times(left, rule(values, parameter).values[None, :]), adjoint(right))


@_recompose.defjvp
def _recompose_jvp(
    rule: Rule, primals: tuple[Array, Array, Factors], tangents: tuple[Array, Array, Factors]
) -> tuple[Array, Array]:
    matrix, parameter, (left, values, right) = primals
    # Work in units of the largest singular value, since the divided differences hold cubes.
    unit = safe_unit(values[0])
    image, sizes, right = _follow(times(matrix, 1 / unit), (left, values / unit, right))
    values = values + unit * (sizes - stop_gradient(sizes))

    moved = matmul(tangents[0], right)
    overlap = matmul(adjoint(image), moved)
    d_values = jnp.diagonal(overlap).real * _tree.ratio(1, sizes)
    new, d_new = jax.jvp(rule, (values, parameter), (d_values, tangents[1]))
    is_kept = new.is_kept
    gain = jnp.where(is_kept & (values == 0), 1, divide(new.values, values))
    loss = jnp.where(is_kept, divide(jnp.where(is_kept, new.shift, 0), values), 0)

    row, column = sizes[:, None], sizes[None, :]
    slopes = jnp.where(
        is_kept[:, None] & is_kept[None, :],
        _tree.ratio(loss[:, None], column),
        _tree.ratio(gain[:, None] - gain[None, :], row - column),
    )
    slopes = _tree.ratio(slopes, row + column)
    # Values this far below the largest are rounding noise, and would overflow.
    slopes = jnp.where(jnp.isinf(slopes), 0, slopes)

    d_shift = d_new.shift * jnp.where(is_kept, _tree.ratio(1, sizes), 0)
    turned = matmul(image, times(overlap + adjoint(overlap), slopes))
    change = times(moved, gain[None, :]) + turned - times(image, d_shift[None, :])
    return _recompose(rule, *primals), matmul(change, adjoint(right))


@functools.partial(jax.jit, static_argnums=0)
def map_singular_values(rule: Rule, matrix: Array, parameter: Array) -> Array:
    """The matrix with its singular values s replaced by `rule(s, parameter).values`."""
    if matrix.shape[0] < matrix.shape[1]:
        return map_singular_values(rule, matrix.T, parameter).T
    return _recompose(rule, matrix, parameter, decompose(matrix))


def _signs(values: Array, one: Array) -> Spectrum:
    is_kept = ~(values <= _noise(values))
    return Spectrum(jnp.where(is_kept, one, 0), -one, is_kept)


@jax.custom_jvp
def nuclear_norm(matrix: Array) -> Array:
    matrix, is_finite = without_nonfinite(matrix)
    return jnp.where(is_finite, jnp.sum(jnp.linalg.svd(matrix, compute_uv=False)), jnp.nan)


@nuclear_norm.defjvp
def _nuclear_norm_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The smallest subgradient. It is smooth among matrices of one rank, which is where solutions move.
    (matrix,) = primals
    subgradient = map_singular_values(_signs, matrix, _tree.scalar(1, matrix))
    return nuclear_norm(matrix), _tree.dot(subgradient, tangents[0])
