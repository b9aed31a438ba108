"""What the methods' guarantees share: the problem's constants, and what a step size or a search can promise.

All of it is NumPy on concrete numbers, so a bound neither underflows in float32 nor starts a back end.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

import numpy as np

from agdjax import _checks

if TYPE_CHECKING:
    from agdjax._rule import Rule

ROUNDING = 1e-6  # what an option that was computed in float32 may be off by, relatively

Formula = Callable[[np.ndarray, float], np.ndarray]
"""A bound after k ≥ 1 steps that are each at least s long."""


class NoTheoremError(ValueError):
    """The solver, as it is configured, has no guarantee."""


class Bound(NamedTuple):
    """A bound on the gap, as a function of the number of steps k ≥ 1."""

    at: Callable[[np.ndarray], np.ndarray]
    # For a bound that jumps up after each stage: the last step up to k that ends a stage, or 0.
    stage_end: Callable[[int], int] = lambda k: k


@dataclasses.dataclass(frozen=True)
class Constants:
    """What the user says of the problem, and the method that is being asked."""

    owner: str
    smoothness: float | None
    distance: float | None
    strong_convexity: float
    initial_gap: float | None
    diameter: float | None
    has_term: bool
    is_quadratic: bool

    def refuse(self, reason: str) -> NoReturn:
        raise NoTheoremError(f"{self.owner} has no guarantee {reason}.")

    def need(self, name: str) -> float:
        number = getattr(self, name)
        if number is None:
            raise ValueError(f"The guarantee of {self.owner} needs `{name}`.")
        return number

    def option(self, name: str, value: Any) -> float:
        """One of the method's own options, which a theorem takes to be constant."""
        if callable(value):
            self.refuse(f"with a schedule for `{name}`. Pass a number")
        return as_number(name, value)

    def radius(self) -> float:
        """R: the least bound on ‖x₀ − x*‖ that follows from the constants."""
        radii = [self.distance, self.diameter]
        if self.initial_gap is not None and self.strong_convexity > 0:
            radii.append(math.sqrt(2 * self.initial_gap / self.strong_convexity))
        return self._least(radii, "`distance`, or `initial_gap` with `strong_convexity`")

    def smooth_gap(self) -> float:
        """A bound on f(x₀) − f* for a problem with no term."""
        gaps = [self.initial_gap]
        if self.smoothness is not None and self.distance is not None:
            gaps.append(self.smoothness * self.distance**2 / 2)
        return self._least(gaps, "`initial_gap`, or `smoothness` with `distance`")

    def assuming(self, strong_convexity: Any) -> "Constants":
        """The constants with the μ that the method was built for, which must not overstate the problem's."""
        mu = self.option("strong_convexity", strong_convexity)
        if 0 < self.strong_convexity < mu * (1 - ROUNDING):
            self.refuse(f"when its `strong_convexity`, {mu:g}, exceeds the problem's, {self.strong_convexity:g}")
        return dataclasses.replace(self, strong_convexity=max(mu, self.strong_convexity))

    def require_quadratic(self) -> None:
        if not self.is_quadratic:
            self.refuse("for a general f. If f is a quadratic, pass `quadratic=True`")

    def _least(self, candidates: list[float | None], wanted: str) -> float:
        if all(candidate is None for candidate in candidates):
            raise ValueError(f"The guarantee of {self.owner} needs {wanted}.")
        return min(candidate for candidate in candidates if candidate is not None)


def as_number(name: str, value: Any) -> float:
    if _checks.is_traced(value):
        raise TypeError(f"A guarantee needs a concrete `{name}`, not a traced one. Compute it outside `jit` or `vmap`.")
    if np.ndim(value) != 0 or isinstance(value, str | None):
        raise ValueError(f"`{name}` must be a single number, not {value!r}.")
    return float(value)


def fixed_step(rule: "Rule", known: Constants) -> float:
    """The rule's constant step size, which must be at most 1/L."""
    step = known.option("step_size", rule.step_size)
    if known.smoothness is not None and step * known.smoothness > 1 + ROUNDING:
        known.refuse(f"with a `step_size` of {step:g}, above 1/`smoothness` = {1 / known.smoothness:g}. Shorten it")
    return step


def by_search(rule: "Rule", known: Constants, formula: Formula, *, grows: bool = True) -> Bound:
    """The bound of a searching rule.

    Only a step above 1/L is ever rejected, so from the first rejection on, every step is at least factor/L. Until then
    a search that `grows` doubles its step, up to 1/L or more.
    """
    assert rule.search is not None
    if rule.search.initial_step_size is None:
        known.refuse(
            "from a guessed first step, which can be arbitrarily short where f is flat. "
            "Give the solver an `initial_step_size` (1/L or more is best), or a `step_size`"
        )
    floor = known.option("backtracking_factor", rule.search.backtracking_factor) / known.need("smoothness")
    first = min(known.option("initial_step_size", rule.search.initial_step_size), floor)
    ramp = math.ceil(math.log2(floor) - math.log2(first)) if grows else math.inf

    def at(k: np.ndarray) -> np.ndarray:
        return np.minimum(formula(k, first), np.where(k > ramp, formula(np.maximum(k - ramp, 1), floor), np.inf))

    return Bound(at)


def by_step_size(rule: "Rule", known: Constants, formula: Formula, *, grows: bool = True) -> Bound:
    """The bound of a rule whose step size is either constant or searched for."""
    if rule.search is not None:
        return by_search(rule, known, formula, grows=grows)
    step = fixed_step(rule, known)
    return Bound(lambda k: formula(k, step))


def accelerated(rule: "Rule", known: Constants, *, grows: bool) -> Bound:
    """2R²/(s(k+1)²); with a periodic restart, the same in each period, from an R² that μ shrinks in between."""
    if rule.restart.kind is None:
        radius = known.radius()
        return by_step_size(rule, known, lambda k, s: 2 * radius**2 / (s * (k + 1) ** 2), grows=grows)
    if rule.restart.kind != "period" or rule.search is not None:
        known.refuse("with this `restart`. Drop it, or use a period and a given `step_size`")
    step, period, radius = fixed_step(rule, known), int(known.option("restart", rule.restart.period)), known.radius()
    progress = step * known.strong_convexity * (period + 1) ** 2 / 4
    if progress <= 1:
        known.refuse("with a periodic `restart` unless s·μ·(period + 1)² > 4. Pass `strong_convexity`, or lengthen it")

    def at(k: np.ndarray) -> np.ndarray:
        periods, earlier = np.divmod(k - 1, period)
        return 2 * radius**2 * progress**-periods / (step * (earlier + 2) ** 2)

    return Bound(at, lambda k: k - k % period)
