"""One step of Rodas4, a linearly implicit method of fourth order that is L-stable.

For z' = F(z) with the Jacobian J, each of six stages solves a linear system, and none iterates:

    (I / (gamma h) - J) k_i = F(z + sum of a_ij k_j) + sum of c_ij k_j / h

The last stage's point is a solution of third order, and k_6 the way from there to one of fourth.
Hairer and Wanner, Solving Ordinary Differential Equations II, IV.7 and VI.4.
"""

from collections.abc import Callable

import casadi as ca

from estimators.model.symbols import Symbol

_GAMMA = 0.25
_FIFTH_POINT = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
_A = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _FIFTH_POINT,
    (*_FIFTH_POINT, 1.0),
)
_C = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (
        8.083246795921522,
        -7.981132988064893,
        -31.52159432874371,
        16.31930543123136,
        -6.058818238834054,
    ),
)


def rodas_step(z: Symbol, F: Symbol, h: Symbol, leading: int) -> tuple[Symbol, Symbol]:
    """z after h, and its error. The `leading` entries of F must depend on no later ones of z."""
    J = ca.jacobian(F, z)
    M = ca.SX.eye(z.shape[0]) / (_GAMMA * h) - J
    solve_leading = _factorised(M[:leading, :leading])
    solve_rest = _factorised(M[leading:, leading:])

    stages: list[Symbol] = []
    for a, c in zip(_A, _C, strict=True):
        point = z + sum(a_j * k for a_j, k in zip(a, stages, strict=True))
        carried = sum(c_j * k for c_j, k in zip(c, stages, strict=True))
        right_side = ca.substitute(F, z, point) + carried * (1 / h)
        k_leading = solve_leading(right_side[:leading, 0])
        k_rest = solve_rest(right_side[leading:, 0] + J[leading:, :leading] @ k_leading)
        stages.append(ca.vertcat(k_leading, k_rest))
    return point + stages[-1], stages[-1]


def _factorised(M: Symbol) -> Callable[[Symbol], Symbol]:
    """b -> M^-1 b, by M = L D U.

    Straight-line code cannot choose pivots. A bad one shows as a large error, and the shorter step
    that follows makes the diagonal dominant.
    """
    size = M.shape[0]
    if size == 0:
        return lambda b: b
    L, U, D_inverse = ca.SX.eye(size), ca.SX.eye(size), ca.SX.zeros(size)
    for k in range(size):
        D_inverse[k] = 1 / M[0, 0]
        if k < size - 1:
            below, beside = M[1:, 0] * D_inverse[k], M[0, 1:]
            L[k + 1 :, k], U[k, k + 1 :] = below, beside * D_inverse[k]
            M = M[1:, 1:] - below @ beside
    return lambda b: ca.solve(U, D_inverse * ca.solve(L, ca.densify(b)))
