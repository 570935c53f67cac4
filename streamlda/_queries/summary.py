"""Inference on a discriminant, after Bartlett."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from streamlda._common import NotEnoughDataError, lazy, number_between
from streamlda._kernels import triangles
from streamlda._kernels.arrays import Array, column_norms, read_only
from streamlda._queries.canonical import canonical
from streamlda._queries.gaussian import Gaussian
from streamlda._queries.moments import Moments
from streamlda._queries.significance import Test, caveats, two_sided, wilks_test
from streamlda._queries.snapshot import Immutable
from streamlda._queries.stepwise import Stepwise, removal_tests, stepwise
from streamlda._queries.tables import Printable, Table
from streamlda._queries.walker import Walker

_SHOWN_CLASSES = 12


class Anova(NamedTuple):
    """Sums of squares of the ±1 targets, and their degrees of freedom."""

    regression: float
    residual: float
    total: float
    regression_df: int
    residual_df: float


class SizeAndShape(NamedTuple):
    """Penrose's discriminant. `size` and `shape` sum to its weights on standardised columns."""

    size: Array
    shape: Array
    coef: Array  # on the columns as they are
    r_squared: float


class Summary(Printable, Immutable):
    """How well the remaining features separate the classes, and which of them matter.

    Arrays are over `columns`. Coefficients, `anova` and `r_squared` are for two classes, and are
    None for more.
    """

    classes: Array
    features: tuple[Any, ...]
    columns: tuple[Any, ...]
    aliased: tuple[Any, ...]
    rank: int
    wilks: Test
    pillai: float
    hotelling_lawley: float
    roy: float
    missing_test: Test | None  # that the missing features would add nothing
    coef: Array | None = None
    intercept: float | None = None
    stderr: Array | None = None
    t: Array | None = None
    p_values: Array | None = None
    anova: Anova | None = None
    r_squared: float | None = None
    _moments: Moments
    _live: Array
    _within: Array  # over the live columns

    def _spread_out(self, triangle: Array) -> Array:
        inverse = np.zeros((len(self.columns),) * 2)
        inverse[np.ix_(self._live, self._live)] = triangles.inverse_gram(triangle)
        return read_only(inverse)

    @lazy
    def _total(self) -> Array:
        return triangles.stack(self._within, self._moments.between[:, self._live])

    @lazy
    def within_inverse(self) -> Array:
        """W⁻¹, with zeros for aliased columns and reference categories."""
        return self._spread_out(self._within)

    @lazy
    def total_inverse(self) -> Array:
        """T⁻¹. For two classes it is W⁻¹ − aaᵀ/(1 + aᵀz), with T = W + zzᵀ and a = W⁻¹z."""
        return self._spread_out(self._total)

    @lazy
    def mahalanobis(self) -> Array:
        """The distances between the class means, not squared, shape (K, K)."""
        from scipy.spatial.distance import cdist

        z = triangles.whiten(self._within, self._moments.centred[:, self._live])
        return read_only(cdist(z, z) * np.sqrt(self._moments.divisor()))

    @property
    def f_to_remove(self) -> dict[Any, Test]:
        """For each feature, the test that it adds nothing to the others."""
        tests = removal_tests(self._moments, self._live, self._within, self._total)
        nothing = Test(1.0, np.nan, (0.0, np.nan), np.nan)
        return {name: tests.get(i, nothing) for i, name in enumerate(self.features)}

    def stepwise(self, *, enter: float = 0.05, remove: float = 0.10) -> Stepwise:
        """Select features by Wilks' lambda, given the p-values to enter and to be removed."""
        enter = number_between("enter", enter, 0, 1)
        return stepwise(self._moments, enter, number_between("remove", remove, enter, 1))

    def size_and_shape(self) -> SizeAndShape:
        """The two-class discriminant that assumes one correlation between all features."""
        m = self._moments
        m.require_classes("size_and_shape", exactly_two=True)
        norms = column_norms(m.within)
        used = m.usable & (norms > m.noise)
        over = np.divide(np.sqrt(m.weight), norms, out=np.zeros_like(norms), where=used)
        d, correlation = m.gap[0] * over, m.within * over / np.sqrt(m.weight)
        if abs(d.sum()) <= 1e-12 * np.abs(d).sum():
            raise NotEnoughDataError("size_and_shape needs classes that differ in overall size")
        parts = []
        for weights in used * 1.0, used * (used.sum() * d / d.sum() - 1):
            variance = ((correlation @ weights) ** 2).sum()
            parts.append(weights * (d @ weights / variance if variance > 1e-20 else 0))
        coef = (parts[0] + parts[1]) * over
        between, within = (((rows @ coef) ** 2).sum() for rows in (m.between, m.within))
        return SizeAndShape(parts[0], parts[1], coef, float(between / (between + within)))

    def _intervals(self) -> tuple[Array, Array]:
        """Coefficients to plot, and the half-widths of their 95% intervals."""
        if self.coef is not None and self.stderr is not None and self.anova is not None:
            return self.coef[None], self.stderr[None] * special.stdtrit(
                self.anova.residual_df, 0.975
            )
        # By the delta method, from the normal means and the Wishart scatter.
        m, dof = self._moments, self._moments.divisor()
        precision = self.within_inverse * dof
        coef = m.centred @ precision
        shares = 1 / m.weights - 1 / m.weight + (coef * m.centred).sum(axis=1) / dof
        return coef, special.ndtri(0.975) * np.sqrt(
            np.outer(shares, precision.diagonal()) + coef**2 / dof
        )

    def _tables(self) -> list[Table]:
        tables = []
        if self.anova is not None:
            columns: dict[str, Any] = {
                "column": self.columns,
                "coef": self.coef,
                "stderr": self.stderr,
            }
            title = f"Coefficients of the LDF (intercept {self.intercept:.5g})"
            tables.append(Table.of_columns(title, columns | {"t": self.t, "p": self.p_values}))
            between, within, total, df, residual_df = self.anova
            rows = [
                ("regression", df, between, between / df if df else np.nan),
                (
                    "residual",
                    residual_df,
                    within,
                    within / residual_df if residual_df > 0 else np.nan,
                ),
                ("total", df + residual_df, total, np.nan),
            ]
            title = f"Analysis of variance (R² {self.r_squared:.5g})"
            tables.append(Table(title, ["source", "df", "sum of squares", "mean square"], rows))
        header, tests = ["Wilks", "F", "df", "p"], [("the classes differ", *self.wilks)]
        if self.missing_test is not None:
            tests.append(("the missing features would help", *self.missing_test))
        tables.append(Table("Tests", ["whether", *header], tests))
        removals = [(name, *test) for name, test in self.f_to_remove.items()]
        tables.append(Table("F to remove", ["feature", *header], removals))
        if len(self.classes) <= _SHOWN_CLASSES:
            distances = [(c, *row) for c, row in zip(self.classes, self.mahalanobis, strict=True)]
            tables.append(Table("Mahalanobis distances", ["class", *self.classes], distances))
        return tables


