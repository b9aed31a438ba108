"""Which variables a term holds at a kink or a bound, and the term with some of them held by force."""

import jax
import jax.numpy as jnp
from jax import Array

from agdjax._base import _checks, _tree
from agdjax._base._pytree import pytree_dataclass
from agdjax._base._tree import PyTree
from agdjax.methods.auto._active_set import is_smooth
from agdjax.prox._arithmetic import rebuild, soft_threshold
from agdjax.prox._combinators import PerLeaf
from agdjax.prox._groups import GroupL2, SparseGroup
from agdjax.prox._parameters import paired
from agdjax.prox._simplex import Simplex
from agdjax.prox._term import ElasticBox, Term


def excesses(term: Term, x: PyTree, grad: PyTree) -> list[Array | None]:
    """For each leaf, by how much the slope of f exceeds what holds each variable; None if the term holds none.

    It is infinite for a variable that is on no kink or bound. Where it is not positive, the variable is optimal.
    """
    leaves, slopes = jax.tree.leaves(x), jax.tree.leaves(grad)
    if isinstance(term, PerLeaf):
        found: list[Array | None] = []
        term._map(lambda own, *parts: found.extend(excesses(own, *parts)), x, grad)
        return found
    if isinstance(term, GroupL2 | SparseGroup):
        return list(_of_groups(term, x, grad))
    if isinstance(term, Simplex):
        price = _tree.ratio(_tree.dot(x, grad), _tree.scalar(term.total, x))
        return [jnp.where(leaf > 0, jnp.inf, price - slope) for leaf, slope in zip(leaves, slopes, strict=True)]
    boxes = term._elastic_boxes(x)
    return list(map(_of_box, boxes, leaves, slopes)) if len(boxes) == len(leaves) else [None] * len(leaves)


def flat_excesses(term: Term, x: PyTree, grad: PyTree) -> Array:
    """`excesses` in one array. What the term does not hold, or what is NaN, is infinite."""
    rows = zip(excesses(term, x, grad), jax.tree.leaves(x), strict=True)
    leaves = [jnp.broadcast_to(jnp.inf if excess is None else excess, leaf.shape).ravel() for excess, leaf in rows]
    flat = jnp.concatenate(leaves, dtype=_tree.scalar_dtype(x))
    return jnp.where(jnp.isnan(flat), jnp.inf, flat)


def _of_box(box: ElasticBox, x: Array, grad: Array) -> Array | None:
    if is_smooth(box):
        return None
    l1, l2, lower, upper = (_tree.scalar(part, x) for part in box)
    slope = grad + l2 * x
    upward = jnp.where(x < upper, -slope - jnp.where(x < 0, -l1, l1), -jnp.inf)
    downward = jnp.where(x > lower, slope + jnp.where(x > 0, l1, -l1), -jnp.inf)
    is_held = (x <= lower) | (x >= upper) | ((x == 0) & (l1 > 0))
    return jnp.where(is_held, jnp.maximum(upward, downward), jnp.inf)


def _of_groups(term: GroupL2 | SparseGroup, x: PyTree, grad: PyTree) -> list[Array]:
    grouping, (name, weight) = term._grouping, ("weight", term.weight) if isinstance(term, GroupL2) else ("l2", term.l2)
    if isinstance(term, SparseGroup):
        grad = rebuild(grad, [soft_threshold(slope, l1) for slope, l1 in paired(term.name, grad, l1=term.l1)])
    rows = zip(jax.tree.leaves(x), grouping.weighted_norms(name, weight, grad), strict=True)
    return [
        jnp.where(grouping.pool(jnp.abs(leaf)) > 0, jnp.inf, grouping.expand(norms - own, leaf))
        for leaf, (norms, own) in rows
    ]


@pytree_dataclass
class Held(Term):
    """`term`, with every variable that is not free fixed at `place`, where the term itself can hold it."""

    term: Term
    is_free: PyTree
    place: PyTree

    @property
    def is_constraint(self) -> bool:
        return self.term.is_constraint

    @property
    def is_separable(self) -> bool:
        return self.term.is_separable

    @property
    def has_linear_oracle(self) -> bool:
        return self.term.has_linear_oracle

    def hold(self, x: PyTree) -> PyTree:
        return jax.tree.map(lambda is_free, new, old: jnp.where(is_free, new, old), self.is_free, x, self.place)

    def _penalty(self, x: PyTree) -> Array:
        return self.term._penalty(x)

    def _conditions(self) -> list[_checks.Condition]:
        return self.term._conditions()

    def _pool(self, sizes: PyTree) -> PyTree:
        return self.term._pool(sizes)

    def _project(self, x: PyTree) -> PyTree:
        return self.hold(self.term._project(self._parked(x)))

    def _prox_by_block(self, v: PyTree, steps: PyTree) -> PyTree:
        return self.hold(self.term._prox_by_block(self._parked(v), steps))

    def _project_by_block(self, x: PyTree, steps: PyTree) -> PyTree:
        return self.hold(self.term._project_by_block(self._parked(x), steps))

    def _skew(self, unit: PyTree) -> PyTree:
        return self.term._skew(unit)

    def _parked(self, v: PyTree) -> PyTree:
        return jax.tree.map(jnp.where, self.is_free, v, _parking(self.term, self.place))


def _parking(term: Term, place: PyTree) -> PyTree:
    """An argument of the prox at which a held variable has no effect on the others."""
    if isinstance(term, PerLeaf):
        return term._map(_parking, place)
    if isinstance(term, Simplex):
        return jax.tree.map(lambda leaf: jnp.full_like(leaf, -(jnp.finfo(leaf.dtype).max ** 0.5)), place)
    return place
