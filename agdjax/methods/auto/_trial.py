"""Judging a trial point, and what follows from it for the line search and the schedule. Both kinds of step share it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from agdjax._base import _loops, _tree, _vector
from agdjax._base._tree import PyTree
from agdjax._base._vector import Vector
from agdjax._core._solver import State
from agdjax.methods.auto._memory import Memory

SUFFICIENT_DECREASE = 1e-4  # Armijo's constant
FIRST_FORCING = 0.1  # the fraction of the residual that a Newton step may leave
_LEAST_FORCING = 1e-4
# Values of f are trusted to this many roundings, until a trial shows them to be noisier.
ROUNDINGS = 16
# A rise in f is noise if the step was cut to this fraction, its slope holds to this fraction, and explains less of it.
SHORT = 0.25
# What a rejected trial multiplies the fraction by: at most, at least, and at least after an overflow.
_LONGEST_CUT, _SHORTEST_CUT, _OVERFLOW_CUT = 0.5, 0.1, 0.02
# A Newton step that must be cut further has the wrong face or the wrong curvature, and is given up.
_LEAST_NEWTON_FRACTION = 0.05
# One that gains its prediction to within this fraction has shown the model to be right, and is soon repeated.
_AGREEMENT = 0.1
_RADIUS_GROWTH = 3
_WAIT_AFTER_GOOD_NEWTON = 3  # updates, in which the face can change
_GAIN_WEIGHT = 0.2  # of the last update in `mean_gain`
# The residual that brings a survey forward lies below the aim by these factors, of the point's scale and of the way
# just travelled. Then the stopping test needs few products, and seldom a second try.
_MARGIN_OF_SCALE, _MARGIN_OF_TRAVEL = 1e-1, 1e-3


class Trial(NamedTuple):
    """A point that a step has evaluated. Lengths are scaled and squared."""

    x: PyTree
    value: Array
    grad: Vector
    gain: Array  # the fall in f + h
    slope: Array  # of f + h along the move, at its start
    fraction: Array  # of the way to `state.query`; zero if it is no part of a line search
    has_moved: Array
    residual: Array
    size: Array  # of the point


def on_line(state: State, query: Vector, fraction: Array) -> Vector:
    """The point that fraction of the way from x to `query`. The whole way is exact, to keep zeros and bounds."""
    x = Vector.of(state.x)
    return _vector.where(fraction == 1, query, x + fraction * (query - x))


def measured_change(
    memory: Memory, value: Array, slopes: tuple[Array, Array], is_shortened: Array, eps: float
) -> tuple[Array, Array]:
    """How much f rose from x to a trial point, and the noise in f. `slopes` are f's along the move, at its two ends.

    Near a minimum a difference of values is all noise, while the mean of the slopes stays accurate.
    """
    difference, (first, last) = value - memory.value, slopes
    is_finite, trapezoid = jnp.isfinite(value) & jnp.isfinite(last), (first + last) / 2
    is_unexplained = (jnp.abs(last - first) < SHORT * jnp.abs(first)) & (jnp.abs(first) < SHORT * jnp.abs(difference))
    noise = jnp.maximum(memory.noise, jnp.where(is_shortened & is_unexplained & is_finite, 2 * jnp.abs(difference), 0))
    rounding = min(ROUNDINGS * eps, eps**0.5) * jnp.abs(memory.value)
    is_resolved = (jnp.abs(difference - trapezoid) > noise + rounding) & (difference != 0)
    # A fall that neither slope explains has leapt over something, such as a pole, into another region.
    has_leapt = is_resolved & (SHORT * difference < jnp.minimum(jnp.minimum(first, last), 0))
    return jnp.where(is_finite & ~has_leapt, jnp.where(is_resolved, difference, trapezoid), jnp.inf), noise


def accepts(state: State, trial: Trial, is_good: Array) -> Array:
    """`is_good` is the step's own test. A Newton point must instead beat the momentum that it would discard."""
    memory, line = state.memory, state.memory.line
    # Momentum can be expected to hold its rate for about as long as it has been building.
    forgone = memory.mean_gain * jnp.minimum(line.cost, _tree.scalar(state.age, line.cost))
    # The nearest point to the solution that x can hold may be a rounding uphill. A distant one has no such excuse.
    is_nearby = trial.fraction * line.length < SHORT * jnp.sqrt(trial.size)
    least = jnp.minimum(forgone, line.predicted / 4) - jnp.where(is_nearby, _tree.epsilon(state.x) ** 2 * trial.size, 0)
    is_worthwhile = (trial.gain >= trial.fraction * least) & jnp.isfinite(trial.gain)
    return _loops.computed_once(jnp.where(line.is_newton, is_worthwhile, is_good & trial.has_moved))


