"""A least-squares problem as a state: one class, with the response as its last column."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg

from streamlda._inputs.cells import as_vector, one_per_row, read_weights, to_numbers
from streamlda._inputs.layout import Layout
from streamlda._inputs.tables import as_table
from streamlda._kernels import triangles
from streamlda._kernels.arrays import Array, gather, two_sum
from streamlda._state.factor import Factor
from streamlda._state.growth import layout_for, union
from streamlda._state.learn import add_rows, row_weights, slice_rows
from streamlda._state.merge import merge
from streamlda._state.state import RESPONSE, State

_LEAST_SIGMA, _MOST_SIGMA = 1e-30, 1e30


def with_response(layout: Layout) -> Layout:
    if RESPONSE in layout.index:
        raise ValueError(f"the name {RESPONSE!r} is kept for y: rename that column")
    return Layout((*layout.features, RESPONSE), layout.categories, layout.named)


def predictors(layout: Layout) -> Layout:
    return layout.subset(layout.features[:-1])


def merge_regressions(states: Sequence[State]) -> State:
    return merge(
        states, with_response(union([s._replace(layout=predictors(s.layout)) for s in states]))
    )


def learn_response(state: State, X: Any, y: Any, sample_weight: Any, sigma: Any) -> State:
    table = as_table(X)
    n = table.n_rows
    responses, weights = one_per_row(y, n, "y"), row_weights(sample_weight, n)
    correlated = sigma is not None and as_vector(sigma).ndim == 2
    if correlated and weights is not None:
        raise ValueError(
            "sample_weight cannot be used with a covariance matrix: scale sigma instead"
        )
    deviations = None if correlated else row_weights(sigma, n, "sigma")
    if not n:
        return state
    before, observations = state, state.observations
    layout, sources = layout_for(state._replace(layout=predictors(state.layout)), table)
    state = state.recast(with_response(layout), (0,))
    step = n if correlated else slice_rows(layout.width)
    for start in range(0, n, step):
        stop = min(start + step, n)
        response = to_numbers(responses[start:stop], lambda i, start=start: f"y at row {start + i}")  # type: ignore[misc]
        if np.isnan(response).any():
            raise ValueError(f"y at row {start + np.isnan(response).argmax()} is missing")
        block = np.column_stack([gather(*layout.read(table, sources, start, stop)), response])
        if correlated:
            return _add_correlated(
                state._replace(observations=observations + n), block, as_vector(sigma)
            )
        counts = (
            np.ones(len(block)) if weights is None else read_weights(weights[start:stop], start)
        )
        own = (
            counts
            if deviations is None
            else read_weights(counts / _deviations(deviations[start:stop], start) ** 2, start)
        )
        dropped = state.dropped_rows
        state = add_rows(state, block, None, np.zeros(len(block), np.int64), own, start)
        if state.dropped_rows - dropped:
            counts = counts * (~np.isnan(block).any(axis=1) & all(layout.categories.values()))
        observations += float(counts.sum())
    if state.n_rows == before.n_rows:
        return before._replace(dropped_rows=state.dropped_rows)
    state = state._replace(observations=observations)
    return state if state.n_rows - before.n_rows == n else state.pruned()


def _deviations(values: Array, start: int) -> Array:
    sigma = to_numbers(values, lambda i: f"sigma at row {start + i}")
    valid = (sigma >= _LEAST_SIGMA) & (sigma <= _MOST_SIGMA)
    if not valid.all():
        raise ValueError(
            f"sigma at row {start + valid.argmin()} is {sigma[valid.argmin()]}: a standard "
            f"deviation must be positive, from {_LEAST_SIGMA:g} to {_MOST_SIGMA:g}"
        )
    return sigma


def _add_correlated(state: State, block: Array, covariance: Array) -> State:
    """Whiten [1, X, y] by the errors' covariance. Its triangle starts with a weight and a mean."""
    n, layout = len(block), state.layout
    if covariance.shape != (n, n):
        raise ValueError(f"sigma must have shape ({n},) or ({n}, {n}), not {covariance.shape}")
    layout.refuse_cells(block, range(n))
    if np.isnan(block).any() or not all(layout.categories.values()):
        raise ValueError(
            f"row {np.isnan(block).any(axis=1).argmax()} has a missing cell: with a covariance "
            "matrix, rows must be complete"
        )
    h = to_numbers(covariance.reshape(-1), lambda i: f"sigma at row {i // n}").reshape(n, n)
    deviations = _deviations(np.sqrt(np.abs(h.diagonal())), 0)
    if not (
        np.isfinite(h).all() and (np.abs(h - h.T) <= 1e-8 * np.outer(deviations, deviations)).all()
    ):
        raise ValueError("sigma, as a covariance matrix, must be finite and symmetric")
    try:
        root = scipy.linalg.cholesky(h, lower=True)
    except np.linalg.LinAlgError:
        raise ValueError("sigma, as a covariance matrix, must be positive definite") from None
    shifted = np.column_stack([np.ones(n), block - block[0]])
    u = triangles.triangulate(scipy.linalg.solve_triangular(root, shifted, lower=True))
    factor = Factor(u[:1, 0] ** 2, *two_sum(block[:1], u[:1, 1:] / u[0, 0]), u[None, 1:, 1:].copy())
    if layout.complete in state.patterns:
        factor = state.patterns[layout.complete].merge(factor)
    return state._replace(
        patterns={**state.patterns, layout.complete: factor}, n_rows=state.n_rows + n
    )
