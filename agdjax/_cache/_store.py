"""The compiled solves that are kept, within bounds on their number and on the memory that they keep alive."""

import threading
from typing import Any, Generic, TypeVar

from jax.extend.backend import register_backend_cache

from agdjax._cache._footprint import Footprint, footprint

Solve = TypeVar("Solve")

# Each solve maps memory for its kernels, and the system limits the number of mappings.
_MOST_SOLVES = 128
# Small beside the memory of a host or an accelerator.
_MOST_BYTES = 2**28


class Store(Generic[Solve]):
    """It drops the solves that were used longest ago, and `jax.clear_caches()` empties it."""

    def __init__(self) -> None:
        self._footprints: dict[Solve, Footprint] = {}  # the last used last
        self._lock = threading.Lock()
        register_backend_cache(self, "agdjax's compiled solves")

    def latest_first(self) -> list[Solve]:
        with self._lock:
            return list(reversed(self._footprints))

    def keep(self, solve: Solve, *, has_grown: bool) -> None:
        with self._lock:
            known = self._footprints.pop(solve, None)
            if known is not None and not has_grown:
                self._footprints[solve] = known
                return
        measured = footprint(solve)
        with self._lock:
            self._footprints[solve] = measured
            self._footprints = dict(list(self._footprints.items())[-self._number_that_fit() :])

    def drop(self, solve: Solve) -> None:
        with self._lock:
            self._footprints.pop(solve, None)

    def _number_that_fit(self) -> int:
        """What the latest solve holds is in use and does not count, or a large problem would compile at every call."""
        latest, *others = reversed(self._footprints.values())
        counted, total = set(latest.large), 0
        for number, other in enumerate(others, 1):
            total += other.small + sum(size for key, size in other.large.items() if key not in counted)
            counted.update(other.large)
            if total > _MOST_BYTES or number == _MOST_SOLVES:
                return number
        return len(self._footprints)

    # What JAX asks of a cache.

    def cache_clear(self) -> None:
        with self._lock:
            self._footprints = {}

    def cache_keys(self) -> list[Solve]:
        return self.latest_first()

    def cache_info(self) -> dict[str, Any]:
        return {"currsize": len(self._footprints), "maxsize": _MOST_SOLVES}
