"""Which sums are small enough for their Jacobian and Hessian to be matrices."""

import jax
import jax.numpy as jnp

from agdjax._base import _flat
from agdjax._base._tree import PyTree
from agdjax._base._vector import Vector
from agdjax._core._problem import Problem
from agdjax._curvature._survey import MOST_DENSE
from agdjax._solve._sums._lagrangian import Rows
from agdjax.methods.auto._active_set import flat_box


def is_small(problem: Problem, rows: Rows, x: PyTree, most: int = MOST_DENSE) -> bool:
    """Whether the terms suit Newton steps, and there are at most so many variables and rows."""
    image = rows.fn(x)
    fits = _flat.length(Vector((x, image))) <= most and _flat.is_whole((x, image))
    is_wide_enough = all(jnp.finfo(leaf.dtype).bits >= 32 for leaf in jax.tree.leaves(x))
    return fits and is_wide_enough and None not in (flat_box(problem.prox, x), flat_box(rows.term, image))


def matrices_cost(x: PyTree, multipliers: Vector) -> int:
    """Of forming them, in gradients. A product with the adjoint of the Jacobian is half of one."""
    return 1 + _flat.length(Vector(x)) + (_flat.length(multipliers) + 1) // 2
