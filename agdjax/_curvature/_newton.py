"""The semismooth Newton step for x = prox(x − ∇f(x)), by conjugate gradients. All lengths are scaled.

With P the Jacobian of the prox, H the Hessian of f and r the gradient mapping, the step solves (I − P + PH)δ = −r. That
matrix is not symmetric. But δ = Pw − r turns the system into one for w in K = P(I − P + HP), which is symmetric, and
positive semidefinite for a convex problem.

The products are those of f even where there is a matrix, which only preconditions them. A matrix has lost the
curvature below its rounding, and a product with the data has not.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from agdjax._base import _loops, _tree, _vector
from agdjax._base._vector import Vector
from agdjax._curvature._face import Face
from agdjax._curvature._noise import blurred_curvature, faint, last_digits, no_curvature
from agdjax._curvature._units import Map

# Products are mere rounding where ⟨δ, Hp⟩ and ⟨Hδ, p⟩ differ by this share of the most that either could be.
_SKEW = 1 / 4


class Limits(NamedTuple):
    """When conjugate gradients stop."""

    reduction: Array  # of the residual's largest entry, as every test is one of single variables
    noise: Array  # the most that the gradient's rounding can leave along a direction with no curvature
    radius: Array
    products: Array
    may_probe: Array | bool  # for negative curvature, where there is no slope to lead to any


class NewtonStep(NamedTuple):
    move: Vector
    change: Vector  # of the gradient of f, as the model predicts it
    decrease: Array  # of f + h, likewise
    products: Array
    is_solved: Array
    is_singular: Array  # it ended on a direction with no curvature, and only noise for a slope
    is_concave: Array  # it met negative curvature


# How an iteration ends.
_GOES_ON, _IS_SINGULAR, _IS_CUT, _IS_CONCAVE = range(4)


class _Iterate(NamedTuple):
    step: tuple[Vector, Vector, Array]  # the first three fields of a `NewtonStep`
    best_step: tuple[Vector, Vector, Array]  # where the residual was least
    residual: Vector
    direction: Vector
    square: Array  # of the residual, in the preconditioner's metric
    peak: Array
    best_peak: Array
    products: Array
    ending: Array


def newton_step(hessian: Map, rows: Vector, face: Face, precondition: Map, limits: Limits) -> tuple[NewtonStep, Vector]:
    """The step, and the last direction, which is one of negative curvature if the step `is_concave`."""
    eps, jacobian, mapping = _tree.epsilon(rows), face.jacobian, face.mapping
    largest = face.slope
    if jacobian is not None:
        # The gradient's last digit may hide a slope along the face. So assume that it does.
        mapping += jacobian(face.tilt)
        (largest,) = _vector.reduce(maxima=[abs(mapping)])
    # From here lengths are in multiples of the largest entry, so that their squares stay in range.
    inverse = _tree.ratio(1, largest, 1.0)
    downhill, target, noise = mapping * -inverse, limits.reduction, limits.noise * inverse
    is_probe = (largest == 0) & limits.may_probe
    if limits.may_probe is not False:
        downhill = _vector.where(is_probe, _vector.random_signs(mapping), downhill)
    radius = jnp.minimum(limits.radius * inverse, eps**-2)

    def proceeds(cg: _Iterate) -> Array:
        return (cg.peak > target) & (cg.products < limits.products) & (cg.ending == _GOES_ON)

    def iterate(cg: _Iterate) -> _Iterate:
        if jacobian is None:
            is_first, path = jnp.asarray(False), cg.direction
            image = product = hessian(path)
            bends = path.inner(image)
        else:
            # The first pass is the move by −r, as if w were zero. It is in the loop to share its copies of f and of P.
            is_first = cg.products == 0
            path = _vector.where(is_first, cg.direction, jacobian(cg.direction))
            across, product = _vector.where(is_first, -path, cg.direction - path), hessian(path)
            if face.is_diagonal:
                image, bends = jacobian(across + product), path.inner(across + product)
            else:
                # P(I − P) is the face's own curvature. On a flat one it is rounding, which would drown faint curvature.
                turn = jacobian(across)
                rounding = jnp.where(is_first, 0, last_digits(eps) * _vector.reduce(maxima=[abs(cg.direction)])[0])
                turn = _vector.where(abs(turn) > rounding, turn, 0)
                image = turn + jacobian(product)
                bends = _vector.where(is_first, path.inner(across), cg.direction.inner(turn)) + path.inner(product)
        squares = cg.direction.inner(rows * cg.direction), path.inner(path)
        skews = cg.step[0].inner(product) - path.inner(cg.step[1])
        bend, parts, path_square, drift, skew = _vector.reduce(
            sums=(bends, *squares, path.inner(cg.best_step[0]), skews)
        )
        # A null direction such as that of a softmax's intercepts has a rounding for its curvature, and not its square.
        is_blurred = skew * skew > _SKEW**2 * bend * 2 * cg.step[2]
        least = jnp.where(is_blurred, max(blurred_curvature(eps), no_curvature(eps)), no_curvature(eps)) * parts
        to_minimum = _tree.ratio(cg.square, jnp.maximum(jnp.abs(bend), least), jnp.inf)
        shortness = _tree.inverse_root(path_square)
        to_radius = radius * shortness
        is_level = (cg.best_peak <= noise) | (cg.square < noise * (path_square * shortness))
        ending = jnp.where(to_minimum > to_radius, _IS_CUT, _GOES_ON)
        ending = jnp.where(bend > least, ending, jnp.where(is_level, _IS_SINGULAR, _IS_CUT))
        ending = jnp.where(is_first, _GOES_ON, jnp.where(bend < -faint(eps) * parts, _IS_CONCAVE, ending))
        length = jnp.where(is_first, 1, jnp.minimum(to_minimum, to_radius))

        residual = cg.residual - length * image
        smoothed = precondition(residual)
        square, peak = _vector.reduce(sums=[residual.inner(smoothed)], maxima=[abs(residual)])
        goes_on = ending == _GOES_ON
        is_best, gain = goes_on & (peak < cg.best_peak), jnp.where(is_first, path_square - bend, cg.square * length) / 2
        step = cg.step[0] + length * path, cg.step[1] + length * product, cg.step[2] + gain
        # Noise has carried the step along a null direction before that stood out. No way along it is an error.
        drift = jnp.where(ending == _IS_SINGULAR, drift * shortness * shortness, 0)
        return _Iterate(
            step=step,
            best_step=_tree.where(is_best, step, (cg.best_step[0] - drift * path, *cg.best_step[1:])),
            residual=residual,
            direction=_vector.where(goes_on, smoothed + _tree.ratio(square, cg.square) * cg.direction, path),
            square=square,
            peak=peak,
            best_peak=jnp.where(is_best, peak, cg.best_peak),
            products=cg.products + 1,
            ending=ending.astype(jnp.int32),
        )

    zeros, zero, none = 0 * downhill, jnp.zeros_like(largest), jnp.zeros((), jnp.int32)
    peak = jnp.where((largest > 0) | is_probe, zero + jnp.inf, zero)
    no_step = zeros, zeros, zero
    start = _Iterate(no_step, no_step, zeros, downhill, zero, peak, peak, none, none + _GOES_ON)
    if jacobian is None:
        direction = precondition(downhill)
        (square,) = _vector.reduce(sums=[downhill.inner(direction)])
        start = start._replace(residual=downhill, direction=direction, square=square, best_peak=zero + 1)
    cg = _loops.while_loop(proceeds, iterate, start)

    is_singular, is_concave = (cg.ending == _IS_SINGULAR) & ~is_probe, cg.ending == _IS_CONCAVE
    move, change, decrease = _tree.where(is_singular, cg.best_step, cg.step)
    step = NewtonStep(
        move=move * largest,
        change=change * largest,
        decrease=decrease * largest * largest,
        products=cg.products,
        is_solved=is_singular | ((cg.peak <= target) & (cg.ending == _GOES_ON)) | (is_probe & ~is_concave),
        is_singular=is_singular,
        is_concave=is_concave,
    )
    return step, cg.direction
