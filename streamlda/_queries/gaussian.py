"""The Gaussian rule with one covariance for all classes."""

import math
from array import array
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import special

from streamlda._common import brief
from streamlda._inputs.cells import as_vector, to_numbers
from streamlda._kernels.arrays import Array
from streamlda._queries.moments import FLOOR, Moments
from streamlda._queries.scorer import Scorer, UnscorableError
from streamlda._queries.shrinkage import Covariance, Shrinkage, keeps_references, public, regularise
from streamlda._queries.snapshot import Discriminant, Selection
from streamlda._queries.solver import Separation, Solver

# A class with prior zero is never chosen, and its scores stay finite.
_LOG_OF_ZERO = -1e300


def read_priors(priors: Any, moments: Moments) -> tuple[float, ...] | None:
    """One prior for each class, as a sequence in the order of the classes or a dict by label."""
    if priors is None:
        return None
    if isinstance(priors, Mapping):
        if set(priors) != set(moments.classes):
            raise ValueError(
                f"priors has {brief(list(priors))}, but the classes are {brief(moments.classes)}"
            )
        priors = [priors[label] for label in moments.classes]
    vector = as_vector(priors)
    if vector.shape != (len(moments.classes),):
        raise ValueError(f"priors must have a value for each of the {len(moments.classes)} classes")
    values = to_numbers(vector, lambda i: f"prior {i}")
    if not (np.isfinite(values).all() and (values >= 0).all() and values.sum() > 0):
        raise ValueError(
            f"priors must be finite, not negative, and not all zero: {brief(values.tolist())}"
        )
    return tuple((values / values.sum()).tolist())


def log_priors(priors: tuple[float, ...] | None, moments: Moments) -> tuple[Array, Array]:
    """The priors and their logarithms."""
    if priors is None:
        return moments.weights / moments.weight, np.log(moments.weights) - np.log(moments.weight)
    values = np.array(priors)
    return values, np.log(values, out=np.full(len(values), _LOG_OF_ZERO), where=values > 0)


def log_softmax(scores: Array) -> Array:
    """Log-probabilities from a score for each class."""
    scores = scores - scores.max(axis=1, keepdims=True)
    return scores - np.log(np.exp(scores).sum(axis=1, keepdims=True))


class Probabilities:
    """The probability methods of a snapshot that has `_log_proba`."""

    _map: Callable[..., Array]
    _log_proba: Callable[[Array, Array | None], Array]

    def predict_log_proba(self, X: Any) -> Array:
        """Log-probabilities of the classes, shape (n, K). Finite however far away the row is."""
        return self._map(X, self._log_proba)

    def predict_proba(self, X: Any) -> Array:
        """Probabilities of the classes, shape (n, K)."""
        logs = self.predict_log_proba(X)
        return np.exp(logs, out=logs)


class Classifier(Discriminant, Probabilities):
    """Linear discriminant analysis. For two classes the score is the log-odds of `classes[1]`."""

    priors: Array
    shrinkage: Shrinkage | float | None  # what was applied: "auto" becomes a `Diagonal`

    def _one_row(self, row: Mapping[Any, Any]) -> list[float] | None:
        """A plain row's probabilities, without the tables and ufuncs that would cost the most.

        None for any other row, which `predict_proba` then scores or refuses.
        """
        layout = self._selection.layout
        if layout.categories or not row.keys() <= layout.index.keys():
            return None
        try:
            cells = array(
                "d", [math.nan if v is None else v for v in map(row.get, layout.features)]
            )
            (scores,) = self._scorer.score(np.frombuffer(cells)[None], None).tolist()
        except (TypeError, OverflowError, UnscorableError):
            return None
        scores = [0.0, *scores] if len(self.classes) == 2 else scores
        best = max(scores)
        odds = [math.exp(score - best) for score in scores]
        total = sum(odds)
        return [value / total for value in odds]

    def _log_proba(self, matrix: Array, columns: Array | None) -> Array:
        scores = self._scorer.score(matrix, columns)
        if len(self.classes) != 2:
            return log_softmax(scores)
        return np.minimum(scores * [-1, 1], 0) - np.log1p(np.exp(-np.abs(scores)))


def covariance_of(moments: Moments, triangle: Array, divisor: float, dof: float) -> Covariance:
    root = np.sqrt(divisor)
    stand_in = moments.spread / np.sqrt(max(moments.weight, 1) * moments.divisor())
    return Covariance(
        triangle / root, dof, moments.tolerance(triangle) / root, stand_in, moments.usable
    )


def separation_of(moments: Moments, used: Array, divisor: float) -> Separation:
    root = np.sqrt(divisor)
    tolerance = moments.tolerance(moments.spread[None])
    floor = FLOOR * np.where(moments.varying, moments.spread, 1)
    return Separation(moments.between * used / root, tolerance / root, floor / root)


class Gaussian:
    """The work that every missing set and every choice of priors shares."""

    def __init__(self, moments: Moments, shrinkage: Shrinkage | str | None, unbiased: bool) -> None:
        self.moments, divisor = moments, moments.divisor(unbiased)
        self.covariance = covariance_of(moments, moments.within, divisor, moments.divisor())
        factor, self.form = regularise(self.covariance, shrinkage)
        used = moments.varying if keeps_references(self.form) else moments.usable
        self.references = moments.varying & ~used
        two = len(moments.classes) == 2
        self.origin = moments.average(np.full(2, 0.5)) if two else moments.origin
        self.solver = Solver(
            factor * used,
            self.covariance.tolerance,
            moments.gap if two else moments.centred,
            separation_of(moments, used, divisor),
        )

    def classifier(self, missing: tuple[int, ...], priors: tuple[float, ...] | None) -> Classifier:
        shares, logs = log_priors(priors, self.moments)
        offset, share = (np.diff(logs), 0.0) if len(logs) == 2 else (logs, 0.5)
        selection = Selection(self.moments.layout, missing)
        solution = self.solver.solve(selection.kept, selection.lost)
        return Classifier(
            classes=self.moments.labels,
            priors=shares,
            shrinkage=public(self.form),
            _selection=selection,
            _references=self.references,
            _scorer=Scorer(self.solver, selection.kept, solution, self.origin, offset, share),
        )

    def error_rate(self, missing: tuple[int, ...], priors: tuple[float, ...] | None) -> float:
        """Mkhadri's equation 7, with priors: each class's scores are normal with one spread."""
        self.moments.require_classes("error_rate", exactly_two=True)
        rule = self.classifier(missing, priors)
        scorer = rule._scorer
        margins = scorer.solution.distance[0] / 2 + scorer.offset * [-1, 1]
        spread = np.linalg.norm(self.covariance.factor[:, scorer.kept] @ rule.coef)
        wrong = special.ndtr(-margins / spread) if spread > 0 else np.heaviside(-margins, 0.5)
        return float(rule.priors @ wrong)
