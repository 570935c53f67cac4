"""The Gaussian rule with a covariance for each class."""

from collections.abc import Callable
from typing import Any

import numpy as np

from streamlda import _kernels as kernels
from streamlda._common import NotEnoughDataError
from streamlda._kernels import triangles
from streamlda._kernels.arrays import Array
from streamlda._queries.gaussian import (
    Probabilities,
    covariance_of,
    log_priors,
    log_softmax,
    separation_of,
)
from streamlda._queries.moments import Moments
from streamlda._queries.scorer import UnscorableError
from streamlda._queries.shrinkage import Shrinkage, keeps_references, public, regularise
from streamlda._queries.snapshot import Selection, Snapshot


class QuadraticClassifier(Snapshot, Probabilities):
    """Quadratic discriminant analysis, with each row's exact reduced rule and determinant."""

    priors: Array
    shrinkage: tuple[Shrinkage | float | None, ...]  # what was applied to each class
    _log_priors: Array
    _arguments: tuple[object, ...]

    def decision_function(self, X: Any) -> Array:
        """Log-odds of `classes[1]` for two classes, shape (n,); else log-densities, (n, K)."""
        scores = self._map(X, self._score)
        return scores[:, 1] - scores[:, 0] if len(self.classes) == 2 else scores

    def predict(self, X: Any) -> Array:
        """The class of each row."""
        return self._map(X, lambda *rows: self.classes.take(self._score(*rows).argmax(axis=1)))

    def _map(self, X: Any, function: Callable[[Array, Array | None], Array]) -> Array:
        k, p = len(self.classes), len(self._aliased)
        return self._selection.map(X, function, k, k * p * (p + 16))

    def _score(self, matrix: Array, columns: Array | None) -> Array:
        scores = np.empty((len(matrix), len(self.classes)))
        if kernels.backend.score_quadratic(
            matrix, columns, scores, len(self.classes), *self._arguments
        ):
            raise UnscorableError
        return scores + self._log_priors

    def _log_proba(self, matrix: Array, columns: Array | None) -> Array:
        return log_softmax(self._score(matrix, columns))


class Quadratic:
    """Each class's covariance, blended and then shrunk, for every missing set to share."""

    def __init__(
        self, moments: Moments, shrinkage: Shrinkage | str | None, unbiased: bool, blend: float
    ) -> None:
        self.moments, divisor = moments, moments.divisor(unbiased)
        factors, tolerances, forms = [], [], []
        for label, weight, triangle in zip(
            moments.classes, moments.weights, moments.factor.triangles, strict=True
        ):
            dof = weight - 1 if weight - 1 > 1e-9 else weight
            own = np.sqrt((1 - blend) * divisor / (dof if unbiased else weight)) * triangle
            if blend:
                own = triangles.stack(own, np.sqrt(blend) * moments.within)
            covariance = covariance_of(
                moments, own, divisor, (1 - blend) * dof + blend * moments.divisor()
            )
            try:
                factor, form = regularise(covariance, shrinkage)
            except NotEnoughDataError as error:
                raise NotEnoughDataError(f"class {label!r}: {error}") from None
            factors.append(factor)
            tolerances.append(covariance.tolerance)
            forms.append(form)
        self.forms = tuple(map(public, forms))
        used = moments.varying if keeps_references(forms[0]) else moments.usable
        self.references = moments.varying & ~used
        self.factors, self.tolerances = np.array(factors) * used, np.array(tolerances)
        self.separation = separation_of(moments, used, divisor)

    def classifier(
        self, missing: tuple[int, ...], priors: tuple[float, ...] | None
    ) -> QuadraticClassifier:
        moments, selection = self.moments, Selection(self.moments.layout, missing)
        kept = selection.kept
        separation, tolerances = self.separation.select(kept), self.tolerances.take(kept, 1)
        factors = np.array(
            [
                triangles.reveal(triangles.select(factor, kept), tolerance)
                for factor, tolerance in zip(self.factors, tolerances, strict=True)
            ]
        )
        # A column is left out only if it adds nothing anywhere; one that is flat in just some
        # classes gets the floor in those.
        total, aliased = None, np.zeros(len(kept), bool)
        if not factors.diagonal(axis1=1, axis2=2).all():
            scaled = factors * np.sqrt(moments.weights / moments.weight)[:, None, None]
            total = triangles.triangulate(*scaled, separation.between)
            total = triangles.reveal(total, separation.tolerance)
            aliased = total.diagonal() == 0
        means = np.array([moments.factor.high, moments.factor.low]).take(kept, 2)
        shares, logs = log_priors(priors, moments)
        return QuadraticClassifier(
            classes=moments.labels,
            priors=shares,
            shrinkage=self.forms,
            _selection=selection,
            _aliased=aliased & ~self.references[kept],
            _log_priors=logs,
            _arguments=(means, factors, tolerances, separation.floor, total, separation.tolerance),
        )
