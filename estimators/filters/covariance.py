"""The covariance formulas that the filters share."""

import math

import casadi as ca

from estimators.filters.interface import Innovation
from estimators.model.symbols import Symbol, function

ROUNDING_MARGIN = 1e-13
"""With its variances raised by this share, rounding cannot make a covariance indefinite."""
_S_MARGIN = 1e-14  # keeps two near-perfect sensors of one quantity from making S singular


def propagate(P: Symbol, Phi: Symbol) -> Symbol:
    """Phi P Phi', for a symmetric P."""
    # CasADi multiplies four times faster with the sparse factor on the right.
    return (P @ Phi.T).T @ Phi.T


def joseph_form(P: Symbol, PHt: Symbol, H: Symbol, R: Symbol, K: Symbol) -> Symbol:
    """(I - K H) P (I - K H)' + K R K', which holds for any gain K.

    With A = P - K (P H')' it is A + (K R - A H') K', which has no n-by-n-by-n product.
    """
    A = _plus_outer(P, K, -PHt)
    return _plus_outer(A, K @ R - A @ H.T, K)


def inverse_and_likelihood(S: Symbol, innovation: Innovation) -> tuple[Symbol, Symbol]:
    """S^-1 and the log-likelihood of the innovation, over the sensors that are fused.

    Rows and columns of the others are zero, so any subset of sensors goes through one formula.
    """
    S_inverse, log_likelihood = _inversion(S.shape[0])(S, innovation.value, innovation.fused)
    return S_inverse, log_likelihood


def _inversion(m: int) -> ca.Function:
    """By S = L D L', so that S^-1 = L^-T D^-1 L^-1 and det S is the product of D."""
    S = ca.SX.sym("S", m, m)
    e = ca.SX.sym("e", m)
    fused = ca.SX.sym("fused", m)
    if m == 0:
        return function("invert", [S, e, fused], [S, ca.SX(0)])
    among_fused = ca.tril2symm(ca.tril(S)) * (fused @ fused.T)
    left_out = 1 - fused  # these get a variance of 1, which adds nothing to log det S
    invertible = among_fused + ca.diag(left_out + _S_MARGIN * fused * ca.diag(S))
    reorder = False
    D, upper, _ = ca.ldl(invertible, reorder)
    L_inverse = ca.solve(upper.T + ca.SX.eye(m), ca.diag(fused))
    S_inverse = L_inverse.T @ (ca.diag(1 / D) @ L_inverse)
    deviance = ca.sum1((L_inverse @ e) ** 2 / D + ca.log(D)) + math.log(math.tau) * ca.sum1(fused)
    symmetric = ca.densify(ca.tril2symm(ca.tril(S_inverse)))
    return function("invert", [S, e, fused], [symmetric, -0.5 * deviance])


def _plus_outer(M: Symbol, left: Symbol, right: Symbol) -> Symbol:
    """M + left right'. CasADi vectorises it only for a sparse factor, so both get a zero column."""
    n = M.shape[0]
    padded = ca.densify(ca.horzcat(left, ca.DM(n, 1)))
    return ca.mac(padded, ca.horzcat(right, ca.DM(n, 1)).T, M)
