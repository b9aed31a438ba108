"""Frames and series, such as those of pandas, as arrays. Their labels are dropped."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from agdjax._base._tree import PyTree


def is_table(leaf: Any) -> bool:
    return hasattr(type(leaf), "to_numpy")


def tables_as_arrays(tree: PyTree) -> PyTree:
    """`tree` with an array for each table of numbers. Any other table is left, to be refused by name."""
    if not any(map(is_table, jax.tree.leaves(tree))):
        return tree
    return jax.tree.map(lambda leaf: _numbers_of(leaf) if is_table(leaf) else leaf, tree)


def _numbers_of(table: Any) -> Any:
    array = np.asarray(table.to_numpy())
    if array.dtype == object and not any(isinstance(entry, str) for entry in array.flat):
        # Columns of different types, such as floats beside flags.
        with contextlib.suppress(TypeError, ValueError):
            array = array.astype(float)
    return array if array.dtype.kind in "biufc" else table


def _refusing(name: str, is_ambiguous: Callable[..., bool]) -> Callable[..., Any]:
    def method(self: np.ndarray, *args: Any, **kwargs: Any) -> Any:
        if is_ambiguous(self, *args, **kwargs):
            raise TypeError(
                f"`fun` computes with a table in `args` as with an array, but `{name}` means one thing for a table and "
                "another for an array. Do that step before the solve, or call `.to_numpy()` where you mean the array."
            )
        return getattr(np.ndarray, name)(self, *args, **kwargs)

    return method


class _FormerTable(np.ndarray):
    """The array of a table. It refuses what would silently mean something else than it does for the table."""


def _lacks_an_axis(array: np.ndarray, axis: Any = None, *_: Any, **__: Any) -> bool:
    return array.ndim > 1 and axis is None


for _name in "sum", "prod", "mean", "min", "max", "any", "all", "cumsum", "cumprod":  # a frame's go by column
    setattr(_FormerTable, _name, _refusing(_name, _lacks_an_axis))
for _name in "std", "var":  # a table's divide by n − 1
    setattr(_FormerTable, _name, _refusing(_name, lambda *_, **options: "ddof" not in options))
# A table looks up labels.
_FormerTable.__getitem__ = _refusing(  # type: ignore[method-assign]
    "__getitem__", lambda _, key: isinstance(key, (int, str, list))
)


def call_with_tables(function: Callable[..., Any], x: PyTree, args: tuple[Any, ...]) -> Any:
    """`function(x, *args)`. Tables arrive as they are if it can use them so, as by column name, and else as arrays."""
    try:
        return function(x, *args)
    except Exception:
        arrays = tables_as_arrays(args)
        if arrays is args:
            raise
        marked = jax.tree.map(lambda old, new: new if new is old else new.view(_FormerTable), args, arrays)
        return function(x, *marked)
