"""Deciding whether two functions compute the same, from their traces.

A trace shows everything but the rules of custom derivatives, which JAX runs only when it differentiates. So each rule
is traced too, and the rules that it calls in turn, as deep as the order of the derivatives that a solve takes. So is
the rule of a `custom_vmap`.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from agdjax._cache._sameness import SameArray, SameObject
from agdjax._cache._tracing import Trace, is_inexact, trace

_FORWARD_RULE, _REVERSE_RULE, _BATCHING_RULE = "custom_jvp_call", "custom_vjp_call", "custom_vmap_call"
# A rule with symbolic zeros is traced for each choice of the inputs that vary, and their number doubles with each.
_MOST_INPUTS_TO_CHOOSE_FROM = 3
_BATCH_SIZE = 2  # the least that is no special case


class Fingerprint:
    """What a trace computes, with its derivatives up to `order`.

    `constants` are those of the trace that are compiled in, and so count by their values.
    """

    def __init__(self, traced: Trace, constants: Sequence[Any], order: int, traces_batching: bool = True) -> None:
        self._traces_batching = traces_batching
        self.tracers: list[Any] = []  # among the constants
        self.has_stale_tracer = False  # whether JAX has found that a rule holds a tracer whose trace has ended
        self._order, self._rules = order, list[_Rule]()
        self._untraced: list[Any] = []  # JAX holds these rules for the compiled solve, so its footprint must reach them
        self._parts = traced.structure, self._jaxpr(traced.jaxpr, constants, is_jitted=False)

    def matches(self, settled: "Fingerprint") -> bool:
        return self._parts == settled._parts and all(map(_Rule.matches, self._rules, settled._rules))

    def matches_to_any_order(self, settled: "Fingerprint") -> bool:
        return self._parts == settled._parts and all(map(_Rule.is_identical, self._rules, settled._rules))

    def settle(self) -> "Fingerprint":
        """Traces every rule now, while it still means what is compiled."""
        for rule in self._rules:
            for derivative in filter(None, rule.derivatives):
                self.tracers += derivative.settle().tracers
                self.has_stale_tracer |= derivative.has_stale_tracer
            self.has_stale_tracer |= rule.has_stale_tracer
        return self

    def _jaxpr(self, jaxpr: Any, constants: Sequence[Any], is_jitted: bool) -> Hashable:
        numbers: dict[Any, int] = {}

        def atom(variable: Any) -> Hashable:
            if isinstance(variable, core.Literal):
                return variable.aval, np.asarray(variable.val).tobytes()
            return variable.aval, numbers.setdefault(variable, len(numbers))

        def equation(eqn: Any) -> Hashable:
            # `ctx` holds the settings that act when the equation is lowered. The others have shaped the trace.
            return eqn.primitive, eqn.ctx, self._options(eqn, is_jitted), *map(atom, (*eqn.invars, *eqn.outvars))

        inputs = tuple(map(atom, (*jaxpr.constvars, *jaxpr.invars)))
        body = tuple(map(equation, jaxpr.eqns))
        return inputs, body, tuple(map(atom, jaxpr.outvars)), tuple(map(self._constant, constants))

    def _options(self, eqn: Any, is_jitted: bool) -> Hashable:
        options, kind = eqn.params, eqn.primitive.name
        if kind in (_FORWARD_RULE, _REVERSE_RULE):
            options = {name: value for name, value in options.items() if not _is_code(value)}
            if self._order > 0:
                self._rules.append(_Rule(eqn, self._order, is_jitted))
            else:
                self._untraced.append(eqn)
        elif kind == _BATCHING_RULE and self._traces_batching:
            self._rules.append(_BatchingRule(eqn, self._order, is_jitted))
        return tuple((name, self._option(value, is_jitted or kind == "jit")) for name, value in options.items())

    def _option(self, value: Any, is_jitted: bool) -> Hashable:
        if isinstance(value, (core.Jaxpr, core.ClosedJaxpr)):
            return self._jaxpr(getattr(value, "jaxpr", value), getattr(value, "consts", ()), is_jitted)
        if isinstance(value, (tuple, list)):
            return tuple(self._option(entry, is_jitted) for entry in value)
        if not _is_code(value):
            with contextlib.suppress(TypeError):
                hash(value)
                return value
        return self._constant(value)

    def _constant(self, value: Any) -> Hashable:
        if isinstance(value, jax.core.Tracer):
            self.tracers.append(value)
            return object()
        return SameArray(value) if hasattr(type(value), "__array__") else SameObject(value)


class _Rule:
    """The custom derivative of one equation."""

    def __init__(self, eqn: Any, order: int, is_jitted: bool) -> None:
        self._eqn, self._order, self.has_stale_tracer = eqn, order, False
        # JAX keeps the trace of a forward rule in this object, which recurs if the function is jitted, as
        # `jnp.logaddexp` is. It keeps that of a reverse rule only with the `jit` around it.
        self._memo = eqn.params.get("jvp_jaxpr_fun", eqn if is_jitted else None)

    def is_identical(self, settled: "_Rule") -> bool:
        return self._memo is not None and self._memo is settled._memo

    def matches(self, settled: "_Rule") -> bool:
        if self.is_identical(settled):
            return True
        pairs = zip(self.derivatives, settled.derivatives, strict=True)
        return any(self.derivatives) and all(new.matches(old) if new and old else new is old for new, old in pairs)

    @functools.cached_property
    def derivatives(self) -> list[Fingerprint | None]:
        """One for each choice of inputs that the rule can tell apart, and `None` for a choice that it refuses."""
        inputs, options = self._eqn.invars, self._eqn.params
        inexact = tuple(i for i in range(options["num_consts"], len(inputs)) if is_inexact(inputs[i].aval))
        if not (options["symbolic_zeros"] and inexact):
            # In an equation that was traced again, the first inputs are what it closed over, and may not vary.
            attempts = (self._derivative(inexact[first:]) for first in range(max(len(inexact), 1)))
            return [next(filter(None, attempts), None)]
        if len(inexact) > _MOST_INPUTS_TO_CHOOSE_FROM:
            return []
        choices = (itertools.combinations(inexact, count + 1) for count in range(len(inexact)))
        return [self._derivative(varied) for varied in itertools.chain(*choices)]

    def _alone(self, body: Any) -> Any:
        """A jaxpr of this equation only. `body` is the jaxpr that it calls."""
        eqn = self._eqn
        inputs, outputs = ([core.Var(variable.aval) for variable in side] for side in (eqn.invars, eqn.outvars))
        alone = eqn.replace(invars=inputs, outvars=outputs)
        return core.Jaxpr([], inputs, outputs, [alone], eqn.effects, body.jaxpr.debug_info)

    def _derivative(self, varied: tuple[int, ...]) -> Fingerprint | None:
        eqn, jaxpr = self._eqn, self._alone(self._eqn.params["call_jaxpr"])
        inputs, outputs = jaxpr.invars, jaxpr.outvars
        kept = [i for i, variable in enumerate(outputs) if is_inexact(variable.aval)]

        def derivative(arguments: list[Any], direction: list[Any]) -> Any:
            def call(*values: Any) -> tuple[list[Any], list[Any]]:
                changed = dict(zip(varied, values, strict=True))
                results = jax.core.eval_jaxpr(jaxpr, [], *(changed.get(i, each) for i, each in enumerate(arguments)))
                return [results[i] for i in kept], results

            primals = [arguments[i] for i in varied]
            if eqn.primitive.name == _FORWARD_RULE:
                return jax.jvp(call, primals, direction, has_aux=True)[1:]
            _, pullback, results = jax.vjp(call, *primals, has_aux=True)
            return pullback(direction), results

        direction = [inputs[i] for i in varied] if eqn.primitive.name == _FORWARD_RULE else [outputs[i] for i in kept]
        traced = self._try(derivative, [each.aval for each in inputs], [each.aval for each in direction])
        return traced and Fingerprint(traced, traced.constants, self._order - 1)

    def _try(self, function: Callable[..., Any], *example: Any) -> Trace | None:
        try:
            return trace(function, *example)
        except Exception as error:  # a rule may refuse with an error of any type
            self.has_stale_tracer |= isinstance(error, jax.errors.UnexpectedTracerError)
            return None


class _BatchingRule(_Rule):
    """The rule of a `custom_vmap`, on a batch of each input that it takes one of."""

    @functools.cached_property
    def derivatives(self) -> list[Fingerprint | None]:
        jaxpr = self._alone(self._eqn.params["call"])

        def batched(first: int, arguments: list[Any]) -> Any:
            batch = [jax.lax.broadcast(each, (_BATCH_SIZE,)) for each in arguments[first:]]
            return jax.vmap(lambda rest: jax.core.eval_jaxpr(jaxpr, [], *arguments[:first], *rest))(batch)

        # The first inputs are what it closes over.
        avals = [each.aval for each in jaxpr.invars]
        attempts = (self._try(functools.partial(batched, first), avals) for first in range(len(avals)))
        traced = next(filter(None, attempts), None)
        # Such a rule usually calls its own function, so the rules inside it count as the same while their code is.
        return [traced and Fingerprint(traced, traced.constants, self._order, traces_batching=False)]


def _is_code(value: Any) -> bool:
    return callable(value) or hasattr(value, "call_wrapped")
