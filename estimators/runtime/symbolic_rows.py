"""Packed rows as symbols, and unrolling a function of them into scalar code."""

import casadi as ca

from estimators.model.symbols import Symbol

UNROLL_ORDER = 10
"""Up to this order, straight-line scalar code beats matrix operations."""
_UNROLL_SUBSTEPS = (1, 4)


def unrolled(whole: ca.Function, order: int, substeps: int) -> ca.Function:
    small = order <= UNROLL_ORDER and substeps in _UNROLL_SUBSTEPS
    return whole.expand(whole.name(), {"cse": True}) if small else whole


def split(row: Symbol, parts: dict[str, slice]) -> dict[str, Symbol]:
    edges = [0, *(part.stop for part in parts.values())]
    return dict(zip(parts, ca.vertsplit(row, edges), strict=True))
