"""The curvature of few variables, as a matrix. It needs no probes, and it sees a saddle."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from agdjax._base import _flat, _loops, _tree, _vector
from agdjax._base._cholesky import inverse_factor
from agdjax._base._tree import matmul
from agdjax._base._vector import Vector
from agdjax._curvature._face import Face, face_at
from agdjax._curvature._interface import Curvature
from agdjax._curvature._noise import faint, noise_in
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
    units, matrix = _equilibrate(term, _flat.matrix_of(hessian, x), x, grad, unit)
    unit, identity = units.unit, np.eye(len(matrix), dtype=matrix.dtype)
    # The sign of an eigenvalue below this is in doubt. Coarse products show their error in the asymmetry.
    eps = _tree.epsilon(x)
    asymmetry = jnp.minimum(jnp.abs(matrix - matrix.T).sum(1).max(), eps**_COARSEST)
    blur = jnp.maximum(asymmetry, faint(eps))
    matrix = system = (matrix + matrix.T) / 2
    face = face_at(term, x, grad, unit)
    if face.jacobian is not None:
        along = _flat.on_rows(face.jacobian, x)
        system = along(identity + along(matrix - identity).T)
    # A convex term makes no saddle of a convex f, so with a term the whole Hessian is factored too.
    shifted = jnp.stack([system] if face.jacobian is None else [system, matrix]) + blur * identity[None]
    factors = jax.vmap(inverse_factor)(shifted)
    is_positive, is_convex = jnp.isfinite(factors[0, -1, -1]), jnp.isfinite(factors[-1, -1, -1])
    factor = jnp.where(is_positive, factors[0], identity)
    inverse = jnp.einsum("ki,kj->ij", factor, factor, precision="highest")

    def precondition(u: Vector) -> Vector:
        return _flat.unflatten(matmul(inverse, _flat.flatten(u)), x)

    def flat_part(u: Vector) -> Vector:
        part = blur * precondition(blur * precondition(u))
        return face.jacobian(part) if face.jacobian else part

    def search(_: Array) -> Array:
        curvatures, directions = jnp.linalg.eigh(system, symmetrize_input=False)
        if face.response is None:
            return jnp.where(curvatures[None] < -blur, directions, 0).sum(1)
        return _search_cone(face, matrix, jnp.concatenate([directions.T, -directions.T]), blur)

    def saddle(is_wanted: Array) -> Vector:
        return _flat.unflatten(_loops.update_where(is_wanted & ~is_convex, search, jnp.zeros_like(matrix[0])), x)

    # The shift vanishes as the least eigenvalue outgrows the blur, so that one step solves a benign quadratic.
    (inverse_trace,) = _vector.reduce(sums=[Vector(factors[-1] ** 2)])
    shift = jnp.maximum(asymmetry, eps**_SHIFT) * jnp.minimum(blur * inverse_trace, 1)
    # Where f is as good as linear in a variable, its unit holds the length of a sensible step.
    shifts = jnp.where(_flat.spread(units.rows, x) < faint(eps), 1, shift)
    model = jnp.where(is_convex, matrix + shifts[None] * identity, 0)

    def product(u: Vector) -> Vector:
        return unit * hessian(unit * u)

    return Curvature(units, face, product, precondition, ~is_positive, flat_part, saddle, model)


def _equilibrate(term: Term, raw: Array, x: Vector, grad: Vector, unit: Vector) -> tuple[Units, Array]:
    """The units, and the Hessian in them. The diagonal removes the variables' units; the rows then bound the norm."""
    slope = relative_slope(x, grad)

    def scaled(unit: Vector) -> Array:
        factors = _flat.spread(unit, x)
        return factors[:, None] * raw * factors[None]

    # At a saddle a diagonal may be mere rounding. An entry that dwarfs both of its own then stands in for them.
    diagonal = jnp.abs(jax.lax.slice(raw.ravel(), [0], [raw.size], [len(raw) + 1]))
    is_dominant = faint(_tree.epsilon(x)) * raw * raw > diagonal[:, None] * diagonal[None]
    for counted in is_dominant | np.eye(len(raw), dtype=bool), True:
        sizes = block_sizes(
            term, _flat.gather(jnp.where(counted, jnp.abs(scaled(unit)), 0).sum(1), x), slope * unit * unit
        )
        unit = in_range(unit * _vector.apply(jax.lax.rsqrt, _vector.where((sizes > 0) & (sizes < jnp.inf), sizes, 1)))
    matrix = scaled(unit)
    return Units(unit, _flat.gather(jnp.abs(matrix).sum(1), x), jnp.asarray(len(raw), jnp.int32)), matrix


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
