"""Whether a problem has a working set, and which columns go into it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from agdjax._base import _flat, _loops, _vector
from agdjax._base._tree import PyTree
from agdjax._base._vector import Vector
from agdjax._core._problem import Problem
from agdjax._solve._working import _columns
from agdjax._solve._working._columns import WHOLE, Choice, Parts, capacities
from agdjax._solve._working._holding import Held, excesses, flat_excesses
from agdjax._solve._working._program import NO_ORIGIN, Product, Program, read_program

# With less data than this a gradient takes no longer than the rest of a step, and a set would only add to compilation.
_LEAST_COLUMNS, _LEAST_ENTRIES = 512, 2**17


class Layout(NamedTuple):
    """The products of f that take the same entries of x for each column as its largest does."""

    program: Program
    main: int  # the largest
    column_of: np.ndarray  # for each entry of x; the number of columns if it meets none

    @property
    def product(self) -> Product:
        return self.program.products[self.main]

    @property
    def most_columns(self) -> int:
        return len(self.product.origins) if self.product.is_sparse else capacities(self.product)[-1]

    def everything(self) -> Choice:
        order, ranks = (jnp.zeros(size, jnp.int32) for size in (self.most_columns, len(self.product.origins)))
        return Choice(order, ranks, jnp.int32(0), jnp.int32(WHOLE))

    def data(self, x: PyTree) -> dict[int, list[Array]]:
        """Of each product. They do not depend on x."""
        return {index: data for index, (data, _) in self.program.operands(x).items()}

    def blanks(self, data: dict[int, list[Array]]) -> dict[int, Parts]:
        return {i: _columns.blanks(product, data[i], self.everything()) for i, product in self.program.products.items()}

    def gathered(
        self, data: dict[int, list[Array]], choice: Choice, old: dict[int, Parts], is_new: Array
    ) -> dict[int, Parts]:
        products = self.program.products
        return {i: _columns.gathered(products[i], data[i], choice, old[i], is_new) for i in products}

    def urges(self, problem: Problem, x: PyTree, grad: PyTree) -> Array:
        """The largest excess among the variables of each column."""
        flat = flat_excesses(problem.prox, x, grad)
        # The entry after the last is that of `NO_ORIGIN`.
        return jnp.append(flat, np.full(1, -np.inf, flat.dtype))[self.product.origins].max(1)

    def choose(self, urges: Array, costs: Array | None, must_complete: Array) -> tuple[Choice, Array]:
        """The least rung that is large enough, filled by urge; and whether that leaves out none that is positive."""
        rooms, size = np.array(capacities(self.product), np.int32), self.most_columns
        is_wanted, is_support = urges > 0, urges == jnp.inf
        taken = [mask.astype(jnp.int32) * (1 if costs is None else costs) for mask in (is_support, is_wanted)]
        sizes = jnp.where(jnp.isfinite(urges), jnp.abs(urges), 0)
        support, wanted, largest = _vector.reduce(sums=list(map(Vector, taken)), maxima=[Vector(sizes)])
        # Single precision sorts far sooner. A positive urge stays ahead of the others, however small it is.
        keys = urges / jnp.where(largest > 0, largest, 1) + is_wanted.astype(urges.dtype)
        order = jax.lax.top_k(keys.astype(jnp.float32), size)[1]
        # A set that leaves out some that want to move still lets the support grow by half.
        partial = support + (support >> 1) + (1 if costs is None else costs[order[0]])
        needed = jnp.where(must_complete, wanted, jnp.minimum(wanted, partial))
        rung = (needed > rooms).sum(dtype=jnp.int32)
        room = jnp.take(rooms, rung, mode="clip")
        length = room if costs is None else (jnp.cumsum(costs[order]) <= room).sum(dtype=jnp.int32)
        ranks = jnp.full(len(urges), size, jnp.int32).at[order].set(jax.lax.iota(np.int32, size), unique_indices=True)
        return Choice(order, ranks, length, rung), wanted <= room

    def restricted(
        self, problem: Problem, x: PyTree, choice: Choice, parts: dict[int, Parts]
    ) -> tuple[Problem, PyTree]:
        """The problem with all variables of the other columns held as they are in x, and which ones are free."""
        is_free = _flat.unflatten(jnp.append(choice.is_chosen, True)[self.column_of], Vector(x)).tree
        term, program = Held(problem.prox, is_free, x), self.program
        products = {
            index: _columns.shortened(program.products[index], data, parts[index], choice, array)
            for index, (data, array) in program.operands(x).items()
        }
        return Problem(lambda point: program.value(term.hold(point), products), (), term), is_free


def held_leaves(problem: Problem, x: PyTree) -> list[bool]:
    """Whether the term can hold each leaf's variables. It is empty for a problem that must be left as it is."""
    is_plain = not (problem._supplies_grad or _loops.is_stepping() or _loops.is_on_mesh((problem, x)))
    if not is_plain or {leaf.dtype.name for leaf in jax.tree.leaves(x)} not in ({"float32"}, {"float64"}):
        return []
    return [excess is not None for excess in jax.eval_shape(lambda: excesses(problem.prox, x, x))]


def layout_of(problem: Problem, x: PyTree) -> Layout | None:
    """None unless a working set is possible and pays, as far as the shapes tell."""
    sizes = [leaf.size for leaf in jax.tree.leaves(x)]
    holds = held_leaves(problem, x) if sum(sizes) >= _LEAST_COLUMNS else []
    if not any(holds):
        return None
    program = read_program(lambda point: problem._value_and_aux(point)[0], x)
    may_hold = np.append(np.repeat(holds, sizes), True)
    candidates = {
        index: product
        for index, product in program.products.items()
        if len(product.origins) >= _LEAST_COLUMNS
        and product.entries >= _LEAST_ENTRIES
        and may_hold[product.origins].all(1).mean() > 1 / 2
    }
    if not candidates:
        return None
    main = max(candidates, key=lambda index: candidates[index].entries)
    origins, is_sparse = candidates[main].origins, candidates[main].is_sparse
    columns = np.broadcast_to(np.arange(len(origins), dtype=np.int32)[:, None], origins.shape)
    column_of = np.full(sum(sizes) + 1, len(origins), np.int32)
    column_of[origins] = columns
    if np.any((column_of[origins] != columns) & (origins != NO_ORIGIN)):
        return None
    # The room in a sparse matrix is counted for that matrix alone.
    alike = {
        index: product
        for index, product in candidates.items()
        if index == main or (np.array_equal(product.origins, origins) and not (product.is_sparse or is_sparse))
    }
    return Layout(program._replace(products=alike), main, column_of[:-1])
