"""A symmetric matrix as its lower triangle, row by row. Keeping no more makes symmetry exact."""

from functools import cache

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from estimators.arrays import Array
from estimators.model.symbols import Symbol


def triangle_size(n: int) -> int:
    return n * (n + 1) // 2


@cache
def _places_in_matrix(n: int) -> NDArray[np.intp]:
    """Where each entry of the triangle stands in the flattened matrix."""
    return np.flatnonzero(np.tri(n))


@cache
def places_in_triangle(n: int) -> NDArray[np.intp]:
    """Where each entry of the matrix stands in the triangle."""
    rows, columns = np.indices((n, n))
    high, low = np.maximum(rows, columns), np.minimum(rows, columns)
    return np.asarray(high * (high + 1) // 2 + low)


def fold(matrix: Array) -> Array:
    return matrix.take(_places_in_matrix(len(matrix)))


def unfold(triangle: Array, n: int) -> Array:
    return triangle.take(places_in_triangle(n))


def fold_symbols(matrix: Symbol) -> Symbol:
    n = matrix.shape[0]
    rows, columns = np.divmod(_places_in_matrix(n), n)
    return ca.vec(ca.densify(matrix))[(rows + columns * n).tolist()]  # CasADi stores by columns


def unfold_symbols(triangle: Symbol, n: int) -> Symbol:
    return ca.reshape(triangle[places_in_triangle(n).ravel().tolist()], n, n)
