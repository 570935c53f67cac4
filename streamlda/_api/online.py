"""Feeding a state a few rows at a time: forgetting by half-life, and a bounded cost a row."""

import math
from collections.abc import Mapping
from typing import Any, Generic, TypeVar

import numpy as np

from streamlda._api.accumulator import Accumulator
from streamlda._api.least_squares import LeastSquares
from streamlda._common import number_between
from streamlda._inputs.cells import read_weights
from streamlda._inputs.tables import Rearranged, RecordTable, Table, as_table
from streamlda._state.learn import row_weights
from streamlda._state.state import State

S = TypeVar("S", Accumulator, LeastSquares)
Row = Mapping[Any, Any]

MOST_STALE_ROWS = 1000


class Stream(Generic[S]):
    """Feeds a state. Each row halves in weight over the next `half_life` rows."""

    def __init__(self, target: S, half_life: float | None) -> None:
        self._target: S = target
        self.rate = 1.0
        if half_life is not None:
            self.rate = 0.5 ** (1 / number_between("half_life", half_life, 0.01, math.inf))
        # Decaying a thousand patterns for every row would be slow, so decay may be owed: rows
        # come in heavier by this much until it is paid.
        self.growth = 1.0
        self.frozen: S | None = None
        self.expected: State | None = None  # the state as this stream left it
        self.fresh_for = 0

    def __getstate__(self) -> dict[str, Any]:
        return {"_target": self._target, "rate": self.rate, "growth": self.growth}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        type(self).__init__(self, saved["_target"], None)
        self.__dict__.update(saved)

    @property
    def target(self) -> S:
        """The state, with all its decay applied."""
        if self.growth != 1:
            ours = self._target._state is self.expected
            self._target.decay(1 / self.growth)
            self.growth, self.expected = 1.0, self._target._state if ours else None
        return self._target

    def learn(self, X: Any, y: Any, w: Any) -> None:
        table, target = as_table(X), self._target
        n, before = table.n_rows, target._state
        if isinstance(table, RecordTable):
            table = _in_name_order(table, before)
        if self.rate < 1 and n:
            given = row_weights(1.0 if w is None else w, n)
            assert given is not None
            w = read_weights(given) * self.rate ** np.arange(n - 1, -1, -1)
        if self.rate == 1 or not n:
            target.update(table, y, w)
        elif n == 1 and len(before.patterns) > 1 and self.growth < 1.1 * self.rate:
            target.update(table, y, w * self.growth / self.rate)
            self.growth /= self.rate
        else:
            # On a copy, so that a refused batch does not leave its decay behind.
            trial = target.copy().decay(max(self.rate**n / self.growth, 1e-300))
            target._state = trial.update(table, y, w)._state
            self.growth = 1.0
        self._learnt(before, n)

    def _learnt(self, before: State, rows: int) -> None:
        after = self._target._state
        same = (
            before is self.expected
            and after.layout is before.layout
            and after.classes is before.classes
        )
        self.fresh_for = self.fresh_for - rows if same else 0
        self.expected = after

    def current(self) -> S:
        """The state to predict from. With incomplete rows, that is a recent copy.

        Their estimate is refreshed when a class or column is new. Otherwise it lasts for a tenth of
        the state's weight in rows, at most 1,000, or for a row to every four patterns if more.
        """
        state = self._target._state
        if state.is_complete:
            return self._target
        if self.frozen is None or self.fresh_for <= 0 or state is not self.expected:
            frozen = self.target.copy()
            frozen._last_view = self.frozen._last_view if self.frozen else None  # a warm start
            self.frozen, self.expected = frozen, frozen._state
            weight = min(frozen._state.class_weights.sum(), state.n_rows)
            self.fresh_for = int(max(min(weight / 10, MOST_STALE_ROWS), len(state.patterns) / 4, 1))
        return self.frozen


def _in_name_order(table: Table, state: State) -> Table:
    """New columns join in order of name, so that the order of a dict's keys changes nothing."""
    names = table.names or ()
    if state.layout.named and not state.layout.index.keys() >= set(names):
        return Rearranged(table, sorted(range(table.width), key=lambda j: repr(names[j])))
    return table
