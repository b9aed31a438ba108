"""The quadratic model of a small sum whose terms are l1 weights and bounds, and its minimiser in a trust region.

Each row gets a variable p of its own. With H the Hessian of the Lagrangian and J the Jacobian of c, the model is

    ∇f·d + ½·dᵀHd + h(x + d) + g(p) + y·r + ‖r‖²/(2μ),  where r = c + Jd − p,

and the next multipliers are y + r/μ. That is stabilised SQP (Wright, 1998). It has a minimiser even where the
linearised constraints contradict each other or repeat themselves. As μ is tiny it is otherwise Newton's step in x, y.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from agdjax._base import _flat, _tree, _vector
from agdjax._base._tree import PyTree, matmul
from agdjax._base._vector import Vector
from agdjax._core._models import hold_fixed
from agdjax._core._problem import Problem
from agdjax._curvature._products import expansion_at
from agdjax._solve._sums._lagrangian import Rows
from agdjax.methods.auto._active_set import lowest_point
from agdjax.prox._term import ElasticBox

# Beside the model's curvature μ is ε to this power. Its inverse magnifies rounding, so the two errors are about equal.
_WIDTH = 0.45
# The diagonal is raised by this many of those magnified roundings, so that none passes for negative curvature.
_SHIFT = 4
# The linearised constraints hold if r is below this fraction of the violation, beside far more than μ explains.
_CONSISTENT = 0.1


class Expansion(NamedTuple):
    """The problem to second order, in flat arrays. Nothing is scaled."""

    x: Array
    value: Array  # f + h + g, with g at the nearest point of its domain
    grad: Array
    image: Array
    jacobian: Array
    hessian: Array


class Step(NamedTuple):
    x: Array
    multipliers: Array
    length: Array  # the largest entry of the scaled move
    gain: Array  # the fall of the model of f + h + g
    image: Array  # c + Jd
    gap: Array  # |r|
    norms: Array  # of the rows of J, with each variable in its unit
    pull: Array  # the largest scaled slope of f, h and g
    curvature: Array  # the largest row of the scaled H
    is_consistent: Array


def expand(problem: Problem, rows: Rows, x: PyTree, multipliers: Vector) -> Expansion:
    here, (image, adjoint) = Vector.of(x), rows.linearize(x)

    def lagrangian(point: PyTree) -> tuple[Array, PyTree]:
        value, grad = problem.value_and_grad(hold_fixed(point))
        return value, (Vector.of(grad) + rows.linearize(hold_fixed(point))[1](multipliers)).like(x)

    value, grad, product = expansion_at(Problem(lagrangian, value_and_grad=True), x)
    # On a bound f may have infinite curvature, which says nothing of the free variables.
    hessian = jnp.nan_to_num(_flat.matrix_of(lambda u: Vector.of(product(u.like(x))), here), posinf=0, neginf=0)
    flat = _flat.flatten(image)
    jacobian = _flat.on_rows(adjoint, image)(np.eye(len(flat), dtype=flat.dtype) + jnp.zeros_like(flat)[None])
    value += problem.prox._penalty(x) + rows.term._penalty(rows.term._project(image.tree))
    slope = _flat.flatten(Vector.of(grad)) - matmul(_flat.flatten(multipliers), jacobian)
    return Expansion(_flat.flatten(here), value, slope, flat, jacobian, (hessian + hessian.T) / 2)


def minimiser(
    model: Expansion, boxes: tuple[ElasticBox, ElasticBox], unit: Array, old: Array, radius: Array, wanted: Array
) -> Step:
    """`boxes` are h and g, and `old` the multipliers. No variable moves by more than `radius` of its units."""
    (exact, other), size, eps = boxes, len(model.x), _tree.epsilon(model.x)
    jacobian, hessian = model.jacobian * unit[None], unit[:, None] * model.hessian * unit[None]
    norms = jnp.abs(jacobian).max(1)
    norms = jnp.where(norms > 0, norms, 1)
    jacobian, inside = jacobian / norms[:, None], jnp.clip(model.image, other.lower, other.upper)
    violation, slope = (model.image - inside) / norms, unit * model.grad
    pull = jnp.concatenate([jnp.abs(slope) + unit * exact.l1, norms * other.l1]).max()
    curvature = jnp.abs(hessian).sum(1).max()
    stiffness = jnp.maximum(curvature, pull / radius)
    stiffness = jnp.where(stiffness > 0, stiffness, 1)
    penalty, shift = stiffness / eps**_WIDTH, stiffness * _SHIFT * eps ** (1 - _WIDTH)

    # `vmap` cannot concatenate a constant to a batch on an Explicit mesh.
    coupling = jnp.pad(jacobian, [(0, 0), (0, len(norms))]) - np.eye(len(norms), size + len(norms), size, norms.dtype)
    matrix = jnp.pad(hessian + shift * np.eye(size, dtype=norms.dtype), (0, len(norms)))
    matrix += penalty * matmul(coupling.T, coupling)
    # A slope of one rounding leads the way down from a saddle.
    tilt = eps * (pull + eps * stiffness * radius) * _flat.flatten(_vector.random_signs(Vector(slope)))
    slopes = jnp.pad(slope + tilt, (0, len(norms))) + matmul(norms * old + penalty * violation, coupling)
    lower, upper = jnp.maximum(exact.lower, model.x - radius * unit), jnp.minimum(exact.upper, model.x + radius * unit)

    def joined(first: Array, second: Array) -> Array:
        return jax.lax.concatenate([jnp.zeros_like(unit) + first, jnp.zeros_like(norms) + second], 0)

    box, units = ElasticBox(*map(joined, exact._replace(lower=lower, upper=upper), other)), joined(unit, norms)
    end, both, rise = lowest_point(box, matrix, joined(model.x, inside), slopes / units, units, wanted)
    move, gap = both[:size], violation + matmul(coupling, both)
    length = jnp.abs(move).max()
    return Step(
        x=end[:size],
        multipliers=old + penalty * gap / norms,
        length=length,
        gain=-rise - matmul(move, slope + matmul(hessian, move) / 2),
        image=model.image + norms * matmul(jacobian, move),
        gap=jnp.abs(gap) * norms,
        norms=norms,
        pull=pull,
        curvature=curvature,
        is_consistent=jnp.abs(gap).max() <= _CONSISTENT * jnp.abs(violation).max() + eps ** (_WIDTH / 2) * radius,
    )
