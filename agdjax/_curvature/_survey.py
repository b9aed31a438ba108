"""All that is computed at one point: the curvature, the residual and the Newton step. All lengths are scaled.

`auto` steers by a survey and the success test judges one. Neither has a say in it beyond the `Effort`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from agdjax._base import _flat, _tree, _vector
from agdjax._base._pytree import pytree_dataclass
from agdjax._base._tree import PyTree
from agdjax._base._vector import Vector
from agdjax._core._problem import Problem
from agdjax._core._solver import State
from agdjax._curvature._dense import dense
from agdjax._curvature._face import Face, face_at, slopes_at
from agdjax._curvature._interface import Curvature
from agdjax._curvature._matrix_free import matrix_free
from agdjax._curvature._newton import Limits, NewtonStep, newton_step
from agdjax._curvature._noise import faint, no_curvature, no_slope, noise_in
from agdjax._curvature._products import expansion_at, has_second_derivative
from agdjax._curvature._units import Units, scaled
from agdjax.prox._term import Term, Zero

# Up to here a Hessian costs no more products than conjugate gradients often do, and a batch of them fits in memory.
MOST_DENSE = 160
# From differences each column is a whole gradient, taken in turn. A survey without a matrix takes about so many.
_MOST_BY_DIFFERENCES = 12
# A variable near zero is measured against this fraction of the largest, whose rounding it shares.
_SHARE = 0.1
# A pull swamps a variable at ε to minus this power times the others': 11 in float32, and 220 in float64.
_SWAMPING = 0.15
# A thorough Newton step cuts the residual at least and at most by these factors: less shows nothing, and more is
# rounding. Between them it goes on until no curvature that counts could hide an error above ε to this power.
_LEAST_REDUCTION, _MOST_REDUCTION, _HIDDEN_ERROR = 0.1, 1e-9, 0.3
# It may take these products, and half as many as all gradients so far; but so many for each variable are in vain.
_FIRST_PRODUCTS, _PRODUCTS_PER_VARIABLE = 900, 50


class Effort(NamedTuple):
    """How hard a survey works. It is thorough at a residual up to `near`, and otherwise truncates the Newton step."""

    unit: Vector  # to improve on
    near: Array
    most_products: Array  # of a thorough step
    forcing: Array  # the fraction of the residual that a truncated step may leave
    radius: Array
    products: Array


@pytree_dataclass
class Sample:
    """What f and h show at x."""

    x: PyTree
    value: Array  # f
    objective: Array  # f + h
    level: Array  # the distance over which f + h changes by the size of its parts
    peak: Array  # of x, not scaled
    grad: Vector  # likewise
    unit: Vector
    rows: Vector  # this and the next are as in `Units`
    products: Array

    @property
    def sampled(self) -> list[Any]:
        """The fields above."""
        return [getattr(self, name) for name in Sample.__match_args__]

    def scaled(self, vector: Vector) -> Vector:
        return scaled(vector, self.unit)

    @property
    def curvature(self) -> Vector:
        """`rows` in the variables' original units."""
        return self.scaled(self.scaled(self.rows))


@pytree_dataclass
class Point(Sample):
    """A sample, and what a prox-gradient step from it shows."""

    mapping: Vector  # this and the next four are as in `Face`
    pull: Vector
    slope: Array
    size: Array
    steepness: Array
    scale: Vector  # of each variable: its magnitude, and a share of the others'
    residual: Array  # the largest entry of mapping/scale

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(self.objective) & jnp.isfinite(self.slope) & ~jnp.isnan(self.steepness)


class Survey(NamedTuple):
    point: Point
    newton: NewtonStep  # at a saddle, a move along negative curvature. Only a thorough step `is_solved`
    length: Array  # of the move
    curvature: Array  # along it
    is_thorough: Array
    is_saddle: Array
    flat: Vector | Array  # `flat_way`, or without a matrix its ratio to the move
    travel: Array  # the largest entry of the whole way to here
    model: Array | None  # this and the next are as in `Factors`
    is_convex: Array | bool

    @property
    def is_dense(self) -> bool:
        return self.model is not None

    @property
    def flat_way(self) -> Vector:
        """The part of the way to here that has only faint curvature, as far as that can be seen."""
        return self.flat if isinstance(self.flat, Vector) else self.flat * self.newton.move

    @property
    def gradients(self) -> Array:
        """That it took."""
        return 1 + self.point.products + self.newton.products


