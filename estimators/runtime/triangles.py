"""A symmetric matrix as its lower triangle, row by row. Keeping no more makes symmetry exact."""

from functools import cache

import numpy as np
from numpy.typing import NDArray


@cache
def lower(n: int) -> NDArray[np.intp]:
    """Where each entry of the triangle stands in the flattened matrix."""
    return np.flatnonzero(np.tri(n))


@cache
def places(n: int) -> NDArray[np.intp]:
    """Where each entry of the matrix stands in the triangle."""
    rows, columns = np.indices((n, n))
    high, low = np.maximum(rows, columns), np.minimum(rows, columns)
    return np.asarray(high * (high + 1) // 2 + low)


def fold(matrix: NDArray[np.float64]) -> NDArray[np.float64]:
    return matrix.take(lower(len(matrix)))


def unfold(triangle: NDArray[np.float64], n: int) -> NDArray[np.float64]:
    return triangle.take(places(n))
