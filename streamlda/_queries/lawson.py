"""Lawson's linear estimation: the solution and its uncertainty, from the U-matrix."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from streamlda._common import NotEnoughDataError, brief, lazy, number_between
from streamlda._kernels import triangles
from streamlda._kernels.arrays import Array, column_norms, gather, read_only
from streamlda._queries.ellipsoid import Ellipsoid, ellipsoid
from streamlda._queries.moments import Moments
from streamlda._queries.scorer import Scorer
from streamlda._queries.significance import Test, caveats, two_sided
from streamlda._queries.snapshot import Linear, Selection
from streamlda._queries.solver import Solution, Solver
from streamlda._queries.tables import Printable, Table
from streamlda._queries.u_matrix import regression_u
from streamlda._state.factor import split_by
from streamlda._state.regression import predictors


class Fit(Printable, Linear):
    """A least-squares solution. The errors' covariance is φ² times what `sigma` said.

    `params`, `covariance`, `stderr`, `t`, `p_values` and `intervals` are over `terms`: the
    intercept if there is one, then `columns`. An aliased term is 0, with NaN for its error.
    Where a method takes `scale`, that is φ if it is known; otherwise φ̂ is used.
    """

    coef: Array
    intercept: float
    rss: float  # the weighted residual sum of squares
    dof: float
    rank: int
    _moments: Moments
    _fitted: bool  # whether there is an intercept

    @property
    def terms(self) -> tuple[Any, ...]:
        return ("intercept",) * self._fitted + self.columns

    @lazy
    def params(self) -> Array:
        return read_only(np.r_[[self.intercept] * self._fitted, self.coef])

    @property
    def scale(self) -> float:
        """φ̂, the residual standard deviation. NaN with no degrees of freedom."""
        return math.sqrt(self.rss / self.dof) if self.dof > 1e-9 else math.nan

    @lazy
    def _live(self) -> Array:
        return np.r_[np.ones(int(self._fitted), bool), ~self._scorer.solution.aliased]

    @lazy
    def _root(self) -> Array:
        """U⁻¹, with zeros for the aliased terms."""
        solver = self._scorer.parent
        inverse = triangles.whiten(solver.regular, np.diag(~solver.aliased * 1.0))
        if not self._fitted:
            return inverse
        root = np.pad(inverse, (1, 0))
        root[0] = np.r_[self._moments.weight**-0.5, -self._scorer.origin[0] @ inverse]
        return root

    @lazy
    def condition(self) -> float:
        """The weighted design's 2-norm condition number; infinite if it is rank deficient."""
        if self.aliased or not self.rank:
            return math.inf
        live = np.flatnonzero(self._live)
        return float(np.linalg.cond(regression_u(self._moments, self._fitted)[:, live]))

    @lazy
    def covariance(self) -> Array:
        return read_only(self.scale**2 * (self._root @ self._root.T))

    @lazy
    def _unit_errors(self) -> Array:
        return np.where(self._live, column_norms(self._root.T), np.nan)

    @property
    def stderr(self) -> Array:
        return self.scale * self._unit_errors

    @property
    def t(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.params / self.stderr

    @property
    def p_values(self) -> Array:
        return two_sided(self.t, self.dof)

    def _require_dof(self) -> None:
        if math.isnan(self.scale):
            raise NotEnoughDataError(
                f"estimating the scale needs more observations than the {self.rank} parameters"
            )

    def _radius(self, level: float, scale: float | None, dimension: int = 1) -> float:
        """How far a confidence region reaches, in units of the errors at φ = 1."""
        level = number_between("level", level, 0, 1, ends="()")
        if scale is not None:
            scale = number_between("scale", scale, 0, math.inf, ends="()")
            return scale * math.sqrt(special.chdtri(dimension, 1 - level))
        self._require_dof()
        return self.scale * math.sqrt(dimension * special.fdtri(dimension, self.dof, level))

    def intervals(self, level: float = 0.95, *, scale: float | None = None) -> Array:
        """Each term's lower and upper confidence limit, shape (terms, 2)."""
        return self.params[:, None] + np.outer(self._unit_errors, [-1, 1]) * self._radius(
            level, scale
        )

    def variance_interval(self, level: float = 0.95) -> tuple[float, float]:
        """The χ² confidence limits for φ²."""
        self._require_dof()
        tail = (1 - number_between("level", level, 0, 1, ends="()")) / 2
        low, high = self.rss / special.chdtri(self.dof, [tail, 1 - tail])
        return float(low), float(high)

    def scale_test(self) -> Test:
        """The two-sided χ² test that φ = 1, which says that `sigma` was right."""
        self._require_dof()
        tails = special.chdtr(self.dof, self.rss), special.chdtrc(self.dof, self.rss)
        return Test(self.scale, self.rss, (self.dof,), float(2 * min(tails)))

    def ellipsoid(
        self, level: float = 0.95, *, scale: float | None = None, terms: Sequence[Any] | None = None
    ) -> Ellipsoid:
        """The joint confidence region of all the terms, or the named ones."""
        if terms is None:
            terms = [
                t
                for t, live in zip(self.terms, self._live, strict=True)
                if live or t in self.aliased
            ]
        if not terms or len(set(terms)) < len(terms) or not set(terms) <= set(self.terms):
            raise ValueError(
                f"terms must be distinct ones of {brief(self.terms)}, not {brief(terms)}"
            )
        at = [self.terms.index(term) for term in terms]
        if not self._live[at].all():
            term = terms[int(self._live[at].argmin())]
            raise NotEnoughDataError(
                f"the data do not determine {brief(term)}, so the region is unbounded"
            )
        return ellipsoid(
            tuple(terms), self.params[at], self._root[at], self._radius(level, scale, len(at))
        )

    def predict(
        self,
        X: Any,
        *,
        interval: str | None = None,
        level: float = 0.95,
        scale: float | None = None,
        sigma: Any = 1.0,
    ) -> Array:
        """The fitted values, shape (n,). A row with missing cells gets its own reduced fit.

        With `interval`, the shape is (n, 3): the value, then its lower and upper limits.
        "confidence" bounds the mean, and "prediction" a new observation with this `sigma`.
        """
        values = self._map(X, self._scorer.score)[:, 0]
        if interval is None:
            return values
        if interval not in ("confidence", "prediction"):
            raise ValueError(
                f'interval must be None, "confidence" or "prediction", not {brief(interval)}'
            )
        noise = np.asarray(sigma, dtype=float)
        if noise.shape not in ((), values.shape) or not (np.isfinite(noise) & (noise >= 0)).all():
            raise ValueError("sigma must be one standard deviation, or one for each row")
        errors, radii = self._map(X, lambda *rows: self._errors(gather(*rows), level, scale)).T
        reach = radii * np.hypot(errors, noise * (interval == "prediction"))
        return np.column_stack([values, values - reach, values + reach])

    def _errors(self, block: Array, level: float, scale: float | None) -> Array:
        """Each row's standard error at φ = 1, and the multiple of it that an interval spans."""
        result, owners = np.empty((len(block), 2)), self._selection.layout.owners
        groups = np.unique(np.isnan(block), axis=0, return_inverse=True)[1]
        for rows in split_by(np.arange(len(block)), groups):
            missing = tuple(np.unique(owners[np.isnan(block[rows[0]])]).tolist())
            observations = self.dof + self.rank
            fit = solve(self._moments, self._fitted, observations, missing) if missing else self
            solver, origin = fit._scorer.parent, fit._scorer.origin
            centred = (block[np.ix_(rows, ~np.isin(owners, missing))] - origin[0]) - origin[1]
            z = triangles.whiten(solver.regular, centred * ~solver.aliased)
            result[rows, 0] = np.sqrt((z * z).sum(axis=1) + self._fitted / self._moments.weight)
            result[rows, 1] = fit._radius(level, scale)
        return result

    def _tables(self) -> list[Table]:
        estimates = {
            "term": self.terms,
            "estimate": self.params,
            "stderr": self.stderr,
            "t": self.t,
            "p": self.p_values,
        }
        header = ["rank", "dof", "residual sum of squares", "scale", "condition"]
        return [
            Table.of_columns("Least squares", estimates),
            Table("Fit", header, [(self.rank, self.dof, self.rss, self.scale, self.condition)]),
        ]


def solve(
    moments: Moments, fit_intercept: bool, observations: float, missing: tuple[int, ...]
) -> Fit:
    selection = Selection(predictors(moments.layout), missing)
    references = moments.references[:-1] & fit_intercept
    moments = moments.without(missing)
    if fit_intercept:
        u, origin = moments.within * np.r_[moments.usable[:-1], True], moments.origin
    else:
        u, origin = regression_u(moments, False), np.zeros_like(moments.origin)
    tolerance = moments.tolerance(u)[:-1]
    u = triangles.reveal(u, np.r_[tolerance, -1])
    solver = Solver(u[:-1, :-1], tolerance, u[None, :-1, -1] @ u[:-1, :-1])
    # Straight from the factor's last column: going through Xᵀy would square the condition.
    z = u[None, :-1, -1]
    coef = triangles.back_solve(solver.regular, z)
    solution = Solution(coef, (z * z).sum(axis=1), solver.aliased)
    offset = origin[:, -1].sum(keepdims=True)
    rank = int((~solver.aliased).sum()) + fit_intercept
    aliased = solver.aliased & ~references[selection.kept]
    notes = caveats(moments)
    if aliased.any():
        names = ", ".join(str(moments.layout.columns[j]) for j in np.flatnonzero(aliased))
        notes += (f"rank deficient: the data so far do not determine {names}",)
    return Fit(
        coef=coef[0],
        intercept=math.fsum((origin * np.r_[-coef[0], 1]).ravel()),
        rss=float(u[-1, -1] ** 2),
        dof=max(observations - rank, 0.0),
        rank=rank,
        notes=notes,
        _moments=moments,
        _fitted=fit_intercept,
        _selection=selection,
        _references=references,
        _scorer=Scorer(solver, np.arange(len(tolerance)), solution, origin, offset, 0.0),
    )
