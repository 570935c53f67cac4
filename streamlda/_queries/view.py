"""One state as queries see it: its estimate, and a bounded cache of the work done on it."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from streamlda._common import NotEnoughDataError, lazy, warn
from streamlda._queries.moments import Moments
from streamlda._state.em import MAX_STEPS
from streamlda._state.estimate import Estimate, estimate
from streamlda._state.state import State

T = TypeVar("T")

CACHE_ENTRIES = 128
CACHE_BYTES = 2**28


class View:
    def __init__(self, state: State, earlier: "View | None" = None) -> None:
        self.state = state
        self.warm: Estimate | None = earlier.warm if earlier else None
        if self.warm is None and state.guide:
            self.warm = state.guide.estimate
        self.cache: dict[Hashable, Any] = {}
        # An entry can grow to about five p × p arrays, for each class if they are kept apart.
        k, p = len(state.classes), state.layout.width
        size = 40 * p * (p * (k if state.settings.per_class else 1) + k) + 1
        self.capacity = min(max(CACHE_BYTES // size, 4), CACHE_ENTRIES)

    def cached(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Least recently used goes first. Each step is atomic, so threads at worst repeat work."""
        cache = self.cache
        value = cache.pop(key, None)
        cache[key] = value = compute() if value is None else value
        if len(cache) > self.capacity:
            for stale in list(cache)[: -self.capacity * 3 // 4]:
                cache.pop(stale, None)
        return value

    @lazy
    def moments(self) -> Moments:
        """With the pooled covariance."""
        return self._moments(per_class=False)

    @lazy
    def class_moments(self) -> Moments:
        """With a covariance for each class."""
        if not self.state.settings.per_class:
            raise ValueError("the quadratic rule needs a state made with per_class=True")
        return self._moments(per_class=True)

    def _moments(self, per_class: bool) -> Moments:
        state = self.state
        if not state.patterns:
            dropped = f": all {state.dropped_rows:,} were dropped as incomplete" * bool(
                state.dropped_rows
            )
            raise NotEnoughDataError(f"no rows have been learnt yet{dropped}")
        notes = []
        if state.is_complete:
            factor = state.patterns[state.layout.complete]
        else:
            self.warm = result = estimate(state, self.warm, per_class=per_class)
            factor = result.factor()
            if result.pooled.prior:
                notes.append("the rows are too few for a maximum, so a prior of one row was added")
            if not result.converged:
                notes.append("the estimate of the missing cells did not converge")
                warn(
                    f"the estimate from incomplete rows did not converge in {MAX_STEPS} EM steps, "
                    "so "
                    "results are approximate. Some features are seen together in very few rows",
                    RuntimeWarning,
                )
        if not state.is_complete or state.folded_rows:
            notes.insert(0, "missing cells were estimated, and are counted as if observed")
        if state.decayed:
            notes.append("rows have decayed, and their weights are counted as rows")
        return Moments(state.layout, state.classes, factor, tuple(notes))
