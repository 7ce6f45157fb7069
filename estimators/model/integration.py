"""Carrying the state, its Jacobians and its noise across an interval, by several integrators."""

from functools import partial

import casadi as ca
import numpy as np

from estimators.model.equations import Model, Symbol, function
from estimators.model.implicit import implicit_end, implicit_flow
from estimators.model.noise_integral import over_one_step, over_several_steps

STIFF = 0
"""In place of a number of Runge-Kutta steps: an implicit solver."""
# Beyond about this many multiplications, a product of Jacobians is quicker as a loop.
_UNROLL_PRODUCTS = 5000
_NOISE_TOLERANCE = 1e-4  # of a variance; the same as Phi is held to
_NEGLIGIBLE_SD = 1e-9  # of a state's size


def has_fixed_step(model: Model) -> bool:
    return model.plant.discrete or model.plant.integrator == "euler"


def flow(model: Model, steps: int, noisy: ca.Sparsity | None = None) -> ca.Function:
    """(x, u, dt, sd, W, lasts) -> x after dt, its Jacobians by x and the disturbances, Q, an error.

    Q is the covariance that white noise of intensity W leaves in x. W has the pattern `noisy`,
    and each state's noise stops after the share `lasts` of dt. Only the implicit solver stops it
    on time; the others spread it over the interval.

    The error is at most 1 if all is well. `sd`, the doubt about x, sets how much can matter.
    """
    x, u, dt, sd = _arguments(model)
    n = model.order
    W, lasts = ca.MX.sym("W", ca.Sparsity(n, n) if noisy is None else noisy), ca.MX.sym("lasts", n)
    arguments = [x, u, dt, sd, W, lasts]
    if steps == STIFF:
        return ca.Function("flow", arguments, implicit_flow(model, *arguments))
    intensity = curtailed(W, lasts) * (dt / steps)
    carry = _in_one_step if steps == 1 else partial(_in_several_steps, steps)
    end, Phi, G, Q, error, Q_error = carry(model, x, u, dt / steps, sd, intensity)
    if W.nnz():
        variance = sd**2 + ca.diag(Q) + (_NEGLIGIBLE_SD * model.scale) ** 2
        error += ca.sum1(Q_error / variance) * (1 / _NOISE_TOLERANCE)
    return ca.Function("flow", arguments, [end, Phi, G, Q, error])


def _in_one_step(model: Model, *given: Symbol) -> list[Symbol]:
    """From x, u, the step's length, sd and W per step: the end, Phi, G, Q, and two errors."""
    x, u, h, sd = _arguments(model)
    W = ca.MX.sym("W", given[-1].sparsity())
    end, J, error, inside = _one_step(model, x, u, h, sd)
    Phi, G = _by_state(J)
    Q, Q_error = over_one_step(W, *inside) if W.nnz() else (W, ca.MX(model.order, 1))
    results = [end, Phi, G, ca.tril(Q), error, Q_error]
    end, Phi, G, Q, error, Q_error = _compact([x, u, h, sd, W], results, J)(*given)
    return [end, Phi, G, ca.tril2symm(Q), error, Q_error]


def _in_several_steps(steps: int, model: Model, *given: Symbol) -> list[Symbol]:
    """As `_in_one_step`."""
    arguments = _arguments(model)
    end, J, error, _ = _one_step(model, *arguments)
    advance = _compact(arguments, [end, *_by_state(J), error], J)
    end, u, h, sd, W = given
    taken = []
    for _ in range(steps):
        end, *step = advance(end, u, h, sd)
        taken.append(step)

    Phi, G, error = taken.pop()
    to_end = [ca.DM.eye(model.order), Phi]  # from ever earlier times
    for Phi_step, G_step, error_step in reversed(taken):
        G += Phi @ G_step
        Phi = Phi @ Phi_step
        error += error_step
        to_end.append(Phi)
    Q, Q_error = over_several_steps(W, to_end) if W.nnz() else (W, None)
    return [end, Phi, G, Q, error, Q_error]


def _compact(arguments: list[Symbol], results: list[Symbol], J: Symbol) -> ca.Function:
    """One step as a function, in scalar code unless its Jacobian J is too full for that."""
    step = ca.Function("one_step", arguments, results)
    if J.nnz() ** 2 / J.shape[0] > _UNROLL_PRODUCTS:
        return step
    return step.expand("one_step", {"cse": True})


def bare_flow(model: Model, steps: int) -> ca.Function:
    """(x, u, dt) -> x after dt, and nothing else."""
    x, u, dt, sd = _arguments(model)
    if steps == STIFF:
        return ca.Function("bare_flow", [x, u, dt], [implicit_end(model, x, u, dt, model.calm)])
    advance = ca.Function("step", [x, u, dt], [_one_step(model, x, u, dt, sd)[0]])
    advance, end = advance.expand("step", {"cse": True}), x
    for _ in range(steps):
        end = advance(end, u, dt / steps)
    return ca.Function("bare_flow", [x, u, dt], [end]).expand()


def curtailed(W: Symbol, lasts: Symbol) -> Symbol:
    """The mean intensity of noise that acts for only these shares of an interval."""
    if W.sparsity().is_diag():
        return W * ca.diag(lasts)
    return ca.diag(ca.sqrt(lasts)) @ W @ ca.diag(ca.sqrt(lasts))


def _arguments(model: Model) -> list[Symbol]:
    sizes = {"x": model.order, "u": len(model.plant.inputs), "dt": 1, "sd": model.order}
    return [ca.MX.sym(name, size) for name, size in sizes.items()]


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
    """The end, its Jacobian by x and the disturbances, the error, and the step's inside.

    The last is for `over_one_step`. A fixed step has no inside, and gives None.
    """
    if not has_fixed_step(model):
        return _runge_kutta(model, x, u, h, sd)
    f, J = _slope(model)(x, u)
    unit = ca.DM.eye(J.shape[1])[: model.order, :]
    if model.plant.discrete:
        return [ca.if_else(h > 0, f, x), ca.if_else(h > 0, J, unit), ca.MX(0), None]
    return [x + h * f, unit + h * J, ca.MX(0), None]


def _runge_kutta(model: Model, x: Symbol, u: Symbol, h: Symbol, sd: Symbol) -> list[Symbol]:
    """One classical fourth-order step, judged by the third-order one embedded in it.

    The chain rule, stage by stage, takes a quarter fewer operations than differentiating it whole.
    """
    n, k, slope = model.order, len(model.calm), _slope(model)
    unit = ca.DM.eye(n + k)
    moves, Moves = [ca.MX(n, 1)], [ca.MX(n, n + k)]  # from x to each stage, and their Jacobians
    slopes = []
    for reach in (h / 2, h / 2, h, h / 2):
        f, J = slope(x + moves[-1], u)
        moves.append(reach * f)
        slopes.append(reach * J)
        Moves.append(slopes[-1] @ (unit + ca.vertcat(Moves[-1], ca.MX(k, n + k))))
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
    inside = [each[:, :n] for each in (Move, 2 * Moves[2], slopes[2], 2 * slopes[3])]
    return [x + move, unit[:n, :] + Move, error, inside]
