"""Penalties that are sums over coordinates."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from agdjax._base import _checks
from agdjax._base._pytree import pytree_dataclass
from agdjax._base._tree import PyTree
from agdjax.prox._arithmetic import add_up, any_of, magnitude, rebuild, soft_threshold, squared, times
from agdjax.prox._base import Builtin, checked
from agdjax.prox._parameters import paired
from agdjax.prox._term import ElasticBox, Term


class Separable(Builtin):
    @property
    def is_separable(self) -> bool:
        return True


@pytree_dataclass
class L1(Separable, name="l1"):
    weight: PyTree

    def _prox(self, v: PyTree, step: Any) -> PyTree:
        rows = paired(self.name, v, weight=self.weight, step=step)
        return rebuild(v, [soft_threshold(leaf, s * weight) for leaf, weight, s in rows])

    def _evaluate(self, x: PyTree) -> Array:
        return add_up(weight * magnitude(leaf) for leaf, weight in paired(self.name, x, weight=self.weight))

    def _elastic_boxes(self, x: PyTree) -> list[ElasticBox]:
        return [ElasticBox(l1=weight) for _, weight in paired(self.name, x, weight=self.weight)]

    def _conditions(self) -> list[_checks.Condition]:
        return _checks.nonnegative("weight", self.weight)

    def _precedes(self, other: Term) -> bool:
        # These shrink towards zero, which keeps every sign and every zero, and so the subgradient of l1.
        return super()._precedes(other) or other.name in ("l1", "squared_l2", "elastic_net", "l2", "group_l2")


@pytree_dataclass
class SquaredL2(Separable, name="squared_l2"):
    weight: PyTree

    def _prox(self, v: PyTree, step: Any) -> PyTree:
        rows = paired(self.name, v, weight=self.weight, step=step)
        return rebuild(v, [times(leaf, 1 / (1 + s * weight)) for leaf, weight, s in rows])

    def _evaluate(self, x: PyTree) -> Array:
        return add_up(weight * squared(leaf) for leaf, weight in paired(self.name, x, weight=self.weight)) / 2

    def _elastic_boxes(self, x: PyTree) -> list[ElasticBox]:
        return [ElasticBox(l2=weight) for _, weight in paired(self.name, x, weight=self.weight)]

    def _conditions(self) -> list[_checks.Condition]:
        return _checks.nonnegative("weight", self.weight)


@pytree_dataclass
class ElasticNet(Separable, name="elastic_net"):
    l1: PyTree
    l2: PyTree

    def _prox(self, v: PyTree, step: Any) -> PyTree:
        rows = paired(self.name, v, l1=self.l1, l2=self.l2, step=step)
        return rebuild(v, [times(soft_threshold(leaf, s * l1), 1 / (1 + s * l2)) for leaf, l1, l2, s in rows])

    def _evaluate(self, x: PyTree) -> Array:
        rows = paired(self.name, x, l1=self.l1, l2=self.l2)
        return add_up(l1 * magnitude(leaf) + l2 / 2 * squared(leaf) for leaf, l1, l2 in rows)

    def _elastic_boxes(self, x: PyTree) -> list[ElasticBox]:
        return [ElasticBox(l1, l2) for _, l1, l2 in paired(self.name, x, l1=self.l1, l2=self.l2)]

    def _conditions(self) -> list[_checks.Condition]:
        return _checks.nonnegative("l1", self.l1) + _checks.nonnegative("l2", self.l2)


@pytree_dataclass
class NonnegativeL1(Separable, name="nonnegative_l1", takes_complex=False):
    weight: PyTree

    @property
    def _is_finite_everywhere(self) -> bool:
        return False

    def _prox(self, v: PyTree, step: Any) -> PyTree:
        rows = paired(self.name, v, weight=self.weight, step=step)
        return self._nearest(rebuild(v, [leaf - s * weight for leaf, weight, s in rows]))

    def _evaluate(self, x: PyTree) -> Array:
        return add_up(weight * leaf for leaf, weight in paired(self.name, x, weight=self.weight))

    def _elastic_boxes(self, x: PyTree) -> list[ElasticBox]:
        return [ElasticBox(l1=weight, lower=0.0) for _, weight in paired(self.name, x, weight=self.weight)]

    def _nearest(self, x: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.where(leaf <= 0, 0, leaf), x)

    def _contains(self, x: PyTree, allowance: float) -> Array:
        return ~any_of(leaf < 0 for leaf in jax.tree.leaves(x))

    def _conditions(self) -> list[_checks.Condition]:
        return _checks.nonnegative("weight", self.weight)


def l1(weight: PyTree) -> Term:
    """The lasso penalty Σ weightᵢ·|xᵢ|, which sets coordinates to exactly zero.

    ```python
    import jax.numpy as jnp
    from agdjax import prox

    assert prox.l1(1.0).prox(jnp.array([3.0, -0.5])).tolist() == [2.0, 0.0]
    ```

    Args:
        weight: Non-negative: a number, an array that broadcasts to each leaf, or a pytree of them that matches x.
    """
    return checked(L1(weight))


def squared_l2(weight: PyTree) -> Term:
    """The ridge penalty ½ Σ weightᵢ·|xᵢ|².

    Args:
        weight: Non-negative: a number, an array that broadcasts to each leaf, or a pytree of them that matches x.
    """
    return checked(SquaredL2(weight))


def elastic_net(l1: PyTree, l2: PyTree) -> Term:
    """The penalty l1·‖x‖₁ + ½ l2·‖x‖².

    Args:
        l1: The non-negative weight of the absolute values: a number, an array or a matching pytree.
        l2: The same for the halved squares.
    """
    return checked(ElasticNet(l1, l2))


def nonnegative_l1(weight: PyTree) -> Term:
    """The penalty Σ weightᵢ·xᵢ together with the constraint x ≥ 0.

    Args:
        weight: Non-negative: a number, an array that broadcasts to each leaf, or a pytree of them that matches x.
    """
    return checked(NonnegativeL1(weight))