def blank_survey(problem: Problem, x: PyTree, unit: Vector) -> Survey:
    """Something of the type of a survey, for a loop to start from."""
    vector, zero, none, no = Vector.of(x), _tree.scalar(0, x), jnp.zeros((), jnp.int32), jnp.asarray(False)
    sizes = _vector.apply(jnp.real, vector)
    point = Point(x, zero, zero, zero, zero, vector, unit, sizes, none, vector, sizes, zero, zero, zero, sizes, zero)
    model = jnp.asarray(np.eye(_flat.length(vector), dtype=zero.dtype)) if is_dense(problem, x) else None
    newton = NewtonStep(vector, vector, zero, none, no, no, no)
    return Survey(point, newton, zero, zero, no, no, zero if model is None else vector, zero, model, no)


def has_few_variables(x: PyTree) -> bool:
    return _flat.length(Vector(x)) <= MOST_DENSE and _flat.is_whole(x)


def is_dense(problem: Problem, x: PyTree) -> bool:
    is_tiny = _flat.length(Vector(x)) <= _MOST_BY_DIFFERENCES
    return has_few_variables(x) and (is_tiny or has_second_derivative(problem, x))


def sample_at(problem: Problem, x: PyTree, unit: Vector) -> tuple[Sample, Curvature]:
    value, raw_grad, raw_hessian = expansion_at(problem, x)
    term, here, grad = problem.prox, Vector.of(x), Vector.of(raw_grad)

    def hessian(u: Vector) -> Vector:
        # On a bound f may have infinite curvature, which says nothing of the free variables.
        product = Vector.of(_tree.cast_like(raw_hessian(u.like(x)), x))
        return _vector.where(abs(product) < jnp.inf, product, 0)

    slopes, penalty = slopes_at(term, here, grad, unit), term._penalty(x)
    units, curvature = (dense if is_dense(problem, x) else matrix_free)(term, hessian, here, slopes, unit)
    level = jnp.sqrt(jnp.abs(value) + jnp.abs(penalty))
    return Sample(x, value, value + penalty, level, slopes.peak, grad, *units), curvature


def point_of(term: Term, sample: Sample, curvature: Curvature) -> tuple[Point, Face]:
    here = Vector.of(sample.x)
    face, magnitude = face_at(term, here, sample.grad, sample.unit, curvature.release), sample.scaled(abs(here))
    scale = magnitude + _SHARE * _borrowed(term, face, sample.rows, magnitude)
    (residual,) = _vector.reduce(maxima=[_vector.ratio(abs(face.mapping), scale)])
    sizes = face.mapping, face.pull, face.slope, face.size, face.steepness
    return Point(*sample.sampled + [*sizes, scale, residual]), face


def _borrowed(term: Term, face: Face, rows: Vector, magnitude: Vector) -> Vector:
    """What a variable near zero is measured against: the largest, and at a tie with a kink the penalty's usual pull.

    It gets nothing if it has no curvature, or so little that the last digit of its own pull would outweigh that.
    """
    size, may_borrow = face.size, (rows > 0) | (not term.is_separable)
    if not (isinstance(term, Zero) or term.is_constraint):
        weights = _vector.where(face.pull > 0, magnitude, 0)
        work, weight, strongest = _vector.reduce(sums=(weights * face.pull, weights), maxima=[face.pull])
        pull = _tree.ratio(work, weight, strongest)
        may_borrow &= face.pull * _tree.epsilon(rows) ** _SWAMPING <= size + pull
        size += _SHARE * pull
    return _vector.where(may_borrow, size, 0)


def most_products(state: State) -> Array:
    useful = min(_PRODUCTS_PER_VARIABLE * (1 + _flat.length(Vector(state.x))), 2**30)
    return jnp.minimum(_FIRST_PRODUCTS + (state.num_grad_evals >> 1), useful)


