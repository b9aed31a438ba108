"""The curvature of few variables, as a matrix. It needs no probes, and it sees a saddle."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from agdjax._base import _flat, _loops, _tree, _vector
from agdjax._base._cholesky import MOST_ROWS, inverse_factor, inverse_factor_of_part
from agdjax._base._tree import matmul
from agdjax._base._vector import Vector
from agdjax._curvature._face import Face
from agdjax._curvature._interface import Curvature, Factors
from agdjax._curvature._noise import faint, noise_in
from agdjax._curvature._pieces import hessian_matrix
from agdjax._curvature._units import Map, Slopes, Units, block_sizes, in_range
from agdjax.prox._term import Term

# Iterations in search of negative curvature among the directions that a term allows.
_SEARCH_STEPS = 32
# A singular model is shifted by ε to this power. With less the gradient's rounding would carry x along a null
# direction, and with more an ill-conditioned face would take many steps.
_SHIFT = 0.75
# Products are right to ε to this power at least. More asymmetry is a row of mere rounding, which must hide no saddle.
_COARSEST = 0.2
# The others' Newton step can change a held variable's slope by this many residuals.
_RELEASE = 4


class _Scaled(NamedTuple):
    """The Hessian in some units. The instances of a batch may share it, and have units of their own."""

    symmetric: Array
    units: Array
    asymmetry: Array  # in which coarse products show their error

    @classmethod
    def of(cls, raw: Array, units: Array) -> "_Scaled":
        return cls((raw + raw.T) / 2, units, _vector.reduce(maxima=[Vector(_row_sizes(raw - raw.T, units))])[0])

    @property
    def matrix(self) -> Array:
        return self.units[:, None] * self.symmetric * self.units[None]

    def times(self, rows: Array) -> Array:
        return matmul(rows * self.units[None], self.symmetric) * self.units[None]


def dense(term: Term, hessian: Map, x: Vector, slopes: Slopes, unit: Vector) -> tuple[Units, Curvature]:
    raw = hessian_matrix(hessian, x)
    return _equilibrate(term, raw, x, slopes, unit), Curvature(hessian, _RELEASE, functools.partial(_factors, raw))


def _factors(raw: Array, units: Units, face: Face, takes_step: Array, is_thorough: Array) -> Factors:
    x, identity = face.mapping, np.eye(len(raw), dtype=raw.dtype)
    hessian = own = _Scaled.of(raw, _flat.spread(units.unit, x))
    if face.jacobian is not None:
        # In units from the matrix alone, a batch that shares it factors one.
        own = _Scaled.of(raw, jax.lax.rsqrt(jnp.abs(_flat.diagonal(raw)) + jnp.finfo(raw.dtype).tiny))
    whole, blur = inverse_factor(own.matrix + _blur(own.asymmetry) * identity), _blur(hessian.asymmetry)
    (inverse_trace,) = _vector.reduce(sums=[Vector(whole**2)])
    # A convex term makes no saddle of a convex f.
    searches = is_thorough & ~(inverse_trace < jnp.inf)

    def on_face() -> tuple[Array, Array, Array]:
        factor, system = (whole, hessian.matrix) if face.jacobian is None else _face_factor(face, hessian)
        inverse = jnp.einsum("ki,kj->ij", factor, factor, precision="highest")
        is_concave = ~jnp.isfinite(inverse[0, 0])
        # Where nothing is computed any array will do, and one that exists takes no kernel.
        way = jax.lax.cond(_loops.batch_max(searches), lambda: _way_down(face, hessian, system), lambda: hessian.units)
        return jnp.where(is_concave, identity, inverse), is_concave, way

    # With no term the factor is at hand. On a mesh the constants of the other branch would have the wrong types.
    if face.jacobian is None or _loops.is_on_mesh((raw, x)):
        inverse, is_concave, way = on_face()
    else:
        unused = identity, False, hessian.units
        inverse, is_concave, way = jax.lax.cond(_loops.batch_max(takes_step), on_face, lambda: unused)

    def precondition(u: Vector) -> Vector:
        return _flat.unflatten(matmul(inverse, _flat.flatten(u)), x)

    def flat_part(u: Vector) -> Vector:
        part = blur * precondition(blur * precondition(u))
        return face.jacobian(part) if face.jacobian else part

    way_down = _flat.unflatten(jnp.where(searches, way, 0), x)
    model = _model(hessian, _flat.spread(units.rows, x), inverse_trace)
    return Factors(precondition, is_concave, flat_part, way_down, model, inverse_trace < jnp.inf)


def _system(face: Face, matrix: Array) -> Array:
    """The matrix of the Newton step."""
    assert face.jacobian is not None
    along, identity = _flat.on_rows(face.jacobian, face.mapping), np.eye(len(matrix), dtype=matrix.dtype)
    return along(identity + along(matrix - identity).T)


def _face_factor(face: Face, hessian: _Scaled) -> tuple[Array, Array | None]:
    """The inverse factor of `_system`, and that itself unless only the rows of the free variables were formed."""
    size, blur = len(hessian.units), _blur(hessian.asymmetry)
    # On a mesh, `vmap` cannot take the Jacobian of every prox into a loop or a branch.
    if size <= MOST_ROWS or _loops.is_on_mesh(hessian):
        system = _system(face, hessian.matrix)
        return inverse_factor(system + blur * np.eye(size, dtype=blur.dtype)), system
    assert face.jacobian is not None
    along = _flat.on_rows(face.jacobian, face.mapping)

    def rows_of(basis: Array) -> Array:
        paths = along(basis)
        return along(basis - paths + hessian.times(paths)) + blur * basis

    is_free = _flat.flatten(face.jacobian(_vector.random_signs(face.mapping))) != 0
    return inverse_factor_of_part(rows_of, is_free, blur.dtype), None


def _model(hessian: _Scaled, row_sizes: Array, inverse_trace: Array) -> Array:
    eps, asymmetry = _tree.epsilon(row_sizes), hessian.asymmetry
    # The shift vanishes as the least eigenvalue outgrows the blur, so that one step solves a benign quadratic.
    shift = _blur(asymmetry, eps**_SHIFT) * jnp.fmin(_blur(asymmetry) * inverse_trace, 1)
    # Where f is as good as linear in a variable, its unit holds the length of a sensible step.
    shifts = jnp.where(row_sizes < faint(eps), 1, shift)[None] * np.eye(len(row_sizes), dtype=row_sizes.dtype)
    return hessian.matrix + shifts


def _blur(asymmetry: Array, least: float | None = None) -> Array:
    """The sign of an eigenvalue below this is in doubt."""
    eps = _tree.epsilon(asymmetry)
    return jnp.clip(asymmetry, least or faint(eps), eps**_COARSEST)


def _row_sizes(raw: Array, units: Array) -> Array:
    # Alone, a sum fuses with its neighbours. In a batch a product is ten times as fast. XLA keeps only one of them.
    by_product, by_sum = matmul(jnp.abs(raw), units), (jnp.abs(raw) * units[None]).sum(1)
    return units * jnp.where(_loops.is_batched(jax.lax.stop_gradient(units)), by_product, by_sum)


def _equilibrate(term: Term, raw: Array, x: Vector, slopes: Slopes, unit: Vector) -> Units:
    """The diagonal removes the variables' units; the rows then bound the norm."""
    diagonal = jnp.abs(_flat.diagonal(raw))

    def rows(entries: Array, unit: Vector) -> Vector:
        return _flat.gather(_row_sizes(entries, _flat.spread(unit, x)), x)

    # At a saddle a diagonal may be mere rounding. An entry that dwarfs both of its own then stands in for them.
    is_dominant = faint(_tree.epsilon(x)) * raw * raw > diagonal[:, None] * diagonal[None]
    for entries in jnp.where(is_dominant | np.eye(len(raw), dtype=bool), raw, 0), raw:
        sizes = block_sizes(term, rows(entries, unit), slopes, unit)
        unit = in_range(unit * _vector.apply(jax.lax.rsqrt, _vector.where((sizes > 0) & (sizes < jnp.inf), sizes, 1)))
    return Units(unit, rows(raw, unit), jnp.asarray(len(raw), jnp.int32))


