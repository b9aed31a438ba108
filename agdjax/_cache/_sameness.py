"""Comparing the two things in a trace that have no `==` of their own: arrays, and Python code."""

import dataclasses
import functools
import types
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# Wrappers around a callback nest a few deep. A function that closes over itself nests without end.
_DEEPEST_CLOSURE = 12


class SameArray:
    """Equal for arrays with the same bits."""

    def __init__(self, array: Any) -> None:
        # A NumPy array may be written to later.
        self.array = array if isinstance(array, jax.Array) else np.array(array)

    def __hash__(self) -> int:
        return hash(self.array.shape)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, SameArray):
            return False
        if self.array is other.array:
            return True
        if (self.array.dtype, self.array.shape) != (other.array.dtype, other.array.shape):
            return False
        return _is_readable(self.array) and _is_readable(other.array) and _bits(self.array) == _bits(other.array)


def _is_readable(array: Any) -> bool:
    return not isinstance(array, jax.Array) or (not array.is_deleted() and array.is_fully_addressable)


def _bits(array: Any) -> bytes:
    is_key = jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(array) if is_key else array).tobytes()


class SameObject:
    """Equal for one object, and for functions that are the same code around the same objects.

    JAX wraps a callback anew in each trace, and the callback itself is often a `lambda` inside the traced function.
    """

    def __init__(self, held: Any) -> None:
        self.held = held

    def __hash__(self) -> int:
        return hash(type(self.held))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SameObject) and _is_same(self.held, other.held, _DEEPEST_CLOSURE)


def _is_same(one: Any, other: Any, depth: int) -> bool:
    if one is other:
        return True
    if type(one) is not type(other) or depth == 0:
        return False
    if isinstance(one, jax.core.Tracer):
        # Once its trace has ended, only its shape and dtype can be read.
        return jax.typeof(one) == jax.typeof(other)
    if isinstance(one, types.FunctionType) and one.__code__ is not other.__code__:
        return False
    try:
        parts, others = _parts(one), _parts(other)
        if parts is None or others is None:
            return hash(one) == hash(other) and bool(one == other)
    except (TypeError, ValueError):  # a mutable object, or a closure's empty cell
        return False
    return len(parts) == len(others) and all(_is_same(a, b, depth - 1) for a, b in zip(parts, others, strict=True))


def _parts(value: Any) -> tuple[Any, ...] | None:
    """Everything that an immutable wrapper's behaviour depends on, or `None` for any other object."""
    if type(value) is tuple:
        return value
    if isinstance(value, functools.partial):
        return value.func, value.args, *value.keywords.items()
    if isinstance(value, types.FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        if _is_from_jax(value):
            # JAX keeps a callback's static arguments in a dict that nothing else can reach.
            cells = [tuple(cell.items()) if type(cell) is dict else cell for cell in cells]
        return id(value.__globals__), value.__defaults__, *(value.__kwdefaults__ or {}).items(), *cells
    if dataclasses.is_dataclass(value) and _is_from_jax(type(value)):
        return tuple(getattr(value, field.name) for field in dataclasses.fields(value))
    if _is_from_jax(type(value)) and hasattr(value, "rule"):  # of a `custom_vmap`
        return (value.rule,)
    return None


def _is_from_jax(definition: Any) -> bool:
    return str(definition.__module__).startswith("jax.")
