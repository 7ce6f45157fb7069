"""Carrying the state and its exact Jacobians across an interval, by a choice of integrators."""

import casadi as ca
import numpy as np

from estimators.model import Model, Symbol, function

STIFF = 0
"""In place of a number of Runge-Kutta steps: an implicit solver."""
# Beyond about this many multiplications, a product of Jacobians is quicker as a loop.
_UNROLL_PRODUCTS = 5000


def has_fixed_step(model: Model) -> bool:
    return model.plant.discrete or model.plant.integrator == "euler"


def flow(model: Model, steps: int) -> ca.Function:
    """(x, u, dt, sd) -> x after dt, its Jacobians by x and by the disturbances, and an error.

    The error is at most 1 if all is well. `sd`, the doubt about x, sets how much can matter.
    """
    x, u, dt, sd, w = _arguments(ca.MX, model)
    if steps == STIFF:
        end = _implicit(model)(x0=x, p=ca.vertcat(u, dt, w))["xf"]
        results: list[Symbol] = [end, ca.jacobian(end, x), ca.jacobian(end, w), 0]
        disturbed = ca.Function("disturbed", [x, u, dt, w], results)
        return ca.Function("flow", [x, u, dt, sd], list(disturbed(x, u, dt, model.calm)))
    end, J, error = _one_step(model, x, u, dt, sd)
    advance = ca.Function("one_step", [x, u, dt, sd], [end, *_by_state(J), error])
    if J.nnz() ** 2 / model.order <= _UNROLL_PRODUCTS:
        advance = advance.expand("one_step", {"cse": True})
    end, Phi, G, error = advance(x, u, dt / steps, sd)
    for _ in range(steps - 1):
        end, Phi_step, G_step, error_step = advance(end, u, dt / steps, sd)
        Phi = Phi_step @ Phi
        G = Phi_step @ G + G_step
        error = error + error_step
    return ca.Function("flow", [x, u, dt, sd], [end, Phi, G, error])


def bare_flow(model: Model, steps: int) -> ca.Function:
    """(x, u, dt) -> x after dt, and nothing else."""
    x, u, dt, sd, _ = _arguments(ca.MX, model)
    if steps == STIFF:
        end = _implicit(model)(x0=x, p=ca.vertcat(u, dt, model.calm))["xf"]
        return ca.Function("bare_flow", [x, u, dt], [end])
    advance = ca.Function("step", [x, u, dt], [_one_step(model, x, u, dt, sd)[0]])
    advance, end = advance.expand("step", {"cse": True}), x
    for _ in range(steps):
        end = advance(end, u, dt / steps)
    return ca.Function("bare_flow", [x, u, dt], [end]).expand()


def _arguments(kind: Symbol, model: Model) -> list[Symbol]:
    n = model.order
    sizes = {"x": n, "u": len(model.plant.inputs), "dt": 1, "sd": n, "w": len(model.calm)}
    return [kind.sym(name, size) for name, size in sizes.items()]


def _by_state(J: Symbol) -> tuple[Symbol, Symbol]:
    """The columns of the state, and those of the disturbances."""
    return J[:, : J.shape[0]], J[:, J.shape[0] :]


def _slope(model: Model) -> ca.Function:
    """(x, u) -> the undisturbed motion, and its Jacobian by x and the disturbances."""
    x, u, w = model.motion.sx_in()
    f = model.motion(x, u, w)
    results = ca.substitute([f, ca.jacobian(f, ca.vertcat(x, w))], [w], [ca.SX.zeros(w.shape[0])])
    return function("slope", [x, u], results)


def _one_step(model: Model, x: Symbol, u: Symbol, h: Symbol, sd: Symbol) -> list[Symbol]:
    """The end, its Jacobian by x and the disturbances, and the error."""
    if not has_fixed_step(model):
        return _runge_kutta(model, x, u, h, sd)
    f, J = _slope(model)(x, u)
    unit = ca.DM.eye(J.shape[1])[: model.order, :]
    if model.plant.discrete:
        return [ca.if_else(h > 0, f, x), ca.if_else(h > 0, J, unit), ca.MX(0)]
    return [x + h * f, unit + h * J, ca.MX(0)]


def _runge_kutta(model: Model, x: Symbol, u: Symbol, h: Symbol, sd: Symbol) -> list[Symbol]:
    """One classical fourth-order step, judged by the third-order one embedded in it.

    The chain rule, stage by stage, takes a quarter fewer operations than differentiating it whole.
    """
    n, k, slope = model.order, len(model.calm), _slope(model)
    unit = ca.DM.eye(n + k)
    moves, Moves = [ca.MX(n, 1)], [ca.MX(n, n + k)]  # from x to each stage, and their Jacobians
    for reach in (h / 2, h / 2, h, h / 2):
        f, J = slope(x + moves[-1], u)
        moves.append(reach * f)
        Moves.append((reach * J) @ (unit + ca.vertcat(Moves[-1], ca.MX(k, n + k))))
    move, Move = ((m[1] + 2 * m[2] + m[3] + m[4]) * (1 / 3) for m in (moves, Moves))
    slip = (moves[4] - h / 2 * model.motion(x + move, u, model.calm)) * (1 / 3)
    # At rest a stiff plant shows no error in x while its Jacobian is wildly wrong, so the
    # error is also probed one sd away, in a direction irregular enough to stir every mode.
    # For a linear plant the slip is, to leading order, (h A)^4 / 72 times the state.
    probe = sd * (np.cos(2.4 * np.arange(n) + 0.3) * 2**4 / 72)
    for _ in range(4):
        probe = _by_state(Moves[1])[0] @ probe
    size = ca.fabs(x) + model.scale
    tolerance = ca.fmin(ca.fmax(1e-2 * sd, 1e-9 * size), 1e-6 * size)
    error = ca.norm_2(ca.vertcat(slip / tolerance, probe / (1e-4 * sd + 1e-12 * size)))
    return [x + move, unit[:n, :] + Move, error]


def _implicit(model: Model) -> ca.Function:
    """CVODES (BDF) over the unit interval, with time stretched by dt."""
    x, u, dt, _, w = _arguments(ca.SX, model)
    problem = {"x": x, "p": ca.vertcat(u, dt, w), "ode": dt * model.motion(x, u, w)}
    options = {
        "reltol": 1e-9,
        "abstol": 1e-10 * min(float(model.scale.min()), 1.0),
        "max_num_steps": 20_000,
        "disable_internal_warnings": True,
        "show_eval_warnings": False,
    }
    return ca.integrator("implicit", "cvodes", problem, 0.0, 1.0, options)
