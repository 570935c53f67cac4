"""Confidence ellipsoids."""

from typing import Any

import numpy as np

from streamlda._kernels import triangles
from streamlda._kernels.arrays import Array
from streamlda._queries.snapshot import Immutable
from streamlda._queries.tables import Printable, Table


class Ellipsoid(Printable, Immutable):
    """A joint confidence region for the parameters in `terms`."""

    terms: tuple[Any, ...]
    center: Array
    axes: Array  # a unit vector in each row, longest axis first
    radii: Array  # their half-lengths
    _factor: Array
    _radius: float

    def contains(self, points: Any) -> Any:
        """Whether a point is inside; for a matrix, whether each row is."""
        points = np.asarray(points, dtype=float)
        if points.ndim not in (1, 2) or points.shape[-1] != len(self.terms):
            raise ValueError(
                f"a point needs a value for each of {self.terms}, but the shape is {points.shape}"
            )
        z = triangles.whiten(self._factor, np.atleast_2d(points - self.center))
        inside = np.linalg.norm(z, axis=1) <= self._radius
        return inside if points.ndim == 2 else bool(inside[0])

    def _tables(self) -> list[Table]:
        rows = [(f"axis {i + 1}", self.radii[i], *axis) for i, axis in enumerate(self.axes)]
        return [
            Table(
                "Confidence ellipsoid",
                ["", "radius", *self.terms],
                [("center", np.nan, *self.center), *rows],
            )
        ]


def ellipsoid(terms: tuple[Any, ...], center: Array, root: Array, radius: float) -> Ellipsoid:
    """The points within `radius` of the center, under the covariance root·rootᵀ."""
    factor = triangles.triangulate(root.T)
    _, lengths, axes = np.linalg.svd(factor)
    return Ellipsoid(
        terms=terms,
        center=center,
        axes=axes,
        radii=radius * lengths,
        _factor=factor,
        _radius=radius,
    )
