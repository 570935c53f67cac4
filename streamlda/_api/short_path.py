"""A dict to the kernels and back, with no table and no snapshot. Every microsecond here shows."""

from array import array
from collections.abc import Callable
from operator import itemgetter
from typing import Any

import numpy as np

from streamlda import _kernels as kernels
from streamlda._api.accumulator import Accumulator
from streamlda._api.online import Row, Stream
from streamlda._common import MAX_WEIGHT
from streamlda._inputs.tables import RecordTable
from streamlda._kernels.arrays import gather
from streamlda._state.factor import Factor
from streamlda._state.state import State

_NUMPY_TYPES = {bool: np.bool_, int: np.int64, str: np.str_}
_ZERO = array("d", [0])
_new: Any = tuple.__new__
_PATTERNS, _N_ROWS = map(State._fields.index, ("patterns", "n_rows"))
_UNUSUAL = (KeyError, TypeError, OverflowError)


class ClassStream(Stream[Accumulator]):
    """Anything unusual takes the general path, which learns it or says what is wrong."""

    def __init__(self, target: Accumulator, half_life: float | None) -> None:
        super().__init__(target, half_life)
        self.layout: Any = None
        self.classes: Any = None

    def _bind(self, state: State) -> None:
        layout = self.layout = state.layout
        self.classes, self.pattern = state.classes, layout.complete
        self.width = (
            len(layout.features) if len(layout.features) > 1 and not layout.categories else -1
        )
        self.values: Callable[[Row], Any] = itemgetter(*layout.features or [None])
        # True equals 1, so a label's type is part of its key.
        self.codes = {
            (kind, label): code
            for code, label in enumerate(state.classes)
            for kind in (type(label), _NUMPY_TYPES[type(label)])
        }

    def learn_one(self, x: Row, y: Any, w: float) -> None:
        with self._target._lock:
            if self._learn_whole_row(x, y, w):
                return
        self.learn(RecordTable([x]), [y], [w])

    def _learn_whole_row(self, x: Row, y: Any, w: float) -> bool:
        before = state = self._target._state
        if state.layout is not self.layout or state.classes is not self.classes:
            self._bind(state)
        if self.rate < 1:
            if len(state.patterns) > 1 or self.growth != 1:
                return False
            state = state.decay(self.rate)
        try:
            if len(x) != self.width or not 0 < w <= MAX_WEIGHT:
                return False
            row, code = array("d", self.values(x)), self.codes[type(y), y]
            weights, high, low, each = state.patterns[self.pattern]
        except _UNUSUAL:
            return False
        parts = weights, high, low, each = weights.copy(), high.copy(), low.copy(), each.copy()
        own = each if len(each) == 1 else each[code]
        if kernels.backend.ingest_row(weights, high, low, own, row, code, w):
            return False
        # A named tuple's constructor and `_replace` are Python, and would each cost a microsecond.
        patterns, fields = {**state.patterns, self.pattern: _new(Factor, parts)}, list(state)
        fields[_PATTERNS], fields[_N_ROWS] = patterns, state.n_rows + 1
        self._target._state = _new(State, fields)
        if len(patterns) > 1:
            self._learnt(before, 1)
        return True

    def automatic_probabilities(self, x: Row) -> tuple[tuple[Any, ...], list[float]]:
        """The classes, and one row's probabilities under `classifier(shrinkage="auto")`."""
        source = self._target
        state = source._state
        if state.layout is not self.layout or state.classes is not self.classes:
            self._bind(state)
        factor = state.patterns.get(self.pattern)
        if factor is None or len(state.patterns) > 1:
            if not state.patterns:
                return (), []
            source = self.current()
            factor = source._view.moments.factor
        row: Any = None
        try:
            if self.width > 0:
                row = array("d", self.values(x))
        except _UNUSUAL:
            pass
        if row is None:
            table, layout = RecordTable([x]), state.layout
            row = gather(*layout.read(table, layout.locate(table), 0, 1))[0].copy()
        weights, high, low, each = factor
        within, probabilities = each if len(each) == 1 else factor.within, _ZERO * len(weights)
        if kernels.backend.predict_row(weights, high, low, within, row, probabilities):
            rule = source.classifier(shrinkage="auto")  # which says what is wrong with the row
            return state.classes, rule.predict_proba([x])[0].tolist()
        return state.classes, probabilities.tolist()
