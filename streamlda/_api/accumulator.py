"""The streaming state of a discriminant analysis."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np

from streamlda._api.base import Stateful, empty_state
from streamlda._common import number_between
from streamlda._inputs.cells import label_array
from streamlda._inputs.tables import Name
from streamlda._kernels.arrays import Array
from streamlda._queries.canonical import Canonical, canonical
from streamlda._queries.gaussian import Classifier, Gaussian, read_priors
from streamlda._queries.quadratic import Quadratic, QuadraticClassifier
from streamlda._queries.shrinkage import as_shrinkage
from streamlda._queries.summary import Summary, summary
from streamlda._queries.u_matrix import discriminant_u
from streamlda._queries.view import View
from streamlda._queries.walker import LDF, DerivedMap, Walker, check_method
from streamlda._state.learn import learn
from streamlda._state.merge import merge
from streamlda._state.removal import remove
from streamlda._state.shard import Shard


def _walker(view: View) -> Walker:
    return view.cached(Walker, lambda: Walker(view.moments))


def _gaussian(view: View, shrinkage: Any = None, unbiased: bool = True) -> Gaussian:
    options = as_shrinkage(shrinkage), bool(unbiased)
    return view.cached((Gaussian, options), lambda: Gaussian(view.moments, *options))


def _quadratic(view: View, shrinkage: Any, unbiased: bool, blend: float) -> Quadratic:
    options = as_shrinkage(shrinkage), bool(unbiased), number_between("blend", blend, 0, 1)
    return view.cached((Quadratic, options), lambda: Quadratic(view.class_moments, *options))


class Accumulator(Stateful):
    """Learns from labelled batches, and answers for any set of missing features.

    Parameters
    ----------
    features
        The column names. If given, the set is fixed and other columns are ignored. If not,
        columns may come and go.
    categorical
        The names or positions of the columns that hold categories.
    per_class
        Keep a factor for each class, as the quadratic rule needs. Takes O(Kp²) memory.
    incomplete
        What a training row with missing cells gets: "estimate", "drop" or "error".
    max_patterns
        How many patterns of missing cells to keep exactly. By default, about 8 MiB of them.

    Examples
    --------
    >>> acc = Accumulator(["a", "b"])
    >>> _ = acc.update([[0, 1], [1, 0], [1, 2], [4, 5], [5, 7], [6, 5]], list("xxxyyy"))
    >>> acc.classifier().predict([[5, None], [None, 0]]).tolist()
    ['y', 'x']
    """

    __module__ = "streamlda"
    _kind = "discriminant"

    def __init__(
        self,
        features: Iterable[Name] | None = None,
        *,
        categorical: Iterable[Name] = (),
        per_class: bool = False,
        incomplete: str = "estimate",
        max_patterns: int | None = None,
    ) -> None:
        state = empty_state(
            features,
            categorical,
            per_class=bool(per_class),
            incomplete=incomplete,
            max_patterns=max_patterns,
        )
        self._restore(Shard(self._kind, state))

    def update(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Learn a batch, all or nothing, in O(p²) a row. A weight of 2 is the row twice."""
        with self._lock:
            self._state = learn(self._state, X, y, sample_weight)
        return self

    def remove(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Take rows back out, with the weights they now have. O(p²) a row and O(p³) a call.

        Where that cannot be done accurately it raises `ValueError` and changes nothing.
        """
        with self._lock:
            self._state = remove(self._state, X, y, sample_weight)
        return self

    def _merged(self, shards: list[Shard]) -> Shard:
        return Shard(self._kind, merge([shard.state for shard in shards]))

    @property
    def features(self) -> tuple[Name, ...]:
        """The features in order of first appearance: names, or 0, 1, 2, ... for bare arrays."""
        return self._state.layout.features

    @property
    def columns(self) -> tuple[Name, ...]:
        """The features, with a categorical one spelt out as `name=category` for each category."""
        return self._state.layout.columns

    @property
    def classes(self) -> Array:
        """The labels, sorted."""
        return label_array(self._state.classes)

    @property
    def class_weights(self) -> Array:
        """Each class's total weight, shape (K,)."""
        return self._state.class_weights

    @property
    def means(self) -> Array:
        """The class means over `columns`, shape (K, p). Estimated, where rows were incomplete."""
        view = self._view
        if not view.state.patterns:
            return np.zeros((0, view.state.layout.width))
        return view.moments.factor.high.copy()

    def covariance(self, *, unbiased: bool = True) -> Array:
        """The pooled within-class covariance over `columns`, shape (p, p)."""
        moments = self._view.moments
        return moments.within.T @ moments.within / moments.divisor(unbiased)

    def u_matrix(self) -> Array:
        """Lawson's U: the R of a QR of [1, X : β], square, with no negative diagonal.

        β is ±1 for two classes, and otherwise the class indicators.
        """
        return discriminant_u(self._view.moments)

    def ldf(self, missing: Any = (), *, method: str = "auto") -> LDF:
        """Walker's MSE-optimal linear discriminant function, without the `missing` features.

        `method` is "auto", "straightforward", "kittler" or "golub". It changes the cost and the
        rounding, and never the answer.
        """
        return self._walker_map(Walker.ldf, missing, method)

    def derived_map(self, missing: Any = (), *, method: str = "auto") -> DerivedMap:
        """The two-class LDF rescaled to send the class means to −1 and +1, whatever is missing."""
        return self._walker_map(Walker.derived_map, missing, method)

    def _walker_map(self, query: Any, missing: Any, method: str) -> Any:
        view = self._view
        walker = _walker(view)
        key = view.state.layout.resolve(missing), check_method(method)
        return view.cached((query, key), lambda: query(walker, *key))

    def classifier(
        self,
        missing: Any = (),
        *,
        priors: Any = None,
        shrinkage: Any = None,
        unbiased: bool = True,
        quadratic: bool = False,
        blend: float = 0.0,
    ) -> Classifier | QuadraticClassifier:
        """The Gaussian rule without the `missing` features.

        Parameters
        ----------
        priors
            One for each of `classes`, or a dict by label. They move only the intercepts.
        shrinkage
            A number in [0, 1], "auto", or a `Ridge`, `Diagonal` or `PeckVanNess`.
        unbiased
            Divide the within scatter by n − K, as R does, rather than by n.
        quadratic
            Give each class its own covariance. Needs `per_class=True`.
        blend
            For the quadratic rule, the share of the pooled covariance in each class's.
        """
        view = self._view
        if blend != 0 and not quadratic:
            raise ValueError("blend is for the quadratic rule: pass quadratic=True as well")
        rule: Any = (
            _quadratic(view, shrinkage, unbiased, blend)
            if quadratic
            else _gaussian(view, shrinkage, unbiased)
        )
        key = view.state.layout.resolve(missing), read_priors(priors, rule.moments)
        return view.cached((rule, key), lambda: rule.classifier(*key))

    def error_rate(self, missing: Any = (), *, priors: Any = None, shrinkage: Any = None) -> float:
        """The two-class `classifier`'s probability of error, if the estimates were the truth.

        Compare missing sets to see what losing a sensor costs. With few rows it is optimistic.
        """
        view = self._view
        rule = _gaussian(view, shrinkage)
        return rule.error_rate(
            view.state.layout.resolve(missing), read_priors(priors, rule.moments)
        )

    def canonical(
        self, missing: Any = (), *, shrinkage: Any = None, unbiased: bool = True
    ) -> Canonical:
        """The canonical variates without the `missing` features, from a problem of order K − 1."""
        view = self._view
        key = _gaussian(view, shrinkage, unbiased), view.state.layout.resolve(missing)
        return view.cached((canonical, key), lambda: canonical(*key))

    def summary(self, missing: Any = ()) -> Summary:
        """Standard errors, tests and distances without the `missing` features."""
        view = self._view
        key = _gaussian(view), _walker(view), view.state.layout.resolve(missing)
        return view.cached((summary, key), lambda: summary(*key))

    def __repr__(self) -> str:
        state = self._state
        return (
            f"<Accumulator: {state.n_rows:,} rows, {len(state.classes):,} classes, "
            f"{len(state.layout.features):,} features>"
        )
