"""The evidence for the success test: a survey at x and, where that leaves a doubt, at other points."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from agdjax._base import _loops, _tree, _vector
from agdjax._base._tree import PyTree
from agdjax._base._vector import Vector
from agdjax._core._problem import Problem
from agdjax._curvature._noise import faint, noise_in
from agdjax._curvature._products import is_affine
from agdjax._curvature._survey import Effort, Sample, Survey, blank_survey, sample_at, survey_of
from agdjax._solve._diagnosis import Finding, Records
from agdjax._solve._statuses import first_of
from agdjax._solve._success import Look

# Curvature is steady if it changes by less than this fraction. A Newton step down a tail loses half of it or more.
_STEADY = 1 / 16
# On a tail, the slope behind is this multiple of all change onward. A parabola gets to five.
_LOPSIDED = 16
# Once x has shrunk by this factor the origin is tried; by its square where only a probe could show a saddle there.
_SHRINKAGE = 1e3
# x has left the problem behind once it exceeds its start by this power of 1/ε. A start of mere rounding does not.
_OUTGROWN = 1.5
# The points to visit, in their order: the origin, x, the end of the Newton step, and onward and back along a faded way.
_ORIGIN, _HERE, _AHEAD, _ONWARD, _BACK = range(5)


class _Tour(NamedTuple):
    found: Finding
    place: Array  # that is next
    move: Vector  # to it, from the point that was surveyed
    swing: Array  # by how much f + h changes onward
    may_be_plateau: Array
    effort: Effort  # without the unit. Its numbers would each take a kernel if they were closed over


class _Way(NamedTuple):
    faded: Vector  # the part of the way so far that may be a tail
    has_faded: Array  # whether that counts
    is_followed: Array  # by the Newton step
    is_lost: Array  # a variable has lost all the curvature that it had, or outgrown its start
    is_flat: Array  # f has neither slope nor curvature


class _Comparison(NamedTuple):
    is_steady: Vector  # this and the next are as in `Look`, after the Newton step
    error: Array
    rise: Array  # of f + h, in size and with its noise
    turn: Array  # of the slope of f along the move, in size
    is_level: Array  # the far point is where the move was meant to lead, and no higher


def examine(
    problem: Problem,
    x: PyTree,
    effort: Effort,
    records: Records,
    judge: Callable[[Survey, Look], Array],
    is_free: Vector | bool,
    eps: float,
) -> Finding:
    """The visits are one loop, so that f is compiled once. It holds one survey, and compares the other points to it."""
    term, blank, none = problem.prox, blank_survey(problem, x, effort.unit), jnp.zeros((), jnp.int32)

    def visit(tour: _Tour) -> _Tour:
        old, place, near = tour.found, tour.place, tour.found.survey.point
        site = term._project_by_block((Vector.of(near.x) + tour.move).like(x), (near.unit * near.unit).tree)
        far, curvature = sample_at(problem, _tree.where(place == _HERE, x, site), effort.unit)
        seen = _compare(old.survey, far, tour.move, eps)
        is_level = (place == _ONWARD) & seen.is_level
        is_tail = (place == _BACK) & (seen.turn > _LOPSIDED * tour.swing + faint(eps) * records.fall(near))

        # No relative test passes on the way to the origin, so it takes the place of x if it is a solution and no worse.
        is_beaten = old.survey.newton.is_solved & (near.objective <= far.objective)
        # Reading `is_tail` here ends the comparison before the old sample is overwritten, which spares a copy of it.
        is_new = _loops.computed_once((place <= _HERE) & ~is_beaten & ~is_tail)
        sample = _tree.where(is_new, far, Sample(*near.sampled))
        # What has not moved is taken to have come from halfway to the origin.
        start = _vector.where(records.is_first, 0.5 * Vector.of(sample.x), Vector.of(records.start))
        new = survey_of(term, sample, curvature, _effort_at(place, is_new, tour.effort), Vector.of(sample.x) - start)
        here = _tree.where(is_new, new, old.survey)._replace(point=new.point)

        way = _faded_way(here, records, is_free, eps)
        is_plateau = (is_level & tour.may_be_plateau) | (way.is_lost & here.newton.is_singular)
        look = _tree.where(place == _AHEAD, Look(seen.is_steady, seen.error, is_tail), old.look)
        look = look._replace(is_one_sided=(old.look.is_one_sided & ~is_new) | is_tail | is_plateau)
        is_success = judge(here, look)

        may_be_tail = way.has_faded & (is_success | (way.is_followed & records.has_little_to_gain(here, eps)))
        following = first_of(
            (place == _ORIGIN, _HERE),
            ((place < _AHEAD) & here.newton.is_solved & ~is_success, _AHEAD),
            ((place < _ONWARD) & may_be_tail, _ONWARD),
            (is_level, _BACK),
        )
        following = _loops.compiled_apart(following)
        move = _vector.where(following == _AHEAD, sample.unit * here.newton.move, way.faded)
        gradients = old.gradients + 1 + far.products + new.newton.products
        found = Finding(here, look, is_success, is_tail, old.visits + 1, gradients)
        may_be_plateau = way.is_lost | (way.is_flat & (not is_affine(problem, x)))
        move = _vector.where(following == _BACK, -move, move)
        return _Tour(found, following, move, seen.rise + seen.turn, may_be_plateau, tour.effort)

    shrinkage, no = _SHRINKAGE if blank.is_dense else _SHRINKAGE**2, jnp.asarray(False)
    has_shrunk = shrinkage * _vector.reduce(maxima=[abs(Vector.of(x))])[0] < records.peak
    nothing = Finding(blank, Look(_tree.zeros_like(blank.point.rows < 0), blank.length, no), no, no, none, none)
    place = jnp.where(has_shrunk, _ORIGIN, none + _HERE)
    first = _Tour(nothing, place, -Vector.of(x), blank.length, no, effort._replace(unit=Vector(None)))
    return _loops.while_loop(lambda tour: tour.place >= 0, visit, first).found


def _effort_at(place: Array, is_new: Array, effort: Effort) -> Effort:
    """Beside x, only an origin that is exactly stationary needs a Newton step."""
    is_full = is_new & (place == _HERE)
    near = jnp.where(is_full, effort.near, jnp.where(is_new, 0, -1))
    return effort._replace(near=near, products=jnp.where(is_full, effort.products, 0))


def _faded_way(survey: Survey, records: Records, is_free: Vector | bool, eps: float) -> _Way:
    point, x, is_faded = survey.point, Vector.of(survey.point.x), records.is_faded(survey.point, eps) & is_free
    way = x - Vector.of(records.start)
    way = _vector.where(abs(way) > 0, way, 0.5 * x)
    faded = _vector.where(is_faded, way, point.unit * survey.flat_way)
    drift, has_shape = point.scaled(faded), (point.rows > 0) | (abs(point.grad) > 0)
    is_lost = (point.curvature * eps**-2 < records.peak_curvature) & (abs(x) > 0) & is_free
    overlap, square, travel, any_faded, any_lost, any_shape = _vector.reduce(
        sums=(drift.inner(survey.newton.move), drift.inner(drift)),
        maxima=(point.scaled(abs(way)), is_faded & (abs(way) > 0), is_lost, has_shape),
    )
    any_lost |= (point.peak * eps**_OUTGROWN > records.peak) & (records.peak > 0)
    # Where f + h is zero but for the rounding of x, the way has ended in a minimum, as a hinge's does.
    has_faded = (any_faded | (square > faint(eps) * travel**2)) & (point.level > eps * point.size)
    return _Way(faded, has_faded, _LOPSIDED * overlap**2 > survey.length**2 * square, any_lost & has_faded, ~any_shape)


def _compare(survey: Survey, far: Sample, move: Vector, eps: float) -> _Comparison:
    near = survey.point
    moved, change = Vector.of(far.x) - Vector.of(near.x), move.inner(far.grad - near.grad)
    bends = _vector.ratio(abs(far.curvature - near.curvature), near.curvature)
    # With H the Hessian, δ the Newton step and e the move that x could make, ⟨δ, He⟩ = ⟨Hδ, e⟩.
    predicted = survey.newton.change.inner(near.scaled(moved))
    error, turn, changes, first_slope, bend, blockage, drift = _vector.reduce(
        sums=(change - predicted, change, abs(change), abs(move.inner(near.grad))),
        maxima=(bends, near.scaled(abs(moved - move)), near.scaled(abs(move))),
    )
    # The gradient here is unsure of its last digit. What a bend in f explains, or rounding there, is not its noise.
    error = jnp.maximum(jnp.abs(error) - changes * (noise_in(1, eps) + jnp.minimum(bend, 1)), eps / 4 * first_slope)
    # Far out, the rounding of x shows in f too.
    noise, rise = noise_in(near.level**2, eps) + (eps * near.size) ** 2, far.objective - near.objective
    is_level = (rise <= noise) & (2 * blockage <= drift)
    return _Comparison(bends <= _STEADY, error, noise + jnp.abs(rise), jnp.abs(turn), is_level)
