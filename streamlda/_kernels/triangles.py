"""Operations on upper triangles. None changes its arguments."""

import numpy as np
from scipy.linalg import lapack

from streamlda import _kernels as kernels
from streamlda._kernels.arrays import Array

# A pivot this far below its column's length is rounding. Condition numbers to 1e10 stay above it.
RANK_TOLERANCE = 1e-11


def stack(triangle: Array, *blocks: Array) -> Array:
    """The triangle of `triangle` stacked on blocks of rows."""
    result = np.array(triangle, order="C")
    for rows in blocks:
        kernels.backend.absorb(result, rows)
    return result


def triangulate(*blocks: Array) -> Array:
    return stack(np.zeros((blocks[0].shape[1],) * 2), *blocks)


def select(triangle: Array, columns: Array) -> Array:
    """The triangle of some of the columns, given in increasing order: Golub's method."""
    left_over = np.ones(len(triangle), bool)
    left_over[columns] = False
    narrow = triangle.take(columns, axis=1)
    result = narrow.take(columns, axis=0)
    kernels.backend.absorb(result, narrow[left_over])
    return result


def reveal(triangle: Array, tolerance: Array) -> Array:
    """The same factor, with a zero row for each column that earlier ones explain."""
    result = np.array(triangle, order="C")
    kernels.backend.reveal(result, np.ascontiguousarray(tolerance))
    return result


def regular(triangle: Array) -> Array:
    """A revealed triangle made invertible: each null column becomes a unit vector."""
    null = triangle.diagonal() == 0
    return triangle * ~null + np.diag(null) if null.any() else triangle


def whiten(triangle: Array, rows: Array) -> Array:
    """rows · R⁻¹."""
    return _solve(triangle, rows, 0)


def back_solve(triangle: Array, rows: Array) -> Array:
    """rows · R⁻ᵀ: for each row b, the x with Rx = b."""
    return _solve(triangle, rows, 1)


def _solve(triangle: Array, rows: Array, transpose: int) -> Array:
    if not rows.size:
        return np.zeros(rows.shape)
    solution, info = lapack.dtrtrs(triangle.T, rows.T, lower=1, trans=transpose)
    if info:
        raise np.linalg.LinAlgError(f"pivot {info - 1} of a triangle is zero")
    return solution.T


def inverse_gram(triangle: Array) -> Array:
    """(RᵀR)⁻¹, without forming RᵀR."""
    if not triangle.size:
        return np.zeros((0, 0))
    lower, info = lapack.dpotri(triangle.T, lower=1)
    if info:
        raise np.linalg.LinAlgError(f"pivot {info - 1} of a triangle is zero")
    return lower + np.tril(lower, -1).T
