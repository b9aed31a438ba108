"""A model as x: its numbers are the variables, and its other leaves, such as activations, are held fixed."""

import dataclasses
import numbers
import warnings
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from agdjax._base._tree import PyTree
from agdjax._core._advice import HOW_TO_HOLD_FIXED
from agdjax._core._result import Result


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Fixed:
    """A leaf that has become a part of the tree's structure."""

    value: Any

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """So that the model in a solver's state can be called too."""
        return self.value(*args, **kwargs)


def hold_fixed(x0: PyTree) -> PyTree:
    """`x0` with only numbers for leaves, as far as the others cannot be meant as variables."""

    def hold(path: tuple[Any, ...], leaf: Any) -> Any:
        if not path:
            return leaf
        is_flag = isinstance(leaf, bool) and _is_field(path)
        # A foreign tensor is left to be refused, and a table to be converted.
        is_data = isinstance(leaf, numbers.Number) or hasattr(type(leaf), "__array__") or not isinstance(leaf, Hashable)
        return Fixed(leaf) if is_flag or not is_data else leaf

    return jax.tree.map_with_path(hold, x0)


def release(x: PyTree) -> PyTree:
    """`x` as the user gave it."""
    return jax.tree.map(lambda node: node.value if _is_fixed(node) else node, x, is_leaf=_is_fixed)


def without_fixed(x: PyTree) -> PyTree:
    """`x` with `None` for what is held fixed, as in a gradient from Equinox."""
    return jax.tree.map(lambda node: None if _is_fixed(node) else node, x, is_leaf=_is_fixed)


def released(result: Result) -> Result:
    """`result`, with points like the user's. Its state keeps arrays as its only leaves."""
    history = result.history and dataclasses.replace(result.history, x=release(result.history.x))
    return dataclasses.replace(result, x=release(result.x), history=history)


def integer_fields(x0: PyTree) -> str:
    """Their names. An integer in a list or a dict is a start written briefly; in a model it may be an index."""
    paths = [path for path, leaf in jax.tree.leaves_with_path(x0) if _is_field(path) and _is_integer(leaf)]
    return ", ".join(f"`x0{jax.tree_util.keystr(path)}`" for path in paths)


def warn_of_integer_fields(owner: str, x0: PyTree, stacklevel: int) -> None:
    if names := integer_fields(x0):
        text = f"{owner}: the integers in {names} become floats and are optimised. {HOW_TO_HOLD_FIXED}"
        warnings.warn(text, stacklevel=stacklevel + 1)


def _is_fixed(node: Any) -> bool:
    return isinstance(node, Fixed)


def _is_field(path: tuple[Any, ...]) -> bool:
    return any(isinstance(key, jax.tree_util.GetAttrKey) for key in path)


def _is_integer(leaf: Any) -> bool:
    if isinstance(leaf, (jax.Array, np.ndarray, np.generic)):
        return jnp.issubdtype(leaf.dtype, jnp.integer) or leaf.dtype == bool
    return isinstance(leaf, int)
