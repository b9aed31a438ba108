"""The curvature of many variables, known only through products with the Hessian."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from agdjax._base import _loops, _tree, _vector
from agdjax._base._vector import Vector
from agdjax._curvature._face import RELEASE
from agdjax._curvature._interface import Curvature, Factors
from agdjax._curvature._units import Map, Slopes, Units, block_sizes, in_range
from agdjax.prox._term import Term

# A round multiplies the Hessian by this many vectors, which share the variables out between them.
_PROBES = 4
# A row within this factor of the typical one is left as it is: the probes cannot tell the difference, and needless
# scaling scatters eigenvalues that were clustered.
_PROBE_NOISE = 2
# Rounds end once every row is within this factor of the typical one.
_BALANCED = 16
# A round at least halves the logarithm of the spread, so these cover the range of float64.
_MAX_ROUNDS = 10
_LOG_RANGE = 1000  # beyond the logarithm of any float64, so adding it makes one positive


def matrix_free(term: Term, hessian: Map, x: Vector, slopes: Slopes, unit: Vector) -> tuple[Units, Curvature]:
    return _equilibrate(term, hessian, x, slopes, unit), Curvature(hessian, RELEASE, lambda *_: Factors(lambda u: u))


def _equilibrate(term: Term, hessian: Map, x: Vector, slopes: Slopes, unit: Vector) -> Units:
    """Improves `unit` until the rows are balanced."""
    signs, turn = _vector.random_signs(x), _turns(x)
    # By chance the least of many rows looks smaller than it is, by about this factor.
    luck = max(_vector.size(x) / _PROBES, 1) ** (1 / _PROBES)
    zeros, none = _vector.apply(jnp.zeros_like, abs(x)), jnp.zeros((), jnp.int32)

    def balance(carry: tuple[Units, Array]) -> tuple[Units, Array]:
        old = carry[0]

        def probe(carry: tuple[Array, Vector]) -> tuple[Array, Vector]:
            index, rows = carry
            image = hessian(_vector.where(_vector.apply(jnp.equal, turn, index.astype(jnp.int8)), old.unit * signs, 0))
            return index + 1, rows + abs(old.unit * image)

        rows = _loops.while_loop(lambda carry: carry[0] < _PROBES, probe, (none, zeros))[1]
        sizes = block_sizes(term, rows, slopes, old.unit)
        is_known = (sizes > 0) & (sizes < jnp.inf)
        logs = _vector.apply(jnp.log, _vector.where(is_known, sizes, 1))
        total, known, highest, lowest = _vector.reduce(
            sums=(logs, _vector.apply(lambda known, like: known.astype(like.dtype), is_known, logs)),
            maxima=(_vector.where(is_known, _LOG_RANGE + logs, 0), _vector.where(is_known, -logs + _LOG_RANGE, 0)),
        )
        mean = total / jnp.maximum(known, 1)
        noise = _vector.apply(jnp.clip, logs - mean, -math.log(_PROBE_NOISE * luck), math.log(_PROBE_NOISE))
        factor = _vector.apply(jnp.exp, _vector.where(is_known, logs - noise, mean) * -0.5)
        spread = jnp.maximum(highest - mean, lowest + mean - math.log(luck)) - _LOG_RANGE
        return Units(in_range(old.unit * factor), rows * factor * factor, old.products + _PROBES), spread

    def is_uneven(carry: tuple[Units, Array]) -> Array:
        return (carry[1] > math.log(_BALANCED)) & (carry[0].products < _MAX_ROUNDS * _PROBES)

    return _loops.while_loop(is_uneven, balance, (Units(unit, zeros, none), _tree.scalar(jnp.inf, x)))[0]


def _turns(x: Vector) -> Vector:
    """Each variable's probe: its index's digit sum in base four, so that neighbours on a grid seldom share one."""

    def digit_sum(index: Array) -> Array:
        high_bits = jax.lax.population_count(index & jnp.uint32(0xAAAAAAAA))
        return ((jax.lax.population_count(index) + high_bits) & (_PROBES - 1)).astype(jnp.int8)

    return _vector.apply(digit_sum, _vector.positions(x))
