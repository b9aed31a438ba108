"""The term near a point: the prox-gradient step, and the face of h that it lands on. All lengths are scaled."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from agdjax._base import _tree, _vector
from agdjax._base._vector import Vector
from agdjax._curvature._noise import faint, last_digits, noise_in
from agdjax._curvature._products import NO_DERIVATIVE, by_differences
from agdjax._curvature._units import Map, Slopes, scaled
from agdjax.prox._term import Term, Zero

# In residuals. Among many variables some are always held so lightly, and each that is freed lengthens the Newton step.
RELEASE = 2
# Among so many, some are held by less than the rounding of x. Among fewer that is a tie, whose slope is noise.
_MANY = 2**12


class Face(NamedTuple):
    mapping: Vector  # x − prox(x − unit²·∇f(x)), with the digits that lie below the rounding of x
    pull: Vector  # the size of a penalty's slope along the face, which cancels the gradient at a solution
    tilt: Vector  # an error in the gradient's last digit, where a term balances it
    slope: Array  # the largest entry of `mapping`
    size: Array  # of x
    steepness: Array  # of the gradient
    jacobian: Map | None  # of the prox, if there is a term; it projects on a flat face
    response: Map | None  # how far the prox moves when its argument does, kinks and all
    is_diagonal: bool


def prox_step(term: Term, x: Vector, grad: Vector, steps: Vector) -> Vector:
    """prox(x − steps·grad), with a step for each block of coordinates."""
    return Vector(term._prox_by_block((x - steps * grad).tree, steps.tree))


def visible_step(x: Vector, grad: Vector, steps: Vector) -> Vector:
    """x − steps·grad and one rounding further, so that on a bound even a tiny step shows which way it points."""
    return x - steps * grad - _tree.epsilon(x) * abs(x) * _vector.apply(jnp.sign, grad)


def in_units(jacobian: Map, skew: Vector) -> Map:
    """The Jacobian of a prox in scaled lengths, for the factors that `Term._skew` gives."""
    return lambda u: jacobian(skew * u) / skew


def slopes_at(term: Term, x: Vector, grad: Vector, unit: Vector) -> Slopes:
    """The net slope is the rate at which a short prox-gradient step grows with its length."""
    peak, steepness = _vector.reduce(maxima=(abs(x), abs(grad)))
    inverse, linear = _tree.ratio(1, peak), None
    if isinstance(term, Zero) or term.is_constraint:
        return Slopes(abs(grad) * inverse, abs(grad) * inverse, peak)
    stiffness = (steepness + jnp.abs(term._penalty(x.tree)) * inverse) * inverse * (1 / faint(_tree.epsilon(x)))
    step = _tree.ratio(1, stiffness, 1.0)
    # A unit that a whole leaf shares has the curvature of the stiffest variable, which spares a prox.
    if _vector.size(unit) > len(jax.tree.leaves(unit)):
        prox = functools.partial(_prox, term, step * _vector.apply(jnp.ones_like, unit))
        linear = _linearize(prox, x - step * grad)[1]
    net = 0 * grad if linear is None else stiffness * linear(-step * grad, _tree.scalar(1, x))
    return Slopes(abs(grad) * inverse, abs(net) * inverse, peak)


def _prox(term: Term, steps: Vector, v: Vector, stretch: Array | int = 1) -> Vector:
    return Vector(term._prox_by_block(v.tree, (steps * stretch).tree))


def face_at(term: Term, x: Vector, grad: Vector, unit: Vector, release: int = RELEASE) -> Face:
    """A variable held by up to `release` residuals counts as free, or a wrong face could hide a long way down."""
    steps, eps, zeros = unit * unit, _tree.epsilon(x), _vector.apply(jnp.zeros_like, abs(x))
    prox = functools.partial(_prox, term, steps)

    def measure(mapping: Vector) -> list[Array]:
        return _vector.reduce(maxima=(abs(mapping), scaled(abs(x), unit), abs(grad) * unit))

    if isinstance(term, Zero):
        slope, size, steepness = measure(unit * grad)
        return Face(unit * grad, zeros, zeros, slope, size, steepness, None, None, True)

    shifted = aimed = x - steps * grad
    landing, linear = (prox(shifted), None) if term.is_separable else _linearize(prox, shifted)
    mapping = (x - landing) / unit
    slope, size, steepness = measure(mapping)
    doubt = release * jnp.minimum(slope, faint(eps) * size)
    if term.is_separable:
        near, margin = visible_step(x, grad, steps), unit * doubt + 2 * eps * steps * abs(grad)
        above, below = abs(prox(near + margin) - landing), abs(landing - prox(near - margin))
        opening = _vector.where(above >= below, margin, -margin)
        shifted, is_held = near + opening, ((above <= 0) & (below > 0)) | ((below <= 0) & (above > 0))
        linear = _linearize(prox, shifted)[1]

    skew = Vector(term._skew(unit.tree))
    if linear is None:
        jacobian = in_units(by_differences(prox, shifted, prox(shifted)), skew)
        pull = jacobian(mapping - unit * grad)
    else:
        jacobian = in_units(lambda u: linear(u, _tree.scalar(0, x)), skew)
        # On the face the step is its own derivative in its length, which is free of the rounding of x. A prox of the
        # user's may have a careless derivative, so it may correct the last digits only.
        pull = zeros if term.is_constraint else linear(_tree.zeros_like(x), -_tree.scalar(1, x)) / unit
        exact = mapping - jacobian(mapping) + (jacobian(unit * grad) + pull)
        is_exact = abs(exact - mapping) <= doubt + noise_in(size + steepness, eps)
        if term.is_separable and _vector.size(x) >= _MANY:
            # A slope that presses a freed variable against its stop promises a gain that no step has. Dropping more
            # than rounding would leave a singular system with no solution.
            is_exact &= ~(is_held & (exact.inner(opening) > 0) & (abs(exact) <= last_digits(eps) * size))
        mapping = _vector.where(is_exact, exact, mapping)

    def response(u: Vector) -> Vector:
        return scaled(prox(aimed + unit * u) - landing, unit)

    tilt = eps / 4 * (_vector.random_signs(x) * (unit * abs(grad)))
    return Face(mapping, abs(pull), tilt, slope, size, steepness, jacobian, response, term.is_separable)


def _linearize(prox: Callable[..., Vector], v: Vector) -> tuple[Vector, Callable[..., Vector] | None]:
    """The prox at v and, if JAX has it, its derivative in v and in a factor on the step."""
    one = _tree.scalar(1, v)
    try:
        landing, linear = jax.linearize(prox, v, one)
        # The forward mode of a `custom_vjp` fails only when it is compiled, or batched.
        jax.eval_shape(jax.vmap(linear), *jax.tree.map(lambda leaf: leaf[None], (v, one)))
        return landing, linear
    except NO_DERIVATIVE:
        return prox(v), None
