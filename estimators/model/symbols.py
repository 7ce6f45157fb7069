"""CasADi's symbols, and the few things about them that it leaves awkward."""

from collections.abc import Collection, Iterable
from functools import reduce
from typing import Any

import casadi as ca

Symbol = Any
"""A CasADi matrix: SX, MX or DM. A condition is one that holds 1 or 0."""


def column(entries: Iterable[Symbol]) -> Symbol:
    """A dense column, of height zero if need be."""
    return ca.densify(ca.vertcat(ca.DM(0, 1), *entries))


def diagonal_of(matrix: Symbol) -> Symbol:
    """As a dense column, of height zero if need be."""
    return ca.densify(ca.diag(matrix)) if matrix.numel() else ca.MX(0, 1)


def named_symbols(names: Collection[str]) -> tuple[Symbol, dict[str, Symbol]]:
    """A column of fresh symbols, and its entries by name."""
    vector = ca.SX.sym("v", len(names))
    return vector, {name: vector[i] for i, name in enumerate(names)}


def function(name: str, arguments: list[Symbol], results: list[Symbol]) -> ca.Function:
    """A CasADi function that works out each repeated subexpression once."""
    return ca.Function(name, arguments, results, {"cse": True})


def all_of(*conditions: Symbol) -> Symbol:
    return reduce(ca.logic_and, conditions)


def any_of(*conditions: Symbol) -> Symbol:
    return reduce(ca.logic_or, conditions)


def not_(condition: Symbol) -> Symbol:
    return ca.logic_not(condition)
