"""Uematu's canonical variates, and his scores for categories."""

from typing import Any

import numpy as np
from scipy import special

from streamlda._kernels import triangles
from streamlda._kernels.arrays import Array
from streamlda._queries.gaussian import Gaussian
from streamlda._queries.scorer import Scorer
from streamlda._queries.significance import Test, caveats
from streamlda._queries.snapshot import Linear, Selection
from streamlda._queries.solver import Solution, Solver
from streamlda._queries.tables import Printable, Table


class Canonical(Printable, Linear):
    """The r = min(K − 1, rank) axes that best separate the classes, best first."""

    scalings: Array  # (p, r), over `columns`
    means: Array  # (K, r): the classes on the axes
    eigenvalues: Array  # between over within; infinite where the classes separate perfectly
    correlations: Array
    explained: Array  # each axis's share of the eigenvalues
    dimension_tests: tuple[Test, ...]  # that this axis and all later ones are noise

    @property
    def category_scores(self) -> dict[Any, dict[Any, Array]]:
        """For each categorical feature, each category's scores. They average zero over the rows."""
        layout = self._selection.layout
        return {
            name: dict(zip(categories, self.scalings[layout.spans[name]], strict=True))
            for name, categories in layout.categories.items()
        }

    def transform(self, X: Any) -> Array:
        """Rows on the axes, shape (n, r): centred, with unit variance within the classes.

        A row with missing cells gets the best linear prediction of where it would have been.
        """
        return self._map(X, self._scorer.score)

    def _tables(self) -> list[Table]:
        axes = [f"LD{i + 1}" for i in range(len(self.eigenvalues))]
        values = zip(
            axes,
            self.eigenvalues,
            self.correlations,
            self.explained,
            self.dimension_tests,
            strict=True,
        )
        header = ["axis", "eigenvalue", "correlation", "share", "Wilks", "χ²", "df", "p"]
        return [
            Table("Canonical variates", header, [(*row, *test) for *row, test in values]),
            Table(
                "Scalings",
                ["column", *axes],
                [(c, *row) for c, row in zip(self.columns, self.scalings, strict=True)],
            ),
            Table(
                "Class means",
                ["class", *axes],
                [(c, *row) for c, row in zip(self.classes, self.means, strict=True)],
            ),
        ]


def _contrasts(between: Array, weights: Array) -> Array:
    """K − 1 rows with the same Gram matrix: a reflection moves their one dependency to row 0."""
    v = np.sqrt(weights / weights.sum())
    v[0] += 1
    return between[1:] - np.outer(v[1:], v @ between / v[0])


def canonical(gaussian: Gaussian, missing: tuple[int, ...]) -> Canonical:
    moments = gaussian.moments
    moments.require_classes("canonical")
    selection = Selection(moments.layout, missing)
    kept, layout, k = selection.kept, selection.layout, len(moments.classes)
    solver = gaussian.solver.select(kept)
    assert solver.separation is not None
    live = np.flatnonzero(~solver.aliased)
    within = solver.regular[np.ix_(live, live)]
    between = _contrasts(solver.separation.between, moments.weights)

    # Uematu's matrix of order K − 1 is ZZᵀ. Taking the SVD of Z avoids squaring it.
    _, values, axes = np.linalg.svd(triangles.whiten(within, between[:, live]), full_matrices=False)
    coef = np.zeros((len(values), len(kept)))
    coef[:, live] = triangles.back_solve(within, axes)
    means = moments.centred[:, kept] @ coef.T
    # On each axis, the first class that is off the centre is on the negative side.
    first = (np.abs(means) > 1e-6 * np.abs(means).max(axis=0)).argmax(axis=0)
    signs = np.where(means[first, np.arange(len(values))] > 0, -1.0, 1.0)
    coef, means = coef * signs[:, None], means * signs

    perfect = np.linalg.norm(coef @ solver.factor.T, axis=1) < 1e-3
    eigenvalues = np.where(perfect, np.inf, values**2)
    log_lambdas = -np.cumsum(np.log1p(eigenvalues)[::-1])[::-1]
    testable = moments.weight - k >= len(live) and gaussian.form is None
    multiplier = moments.weight - 1 - (len(live) + k) / 2 if testable else np.nan
    tests = []
    for i, log_lambda in enumerate(log_lambdas.tolist()):
        statistic, df = -multiplier * log_lambda, float((len(live) - i) * (k - 1 - i))
        tests.append(
            Test(float(np.exp(log_lambda)), statistic, (df,), float(special.chdtrc(df, statistic)))
        )
    notes = caveats(moments)
    if not testable:
        notes += ("there are no tests with shrinkage, or with fewer rows than columns and classes",)
    if perfect.any():
        notes += ("an axis separates the classes perfectly, so its scale is arbitrary",)

    scalings = coef.T.copy()
    for name in layout.categories:
        span = layout.spans[name]
        scalings[span] -= moments.origin[0, kept[span]] @ scalings[span]
    total = triangles.stack(solver.factor, between)
    covariances = coef @ total.T
    predictor = Solver(total, solver.separation.tolerance, covariances @ total)
    solution = Solution(coef, (covariances**2).sum(axis=1), solver.aliased)
    origin = moments.origin.take(kept, 1)
    return Canonical(
        classes=moments.labels,
        scalings=scalings,
        means=means,
        eigenvalues=eigenvalues,
        correlations=np.where(perfect, 1, values / np.hypot(1, values)),
        explained=values**2 / ((values**2).sum() or 1),
        dimension_tests=tuple(tests),
        notes=notes,
        _selection=selection,
        _references=gaussian.references,
        _scorer=Scorer(
            predictor, np.arange(len(kept)), solution, origin, np.zeros(len(values)), 0.0
        ),
    )
