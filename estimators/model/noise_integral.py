"""The covariance that white noise of intensity W leaves in the state after an interval:

    Q = integral of M(s) W M(s)' ds,

where M(s) carries a change at time s to the interval's end. Both rules here make Q a sum of
squares, so it is positive semidefinite whatever its error. Each gives Q and its diagonal's error.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca

from estimators.model.symbols import Symbol


@dataclass(frozen=True)
class StepInterior:
    """What one Runge-Kutta step has seen on its way. The step is the unit of time."""

    change: Symbol
    """Phi - I."""
    rough_change: Symbol
    """The same, to second order."""
    A_middle: Symbol
    """The Jacobian of the rates, half way."""
    A_end: Symbol


def over_one_step(W: Symbol, step: StepInterior) -> tuple[Symbol, Symbol]:
    """With M taken as its mean plus a straight line. W is per step.

        Q = mean W mean' + change W change' / 12

    Only the entries of `change` that `rough_change` has are worked out: the others are of third
    order, and would double the cost.
    """
    change = ca.project(step.change, step.rough_change.sparsity())
    third_order = change - step.rough_change
    mean = ca.DM.eye(W.shape[0]) + (change - third_order * 0.25) * (1 / 3) + step.A_end * (1 / 6)
    Q = (mean @ W) @ mean.T + (change @ (W * (1 / 12))) @ change.T

    # The error without the third-order term, and the curvature of M that a line leaves out.
    curvature = step.rough_change - step.A_middle
    missed = ca.fabs(mean * third_order) + curvature * curvature * (1 / 30)
    return Q, missed @ ca.diag(W) * (1 / 6)


def over_several_steps(W: Symbol, M: Sequence[Symbol]) -> tuple[Symbol, Symbol]:
    """By Boole's rule, checked against Simpson's. W is per step.

    M is given at both ends of each step, and the steps are a multiple of four.
    """
    integrand = [ca.tril((each @ W) @ each.T) for each in M]
    ends = integrand[0] + integrand[-1]
    odd_points = sum(integrand[1::2])
    panel_middles = sum(integrand[2::4])
    panel_joints = sum(integrand[4:-1:4], ca.MX(*W.shape))
    groups = (ends, odd_points, panel_middles, panel_joints)
    boole = (14 / 45, 64 / 45, 24 / 45, 28 / 45)
    simpson = (1 / 3, 4 / 3, 2 / 3, 2 / 3)
    Q = sum(weight * group for weight, group in zip(boole, groups, strict=True))
    check = sum(weight * ca.diag(group) for weight, group in zip(simpson, groups, strict=True))
    return ca.tril2symm(Q), ca.fabs(ca.diag(Q) - check)
