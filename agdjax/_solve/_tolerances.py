"""What the user asks of a solution, and what each precision allows by default."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from agdjax._base import _checks, _tree
from agdjax._base._pytree import pytree_dataclass
from agdjax._base._tree import PyTree
from agdjax._core._problem import Problem
from agdjax._theory._certificate import Knowledge


class Tolerances(NamedTuple):
    limit: Any  # on the Newton step, as a fraction of each variable
    residual: Any  # on `Point.residual`
    step: Any  # on the Newton step, as a fraction of the problem's width
    last_step: Any  # the same, for a solver that can go no further


_DOUBLE = Tolerances(limit=1e-5, residual=1e-10, step=1e-12, last_step=1e-7)
_SINGLE = Tolerances(limit=1e-2, residual=3e-5, step=2e-9, last_step=1e-4)


@pytree_dataclass
class Criteria:
    tol: Any
    gap_tol: Any
    knowledge: Knowledge | None

    def conditions(self) -> list[_checks.Condition]:
        known = self.knowledge.conditions() if self.knowledge else []
        single = [(np.ndim(self.tol) == np.ndim(self.gap_tol) == 0, "`tol` and `gap_tol` must be single numbers")]
        return _checks.nonnegative("tol", self.tol) + _checks.nonnegative("gap_tol", self.gap_tol) + single + known

    @property
    def tests_residual(self) -> bool:
        return self.tol is not None or self.gap_tol is None

    def is_loose(self, eps: float) -> Any:
        return jnp.asarray(self.tol is not None and self.tol > _defaults(eps).residual)

    def tolerances(self, eps: float, x: PyTree) -> Tolerances:
        chosen = _defaults(eps)
        if self.tol is not None:
            # Below the machine epsilon, a residual of zero is rounding and proves nothing.
            tol = _tree.scalar(self.tol, x)
            chosen = Tolerances(jnp.maximum(tol, chosen.limit), jnp.where(tol < eps, -1, tol), tol, tol)
        return Tolerances(*(_tree.scalar(number, x) for number in chosen))


def precision(problem: Problem, x: PyTree) -> float:
    """The machine epsilon of x, or of f where that is coarser."""
    return _tree.epsilon((x, jax.eval_shape(lambda: problem._value_and_aux(x)[0])))


def _defaults(eps: float) -> Tolerances:
    if eps <= np.finfo(np.float32).eps:
        return _DOUBLE if eps <= np.finfo(np.float64).eps else _SINGLE
    return Tolerances(limit=16 * eps, residual=4 * eps, step=_SINGLE.step, last_step=4 * eps)
