"""The cone of positive semidefinite matrices."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from agdjax._base._pytree import pytree_dataclass
from agdjax._base._tree import PyTree, matmul
from agdjax.prox._arithmetic import adjoint, divide, times
from agdjax.prox._base import Constraint
from agdjax.prox._nuclear import over_stack
from agdjax.prox._singular import inverse_gaps, without_nonfinite
from agdjax.prox._term import Term

Eigenpairs = tuple[Array, Array]


def _hermitian_part(matrix: Array) -> Array:
    return (matrix + adjoint(matrix)) / 2


def _in_basis(matrix: Array, vectors: Array) -> Array:
    return matmul(adjoint(vectors), matmul(matrix, vectors))


@jax.custom_jvp
def _follow(matrix: Array, pairs: Eigenpairs) -> Eigenpairs:
    """The eigenpairs as functions of the matrix. Only second derivatives of the projection differentiate this."""
    return pairs


@_follow.defjvp
def _follow_jvp(primals: tuple[Array, Eigenpairs], tangents: tuple[Array, Eigenpairs]) -> tuple[Eigenpairs, Eigenpairs]:
    values, vectors = _follow(*primals)
    change = _in_basis(tangents[0], vectors)
    return (values, vectors), (jnp.diagonal(change).real, matmul(vectors, times(change, inverse_gaps(values))))


@jax.custom_jvp
def _positive_part(matrix: Array, pairs: Eigenpairs) -> Array:
    values, vectors = pairs
    return matmul(times(vectors, jnp.maximum(values, 0)[None, :]), adjoint(vectors))


@_positive_part.defjvp
def _positive_part_jvp(primals: tuple[Array, Eigenpairs], tangents: tuple[Array, Eigenpairs]) -> tuple[Array, Array]:
    values, vectors = _follow(*primals)
    is_kept = ~(values <= 0)
    kept = jnp.where(is_kept, values, 0)
    slopes = divide(kept[:, None] - kept[None, :], values[:, None] - values[None, :])
    slopes = jnp.where(is_kept[:, None] & is_kept[None, :], 1, slopes)
    return _positive_part(*primals), _in_basis(times(_in_basis(tangents[0], vectors), slopes), adjoint(vectors))


@jax.jit
def _project_matrix(matrix: Array) -> Array:
    matrix = _hermitian_part(matrix)
    constant, is_finite = without_nonfinite(stop_gradient(matrix))
    values, vectors = jnp.linalg.eigh(constant, symmetrize_input=False)
    return _hermitian_part(_positive_part(matrix, (jnp.where(is_finite, values, jnp.nan), vectors)))


@pytree_dataclass
class PsdCone(Constraint, name="psd_cone"):
    def _nearest(self, x: PyTree) -> PyTree:
        def project(leaf: Array) -> Array:
            if leaf.ndim < 2 or leaf.shape[-1] != leaf.shape[-2]:
                raise ValueError(
                    f"{self.name}: x must consist of square matrices, but has a leaf of shape {leaf.shape}. Reshape "
                    "it, or leave it out with `per_leaf`."
                )
            return over_stack(_project_matrix, leaf)

        return jax.tree.map(lambda leaf: project(leaf) if leaf.size else leaf, x)


def psd_cone() -> Term:
    """The constraint that X is symmetric (Hermitian, if complex) with no negative eigenvalue.

    Every leaf must be a square matrix, or a stack of them in its last two axes.
    """
    return PsdCone()
