"""Finding code that a solve could call, but for which it has no stand-in. Such a solve cannot be compared."""

from typing import Any

from jax.tree_util import Partial

_PACKAGE = __name__.partition(".")[0]


def has_hidden_code(structure: Any, point: Any, *, is_field: bool = False) -> bool:
    """Whether the `structure` of a solve's arguments, without the functions that were found in it, still holds code.

    The solve calls only the methods and the fields of our own classes. Any other container is data to it, as is a tree
    with the structure of the `point`: the code in those runs only inside the user's functions, whose traces show it.
    """
    if structure == point or structure.node_data() is None:
        return False
    kind, fields = structure.node_data()
    is_ours = any(map(_is_ours, kind.__mro__))
    if is_ours and not _is_ours(kind):  # a subclass, such as a term with methods of the user's
        return True
    if (is_field and kind is Partial) or (is_ours and holds_code(fields)):
        return True
    return any(has_hidden_code(child, point, is_field=is_ours) for child in structure.children())


def holds_code(value: Any) -> bool:
    """Whether a static value is a function, or a collection with one."""
    if isinstance(value, (tuple, list, frozenset)):
        return any(map(holds_code, value))
    return callable(value) and not _is_ours(value if isinstance(value, type) else type(value))


def _is_ours(kind: type) -> bool:
    return kind.__module__.partition(".")[0] == _PACKAGE
