"""The measurement update that all filters share."""

import math

import casadi as ca

from estimators.model.equations import Symbol, function


def innovation_solver(m: int) -> ca.Function:
    """(S, innovation, fused) -> the inverse of S and the log-likelihood, over the fused sensors.

    Rows and columns of the others are zero, so any subset of sensors goes through one formula.
    """
    S = ca.SX.sym("S", m, m)
    e = ca.SX.sym("e", m)
    fused = ca.SX.sym("fused", m)
    if m == 0:
        return function("solve", [S, e, fused], [S, ca.SX(0)])
    mask = fused @ fused.T
    # The nudge keeps two near-perfect sensors of one quantity from making S singular.
    masked = ca.tril2symm(ca.tril(S)) * mask + ca.diag(1 - fused + 1e-14 * fused * ca.diag(S))
    D, upper, _ = ca.ldl(masked, False)
    root = ca.solve(upper.T + ca.SX.eye(m), ca.diag(fused))  # S^-1 = root' D^-1 root
    inverse = ca.densify(ca.tril2symm(ca.tril(root.T @ (ca.diag(1 / D) @ root))))
    deviance = ca.sum1((root @ e) ** 2 / D + ca.log(D)) + math.log(math.tau) * ca.sum1(fused)
    return function("solve", [S, e, fused], [inverse, -0.5 * deviance])


def joseph(P: Symbol, PHt: Symbol, H: Symbol, R: Symbol, K: Symbol) -> Symbol:
    """(I - KH) P (I - KH)' + K R K', which holds for any gain, with no n-by-n-by-n product."""
    A = _plus_outer(P, K, -PHt)
    return _plus_outer(A, K @ R - A @ H.T, K)


def _plus_outer(M: Symbol, left: Symbol, right: Symbol) -> Symbol:
    """M + left right'. CasADi vectorises it only for a sparse factor, so an empty row is added."""
    n = M.shape[0]
    padded = ca.densify(ca.horzcat(left, ca.DM(n, 1)))
    return ca.mac(padded, ca.horzcat(right, ca.DM(n, 1)).T, M)