def _way_down(face: Face, hessian: _Scaled, system: Array | None) -> Array:
    matrix, blur = hessian.matrix, _blur(hessian.asymmetry)
    system = _system(face, matrix) if system is None else system
    curvatures, directions = jnp.linalg.eigh(system, symmetrize_input=False)
    if face.response is None:
        return jnp.where(curvatures[None] < -blur, directions, 0).sum(1)
    return _search_cone(face, matrix, jnp.concatenate([directions.T, -directions.T]), blur)


def _search_cone(face: Face, matrix: Array, starts: Array, blur: Array) -> Array:
    """At a tie with a kink only one side is open. So prox-gradient steps on the model, which grow along a way down."""
    eps, extent, response = _tree.epsilon(matrix), face.size + face.steepness, face.response
    assert response is not None
    nudge = faint(eps) * jnp.where(extent > 0, extent, 1)
    respond = _flat.on_rows(lambda u: response(nudge * u) / nudge, face.mapping)

    def iterate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, directions, _ = carry
        images = respond(directions - matmul(directions, matrix))
        shrinkage = jax.lax.rsqrt((images * images).sum(1) + jnp.finfo(images.dtype).tiny)
        return count + 1, shrinkage[:, None] * images, shrinkage

    start = jnp.zeros((), jnp.int32), starts, jnp.asarray(np.ones(len(starts), starts.dtype))
    _, directions, shrinkage = _loops.while_loop(lambda carry: carry[0] < _SEARCH_STEPS, iterate, start)
    has_grown = shrinkage.min() * ((1 + blur) * nudge + noise_in(extent, eps)) < nudge
    return jnp.where(has_grown, directions[shrinkage.argmin()], 0)
