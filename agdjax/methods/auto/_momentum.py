"""The step of `auto` for any term: restarted FISTA that extrapolates the gradient along with the point.

The gradient at the extrapolated point is not evaluated, but taken from the last two iterates' by the same formula. For
a quadratic f that is exact. So a step costs one gradient, taken at the new iterate, where it also serves the curvature
test and is never outside the domain of h. For any other f the estimate is safe because a step must lower f + h, and
after one that does not comes a plain proximal gradient step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from agdjax._base import _tree, _vector
from agdjax._base._tree import PyTree
from agdjax._base._vector import Vector
from agdjax._core._problem import Problem
from agdjax._core._solver import State
from agdjax._curvature._face import prox_step
from agdjax._curvature._newton import NewtonStep
from agdjax._curvature._survey import Point
from agdjax.methods import _search
from agdjax.methods.auto import _trial
from agdjax.prox._term import Term

# A long Newton step crosses many kinks and is lost, so its radius starts small.
FIRST_RADIUS = 0.0
# Full momentum is stable while step size times curvature stays below 4/3.
_STABLE_CURVATURE = 1.3
# An unstable step size is cut to this fraction of 1/curvature, by at most the second factor. Any other, by the third.
_SAFE_CURVATURE, _SHORTEST_CUT, _BLIND_CUT = 0.8, 0.1, 0.25
_MAX_RETRIES = 3
# In units that balance the Hessian a good step size is within this factor of one, whatever it was in the old units.
_STEP_SIZE_RANGE = 100
# The subgradient that brings a Newton step back is this many times as long, so that it covers the largest entries too.
_STRETCH = 4
# A subgradient of fewer roundings of x than this has no direction.
_LEAST_SUBGRADIENT = 1e3


class Momentum(NamedTuple):
    move: PyTree  # x − x_prev
    change: PyTree  # of the gradient, likewise
    growth: Array  # of the step size; zero until it has first been too long
    retries: Array


def first_history(x: Vector) -> Momentum:
    zeros = _tree.zeros_like(x.tree)
    return Momentum(zeros, zeros, _tree.scalar(0, x), jnp.zeros((), jnp.int32))


def step_size_after_survey(step_size: Array) -> Array:
    return jnp.clip(step_size, 1 / _STEP_SIZE_RANGE, _STEP_SIZE_RANGE)


def newton_target(term: Term, point: Point, newton: NewtonStep, share: Array) -> tuple[Vector, Array]:
    """Where a share of a Newton step leads once the prox has brought it back, and a bound on the rise of h."""
    x, unit, eps = Vector.of(point.x), point.unit, _tree.epsilon(point.x)
    subgradient = point.mapping - unit * point.grad
    # prox_c(u + c·ξ) = u for every c and subgradient ξ at u. With c·ξ as long as the move, a coordinate that the move
    # would carry across a kink of h stops on it. On a curved face ξ turns, and a solved step knows by how much.
    move = share * newton.move - _vector.where(newton.is_solved, point.mapping + newton.change, 0)
    length, pull = _vector.reduce(sums=(move.inner(move), subgradient.inner(subgradient)))
    pull = jnp.where(pull > (_LEAST_SUBGRADIENT * eps * point.size) ** 2, pull, 0)
    stretch = jnp.maximum(_STRETCH * jnp.sqrt(_tree.ratio(length, pull)), 1)
    aimed = x + unit * move
    target = Vector(term._prox_by_block((aimed + stretch * unit * subgradient).tree, (stretch * unit * unit).tree))
    (bound,) = _vector.reduce(sums=[(subgradient + (aimed - target) / (2 * unit * stretch)).inner((target - x) / unit)])
    # The subgradient's bound is loose across a kink, and the difference of values is noise for a short step.
    rise = term._penalty(target.tree) - (point.objective - point.value)
    return target, jnp.where(jnp.abs(rise - bound) > _trial.ROUNDINGS * eps * point.level**2, rise, bound)


def step(problem: Problem, state: State) -> State:
    memory, old, line, step_size = state.memory, state.memory.history, state.memory.line, state.step_size
    x, grad, unit, age = Vector.of(state.x), Vector(memory.grad), Vector(memory.unit), _tree.scalar(state.age, state.x)
    beta = jnp.maximum(age - 1, 0) / (age + 2)
    ahead, ahead_grad = x + beta * Vector(old.move), grad + beta * Vector(old.change)
    accelerated = prox_step(problem.prox, ahead, ahead_grad, step_size * unit * unit)
    newton = _trial.on_line(state, Vector.of(state.query), line.fraction)
    point = _vector.where(line.is_newton, newton, accelerated).like(state.x)
    value, raw_grad = problem.value_and_grad(point)

    new, new_grad = Vector.of(point), Vector.of(raw_grad)
    move, scaled = new - x, new / unit
    correction, error = (new - ahead) / unit, (new_grad - ahead_grad) * unit
    slopes = (grad, move), (new_grad, move), (ahead_grad, move), (correction, move / unit), (error, correction)
    first, last, linear, downhill, curvature, square, error_square, size = _vector.reduce(
        sums=[a.inner(b) for a, b in (*slopes, (correction, correction), (error, error), (scaled, scaled))]
    )
    is_shortened = jnp.where(line.is_newton, line.fraction < _trial.SHORT, (state.age == 0) & (old.retries > 0))
    change, noise = _trial.measured_change(memory, value, (first, last), is_shortened, _tree.epsilon(point))
    # The prox reveals a subgradient ξ at the trial point, and h rises by at most ⟨ξ, move⟩.
    rise = jnp.where(line.is_newton, line.fraction * line.penalty, -linear - downhill / step_size)
    gain, allowed = -change - rise, square / step_size
    residual = jnp.where(line.is_newton, jnp.inf, allowed / step_size)
    has_moved = ~(square <= 0) | (first != 0)
    trial = _trial.Trial(point, value, new_grad, gain, first + rise, line.fraction, has_moved, residual, size)
    # The sum bounds the true residual at the trial point, whatever the error of the extrapolated gradient.
    is_good = gain >= _trial.SUFFICIENT_DECREASE * (allowed + jnp.where(beta > 0, step_size * error_square, 0))
    is_accepted = _trial.accepts(state, trial, is_good)

    relative_curvature = _tree.ratio(curvature, allowed)
    is_unstable = relative_curvature > _STABLE_CURVATURE
    # A step size that was too long is no fault of the momentum, which took long to build.
    restarts = jnp.where(is_accepted, (downhill < 0) & ~is_unstable, ~is_unstable | (old.retries >= _MAX_RETRIES))
    cut = jnp.where(is_unstable, jnp.maximum(_SAFE_CURVATURE / relative_curvature, _SHORTEST_CUT), _BLIND_CUT)
    longer = _search.lengthen(step_size, jnp.where(old.growth > 0, old.growth, 1), relative_curvature)
    new_step_size, growth = _tree.where(
        ~line.is_newton & (is_unstable | (~is_good & (beta == 0))),
        _search.shorten(step_size, cut),
        _tree.where(is_good & ~line.is_newton, longer, (step_size, old.growth)),
    )
    # A Newton point that is kept drops the momentum, so it does no harm that its move is stored.
    history = Momentum(
        move=_vector.where(is_accepted, move, Vector(old.move)).tree,
        change=_vector.where(is_accepted, new_grad - grad, Vector(old.change)).tree,
        growth=growth,
        retries=jnp.where(is_accepted | line.is_newton, 0, old.retries + 1),
    )
    new_age = jnp.where(restarts & ~line.is_newton, 0, state.age + is_accepted.astype(jnp.int32))
    state = state._replace(age=new_age, step_size=new_step_size, memory=memory._replace(history=history, noise=noise))
    return _trial.conclude(state, trial, is_accepted)
