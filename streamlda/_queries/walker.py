"""Walker's two maps: the MSE-optimal linear discriminant function and the derived map.

Both solve with the total scatter T. For two classes T⁻¹d is parallel to W⁻¹d, and T stays
invertible where a feature separates the classes perfectly and W does not.
"""

from typing import Any

import numpy as np

from streamlda._common import NotEnoughDataError, brief, lazy
from streamlda._kernels.arrays import Array, read_only
from streamlda._queries.moments import Moments
from streamlda._queries.scorer import Scorer
from streamlda._queries.snapshot import Discriminant, Selection
from streamlda._queries.solver import METHODS, Solver


class LDF(Discriminant):
    """The least-squares fit of the class targets: ±1 for two classes, else the indicators."""


class DerivedMap(Discriminant):
    """The LDF rescaled to send the class means to −1 and +1 (Walker's equation 12)."""

    _balance: float  # the mean of the ±1 targets
    _reduced_weight: float  # n₀n₁/n

    @lazy
    def coef(self) -> Array:
        """Shape (p,)."""
        coef, distance, _ = self._scorer.solution
        return read_only(2 * coef[0] / distance[0])

    @lazy
    def intercept(self) -> float:
        return float(2 * self._scorer.intercept[0] / self._scorer.solution.distance[0])

    @property
    def threshold(self) -> float:
        """A complete row above this is in `classes[1]`, exactly where the LDF is positive."""
        distance = self._scorer.solution.distance[0]
        return float(self._balance * (1 - 1 / (self._reduced_weight * distance)))

    def decision_function(self, X: Any) -> Array:
        """Each row's place on the line, shape (n,). NaN where its cells have equal means."""
        return self._map(X, self._place)

    def _measure(self, matrix: Array, columns: Array | None) -> tuple[Array, Array]:
        distances = np.empty((len(matrix), 1))
        return self._scorer.score(matrix, columns, distances)[:, 0], distances[:, 0]

    def _place(self, matrix: Array, columns: Array | None) -> Array:
        scores, distances = self._measure(matrix, columns)
        return 2 * scores / np.where(distances > 0, distances, np.nan)

    def _predict(self, matrix: Array, columns: Array | None) -> Array:
        scores, distances = self._measure(matrix, columns)
        return self.classes.take(
            2 * scores > self._balance * (distances - 1 / self._reduced_weight)
        )


def total_solver(moments: Moments, directions: Array) -> Solver:
    return Solver(moments.total * moments.usable, moments.tolerance(moments.total), directions)


class Walker:
    """The work that every missing set shares, for both maps."""

    def __init__(self, moments: Moments) -> None:
        self.moments = moments
        w, n = moments.weights, moments.weight
        self.two = len(w) == 2
        self.reduced_weight = float(w[0] / n * w[-1])
        self.targets = np.array([(w[-1] - w[0]) / n]) if self.two else w / n

    @lazy
    def regression(self) -> Solver:
        m = self.moments
        cross = 2 * self.reduced_weight * m.gap if self.two else m.weights[:, None] * m.centred
        return total_solver(m, cross)

    @lazy
    def contrast(self) -> Solver:
        return total_solver(self.moments, self.moments.gap)

    @lazy
    def midpoint(self) -> Array:
        return self.moments.average(np.full(2, 0.5))

    def ldf(self, missing: tuple[int, ...], method: str) -> LDF:
        self.moments.require_classes("ldf")
        return LDF(
            **self._fields(self.regression, self.moments.origin, self.targets, missing, method)
        )

    def derived_map(self, missing: tuple[int, ...], method: str) -> DerivedMap:
        self.moments.require_classes("derived_map", exactly_two=True)
        fields = self._fields(self.contrast, self.midpoint, np.zeros(1), missing, method)
        if not fields["_scorer"].solution.distance[0] > 0:
            raise NotEnoughDataError(
                "derived_map needs class means that differ, and they are equal on the remaining "
                "features"
            )
        return DerivedMap(
            **fields, _balance=float(self.targets[0]), _reduced_weight=self.reduced_weight
        )

    def _fields(
        self, solver: Solver, origin: Array, offset: Array, missing: tuple[int, ...], method: str
    ) -> dict[str, Any]:
        selection = Selection(self.moments.layout, missing)
        solution = solver.solve(selection.kept, selection.lost, method)
        return {
            "classes": self.moments.labels,
            "_selection": selection,
            "_references": self.moments.references,
            "_scorer": Scorer(solver, selection.kept, solution, origin, offset, 0.0),
        }


def check_method(method: str) -> str:
    if method not in METHODS:
        raise ValueError(f"method must be one of {METHODS}, not {brief(method)}")
    return method


def operation_counts(size: int, n_missing: int) -> dict[str, int]:
    """The multiplications that each of Walker's procedures takes (his formulas 18 to 20).

    `size` is the order of the system: the number of features, plus one for the LDF.

    >>> operation_counts(30, 5)
    {'straightforward': 3550, 'kittler': 1820, 'golub': 7325}
    """
    if (
        not all(isinstance(x, int | np.integer) for x in (size, n_missing))
        or not 0 < n_missing < size
    ):
        raise ValueError(f"need integers with 0 < n_missing < size, not {n_missing!r} and {size!r}")
    r, m = int(size - n_missing), int(n_missing) - 1
    sixths = {
        "straightforward": r**3 + 9 * r**2 + 2 * r,
        "kittler": 3 * m * r**2 + 3 * m**2 * r + m**3 + 18 * m * r + 9 * m**2 + 6 * r + 14 * m + 6,
        "golub": 9 * m * r**2 + 27 * r**2 + 27 * m * r + 75 * r,
    }
    return {method: count // 6 for method, count in sixths.items()}
