"""The success test, as `docs/stopping.md` states it. It judges a point and trusts no solver. Lengths are scaled."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from agdjax._base import _tree, _vector
from agdjax._base._vector import Vector
from agdjax._curvature._noise import faint, noise_in
from agdjax._curvature._survey import Survey

# The nearest number to a solution is this many roundings from it, at most.
_ULPS = 2
# A measured error is one sample, which may by chance be this many times too small.
_LUCK = 8


class Look(NamedTuple):
    """What other points have shown. Before any is visited, nothing is steady and there is no error."""

    is_steady: Vector  # the variable has the same curvature at the end of the Newton step
    error: Array  # of the model's slope along that step, at its end
    is_one_sided: Array  # along a way with no curvature to speak of, f + h does not rise onward, though it is not flat


class Bounds(NamedTuple):
    limit: Array  # on the Newton step, as a fraction of each variable's scale
    negligible: Array  # a Newton step that is of no concern
    travel: Vector  # of each variable, beside which a change of its curvature is of none either
    residual: Array
    noisy_residual: Array  # the most that noise excuses
    allows_null: Array  # whether a direction with no curvature may be one of solutions


def is_success(survey: Survey, look: Look, bounds: Bounds, eps: float) -> Array:
    """Whether the Newton step leads to a minimum, is short, and is either negligible or noise."""
    point, newton, step = survey.point, survey.newton, abs(survey.newton.move)
    ulps = _vector.apply(lambda leaf: _ULPS * _tree.epsilon(leaf) * abs(_tree.widen(leaf)), Vector(point.x))
    rounding = point.scaled(ulps) + noise_in(point.pull, eps)
    # A step may be short by luck, and the noise along it then shows how long it could have been.
    doubt = jnp.maximum(_tree.ratio(look.error, 2 * newton.decrease), 1)
    is_unsteady, is_long, is_notable = _vector.reduce(
        maxima=(
            ~look.is_steady & ~(step <= faint(eps) * (bounds.travel + point.pull) + rounding),
            ~(step * doubt <= bounds.limit * point.scale),
            ~(step <= bounds.negligible + rounding),
        )
    )
    leads_to_minimum = newton.is_solved & (bounds.allows_null | ~newton.is_singular) & ~is_unsteady & ~look.is_one_sided
    is_negligible = ~is_notable & (point.residual <= bounds.residual)
    is_noise = (newton.decrease <= _LUCK * look.error) & (point.residual <= bounds.noisy_residual)
    # A solution that is zero but for noise has no scale to be short against.
    is_zero = jnp.maximum(point.size, survey.length) <= noise_in(point.level, eps)
    return leads_to_minimum & jnp.where(is_long, is_noise & is_zero, is_negligible | is_noise)
