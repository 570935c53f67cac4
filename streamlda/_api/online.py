"""A row at a time: forgetting by half-life, a bounded cost a row, and the compiled short path."""

import math
from array import array
from collections.abc import Callable, Mapping
from operator import itemgetter
from typing import Any, Generic, TypeVar

import numpy as np

from streamlda import _kernels as kernels
from streamlda._api.accumulator import Accumulator
from streamlda._api.least_squares import LeastSquares
from streamlda._common import MAX_WEIGHT, number_between
from streamlda._inputs.cells import plain_label, read_weights
from streamlda._inputs.tables import Rearranged, RecordTable, Table, as_table
from streamlda._kernels.arrays import Array, gather
from streamlda._state.learn import row_weights
from streamlda._state.state import State

S = TypeVar("S", Accumulator, LeastSquares)
Row = Mapping[Any, Any]

MOST_STALE_ROWS = 1000


class Stream(Generic[S]):
    """Feeds a state. Each row halves in weight over the next `half_life` rows."""

    def __init__(self, target: S, half_life: float | None) -> None:
        self._target = target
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

        Their estimate is refreshed when a class or column is new, and otherwise after a tenth of
        the state's weight in rows (at most 1,000), or a row for every four patterns if that is more.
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


class ClassStream(Stream[Accumulator]):
    """Adds the short path: a dict to the kernels and back, with no table and no snapshot."""

    def __init__(self, target: Accumulator, half_life: float | None) -> None:
        super().__init__(target, half_life)
        self.layout: Any = None
        self.classes: Any = None
        self.codes: dict[tuple[type, Any], int] = {}
        self.getter: Callable[[Row], Any] | None = None

    def _whole_row(self, x: Row, state: State) -> Any:
        """The row as doubles if it has a number for just the state's features, and else None."""
        if state.layout is not self.layout:
            self.layout, names = state.layout, state.layout.features
            plain = len(names) > 1 and not state.layout.categories
            self.getter = itemgetter(*names) if plain else None
        if self.getter is None or len(x) != len(state.layout.features):
            return None
        try:
            return array("d", self.getter(x))
        except (KeyError, TypeError, OverflowError):
            return None

    def _code(self, y: Any, state: State) -> int | None:
        if state.classes is not self.classes:
            self.classes, self.codes = state.classes, {}
        try:
            if (type(y), y) not in self.codes:
                label = plain_label(y)
                if type(label) is not type(state.classes[0]):
                    return None
                self.codes[type(y), y] = state.classes.index(label)
            return self.codes[type(y), y]
        except (ValueError, TypeError, IndexError):
            return None

    def learn_one(self, x: Row, y: Any, w: float) -> None:
        target = self._target
        with target._lock:
            before = state = target._state
            row, code = self._whole_row(x, state), self._code(y, state)
            short = (
                row is not None
                and code is not None
                and type(w) in (float, int)
                and 0 < w <= MAX_WEIGHT
            )
            if short and self.growth == 1 and (self.rate == 1 or len(state.patterns) == 1):
                state = state if self.rate == 1 else state.decay(self.rate)
                pattern = state.layout.complete
                if pattern in state.patterns:
                    factor = weights, high, low, each = state.patterns[pattern].copy()
                    if not kernels.backend.ingest_row(
                        weights, high, low, each[code % len(each)], row, code, w
                    ):  # type: ignore[operator]
                        target._state = state._replace(
                            patterns={**state.patterns, pattern: factor}, n_rows=state.n_rows + 1
                        )
                        return self._learnt(before, 1)
        self.learn(RecordTable([x]), [y], None if type(w) is float and w == 1 else [w])

    def automatic_probabilities(self, x: Row) -> dict[Any, float]:
        """One row under `classifier(shrinkage="auto")`."""
        source = self.current()
        state = source._state
        row: Array | None = self._whole_row(x, state)
        if row is None:
            table = RecordTable([x])
            row = np.ascontiguousarray(
                gather(*state.layout.read(table, state.layout.locate(table), 0, 1))[0]
            )
        factor = (
            state.patterns[state.layout.complete]
            if source is self._target
            else source._view.moments.factor
        )
        probabilities = np.empty(len(state.classes))
        if kernels.backend.predict_row(
            factor.weights, factor.high, factor.low, factor.within, row, probabilities
        ):
            probabilities = source.classifier(shrinkage="auto").predict_proba(x)[
                0
            ]  # names the cause
        return dict(zip(state.classes, probabilities.tolist(), strict=True))
