"""Carrying the state and its exact Jacobian across an interval.

The integrators form a ladder, cheapest first. Each says how wrong it may be, and a step
climbs until one is accurate enough, so nobody has to choose a step size.
"""

import casadi as ca
import numpy as np

from estimators.model import Model, Symbol, function

STIFF = 0
LADDER = (1, 4, 16, 64, STIFF)
"""Runge-Kutta steps per interval, and last an implicit solver."""


def flow(model: Model, steps: int) -> ca.Function:
    """(x, u, dt, sd) -> x after dt, its Jacobian, and an error that is at most 1 if all is well.

    `sd` is the doubt about x, which sets how much error can matter.
    """
    x, u, dt, sd = _arguments(ca.MX, model)
    if steps == STIFF:
        end = _implicit(model)(x0=x, p=ca.vertcat(u, dt))["xf"]
        return ca.Function("flow", [x, u, dt, sd], [end, ca.jacobian(end, x), 0])
    advance = _runge_kutta(model)
    end, Phi, error = advance(x, u, dt / steps, sd)
    for _ in range(steps - 1):
        end, Phi_step, error_step = advance(end, u, dt / steps, sd)
        Phi, error = Phi_step @ Phi, error + error_step
    return ca.Function("flow", [x, u, dt, sd], [end, Phi, error])


def _arguments(kind: Symbol, model: Model) -> list[Symbol]:
    sizes = {"x": model.order, "u": len(model.plant.inputs), "dt": 1, "sd": model.order}
    return [kind.sym(name, size) for name, size in sizes.items()]


def _runge_kutta(model: Model) -> ca.Function:
    """One classical fourth-order step, judged by the third-order one embedded in it."""
    x, u, h, sd = _arguments(ca.SX, model)
    k1 = model.rate(x, u)
    k2 = model.rate(x + h / 2 * k1, u)
    k3 = model.rate(x + h / 2 * k2, u)
    k4 = model.rate(x + h * k3, u)
    end = x + h / 6 * (k1 + 2 * (k2 + k3) + k4)
    slip = h / 6 * (k4 - model.rate(end, u))
    # At rest a stiff plant shows no error in x while its Jacobian is wildly wrong, so the
    # error is also probed one sd away, in a direction irregular enough to stir every mode.
    direction = np.cos(2.4 * np.arange(model.order) + 0.3)
    probe = ca.jtimes(slip, x, sd * direction)
    size = ca.fabs(x) + model.scale
    tolerance = ca.fmin(ca.fmax(1e-2 * sd, 1e-9 * size), 1e-6 * size)
    errors = ca.vertcat(slip / tolerance, probe / (1e-4 * sd + 1e-12 * size))
    return function("runge_kutta", [x, u, h, sd], [end, ca.jacobian(end, x), ca.norm_2(errors)])


def _implicit(model: Model) -> ca.Function:
    """CVODES (BDF) over the unit interval, with time stretched by dt."""
    x, u, dt, _ = _arguments(ca.SX, model)
    problem = {"x": x, "p": ca.vertcat(u, dt), "ode": dt * model.rate(x, u)}
    options = {
        "reltol": 1e-9,
        "abstol": 1e-10 * min(float(model.scale.min()), 1.0),
        "max_num_steps": 20_000,
        "disable_internal_warnings": True,
        "show_eval_warnings": False,
    }
    return ca.integrator("implicit", "cvodes", problem, 0.0, 1.0, options)
