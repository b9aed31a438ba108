"""What earlier releases stored, and how it is read today.

Format 1 differs from format 2 in the memory of `auto`, and in the modules that its pickles name. Format 2 differs
from format 3 in that `auto` holds one unit for all variables of a simplex, an l1 ball or a plane. Format 3
differs from format 4 in that it holds ten pairs of L-BFGS however large x is. `auto` goes on with those.
"""

import importlib
import sys
import types
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from agdjax._base._tree import PyTree
from agdjax._core._solver import State

_SLOTS_IN_FORMAT_3 = 11
_MOVED_MODULES = {
    "agdjax._problem": "agdjax._core._problem",
    "agdjax._restart": "agdjax.methods._restart",
    "agdjax._result": "agdjax._core._result",
    "agdjax._search": "agdjax.methods._search",
    "agdjax._solver": "agdjax._core._solver",
    "agdjax.methods.newton": __name__,
    "agdjax.methods.secant_fista": __name__,
}


class _MovedModule(types.ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(importlib.import_module(_MOVED_MODULES[self.__name__]), name)


def register_moved_modules() -> None:
    sys.modules.update({name: _MovedModule(name) for name in _MOVED_MODULES})


class NewtonMemory(NamedTuple):
    wait: Any
    interval: Any
    radius: Any
    max_products: Any


class AutoMemory(NamedTuple):
    """The memory of `auto` in format 1. Today's solver learns all of it again at its first survey."""

    value: Any
    grad: PyTree
    query_grad: PyTree
    theta: Any
    growth: Any
    retries: Any
    pace: Any
    newton: NewtonMemory


def upgraded(fresh: State, old: State) -> State:
    """The iterate and the counts of a state of `auto` in format 1, with the rest from a `fresh` one."""
    kept = {name: getattr(old, name) for name in ("x", "step", "num_fun_evals", "num_grad_evals")}
    return fresh._replace(**kept, query=old.x)


def with_units_of(like: Any, stored: Any) -> Any:
    """`stored`, with each unit that a state of `auto` in it holds for a whole leaf spread as in `like`."""

    def spread(model: Any, unit: Any) -> Any:
        return unit if np.ndim(unit) else jnp.broadcast_to(unit, np.shape(model))

    def convert(model: Any, node: Any) -> Any:
        if not _is_auto(node):
            return node
        return node._replace(
            memory=node.memory._replace(unit=jax.tree.map(spread, model.memory.unit, node.memory.unit))
        )

    is_alike = len({jax.tree.structure(like), jax.tree.structure(stored)}) == 1
    return jax.tree.map(convert, like, stored, is_leaf=_is_auto) if is_alike else stored


def restore(like: PyTree, stored: Iterable[Any] | Mapping[Any, Any]) -> PyTree:
    """A state that any release has stored, as today's.

    ```python
    import jax
    import jax.numpy as jnp
    import agdjax

    problem = agdjax.Problem(lambda x: jnp.sum((x - 1) ** 2))
    init, update = agdjax.auto()
    leaves = jax.tree.leaves(update(problem, init(problem, jnp.zeros(3))))
    assert agdjax.restore(init(problem, jnp.zeros(3)), leaves).step == 1
    ```

    Args:
        like: A state of the same solver or optimizer on the same problem, such as what `init` returns, or any pytree
            that holds such states. Only its structure, shapes and dtypes are read.
        stored: The stored leaves in their order, as a list or as the values of a mapping such as an `.npz` file; or the
            nested mappings that orbax restores when it is given no target; or an unpickled state.

    Raises:
        ValueError: If the leaves fit `like` in no format.
    """
    oldest = _in_format_1(like)
    for template in like, _in_format_3(like), oldest:
        leaves, expected = _leaves_for(template, stored), jax.tree.leaves(template)
        if len(leaves) == len(expected):
            leaves = jax.tree.leaves(with_units_of(template, jax.tree.unflatten(jax.tree.structure(template), leaves)))
        if list(map(np.shape, leaves)) == list(map(np.shape, expected)):
            arrays = [jnp.asarray(leaf, jnp.result_type(model)) for leaf, model in zip(leaves, expected, strict=True)]
            found = jax.tree.unflatten(jax.tree.structure(template), arrays)
            return jax.tree.map(_upgrade, like, found, is_leaf=_is_auto) if template is oldest else found
    raise ValueError(
        "restore: the stored leaves do not have the number and the shapes of those of `like`, in any format. Make "
        "`like` with the solver, the options and the term that made the stored state."
    )


def _is_auto(node: Any) -> bool:
    return isinstance(node, State) and hasattr(node.memory, "restarted")


def _upgrade(like: Any, found: Any) -> Any:
    if not _is_auto(like):
        return found
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), like)
    return upgraded(blank._replace(step_size=blank.step_size + 1, memory=blank.memory.restarted()), found)


def _in_format_3(like: PyTree) -> PyTree:
    def convert(node: Any) -> Any:
        if not (_is_auto(node) and hasattr(pairs := node.memory.history, "moves")):
            return node
        batch = np.shape(pairs.total)

        def lengthen(ring: Any) -> Any:
            return jax.ShapeDtypeStruct((*batch, _SLOTS_IN_FORMAT_3, *ring.shape[len(batch) + 1 :]), ring.dtype)

        history = type(pairs)(*jax.tree.map(lengthen, pairs[:2]), pairs.total)
        return node._replace(memory=node.memory._replace(history=history))

    return jax.tree.map(convert, like, is_leaf=_is_auto)


def _in_format_1(like: PyTree) -> PyTree:
    def convert(node: Any) -> Any:
        if not _is_auto(node):
            return node
        x, real, count = node.x, node.step_size, node.step
        return node._replace(
            memory=AutoMemory(real, x, x, real, real, count, real, NewtonMemory(count, count, real, count))
        )

    return jax.tree.map(convert, like, is_leaf=_is_auto)


def _leaves_for(template: PyTree, stored: Any) -> list[Any]:
    """The stored leaves in the template's order. A mapping is read by name if it has the template's names."""

    def look_up(path: tuple[Any, ...]) -> Any:
        node = stored
        for key in path:
            name = next(getattr(key, field) for field in ("name", "key", "idx") if hasattr(key, field))
            node = node[str(name)] if isinstance(node, Mapping) and name not in node else node[name]
        return node

    paths = [path for path, _ in jax.tree.leaves_with_path(template)]
    if isinstance(stored, Mapping):
        for read in look_up, lambda path: stored[jax.tree_util.keystr(path)]:
            try:
                return list(map(read, paths))
            except (KeyError, IndexError, TypeError):
                continue
        stored = list(stored.values())
    return jax.tree.leaves(stored if isinstance(stored, list | tuple) else list(stored))
