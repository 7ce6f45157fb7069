"""Carrying the state and its exact Jacobians across an interval, by a choice of integrators."""

from collections.abc import Callable

import casadi as ca
import numpy as np

from estimators.model import Model, Symbol, function

STIFF = 0
"""In place of a number of Runge-Kutta steps: an implicit solver."""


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
    advance = _one_step(model)
    end, Phi, G, error = advance(x, u, dt / steps, sd)
    for _ in range(steps - 1):
        end, Phi_step, G_step, error_step = advance(end, u, dt / steps, sd)
        Phi, G, error = Phi_step @ Phi, Phi_step @ G + G_step, error + error_step
    return ca.Function("flow", [x, u, dt, sd], [end, Phi, G, error])


def bare_flow(model: Model, steps: int) -> ca.Function:
    """(x, u, dt) -> x after dt, and nothing else."""
    x, u, dt, sd, _ = _arguments(ca.MX if steps == STIFF else ca.SX, model)
    if steps == STIFF:
        end = _implicit(model)(x0=x, p=ca.vertcat(u, dt, model.calm))["xf"]
    else:
        advance, end = function("step", [x, u, dt], [_one_step(model)(x, u, dt, sd)[0]]), x
        for _ in range(steps):
            end = advance(end, u, dt / steps)
    return ca.Function("bare_flow", [x, u, dt], [end])


def _arguments(kind: Symbol, model: Model) -> list[Symbol]:
    n = model.order
    sizes = {"x": n, "u": len(model.plant.inputs), "dt": 1, "sd": n, "w": len(model.calm)}
    return [kind.sym(name, size) for name, size in sizes.items()]


def _one_step(model: Model) -> ca.Function:
    x, u, h, sd, w = _arguments(ca.SX, model)
    if model.plant.discrete:
        end, error = ca.if_else(h > 0, model.motion(x, u, w), x), ca.SX(0)
    elif model.plant.integrator == "euler":
        end, error = x + h * model.motion(x, u, w), ca.SX(0)
    else:
        end, error = _runge_kutta(model, x, lambda z: model.motion(z, u, w), h, sd)
    results = [ca.densify(end), ca.jacobian(end, x), ca.jacobian(end, w), error]
    return function(
        "one_step", [x, u, h, sd], ca.substitute(results, [w], [ca.SX.zeros(w.shape[0])])
    )


def _runge_kutta(
    model: Model, x: Symbol, rate: Callable[[Symbol], Symbol], h: Symbol, sd: Symbol
) -> tuple[Symbol, Symbol]:
    """One classical fourth-order step, judged by the third-order one embedded in it."""
    k1 = rate(x)
    k2 = rate(x + h / 2 * k1)
    k3 = rate(x + h / 2 * k2)
    k4 = rate(x + h * k3)
    end = x + h / 6 * (k1 + 2 * (k2 + k3) + k4)
    slip = h / 6 * (k4 - rate(end))
    # At rest a stiff plant shows no error in x while its Jacobian is wildly wrong, so the
    # error is also probed one sd away, in a direction irregular enough to stir every mode.
    # For a linear plant the slip is, to leading order, (h A)^4 / 72 times the state.
    probe, A = sd * np.cos(2.4 * np.arange(model.order) + 0.3) / 72, ca.jacobian(k1, x)
    for _ in range(4):
        probe = A @ probe
    size = ca.fabs(x) + model.scale
    tolerance = ca.fmin(ca.fmax(1e-2 * sd, 1e-9 * size), 1e-6 * size)
    return end, ca.norm_2(ca.vertcat(slip / tolerance, h**4 * probe / (1e-4 * sd + 1e-12 * size)))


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
