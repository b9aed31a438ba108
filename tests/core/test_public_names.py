"""What a release exports stays: names may be added here, and none removed, renamed or reordered."""

import dataclasses
import inspect
import json
import pathlib

import pytest

import agdjax

MODULES = [agdjax, agdjax.prox, agdjax.optax, agdjax.plot, agdjax.problems]
PINNED = json.loads(pathlib.Path(__file__).with_name("public_names.json").read_text())


def outline(thing):
    """A function's parameters, with `*` before the keyword-only ones; a class's fields and public members."""
    if inspect.ismodule(thing):
        return ""
    if inspect.isclass(thing) and thing is not agdjax.Problem:
        fields = [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
        fields = [name for name in fields if name[0] != "_"]
        members = [f"{member.name}={member.value}" for member in thing] if thing is agdjax.Status else []
        attributes = [name for name in sorted(vars(thing)) if name[0].islower()]
        return " ".join(dict.fromkeys([*getattr(thing, "_fields", fields), *members, *attributes]))
    parameters = inspect.signature(thing).parameters.values()
    positional = [p.name for p in parameters if p.kind == p.POSITIONAL_OR_KEYWORD]
    return " ".join([*positional, "*", *(p.name for p in parameters if p.name not in positional)])


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_public_names_and_arguments_are_pinned(module):
    assert {name: outline(getattr(module, name)) for name in module.__all__} == PINNED[module.__name__]
