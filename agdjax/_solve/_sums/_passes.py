"""The solve of a sum in passes, each in a metric that is measured at its start.

A metric from far away can hide any error, where f or c is steep there. So an ending stands only once the metric is
found to hold at its point. Otherwise the next pass starts there.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from agdjax._base import _loops, _tree, _vector
from agdjax._base._tree import PyTree
from agdjax._base._vector import Vector
from agdjax._core._result import Status
from agdjax._core._solver import count
from agdjax._solve._statuses import RUNNING
from agdjax._solve._sums import _large, _rescue, _sqp
from agdjax._solve._sums._metric import Metric, is_alike, metric_at, metric_cost
from agdjax._solve._sums._optimality import NUDGE_COST, has_tiny_variables, nudged
from agdjax._solve._sums._rounds import Outer, Rounds

# Each pass brings x much nearer. After so many, the metric keeps changing for another reason.
_MOST_PASSES = 12
_FINAL = np.array([Status.MAX_STEPS, Status.STOPPED, Status.INVALID_INPUT], np.int32)


class _Ending(NamedTuple):
    status: Array
    value: Array
    is_nudged: Array


class _Pass(NamedTuple):
    outer: Outer
    metric: Metric
    start_work: Array  # when the metric was adopted
    number: Array
    last: _Ending  # of the last pass that had one
    must_restart: Array
    goes_on: Array


def run(rounds: Rounds, is_resumed: bool) -> tuple[Outer, Metric]:
    """The ending, and the metric that it was judged in. That of `rounds` gives only the shapes."""
    outer, none, yes = rounds.begin(), jnp.zeros((), jnp.int32), jnp.asarray(True)
    first = _Pass(outer, rounds.metric, none, none, _Ending(outer.status, outer.measures.value, ~yes), yes, yes)
    end = _loops.while_loop(
        lambda now: now.goes_on, functools.partial(_advance, rounds, is_resumed), _loops.as_carry(first)
    )
    return end.outer, end.metric


def _advance(rounds: Rounds, is_resumed: bool, old: _Pass) -> _Pass:
    start, is_first = old.outer.state.x, old.number == 0
    found = metric_at(rounds.problem, rounds.rows, start)
    outer = _charged(old.outer, metric_cost(rounds.problem, rounds.rows, start))
    is_stale = old.goes_on & (old.must_restart | ~is_alike(found, old.metric))
    restarts = is_stale & (old.number < _MOST_PASSES)
    metric, start_work = _tree.where(restarts, (found, rounds.work(outer.state.inner)), (old.metric, old.start_work))
    rounds = dataclasses.replace(rounds, metric=metric, start_work=start_work)

    doubted = outer._replace(status=jnp.where(is_stale & outer.has_succeeded, int(Status.STALLED), outer.status))
    outer = _tree.where(restarts, rounds.restarted(outer, keeps_state=is_first & is_resumed), doubted)
    is_small = _sqp.applies(rounds.problem, rounds.rows, start)
    if is_small:
        outer = rounds.after_newton_steps(outer, restarts)
    # Where Newton steps have led far, the rounds wait for the metric there.
    waits = _has_moved(start, outer.state.x, rounds.inner_tol) & (old.number < _MOST_PASSES // 2)
    if _large.applies(rounds.problem, rounds.rows, start):
        outer = _large.proceed(rounds, outer, is_first)
    takes_rounds = old.goes_on & (outer.status == RUNNING) & ~waits
    outer = _finish(rounds, outer, takes_rounds)

    # A pass that only repeats the last ending shows that the metric did not matter.
    value, noise = outer.measures.value, rounds.eps * jnp.abs(rounds.first_value)
    is_repeated = (outer.status == old.last.status) & (abs(value - old.last.value) <= rounds.tol * abs(value) + noise)
    outer, is_nudged = _nudge(rounds, outer, takes_rounds & outer.has_succeeded & ~(is_repeated & old.last.is_nudged))
    is_open = takes_rounds & ~is_repeated & ~jnp.isin(outer.status, _FINAL) & ~rounds.has_fallen(outer)
    goes_on = (outer.status == RUNNING) | is_nudged | (is_open & _has_moved(start, outer.state.x, rounds.inner_tol))
    last = _tree.where(takes_rounds, _Ending(outer.status, value, is_nudged), old.last)
    # Newton steps may well succeed from where the rounds have stalled.
    may_recover = (outer.status == int(Status.STALLED)) & is_small
    return _Pass(outer, metric, start_work, old.number + 1, last, is_nudged | may_recover, goes_on)


def _finish(rounds: Rounds, start: Outer, wanted: Array) -> Outer:
    idle = start._replace(status=jnp.where(wanted, start.status, int(Status.STOPPED)))
    if _rescue.applies(rounds.problem, rounds.rows, start.state.x):
        end = _rescue.finish(rounds, idle)
    else:
        end = _loops.while_loop(lambda outer: outer.status == RUNNING, rounds.advance, idle)
    return end._replace(status=jnp.where(wanted, end.status, start.status))


def _nudge(rounds: Rounds, outer: Outer, wanted: Array) -> tuple[Outer, Array]:
    def attempt(old: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        return nudged(rounds.problem, rounds.rows, rounds.metric, old[0], outer.measures.multipliers, rounds.inner_tol)

    wanted &= has_tiny_variables(outer.state.x, rounds.inner_tol)
    x, is_nudged = _loops.update_where(wanted, attempt, (outer.state.x, wanted & False))
    return _charged(outer._replace(state=outer.state._replace(x=x)), jnp.where(wanted, NUDGE_COST, 0)), is_nudged


def _charged(outer: Outer, gradients: Array | int) -> Outer:
    return outer._replace(state=outer.state._replace(inner=count(outer.state.inner, 2, gradients)))


def _has_moved(start: PyTree, end: PyTree, share: Array) -> Array:
    """Whether any variable has, by this share of itself and by more than a rounding of the largest."""
    first, last = Vector.of(start), Vector.of(end)
    rounding = _tree.epsilon(start) * _vector.reduce(maxima=[abs(first)])[0]
    return _vector.reduce(maxima=[abs(last - first) > share * abs(first) + rounding])[0]