def conclude(
    state: State,
    trial: Trial,
    is_accepted: Array,
    wants_survey: Array | bool = False,
    may_be_tail: Array | bool = False,
) -> State:
    """Moves to the trial point or backtracks, and brings the next survey forward if that is worth while."""
    memory, line, schedule = state.memory, state.memory.line, state.memory.schedule
    parabola = _tree.ratio(trial.slope, 2 * (trial.slope + trial.gain))
    # A step that leaves the domain of f mostly does so by little, so the cuts start gently and deepen.
    blind_cut = jnp.maximum(_LONGEST_CUT * trial.fraction, _OVERFLOW_CUT)
    cut = jnp.where(jnp.isfinite(trial.gain), jnp.clip(parabola, _SHORTEST_CUT, _LONGEST_CUT), blind_cut)
    fraction = jnp.where(is_accepted, 0, trial.fraction * cut)

    has_ended = line.is_newton & ((trial.gain > 0) | (fraction < _LEAST_NEWTON_FRACTION))
    is_kept = line.is_newton & is_accepted
    is_whole = is_kept & (trial.fraction == 1)
    is_exact = is_whole & (jnp.abs(trial.gain - line.predicted) < _AGREEMENT * line.predicted)
    is_repeated = is_exact | (is_whole & may_be_tail)
    longer, shorter = _RADIUS_GROWTH * line.length, jnp.maximum(trial.fraction, _SHORTEST_CUT) * line.length
    radius = jnp.where(is_whole, jnp.maximum(schedule.radius, longer), shorter)
    forcing = jnp.where(is_exact, jnp.maximum(FIRST_FORCING * schedule.forcing, _LEAST_FORCING), FIRST_FORCING)

    gain, value = jnp.where(is_accepted, trial.gain, 0), jnp.where(is_accepted, trial.value, memory.value)
    mean_gain = memory.mean_gain + jnp.where(line.is_newton, 0, _GAIN_WEIGHT * (gain - memory.mean_gain))
    decrease = schedule.decrease + gain
    scale = _MARGIN_OF_SCALE**2 * jnp.minimum(jnp.abs(value), trial.size) + _MARGIN_OF_TRAVEL**2 * decrease
    has_converged = is_accepted & (trial.residual <= schedule.aim**2 * scale)
    memory = memory._replace(
        value=value,
        grad=_vector.where(is_accepted, trial.grad, Vector(memory.grad)).tree,
        mean_gain=jnp.where(is_kept, 0, mean_gain),
        line=line._replace(
            fraction=jnp.where(has_ended, 0, fraction), predicted=jnp.where(has_ended, 0, line.predicted)
        ),
        schedule=schedule._replace(
            wait=jnp.where(is_repeated, _WAIT_AFTER_GOOD_NEWTON, schedule.wait - 1),
            interval=jnp.where(is_repeated, _WAIT_AFTER_GOOD_NEWTON, schedule.interval),
            decrease=decrease,
            has_settled=has_converged | wants_survey | (~trial.has_moved & ~line.is_newton),
            forcing=jnp.where(has_ended, forcing, schedule.forcing),
            radius=jnp.where(has_ended, radius, schedule.radius),
        ),
    )
    x, step = _tree.where(is_accepted, trial.x, state.x), state.step + is_accepted.astype(jnp.int32)
    return state._replace(x=x, step=step, age=jnp.where(is_kept, 0, state.age), memory=memory)
