"""The last integrator: CVODES (BDF), for stiff plants and long gaps.

It works on the unit interval, with time stretched by dt.
"""

from typing import Any

import casadi as ca
import numpy as np

from estimators.model.equations import Model, Symbol, function
from estimators.runtime.symbolic_rows import fold_symbols, unfold_symbols

_TOLERANCE = 1e-9
# CVODES controls the error of each step and reports none for the interval. So the interval is
# solved again with this many times the tolerance, which makes about as many times the error.
_LOOSER = 10
_MAX_STEPS = 20_000
_NOISE_FLOOR = 1e-12  # the absolute tolerance of Q, as a share of the variance
# Raising the diagonal by more than the solver's error keeps a nearly singular Q semidefinite.
_DIAGONAL_MARGIN = 1e-6
# If each rate depends on more states than this, factorising the n²/2 equations of Q would take
# seconds, so they are solved by iteration.
_DENSE_ROW = 30


def implicit_end(
    model: Model, x: Symbol, u: Symbol, dt: Symbol, w: Symbol, looser: float = 1
) -> Symbol:
    """x after dt."""
    X, U, W = model.motion.sx_in()
    span = ca.SX.sym("dt")
    problem = {"x": X, "p": ca.vertcat(U, span, W), "ode": span * model.motion(X, U, W)}
    return _cvodes(model, problem, looser)(x0=x, p=ca.vertcat(u, dt, w))["xf"]


def implicit_flow(
    model: Model, x: Symbol, u: Symbol, dt: Symbol, sd: Symbol, intensity: Symbol, lasts: Symbol
) -> list[Symbol]:
    """The results of `integration.flow`, from its arguments."""
    w = ca.MX.sym("w", len(model.calm))
    end = implicit_end(model, x, u, dt, w)
    results = [end, ca.jacobian(end, x), ca.jacobian(end, w)]
    end, Phi, G = ca.Function("disturbed", [x, u, dt, w], results)(x, u, dt, model.calm)

    if intensity.nnz():
        # CVODES takes one absolute tolerance for all unknowns, so Q is given units that suit it.
        unit = (sd + _TOLERANCE * model.scale) * (_NOISE_FLOOR / _floor(model, _LOOSER)) ** 0.5
        square = unit @ unit.T
        rough_end, Q = _lyapunov(model, x, u, dt, unit, intensity / square, lasts)
        Q = (Q + _DIAGONAL_MARGIN * ca.diag(ca.diag(Q))) * square
    else:
        rough_end, Q = implicit_end(model, x, u, dt, model.calm, _LOOSER), intensity
    # No better integrator follows, so only an error that shows beside the sd counts.
    tolerance = ca.fmax(1e-2 * sd, 1e-6 * (ca.fabs(x) + model.scale))
    error = ca.norm_2((rough_end - end) / tolerance) / _LOOSER
    return [end, Phi, G, Q, error]


def _lyapunov(
    model: Model, x: Symbol, u: Symbol, dt: Symbol, unit: Symbol, W: Symbol, lasts: Symbol
) -> tuple[Symbol, Symbol]:
    """x and Q after dt, at the looser tolerance. W and Q are scaled by `unit` on both sides.

    Q' = A Q + Q A' + W from Q = 0, with A the Jacobian along the path.
    """
    n = model.order
    X, U, _ = model.motion.sx_in()
    f = model.motion(X, U, model.calm)
    slope = function("slope", [X, U], [ca.densify(f), ca.jacobian(f, X)])

    pattern = W.sparsity()
    held = [u, dt, unit, ca.vec(W.nz[:]), lasts]
    symbols = [ca.MX.sym("held", each.numel()) for each in held]
    u, dt, unit, entries, lasts = symbols
    W = ca.MX(pattern, entries)
    time, unknowns = ca.MX.sym("time"), ca.MX.sym("unknowns", n + n * (n + 1) // 2)
    rate, A = slope(unknowns[:n], u)
    QAt = unfold_symbols(unknowns[n:], n) @ (ca.diag(1 / unit) @ A @ ca.diag(unit)).T
    acting = ca.diag(ca.logic_or(time < lasts, lasts == 1))
    growth = dt * ca.vertcat(rate, fold_symbols(QAt + QAt.T + acting @ W @ acting))
    parameters = ca.vertcat(*symbols)
    ode = ca.Function("lyapunov", [unknowns, time, parameters], [growth])

    options: dict[str, Any] = {"linear_solver": "csparse", "expand": True}
    order = np.arange(unknowns.numel())
    if A.nnz() > _DENSE_ROW * n:
        options = {"linear_solver": "csparse", "newton_scheme": "gmres", "max_krylov": 30}
        options["use_preconditioner"] = False
    else:  # CSparse factorises in the order given, and this one keeps the factors sparse
        coupling = ode.jac_sparsity(0, 0)
        order = np.array((coupling + coupling.T + ca.Sparsity.diag(len(order))).amd())
    back = np.argsort(order).tolist()
    problem = {"t": time, "x": unknowns, "p": parameters}
    problem["ode"] = ode(unknowns[back], time, parameters)[order.tolist()]
    start = ca.vertcat(x, ca.DM.zeros(len(order) - n))[order.tolist()]
    solver = _cvodes(model, problem, _LOOSER, **options)
    solved = solver(x0=start, p=ca.vertcat(*held))["xf"][back]
    return solved[:n], unfold_symbols(solved[n:], n)


def _floor(model: Model, looser: float) -> float:
    return looser * 1e-10 * min(float(model.scale.min()), 1.0)


def _cvodes(model: Model, problem: dict[str, Symbol], looser: float, **more: Any) -> ca.Function:
    options: dict[str, Any] = {
        "reltol": looser * _TOLERANCE,
        "abstol": _floor(model, looser),
        "max_num_steps": _MAX_STEPS,
        "disable_internal_warnings": True,
        "show_eval_warnings": False,
    }
    return ca.integrator("implicit", "cvodes", problem, 0.0, 1.0, options | more)
