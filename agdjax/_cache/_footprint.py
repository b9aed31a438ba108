"""The memory that an object keeps alive, found by following its references, whatever kind of object it is."""

import gc
import sys
import types
from typing import Any, NamedTuple

import jax
import numpy as np

# Objects of this size are listed one by one, so that data which several solves share counts once.
_LARGE_BYTES = 2**14


class Footprint(NamedTuple):
    large: dict[int, int]  # bytes, by the object's `id`
    small: int  # bytes of all the rest


def footprint(root: Any) -> Footprint:
    """All that `root` reaches, short of modules and their classes, which stay alive without it."""
    modules = [module for module in list(sys.modules.values()) if issubclass(type(module), types.ModuleType)]
    # Not `vars`, which would make a lazy module load.
    namespaces = [object.__getattribute__(module, "__dict__") for module in modules]
    seen, waiting = set(map(id, (*modules, *namespaces))), [root]
    large, small = {}, 0
    while waiting:
        held = waiting.pop()
        if id(held) in seen:
            continue
        seen.add(id(held))
        size, parts = _size_and_parts(held)
        waiting += parts
        if size >= _LARGE_BYTES:
            large[id(held)] = size
        else:
            small += size
    return Footprint(large, small)


def _size_and_parts(held: Any) -> tuple[int, list[Any]]:
    kind = type(held)
    if issubclass(kind, type):
        return 0, gc.get_referents(held) if "<locals>" in held.__qualname__ else []
    if issubclass(kind, np.ndarray):
        # The collector sees neither the array that a view belongs to, nor the entries of an array of objects.
        entries = list(held.flat) if held.dtype == object else []
        return 0 if isinstance(held.base, np.ndarray) else held.nbytes, [held.base, *entries]
    if issubclass(kind, jax.core.Tracer):
        return 0, []  # its transformation has ended, or holds its value anyway
    if issubclass(kind, jax.Array):
        return held.size * held.dtype.itemsize, []
    return sys.getsizeof(held, 0), gc.get_referents(held)
