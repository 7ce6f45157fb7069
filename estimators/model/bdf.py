"""The last integrator: CVODES (BDF), for what is too large or too hard for Rosenbrock steps.

It works on the unit interval, with time stretched by dt.
"""

from typing import Any

import casadi as ca
import numpy as np

from estimators.model.equations import Model, jacobian
from estimators.model.symbols import Symbol, function
from estimators.model.tolerances import DIAGONAL_MARGIN, visible_error
from estimators.model.triangles import fold_symbols, triangle_size, unfold_symbols

_TOLERANCE = 1e-9
# CVODES controls the error of each step and reports none for the interval. So the interval is
# solved again with this many times the tolerance, which makes about as many times the error.
_LOOSER = 10
_MAX_STEPS = 20_000
_NOISE_FLOOR = 1e-12  # the absolute tolerance of Q, as a share of the variance
# If each rate depends on more states than this, factorising the n²/2 equations of Q would take
# seconds, so they are solved by iteration.
_DENSE_ROW = 30
_KRYLOV_DIMENSION = 30
_ABSOLUTE_TOLERANCE = 1e-10  # of the smallest state's size


def bdf_end(model: Model, x: Symbol, u: Symbol, dt: Symbol, w: Symbol, looser: float = 1) -> Symbol:
    """x after dt."""
    X, U, W = model.dynamics.sx_in()
    span = ca.SX.sym("dt")
    problem = {"x": X, "p": ca.vertcat(U, span, W), "ode": span * model.dynamics(X, U, W)}
    return _cvodes(model, problem, looser)(x0=x, p=ca.vertcat(u, dt, w))["xf"]


def bdf_flow(
    model: Model,
    x: Symbol,
    u: Symbol,
    dt: Symbol,
    sd: Symbol,
    intensity: Symbol,
    noisy_share: Symbol,
) -> list[Symbol]:
    """The results of `integration.flow`, from its arguments."""
    w = ca.MX.sym("w", model.disturbance_count)
    end = bdf_end(model, x, u, dt, w)
    results = [end, ca.jacobian(end, x), ca.jacobian(end, w)]
    end, Phi, G = ca.Function("disturbed", [x, u, dt, w], results)(x, u, dt, model.no_disturbance)

    if intensity.nnz():
        # CVODES takes one absolute tolerance for all unknowns, so Q is given units that suit it.
        unit = (sd + _TOLERANCE * model.scale) * (
            _NOISE_FLOOR / _absolute_tolerance(model, _LOOSER)
        ) ** 0.5
        square = unit @ unit.T
        rough_end, Q = _lyapunov(model, x, u, dt, unit, intensity / square, noisy_share)
        Q = (Q + DIAGONAL_MARGIN * ca.diag(ca.diag(Q))) * square
    else:
        rough_end, Q = bdf_end(model, x, u, dt, model.no_disturbance, _LOOSER), intensity
    error = ca.norm_2((rough_end - end) / visible_error(model, x, sd)) / _LOOSER
    return [end, Phi, G, Q, error]


def _lyapunov(
    model: Model, x: Symbol, u: Symbol, dt: Symbol, unit: Symbol, W: Symbol, noisy_share: Symbol
) -> tuple[Symbol, Symbol]:
    """x and Q after dt, at the looser tolerance. W and Q are scaled by `unit` on both sides.

    Q' = A Q + Q A' + W from Q = 0, with A the Jacobian along the path.
    """
    n = model.order
    X, U, _ = model.dynamics.sx_in()
    f = model.dynamics(X, U, model.no_disturbance)
    slope = function("slope", [X, U], [ca.densify(f), jacobian(model.plant, f, X)])

    pattern = W.sparsity()
    held = [u, dt, unit, ca.vec(W.nz[:]), noisy_share]
    symbols = [ca.MX.sym("held", each.numel()) for each in held]
    u, dt, unit, entries, noisy_share = symbols
    W = ca.MX(pattern, entries)
    time, unknowns = ca.MX.sym("time"), ca.MX.sym("unknowns", n + triangle_size(n))
    rate, A = slope(unknowns[:n], u)
    QAt = unfold_symbols(unknowns[n:], n) @ (ca.diag(1 / unit) @ A @ ca.diag(unit)).T
    acting = ca.diag(ca.logic_or(time < noisy_share, noisy_share == 1))
    growth = dt * ca.vertcat(rate, fold_symbols(QAt + QAt.T + acting @ W @ acting))
    parameters = ca.vertcat(*symbols)
    ode = ca.Function("lyapunov", [unknowns, time, parameters], [growth])

    options: dict[str, Any] = {"linear_solver": "csparse", "expand": True}
    order = np.arange(unknowns.numel())
    if A.nnz() > _DENSE_ROW * n:
        options = {
            "linear_solver": "csparse",
            "newton_scheme": "gmres",
            "max_krylov": _KRYLOV_DIMENSION,
            "use_preconditioner": False,
        }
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


def _absolute_tolerance(model: Model, looser: float) -> float:
    return looser * _ABSOLUTE_TOLERANCE * min(float(model.scale.min()), 1.0)


def _cvodes(model: Model, problem: dict[str, Symbol], looser: float, **more: Any) -> ca.Function:
    options: dict[str, Any] = {
        "reltol": looser * _TOLERANCE,
        "abstol": _absolute_tolerance(model, looser),
        "max_num_steps": _MAX_STEPS,
        "disable_internal_warnings": True,
        "show_eval_warnings": False,
    }
    return ca.integrator("implicit", "cvodes", problem, 0.0, 1.0, options | more)
