"""The curvature of few variables, as a matrix. It needs no probes, and it sees a saddle."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from agdjax._base import _flat, _loops, _tree, _vector
from agdjax._base._cholesky import inverse_factor
from agdjax._base._tree import matmul
from agdjax._base._vector import Vector
from agdjax._curvature._face import Face, face_at
from agdjax._curvature._interface import Curvature, Factors
from agdjax._curvature._noise import faint, noise_in
from agdjax._curvature._pieces import hessian_matrix
from agdjax._curvature._units import Map, Units, block_sizes, in_range, relative_slope
from agdjax.prox._term import Term

# Iterations in search of negative curvature among the directions that a term allows.
_SEARCH_STEPS = 32
# A singular model is shifted by ε to this power. With less the gradient's rounding would carry x along a null
# direction, and with more an ill-conditioned face would take many steps.
_SHIFT = 0.75
# Products are right to ε to this power at least. More asymmetry is a row of mere rounding, which must hide no saddle.
_COARSEST = 0.2


def dense(term: Term, hessian: Map, x: Vector, grad: Vector, unit: Vector) -> Curvature:
    raw = hessian_matrix(hessian, x)
    units = _equilibrate(term, raw, x, grad, unit)
    unit, face = units.unit, face_at(term, x, grad, units.unit)
    return Curvature(units, face, lambda u: unit * hessian(unit * u), functools.partial(_factors, raw, units, face))


def _factors(raw: Array, units: Units, face: Face, takes_step: Array, is_thorough: Array) -> Factors:
    x, identity, eps = face.mapping, np.eye(len(raw), dtype=raw.dtype), _tree.epsilon(raw)
    unit = _flat.spread(units.unit, x)
    matrix, asymmetry = _scaled(raw, unit)
    # A convex term makes no saddle of a convex f. In units from the matrix alone, a batch that shares it factors one.
    own_units = jax.lax.rsqrt(jnp.abs(_flat.diagonal(raw)) + jnp.finfo(raw.dtype).tiny)
    own, own_asymmetry = (matrix, asymmetry) if face.jacobian is None else _scaled(raw, own_units)
    whole = inverse_factor(own + _blur(own_asymmetry) * identity)
    (inverse_trace,) = _vector.reduce(sums=[Vector(whole**2)])

    def on_face() -> tuple[Array, Array, Array]:
        system, factor = matrix, whole
        if face.jacobian is not None:
            along = _flat.on_rows(face.jacobian, x)
            system = along(identity + along(matrix - identity).T)
            factor = inverse_factor(system + _blur(asymmetry) * identity)
        searches = _loops.batch_max(is_thorough & ~(inverse_trace < jnp.inf))
        # Where nothing is computed any array will do, and one that exists takes no kernel.
        way = jax.lax.cond(searches, lambda: _way_down(face, system, matrix, _blur(asymmetry)), lambda: unit)
        is_concave = ~jnp.isfinite(factor[-1, -1])
        factor = jnp.where(is_concave, identity, factor)
        return jnp.einsum("ki,kj->ij", factor, factor, precision="highest"), is_concave, way

    # With no term the factor is at hand. On a mesh the constants of the other branch would have the wrong types.
    if face.jacobian is None or _loops.is_on_mesh(matrix):
        inverse, is_concave, way = on_face()
    else:
        inverse, is_concave, way = jax.lax.cond(_loops.batch_max(takes_step), on_face, lambda: (identity, False, unit))
    is_convex, blur = inverse_trace < jnp.inf, _blur(asymmetry)
    way = jnp.where(is_thorough & ~is_convex, way, 0)

    def precondition(u: Vector) -> Vector:
        return _flat.unflatten(matmul(inverse, _flat.flatten(u)), x)

    def flat_part(u: Vector) -> Vector:
        part = blur * precondition(blur * precondition(u))
        return face.jacobian(part) if face.jacobian else part

    # The shift vanishes as the least eigenvalue outgrows the blur, so that one step solves a benign quadratic.
    shift = _blur(asymmetry, eps**_SHIFT) * jnp.minimum(blur * inverse_trace, 1)
    # Where f is as good as linear in a variable, its unit holds the length of a sensible step.
    shifts = jnp.where(_flat.spread(units.rows, x) < faint(eps), 1, shift)
    model = jnp.where(is_convex, matrix + shifts[None] * identity, 0)
    return Factors(precondition, is_concave, flat_part, _flat.unflatten(way, x), model)


def _scaled(raw: Array, units: Array) -> tuple[Array, Array]:
    """The matrix in these units, and its asymmetry, in which coarse products show their error."""
    (asymmetry,) = _vector.reduce(maxima=[Vector(_row_sizes(raw - raw.T, units))])
    return units[:, None] * ((raw + raw.T) / 2) * units[None], asymmetry


def _blur(asymmetry: Array, least: float | None = None) -> Array:
    """The sign of an eigenvalue below this is in doubt."""
    eps = _tree.epsilon(asymmetry)
    return jnp.clip(asymmetry, least or faint(eps), eps**_COARSEST)


def _row_sizes(raw: Array, units: Array) -> Array:
    # Alone, a sum fuses with its neighbours. In a batch a product is ten times as fast. XLA keeps only one of them.
    by_product, by_sum = matmul(jnp.abs(raw), units), (jnp.abs(raw) * units[None]).sum(1)
    return units * jnp.where(_loops.is_batched(jax.lax.stop_gradient(units)), by_product, by_sum)


def _equilibrate(term: Term, raw: Array, x: Vector, grad: Vector, unit: Vector) -> Units:
    """The diagonal removes the variables' units; the rows then bound the norm."""
    slope, diagonal = relative_slope(x, grad), jnp.abs(_flat.diagonal(raw))

    def rows(entries: Array, unit: Vector) -> Vector:
        return _flat.gather(_row_sizes(entries, _flat.spread(unit, x)), x)

    # At a saddle a diagonal may be mere rounding. An entry that dwarfs both of its own then stands in for them.
    is_dominant = faint(_tree.epsilon(x)) * raw * raw > diagonal[:, None] * diagonal[None]
    for entries in jnp.where(is_dominant | np.eye(len(raw), dtype=bool), raw, 0), raw:
        sizes = block_sizes(term, rows(entries, unit), slope * unit * unit)
        unit = in_range(unit * _vector.apply(jax.lax.rsqrt, _vector.where((sizes > 0) & (sizes < jnp.inf), sizes, 1)))
    return Units(unit, rows(raw, unit), jnp.asarray(len(raw), jnp.int32))


def _way_down(face: Face, system: Array, matrix: Array, blur: Array) -> Array:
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
