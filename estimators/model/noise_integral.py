"""The covariance that white noise of intensity W leaves in the state after an interval:

    Q = integral of M(s) W M(s)' ds,

where M(s) carries a change at time s to the interval's end. Both rules here make Q a sum of
squares, so it is positive semidefinite whatever its error. Each gives Q and its diagonal's error.
"""

from collections.abc import Sequence

import casadi as ca

from estimators.model.equations import Symbol


def over_one_step(
    W: Symbol, change: Symbol, rough_change: Symbol, A_middle: Symbol, A_end: Symbol
) -> tuple[Symbol, Symbol]:
    """Within a Runge-Kutta step, which is the unit of time for W and the Jacobians A.

    With M taken as its mean plus a straight line, Q = mean W mean' + change W change' / 12.
    `change` is Phi - I, and `rough_change` the same to second order. Only the entries that the
    latter has are worked out: the others are of third order, and would double the cost.
    """
    change = ca.project(change, rough_change.sparsity())
    third_order = change - rough_change
    mean = ca.DM.eye(W.shape[0]) + (change - third_order * 0.25) * (1 / 3) + A_end * (1 / 6)
    Q = (mean @ W) @ mean.T + (change @ (W * (1 / 12))) @ change.T

    # The error without the third-order term, and the bend in M that a straight line leaves out.
    bend = rough_change - A_middle
    missed = ca.fabs(mean * third_order) + bend * bend * (1 / 30)
    return Q, missed @ ca.diag(W) * (1 / 6)


def over_several_steps(W: Symbol, M: Sequence[Symbol]) -> tuple[Symbol, Symbol]:
    """By Boole's rule, checked against Simpson's. W is per step.

    M is given at both ends of each step, and the steps are a multiple of four.
    """
    integrand = [ca.tril((each @ W) @ each.T) for each in M]
    groups = (
        integrand[0] + integrand[-1],
        sum(integrand[1::2]),
        sum(integrand[2::4]),
        sum(integrand[4:-1:4], ca.MX(*W.shape)),
    )
    boole, simpson = (14 / 45, 64 / 45, 24 / 45, 28 / 45), (1 / 3, 4 / 3, 2 / 3, 2 / 3)
    Q = sum(weight * group for weight, group in zip(boole, groups, strict=True))
    check = sum(weight * ca.diag(group) for weight, group in zip(simpson, groups, strict=True))
    return ca.tril2symm(Q), ca.fabs(ca.diag(Q) - check)
