"""What the Newton steps of a small sum prove by themselves. Whatever they leave in doubt, the rounds judge."""

import jax.numpy as jnp
from jax import Array

from agdjax._base import _tree
from agdjax._curvature._noise import noise_in
from agdjax._solve._sums._subproblem import Expansion, Step
from agdjax._solve._tolerances import defaults

# The steps end with one of ε to this power of the problem's width, after which the error is about the square of that.
_LAST_STEP = 0.4
# Near a regular solution each step is shorter than the last by more than this factor. Near any other, by at most 2.
_CONTRACTION = 8


def convergence(
    model: Expansion, step: Step, previous: Array, start: Array, unit: Array, is_exact: bool
) -> tuple[Array, Array]:
    """Whether `step` is the last one, and whether it ends at a minimum. The one before came from `previous`.

    That takes an isolated minimiser of the model that rounding moves little, steady curvature, and a step that is far
    shorter than the one before, and negligible for each variable by itself. Unless the model `is_exact`, only a step
    can show its curvature to be steady.
    """
    eps, ways = _tree.epsilon(start), (model.x, model.x - start, model.x - previous, step.x - model.x)
    sizes, travels, before, ahead = (jnp.abs(way / unit) for way in ways)
    size, last, doubt, least = sizes.max(), before.max(), step.doubt.max(), eps**_LAST_STEP
    width = jnp.minimum(size, travels.max() + jnp.sqrt(jnp.abs(model.value)))
    has_shortened = (_CONTRACTION * step.length < last) | ((last == 0) & is_exact)
    is_short = step.length <= least * width + noise_in(size, eps) + jnp.where(has_shortened, 0, doubt)
    is_regular = step.is_regular & ((last > 0) | is_exact) & (doubt <= defaults(eps).limit * (width + last))
    is_negligible = (ahead <= least * (jnp.minimum(sizes, travels) + before) + step.doubt).all()
    is_proven = is_short & is_regular & is_negligible & (has_shortened | (step.length <= doubt))
    return is_proven | (is_short & ~(is_regular & has_shortened)), is_proven
