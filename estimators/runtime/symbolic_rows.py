"""Packed rows as symbols, and unrolling a function of them into scalar code."""

import casadi as ca
import numpy as np

from estimators.model.equations import Symbol
from estimators.runtime.triangles import lower, places

# Up to this order, straight-line scalar code beats matrix operations.
UNROLL_ORDER = 10
_UNROLL_STEPS = (1, 4)


def unrolled(whole: ca.Function, n: int, steps: int) -> ca.Function:
    unroll = n <= UNROLL_ORDER and steps in _UNROLL_STEPS
    return whole.expand(whole.name(), {"cse": True}) if unroll else whole


def split(row: Symbol, parts: dict[str, slice]) -> dict[str, Symbol]:
    edges = [0, *(part.stop for part in parts.values())]
    return dict(zip(parts, ca.vertsplit(row, edges), strict=True))


def diagonal_of(matrix: Symbol) -> Symbol:
    return ca.densify(ca.diag(matrix)) if matrix.numel() else ca.MX(0, 1)


def fold_symbols(matrix: Symbol) -> Symbol:
    rows, columns = np.divmod(lower(n := matrix.shape[0]), n)
    return ca.vec(ca.densify(matrix))[(rows + columns * n).tolist()]  # CasADi stores by columns


def unfold_symbols(triangle: Symbol, n: int) -> Symbol:
    return ca.reshape(triangle[places(n).ravel().tolist()], n, n)
