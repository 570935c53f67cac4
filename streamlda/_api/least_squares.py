"""The streaming state of a linear least-squares problem."""

from collections.abc import Iterable
from typing import Any, Self

from streamlda._api.base import Stateful, empty_state
from streamlda._inputs.tables import Name
from streamlda._kernels.arrays import Array
from streamlda._queries.lawson import Fit, solve
from streamlda._queries.u_matrix import regression_u
from streamlda._state.regression import learn_response, merge_regressions, predictors, with_response
from streamlda._state.shard import Shard


class LeastSquares(Stateful):
    """Lawson's sequential least squares: learns from batches, and solves without any features.

    The arguments after `fit_intercept` are `Accumulator`'s.

    Examples
    --------
    Two measurements of one distance, the second ten times as precise:

    >>> distance = LeastSquares(fit_intercept=False)
    >>> _ = distance.update([[1], [1]], [95.36, 95.372], sigma=[0.02, 0.002])
    >>> distance.solve().coef.round(5).tolist()
    [95.37188]
    """

    __module__ = "streamlda"
    _kind = "least_squares"

    def __init__(
        self,
        fit_intercept: bool = True,
        *,
        features: Iterable[Name] | None = None,
        categorical: Iterable[Name] = (),
        incomplete: str = "estimate",
        max_patterns: int | None = None,
    ) -> None:
        if fit_intercept not in (True, False):
            raise ValueError(f"fit_intercept must be True or False, not {fit_intercept!r}")
        state = empty_state(features, categorical, incomplete=incomplete, max_patterns=max_patterns)
        state = state._replace(layout=with_response(state.layout), observations=0.0)
        self._restore(Shard(self._kind, state, {}, bool(fit_intercept)))

    def _restore(self, contents: Shard) -> None:
        super()._restore(contents)
        self._fit_intercept = bool(contents.fit_intercept)

    def _shard(self) -> Shard:
        return super()._shard()._replace(fit_intercept=self._fit_intercept)

    def _merged(self, shards: list[Shard]) -> Shard:
        if len({shard.fit_intercept for shard in shards}) > 1:
            raise ValueError("a shard with an intercept cannot be merged with one without")
        return shards[0]._replace(state=merge_regressions([shard.state for shard in shards]))

    @property
    def fit_intercept(self) -> bool:
        return self._fit_intercept

    @property
    def features(self) -> tuple[Name, ...]:
        """The features in order of first appearance: names, or 0, 1, 2, ... for bare arrays."""
        return self._state.layout.features[:-1]

    def update(self, X: Any, y: Any, sample_weight: Any = None, sigma: Any = None) -> Self:
        """Learn a batch, all or nothing.

        `sample_weight` counts rows, and adds degrees of freedom. `sigma` does not: it is each
        row's standard deviation, or the (n, n) covariance of this batch's errors.
        """
        with self._lock:
            self._state = learn_response(self._state, X, y, sample_weight, sigma)
        return self

    def u_matrix(self) -> Array:
        """Lawson's U: the R of a QR of the weighted [1, X : y], or [X : y] with no intercept."""
        return regression_u(self._view.moments, self._fit_intercept)

    def solve(self, missing: Any = ()) -> Fit:
        """The solution without the `missing` features, as if they had never been there."""
        view = self._view
        moments, observations = view.moments, view.state.observations
        key = predictors(moments.layout).resolve(missing)
        return view.cached(key, lambda: solve(moments, self._fit_intercept, observations, key))

    def __repr__(self) -> str:
        return f"<LeastSquares: {self.n_rows:,} rows, {len(self.features):,} features>"
