"""A batch of labelled rows into a state."""

from typing import Any

import numpy as np

from streamlda._common import brief
from streamlda._inputs.cells import one_per_row, read_labels, read_weights
from streamlda._inputs.tables import as_table
from streamlda._kernels.arrays import Array, gather
from streamlda._state.growth import layout_for
from streamlda._state.patterns import add_incomplete
from streamlda._state.state import State

# A batch is read in slices, so the memory used does not grow with it.
SLICE_ROWS = 2**19
SLICE_CELLS = 2**19


def learn(state: State, X: Any, y: Any, sample_weight: Any = None) -> State:
    table = as_table(X)
    n = table.n_rows
    labels = one_per_row(y, n, "y")
    weights = row_weights(sample_weight, n)
    if not n:
        return state
    layout, sources = layout_for(state, table)
    in_place = table.matrix is not None and not layout.categories
    step = SLICE_ROWS if in_place else slice_rows(layout.width)
    before = state
    for start in range(0, n, step):
        stop = min(start + step, n)
        classes, codes = read_labels(labels[start:stop], state.classes, start)
        own_weights = None if weights is None else read_weights(weights[start:stop], start)
        if layout is not state.layout or classes is not state.classes:
            state = state.recast(layout, classes)
        matrix, columns = layout.read(table, sources, start, stop)
        state = add_rows(state, matrix, columns, codes, own_weights, start)
    if state.n_rows == before.n_rows:
        return before._replace(dropped_rows=state.dropped_rows)
    grew = state.layout is not before.layout or state.classes is not before.classes
    return state.pruned() if grew and state.n_rows - before.n_rows < n else state


def slice_rows(width: int) -> int:
    """How many rows to convert at a time."""
    return max(SLICE_CELLS // (width + 8), 1024)


def row_weights(sample_weight: Any, n: int, name: str = "sample_weight") -> Array | None:
    """One weight for each row, not yet checked. A single number stands for them all."""
    if sample_weight is None:
        return None
    if isinstance(sample_weight, int | float | np.number):
        return np.broadcast_to(sample_weight, n)
    return one_per_row(sample_weight, n, name)


def add_rows(
    state: State,
    matrix: Array,
    columns: Array | None,
    codes: Array,
    weights: Array | None,
    start: int,
) -> State:
    """Add a slice that begins at row `start` of its batch, and fits the layout and classes."""
    layout, n = state.layout, len(matrix)
    # A categorical feature with no category yet has no column that could be NaN.
    pattern = layout.complete
    for name, categories in layout.categories.items():
        pattern ^= (not categories) << layout.index[name]
    skipped = np.zeros(n, np.uint8)
    if pattern == layout.complete:
        factor = state.patterns.get(pattern) or state.zeros(layout.width)
        factor, n_skipped = factor.add(matrix, None, columns, codes, weights, skipped)
        added = n - n_skipped if weights is None else int(np.count_nonzero(weights[skipped == 0]))
        if added:
            patterns = {**state.patterns, pattern: factor}
            state = state._replace(patterns=patterns, n_rows=state.n_rows + added)
        if not n_skipped:
            return state
    else:
        skipped[:] = 1

    left, step = np.flatnonzero(skipped), slice_rows(layout.width)
    for first in range(0, len(left), step):
        rows = left[first : first + step]
        block = gather(matrix[rows], columns)
        layout.refuse_cells(block, start + rows)
        if weights is not None:
            block, rows = block[weights[rows] > 0], rows[weights[rows] > 0]
        if not len(rows):
            continue
        if state.settings.incomplete == "drop":
            state = state._replace(dropped_rows=state.dropped_rows + len(rows))
            continue
        observed = _observed_features(state, block)
        if state.settings.incomplete == "error":
            raise ValueError(
                f"row {start + rows[0]}, column {brief(layout.features[observed[0].argmin()])} is "
                'missing. Use incomplete="estimate" to learn from such rows, or "drop" to skip them'
            )
        own_weights = np.ones(len(rows)) if weights is None else weights[rows]
        state = add_incomplete(state, block, observed, codes[rows], own_weights)
    return state


def _observed_features(state: State, block: Array) -> Array:
    layout = state.layout
    if not layout.categories:
        return block == block
    observed = np.zeros((len(block), len(layout.features)), bool)
    observed[:, layout.owners] = block == block
    return observed
