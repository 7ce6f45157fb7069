"""The state, its Jacobians and its noise across an interval, for stiff plants and long gaps.

They are solved together, by Rosenbrock steps. With A and B the Jacobians of f by x and by the
disturbances:

    x' = f(x, u)       Phi' = A Phi       G' = A G + B       Q' = A Q + Q A' + W       d' = A d

The error of x in each step is added to d, which so estimates its error over the whole interval.
"""

import math

import casadi as ca
import numpy as np

from estimators.arrays import Mask
from estimators.model.adaptive_steps import adaptive_solver
from estimators.model.equations import Model, jacobian
from estimators.model.rosenbrock import rodas_step
from estimators.model.symbols import Symbol, all_of, column, function
from estimators.model.tolerances import (
    COVARIANCE_TOLERANCE,
    DIAGONAL_MARGIN,
    NEGLIGIBLE_SD,
    TIGHTEST,
    state_tolerance,
    visible_error,
)

_MOST_WORK = 300  # states times nonzeros of A; past it the equations of Q are too many to unroll
_FORGOTTEN = 1e-3  # an sd that has decayed to this share of its start is followed no further
# Across a relaxation jump the sd grows a millionfold and falls back, and errors made meanwhile
# stay. So the tolerance follows a growing sd by only this share.
_TRANSIENT = 1e-4


def suits(model: Model) -> bool:
    """Whether the model is small enough."""
    return model.order * model.dynamics.jac_sparsity(0, 0).nnz() <= _MOST_WORK


def stiff_end(model: Model, x: Symbol, u: Symbol, dt: Symbol) -> Symbol:
    """x after dt; NaN if there is no solution."""
    X, U, _ = model.dynamics.sx_in()
    span, f = ca.SX.sym("dt"), model.dynamics(X, U, model.no_disturbance)

    def attempt(time: Symbol, length: Symbol) -> tuple[Symbol, Symbol, Symbol]:
        reached = ca.fmin(time + length, span)
        end, error = rodas_step(X, ca.densify(f), reached - time, model.order)
        return reached, end, ca.norm_2(error / (TIGHTEST * (ca.fabs(X) + model.scale)))

    end, solved = adaptive_solver(X, column([U, span]), span, attempt)(x, column([u, dt]))
    return ca.if_else(solved, end, math.nan)


def stiff_flow(model: Model, *arguments: Symbol) -> list[Symbol]:
    """The results of `integration.flow`, from its arguments."""
    start, inputs, interval, start_sd, intensity, shares = arguments
    n, (x, u, w) = model.order, model.dynamics.sx_in()
    dt, sd, noisy_share = ca.SX.sym("dt"), ca.SX.sym("sd", n), ca.SX.sym("noisy_share", n)
    W = ca.SX.sym("W", intensity.sparsity())
    disturbed = model.dynamics(x, u, w)
    slopes = [
        ca.densify(disturbed),
        jacobian(model.plant, disturbed, x),
        jacobian(model.plant, disturbed, w),
    ]
    f, A, B = ca.substitute(slopes, [w], [ca.SX.zeros(w.shape[0])])

    # Only the entries that can differ from zero are unknowns.
    reach = _reach(_nonzero(A))
    Phi, G = _matrix("Phi", reach), _matrix("G", reach @ _nonzero(B))
    Q_lower = _matrix("Q", np.tril(reach @ _nonzero(W) @ reach.T))
    Q, d = ca.tril2symm(Q_lower), ca.SX.sym("d", n)
    unknowns = [x, Phi, G, Q_lower, d]
    z = _entries(unknowns)
    named = function("named", [z], unknowns)

    def attempt(time: Symbol, length: Symbol) -> tuple[Symbol, Symbol, Symbol]:
        noise_ends = noisy_share * dt
        is_noisy = time < noise_ends
        reached = ca.fmin(time + length, ca.mmin(ca.if_else(is_noisy, noise_ends, dt)))
        acting = ca.diag(is_noisy) @ W @ ca.diag(is_noisy)
        rates = [f, A @ Phi, A @ G + B, A @ Q + Q @ A.T + acting, A @ d]
        F = _entries([ca.project(r, m.sparsity()) for r, m in zip(rates, unknowns, strict=True)])
        end, error = rodas_step(z, F, reached - time, n)

        _, Phi_end, _, Q_end, _ = named(end)
        x_error, Phi_error, _, Q_error, _ = named(error)
        variance = Phi_end**2 @ sd**2 + ca.fabs(ca.diag(Q_end))
        sd_now = ca.sqrt(variance)
        sd_that_counts = ca.fmin(sd_now, ca.fmax(sd, _TRANSIENT * sd_now)) + _FORGOTTEN * sd
        per_sd = ca.diag(1 / (sd_that_counts + NEGLIGIBLE_SD * model.scale))
        errors = [
            x_error / state_tolerance(model, x, sd),
            per_sd @ Phi_error @ ca.diag(sd) * (1 / COVARIANCE_TOLERANCE),
            per_sd @ Q_error @ per_sd * (1 / COVARIANCE_TOLERANCE),
        ]
        end[-n:] += x_error
        return reached, end, ca.norm_2(_entries(errors))

    solver = adaptive_solver(z, _entries([u, dt, sd, W, noisy_share]), dt, attempt)
    at_start = [x, ca.project(ca.SX.eye(n), Phi.sparsity())]
    z_start = function("start", [x], [_entries(at_start)])(start)
    z_start = column([z_start, ca.DM.zeros(z.shape[0] - z_start.shape[0])])
    z_end, solved = solver(z_start, _entries([inputs, interval, start_sd, intensity, shares]))

    Q += DIAGONAL_MARGIN * ca.diag(ca.diag(Q))
    pivots, _, _ = ca.ldl(Q + ca.diag(ca.DM(model.variance_floor)), False)
    is_semidefinite = ca.mmin(pivots) >= 0
    error = ca.norm_2(d / visible_error(model, x, sd))
    judged = function("judged", [z, sd], [x, Phi, G, Q, error, is_semidefinite])
    *results, error, is_semidefinite = judged(z_end, start_sd)
    return [*results, ca.if_else(all_of(solved, is_semidefinite), error, math.inf)]


def _nonzero(matrix: Symbol) -> Mask:
    return np.asarray(ca.DM.ones(matrix.sparsity()).full() != 0).reshape(matrix.shape)


def _reach(coupling: Mask) -> Mask:
    """Which states each state can move, directly or through others."""
    return np.linalg.matrix_power(coupling | np.eye(len(coupling), dtype=bool), len(coupling))


def _matrix(name: str, nonzero: Mask) -> Symbol:
    (height, width), (rows, columns) = nonzero.shape, np.nonzero(nonzero)
    return ca.SX.sym(name, ca.Sparsity.triplet(height, width, rows.tolist(), columns.tolist()))


def _entries(matrices: list[Symbol]) -> Symbol:
    """Their nonzeros, in one column."""
    return column(ca.vec(matrix.nz[:]) for matrix in matrices if matrix.nnz())
