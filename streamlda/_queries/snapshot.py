"""What every query result shares: immutability, its remaining features, and reading rows."""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from streamlda._common import lazy
from streamlda._inputs.layout import Layout
from streamlda._inputs.tables import Name, Table, as_table
from streamlda._kernels import threads
from streamlda._kernels.arrays import Array, gather, read_only
from streamlda._queries.scorer import Scorer, UnscorableError

_SLICE_CELLS = 2**20
_LARGEST = float(np.finfo(float).max)


class Immutable:
    def __init__(self, **fields: Any) -> None:
        for value in fields.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        self.__dict__.update(fields)

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError(f"a {type(self).__name__} cannot be changed")

    def __delattr__(self, name: str) -> NoReturn:
        self.__setattr__(name, None)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        Immutable.__init__(self, **fields)


class Selection:
    """The features of a layout that are not in a missing set, and their columns."""

    def __init__(self, full: Layout, missing: tuple[int, ...]) -> None:
        self.full, self.missing = full, missing
        self.lost = np.array(missing, dtype=np.int64)
        if full.categories:
            self.lost = np.flatnonzero(np.isin(full.owners, self.lost))
        present = np.ones(full.width, bool)
        present[self.lost] = False
        self.kept = present.nonzero()[0]

    @lazy
    def positions(self) -> Array:
        return np.delete(np.arange(len(self.full.features), dtype=np.int64), self.missing)

    @lazy
    def layout(self) -> Layout:
        if not self.missing:
            return self.full
        return self.full.subset(self.full.features[i] for i in self.positions.tolist())

    def locate(self, table: Table) -> Array | None:
        """Rows may have every feature of the state, or only the remaining ones."""
        full = self.full
        if table.names is not None and table.names != full.features and full.named:
            full.warn_of_mismatch(table.names, "X")
        if not self.missing:
            return full.locate(table)
        if table.names is None and table.width == len(self.positions):
            return None
        sources = full.locate(table)
        return self.positions if sources is None else sources[self.positions]

    def map(
        self, X: Any, function: Callable[[Array, Array | None], Array], outputs: int, work: int
    ) -> Array:
        """Apply `function(matrix, columns)` to slices of X, on as many threads as pay."""
        table, layout = as_table(X), self.layout
        n = table.n_rows
        if not n:
            return function(np.zeros((0, layout.width)), None)
        sources = self.locate(table)

        def apply(start: int, stop: int) -> Array:
            matrix, columns = layout.read(table, sources, start, stop)
            try:
                return function(matrix, columns)
            except UnscorableError:
                block = gather(matrix, columns)
                layout.refuse_cells(block, range(start, stop), _LARGEST)
                row = start + int(np.nan_to_num(np.abs(block)).max(axis=1).argmax())
                raise ValueError(
                    f"row {row} is so far from every class that its score overflows"
                ) from None

        if n <= 64:
            return apply(0, n)
        step = max(_SLICE_CELLS // (layout.width + 8 * outputs + 1), 16)
        like = apply(0, 0)
        result = np.empty((n, *like.shape[1:]), like.dtype)

        def job(first: int, last: int) -> None:
            for start in range(first, last, step):
                result[start : min(start + step, last)] = apply(start, min(start + step, last))

        threads.share(n, work, job)
        return result


class Snapshot(Immutable):
    """A result that scores rows. A missing cell in a row selects that row's own reduced rule."""

    classes: Array
    _selection: Selection
    _aliased: Array

    @property
    def features(self) -> tuple[Name, ...]:
        """The features that remain."""
        return self._selection.layout.features

    @property
    def columns(self) -> tuple[Name, ...]:
        """What each coefficient is for: the features, with a `name=category` for each category."""
        return self._selection.layout.columns

    @property
    def aliased(self) -> tuple[Name, ...]:
        """The columns that add nothing, being constant or made of earlier ones."""
        return tuple(self.columns[j] for j in np.flatnonzero(self._aliased))

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {len(self.classes)} classes, {len(self.features)} features>"
        )


class Linear(Snapshot):
    """A snapshot whose scores are linear in the row."""

    _scorer: Scorer
    _references: Array

    @lazy
    def _aliased(self) -> Array:
        return self._scorer.solution.aliased & ~self._references[self._selection.kept]

    def _map(self, X: Any, function: Callable[[Array, Array | None], Array]) -> Array:
        outputs = len(self._scorer.offset)
        return self._selection.map(X, function, outputs, 4 * len(self._scorer.kept) * (outputs + 8))


class Discriminant(Linear):
    """A linear rule: one score for two classes, and otherwise a score for each class."""

    @lazy
    def coef(self) -> Array:
        """Shape (p,) for two classes, else (K, p)."""
        coef = read_only(self._scorer.solution.coef)
        return coef[0] if len(self.classes) == 2 else coef

    @lazy
    def intercept(self) -> Any:
        """A float for two classes, else shape (K,)."""
        intercept = self._scorer.intercept
        return float(intercept[0]) if len(self.classes) == 2 else read_only(intercept)

    def decision_function(self, X: Any) -> Array:
        """Shape (n,) for two classes, positive for `classes[1]`; else (n, K)."""
        scores = self._map(X, self._scorer.score)
        return scores[:, 0] if len(self.classes) == 2 else scores

    def predict(self, X: Any) -> Array:
        """The class of each row."""
        return self._map(X, self._predict)

    def _predict(self, matrix: Array, columns: Array | None) -> Array:
        scores = self._scorer.score(matrix, columns)
        if len(self.classes) == 2:
            return self.classes.take(scores[:, 0] > 0)
        return self.classes.take(scores.argmax(axis=1))