def summary(gaussian: Gaussian, walker: Walker, missing: tuple[int, ...]) -> Summary:
    gaussian.moments.require_classes("summary")
    moments = gaussian.moments.without(missing)
    k = len(moments.classes)
    error_df = moments.weight - k
    if error_df <= 0:
        raise NotEnoughDataError(
            f"summary needs more rows than classes, and there are {moments.weight:g}"
        )
    axes = canonical(gaussian, missing)
    solver = gaussian.solver.select(axes._selection.kept)
    live = np.flatnonzero(~solver.aliased)
    rank, log_lambda = len(live), -np.log1p(axes.eigenvalues).sum()

    notes, missing_test = caveats(moments), None
    if error_df < rank:
        notes += ("there are fewer rows than columns and classes, so there are no overall tests",)
    elif np.isinf(log_lambda):
        notes += (
            "the classes separate perfectly, so distances and tests of features are only bounds",
        )
    if axes.aliased:
        notes += (f"left out as constant or collinear: {', '.join(map(str, axes.aliased))}",)
    if missing:
        full = -np.log1p(canonical(gaussian, ()).eigenvalues).sum()
        lost = int((~gaussian.solver.aliased).sum()) - rank
        missing_test = wilks_test(
            0 if np.isinf(log_lambda) else full - log_lambda, lost, k - 1, error_df - rank
        )
    result = Summary(
        classes=moments.labels,
        features=axes.features,
        columns=axes.columns,
        aliased=axes.aliased,
        rank=rank,
        wilks=wilks_test(log_lambda, rank, k - 1, error_df),
        pillai=float((axes.correlations**2).sum()),
        hotelling_lawley=float(axes.eigenvalues.sum()),
        roy=float(axes.eigenvalues.max(initial=0)),
        missing_test=missing_test,
        notes=notes,
        _moments=moments,
        _live=live,
        _within=solver.regular[np.ix_(live, live)] * np.sqrt(moments.divisor()),
    )
    if k == 2:
        Immutable.__init__(result, **_regression(result, walker, missing))
    return result


def _regression(result: Summary, walker: Walker, missing: tuple[int, ...]) -> dict[str, Any]:
    """Bartlett's inverted regression: the ±1 targets on the features."""
    ldf, total = walker.ldf(missing, "auto"), 4 * walker.reduced_weight
    residual, df = total * result.wilks.value, walker.moments.weight - 1 - result.rank
    variances = result.total_inverse.diagonal()
    stderr = np.sqrt(
        np.where(variances > 0, variances, np.nan) * (residual / df if df > 0 else np.nan)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        t = ldf.coef / stderr
    return {
        "coef": ldf.coef,
        "intercept": ldf.intercept,
        "stderr": stderr,
        "t": t,
        "p_values": two_sided(t, df),
        "anova": Anova(total * result.pillai, residual, total, result.rank, df),
        "r_squared": result.pillai,
    }
