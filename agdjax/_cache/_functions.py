"""Finding the user's functions in a call, and parting each into code and the arrays that the code takes."""

import dataclasses
import functools
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from agdjax._base._pytree import function_name
from agdjax._base._tree import PyTree
from agdjax._cache._fingerprint import Fingerprint
from agdjax._cache._stand_in import Orders, StandIn
from agdjax._cache._tracing import Trace, is_inexact, trace
from agdjax._core._models import hold_fixed
from agdjax._core._problem import Problem
from agdjax._core._solver import Solver

# A solve may differentiate any function twice, for a Hessian. Tracing a function's rules that far takes time at every
# call, so three opt out: a supplied gradient is one derivative already, and a solver's `init` and `update` and these
# keywords are never differentiated. `tests/core/test_function_arguments.py` counts the derivatives that solves take.
_HIGHEST_ORDER = 2
_UNDIFFERENTIATED_KEYWORDS = ("linear_solver",)


@dataclasses.dataclass
class UserFunction:
    """`call(bound, *arguments)`, where `bound` are arrays that the compiled solve takes as arguments."""

    call: Callable[..., Any]
    bound: Any
    name: str
    order: int  # of the derivatives that a solve takes

    @staticmethod
    def of(function: Callable[..., Any], name: str) -> "UserFunction":
        order = 0 if name in _UNDIFFERENTIATED_KEYWORDS else _HIGHEST_ORDER
        return UserFunction(lambda _, *arguments: function(*arguments), (), name, order)

    def stand_in(self, outer_order: int | None, *, lingers: bool) -> StandIn:
        """Given the order of the caller's derivatives, it notes its calls. If it `lingers`, it holds the function."""
        orders = None if outer_order is None else Orders(self.order, outer_order)
        return StandIn(self.call if lingers else None, self.name, orders)

    def fingerprint(self, outer_order: int) -> Fingerprint | None:
        """Its fingerprint, if its arguments are known before the solve is traced."""
        return None


@dataclasses.dataclass
class _Hoisted(UserFunction):
    """f as a trace. What it closes over is bound, so new arrays need no compilation and derivatives reach them."""

    traced: Trace
    x: PyTree

    def stand_in(self, outer_order: int | None, *, lingers: bool) -> StandIn:
        if not lingers:
            return StandIn(None, self.name, None)
        # A second trace, so that what is kept holds none of the bound arrays.
        detached = trace(self.call, self.bound, self.x)
        return StandIn(functools.partial(detached.evaluate, detached.constants), self.name, None)

    def fingerprint(self, outer_order: int) -> Fingerprint:
        return Fingerprint(self.traced, [], self.order + outer_order)


def objective_of(problem: Problem, x: PyTree, *, hoists: bool) -> UserFunction:
    """f with its `args`, as a function of points like `x`. The problem's own numbers are the last that it binds."""
    values, order = problem._numbers, _HIGHEST_ORDER - problem._supplies_grad
    floats = {i: value for i, value in enumerate(values) if isinstance(value, (float, complex))}
    try:
        call = _caller(problem, {})
        traced = trace(lambda x, values: call(values, x), x, values)
    except (TypeError, ValueError):
        if not floats:
            raise
        traced = None
    if traced is None:
        # f may need the value of a Python float, as when it is a static argument of a `jit`.
        call = _caller(problem, floats)
        traced = trace(lambda x, values: call(values, x), x, values)

    if not hoists:
        _forbid_derivatives([each for each in traced.constants if isinstance(each, jax.core.Tracer)])
        return UserFunction(call, values, "fun", order)

    def evaluate(bound: Any, x: PyTree) -> Any:
        return traced.evaluate(bound[0], hold_fixed(x), bound[1])

    return _Hoisted(evaluate, (traced.constants, values), "fun", order, traced, x)


def _caller(problem: Problem, fixed: dict[int, Any]) -> Callable[..., Any]:
    static = problem.tree_flatten()[1]

    def call(values: tuple[Any, ...], x: PyTree) -> Any:
        values = tuple(fixed.get(i, value) for i, value in enumerate(values))
        return Problem.tree_unflatten(static, (values, None))._call(x)

    return call


def _forbid_derivatives(tracers: list[Any]) -> None:
    """An implicit derivative cannot see what f closes over unless it is bound, and would be zero in silence."""

    def refuse(primals: Any, tangents: Any) -> Any:
        raise TypeError(
            "A custom derivative inside `fun` closes over a traced value, and then the solution has no derivative in "
            "what `fun` closes over. Pass that value to the `custom_jvp` or `custom_vjp` function as an argument."
        )

    guard = jax.custom_jvp(lambda arrays: arrays)
    guard.defjvp(refuse)
    guard([tracer for tracer in tracers if is_inexact(tracer)])


def split_functions(tree: PyTree, x: PyTree) -> tuple[list[UserFunction], Any, Callable[[Iterable[Any]], PyTree]]:
    """The functions in `tree`, its structure without them, and a way to rebuild it around others."""
    # A function inside a model is a part of the structure of x, and is seen through the functions that call it.
    in_x = [node.func for node in _nodes(x, Partial)]

    def is_function(node: Any) -> bool:
        return isinstance(node, Partial) and node.func not in in_x

    structure: Any
    leaves, structure = jax.tree.flatten(tree, is_leaf=is_function)
    places = tuple(i for i, leaf in enumerate(leaves) if is_function(leaf))
    in_solvers = [id(node) for node in _nodes(_nodes(tree, Solver), Partial)] if places else []

    def rebuild(replacements: Iterable[Any]) -> PyTree:
        replaced = dict(zip(places, replacements, strict=False))
        return structure.unflatten([replaced.get(i, leaf) for i, leaf in enumerate(leaves)])

    # One function may be in a solver and elsewhere too.
    everywhere = [id(leaves[i]) for i in places]
    orders = [0 if in_solvers.count(each) == everywhere.count(each) else _HIGHEST_ORDER for each in everywhere]
    return list(map(_parted, (leaves[i] for i in places), orders)), (structure, places), rebuild


def _nodes(tree: PyTree, kind: type) -> list[Any]:
    return [node for node in jax.tree.leaves(tree, lambda node: isinstance(node, kind)) if isinstance(node, kind)]


def _parted(function: Partial, order: int) -> UserFunction:
    structure: Any
    leaves, structure = jax.tree.flatten(function)
    is_bound = [isinstance(leaf, (jax.Array, np.ndarray, np.generic, numbers.Number)) for leaf in leaves]
    others = [None if binds else leaf for leaf, binds in zip(leaves, is_bound, strict=True)]

    def call(bound: list[Any], *arguments: Any) -> Any:
        pairs = zip(bound, others, strict=True)
        return structure.unflatten([array if other is None else other for array, other in pairs])(*arguments)

    bound = [leaf if binds else None for leaf, binds in zip(leaves, is_bound, strict=True)]
    return UserFunction(call, bound, function_name(function), order)
