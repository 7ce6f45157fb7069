"""The matrix operations that only move numbers about.

They make no code. The result is the operand's cells in another order, so a chain of them costs
one copy at most, when its result is needed in a row.
"""

from typing import Any

import casadi as ca
import numpy as np

from estimators.runtime.machine_code.memory import ZERO, Cells
from estimators.runtime.machine_code.operations import Unsupported


def rearranged(node: ca.MX, operands: list[Cells]) -> list[Cells] | None:
    """The cells of each result; None if the node does arithmetic."""
    match node.op():
        case ca.OP_RESHAPE | ca.OP_SPARSITY_CAST:
            return operands
        case ca.OP_HORZCAT | ca.OP_VERTCAT | ca.OP_DIAGCAT:
            return [np.concatenate(operands)]
        case ca.OP_HORZSPLIT | ca.OP_VERTSPLIT | ca.OP_DIAGSPLIT:
            return np.split(operands[0], node.info()["offset"][1:-1])
        case ca.OP_HORZREPMAT:
            return [np.resize(operands[0], node.nnz())]
        case ca.OP_TRANSPOSE:
            rows, _ = rows_and_columns(node.dep(0).sparsity())
            return [operands[0][np.argsort(rows, kind="stable")]]
        case ca.OP_PROJECT:
            full = in_full(node.dep(0).sparsity(), operands[0], ZERO)
            return [full[rows_and_columns(node.sparsity())]]
        case ca.OP_GETNONZEROS:
            chosen = _chosen(node.info())
            return [np.where(chosen < 0, ZERO, operands[0][chosen])]
        case ca.OP_SETNONZEROS:
            chosen, cells = _chosen(node.info()), operands[0].copy()
            cells[chosen[chosen >= 0]] = operands[1][chosen >= 0]
            return [cells]
    return None


def rows_and_columns(pattern: ca.Sparsity) -> tuple[Cells, Cells]:
    """Of each nonzero."""
    columns = np.repeat(np.arange(pattern.size2()), np.diff(pattern.colind()))
    return np.array(pattern.row(), np.int64), columns


def in_full(pattern: ca.Sparsity, nonzeros: Cells, elsewhere: int) -> Cells:
    full = np.full(pattern.shape, elsewhere)
    full[rows_and_columns(pattern)] = nonzeros
    return full


def _chosen(selection: dict[str, Any]) -> Cells:
    """Which nonzeros, with -1 for none. CasADi gives a list, a slice, or a slice of slices."""

    def listed(part: dict[str, int]) -> Cells:
        return np.arange(part["start"], part["stop"], part["step"])

    if "nz" in selection:
        return np.array(selection["nz"], np.int64)
    if "slice" in selection:
        return listed(selection["slice"])
    if "outer" in selection:
        return np.add.outer(listed(selection["outer"]), listed(selection["inner"])).ravel()
    raise Unsupported(f"a selection by {sorted(selection)}")
