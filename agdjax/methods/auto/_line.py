"""One trial of the backtracking search that follows a quasi-Newton direction, or leads to the minimiser of a model."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from agdjax._base import _tree, _vector
from agdjax._base._vector import Vector
from agdjax._core._problem import Problem
from agdjax._core._solver import State
from agdjax._curvature._face import prox_step
from agdjax.methods.auto import _trial
from agdjax.prox._term import Term, Zero

# Where the slope has not eased along a whole step there is no curvature to learn, and the next is this much longer.
EXPANSION = 4
# A tail is suspected where both the curvature and the relative gain of a step are below these: some way above
# what rounding hides from a survey.
_FAINT_ROUNDINGS, _FAINT = 3000, 1e-9


class Tried(NamedTuple):
    trial: _trial.Trial
    is_accepted: Array
    has_curvature: Array
    is_on_tail: Array
    length: Array  # of the move, scaled and squared
    noise: Array


def mapping(term: Term, x: Vector, grad: Vector, unit: Vector) -> Vector:
    """The scaled prox-gradient step."""
    return unit * grad if isinstance(term, Zero) else (x - prox_step(term, x, grad, unit * unit)) / unit


def try_point(problem: Problem, state: State, query: Vector) -> Tried:
    """Evaluates the next point on the way to `query`, over which h rises by at most the line's `penalty`."""
    memory, term, line = state.memory, problem.prox, state.memory.line
    x, grad, unit = Vector.of(state.x), Vector(memory.grad), Vector(memory.unit)
    fraction = jnp.where(line.fraction > 0, line.fraction, 1)
    point = _trial.on_line(state, query, fraction).like(state.x)
    # A way may be meant to bend at a bound. With any other term both of its ends are feasible.
    point = term._project(point) if term.is_separable else point
    value, raw_grad = problem.value_and_grad(point)

    new, new_grad = Vector.of(point), Vector.of(raw_grad)
    move = new - x
    squares = (vector.inner(vector) for vector in (mapping(term, new, new_grad, unit), new / unit, move / unit))
    first, last, residual, size, length, has_moved = _vector.reduce(
        sums=(grad.inner(move), new_grad.inner(move), *squares), maxima=[~(abs(move) <= 0)]
    )
    # A small fraction of a vast step may still cross a ridge, which is no noise.
    is_short = (fraction < _trial.SHORT) & (length < _trial.SHORT**2 * size)
    change, noise = _trial.measured_change(memory, value, (first, last), is_short, _tree.epsilon(point))
    slope, gain = first + fraction * line.penalty, -change - fraction * line.penalty
    trial = _trial.Trial(point, value, new_grad, gain, slope, fraction, has_moved, residual, size)
    is_accepted = _trial.accepts(state, trial, (gain > 0) & (gain >= -_trial.SUFFICIENT_DECREASE * slope))
    # These steps run down a tail fast. A survey must see it before rounding hides it, and it looks like a minimum.
    faint = max(_FAINT_ROUNDINGS * _tree.epsilon(new), _FAINT)
    is_on_tail = is_accepted & (-slope < faint * jnp.minimum(length, jnp.abs(value)))
    return Tried(trial, is_accepted, last > first, is_on_tail, length, noise)
