"""The Newton step of `auto`: truncated conjugate gradients on the face that the prox has identified."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from agdjax import _fused, _search, _tree
from agdjax._fixed_point import NewtonStep, newton_step
from agdjax._problem import Problem
from agdjax._tree import PyTree

import os
T = lambda k, d: float(os.environ.get(k, d))
_FRACTIONS = (1.0, 0.5, 0.2, 0.05)
_FORCING = T("FORCE", 0.1)


class Candidate(NamedTuple):
    x: PyTree
    value: Array
    grad: PyTree
    gain: Array  # a lower estimate of the fall in f + h; zero if no fraction of the step lowered it
    fraction: Array
    trials: Array


def newton_candidate(
    problem: Problem, x: PyTree, value: Array, grad: PyTree, step_size: Array, radius: Array, max_products: Array
) -> tuple[Candidate, NewtonStep]:
    """The first fraction of the Newton step from `x` that lowers f + h, or else `x` itself."""
    step = newton_step(problem, x, grad, step_size, radius=radius, max_products=max_products, relative=_FORCING)
    # prox_{cs}(base + c·pull) = base for every c. With c·pull as long as the move, a coordinate that the move would
    # carry across a kink of h stops on it, while the step along the face changes only to second order.
    pull = _tree.max_abs(step.pull)
    is_pulled = pull > 1e3 * _tree.epsilon(x) * _tree.max_abs(step.base)
    full_stretch = jax.lax.stop_gradient(jnp.where(is_pulled, _tree.ratio(_tree.max_abs(step.move), pull), 0))

    def attempt(best: Candidate, fraction: Array) -> Candidate:
        stretch = jnp.maximum(fraction * full_stretch, 1)
        shifted = _tree.combine((1, step.base), (fraction, step.move), (stretch, step.pull))
        point = problem.prox.prox(shifted, stretch * step_size)
        new_value, new_grad = problem.value_and_grad(point)
        move = _tree.sub(point, x)
        # h(point) − h(x) ≤ ⟨ξ, point − x⟩ for the subgradient ξ that the prox reveals, and this form does not cancel.
        subgradient = _tree.scale(1 / (stretch * step_size), _tree.sub(shifted, point))
        by_gradients, penalty, energy = _fused.dots(
            (_tree.lerp(grad, new_grad, 0.5), move), (subgradient, move), (_tree.scale(1 / step_size, x), x)
        )
        gain = -_search.change_in_value(value, new_value, by_gradients, energy, _tree.epsilon(x)) - penalty
        is_better = (gain > 0) & jnp.isfinite(gain)
        best = _tree.where(is_better, Candidate(point, new_value, new_grad, gain, fraction, best.trials), best)
        return best._replace(trials=best.trials + 1)

    def attempt_unless_found(best: Candidate, fraction: Array) -> tuple[Candidate, None]:
        return jax.lax.cond(best.gain > 0, lambda best, _: best, attempt, best, fraction), None

    zero = jnp.zeros_like(value)
    start = Candidate(x, value, grad, zero, zero, jnp.zeros((), jnp.int32))
    return jax.lax.scan(attempt_unless_found, start, jnp.asarray(_FRACTIONS, value.dtype))[0], step