def survey_of(term: Term, sample: Sample, curvature: Curvature, effort: Effort, way: Vector) -> Survey:
    """`way` has led to the sample. It is not scaled."""
    (point, face), unit, eps = point_of(term, sample, curvature), sample.unit, _tree.epsilon(sample.x)
    is_thorough, units = (point.residual <= effort.near) & point.is_finite, Units(unit, point.rows, point.products)
    factors = curvature.factors(units, face, is_thorough | (effort.products > 0), is_thorough)
    limits = _limits(term, point, effort, is_thorough, factors.model is not None)
    newton, way_down = newton_step(
        lambda u: unit * curvature.product(unit * u), point.rows, face, factors.precondition, limits
    )

    # A thorough survey asks further whether the term allows that way.
    newton = newton._replace(is_concave=newton.is_concave | (factors.is_concave & ~is_thorough))
    is_stationary = is_thorough & (point.residual <= faint(eps))
    is_saddle, may_turn = is_stationary & newton.is_concave, jnp.asarray(True)
    if (found := factors.way_down) is not None:
        (is_concave,) = _vector.reduce(maxima=[abs(found) > 0])
        newton, is_found = newton._replace(is_concave=newton.is_concave | is_concave), is_concave & is_stationary
        way_down, is_saddle = _vector.where(is_found, found, way_down), is_saddle | is_found
        # The term may allow only the way that was found.
        may_turn = ~is_found | isinstance(term, Zero)
    move, way = _vector.where(is_saddle, way_down, newton.move), point.scaled(way)
    square, slope, overlap, travel = _vector.reduce(list(map(move.inner, (move, point.mapping, way))), [abs(way)])
    inverse = _tree.inverse_root(square)
    is_faint = (newton.decrease < faint(eps) * square) & ~is_saddle
    flat = factors.flat_part(way) if factors.flat_part else jnp.where(is_faint, overlap * inverse * inverse, 0)

    # The model has no minimum down from a saddle, so go as far as x or f would have to change by its own size.
    reach = jnp.where(point.size * point.level > 0, jnp.minimum(point.size, point.level), point.size + point.level)
    length = jnp.where(is_saddle, jnp.where(reach > 0, reach, 1), square * jnp.where(inverse > 0, inverse, 1))
    stretch = jnp.where(is_saddle, jnp.where(may_turn & (slope > 0), -length, length) * inverse, 1)
    # A variable whose curvature is rounding has a vast unit, so a trace of it in that way would throw it far out.
    peak, move = point.peak, stretch * move
    is_thrown = (abs(move) < _SHARE * length) & (abs(move) * point.unit * _SHARE > peak) & (is_saddle & (peak > 0))
    newton = newton._replace(
        move=_vector.where(is_thrown, 0, move),
        decrease=jnp.where(is_saddle, length * length / 2, newton.decrease),
        is_solved=newton.is_solved & is_thorough & ~newton.is_concave,
    )
    bend = jnp.where(is_saddle | (square == 0), 1, 2 * newton.decrease * inverse * inverse)
    return Survey(point, newton, length, bend, is_thorough, is_saddle, flat, travel, factors.model, factors.is_convex)


def _limits(term: Term, point: Point, effort: Effort, is_thorough: Array, has_matrix: bool) -> Limits:
    eps, width = _tree.epsilon(point.x), jnp.minimum(point.size, point.level)
    hidden = eps**_HIDDEN_ERROR * no_curvature(eps) * width
    # The rounding of a prox that couples variables leaves a residual off its face.
    reduction = _MOST_REDUCTION if term.is_separable else max(_MOST_REDUCTION, noise_in(1.0, eps))
    thorough = jnp.clip(_tree.ratio(hidden, point.slope), reduction, _LEAST_REDUCTION)
    return Limits(
        reduction=jnp.where(is_thorough, thorough, effort.forcing),
        noise=no_slope(eps) * (width + point.steepness),
        radius=jnp.where(is_thorough, jnp.inf, effort.radius),
        products=jnp.where(is_thorough, effort.most_products, jnp.where(point.is_finite, effort.products, 0)),
        may_probe=False if has_matrix else is_thorough,
    )
