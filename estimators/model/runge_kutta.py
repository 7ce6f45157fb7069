"""One step of an explicit integrator, with its Jacobians and an estimate of its error."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from estimators.model.equations import Model, jacobian
from estimators.model.noise_integral import StepInterior
from estimators.model.symbols import Symbol, function
from estimators.model.tolerances import COVARIANCE_TOLERANCE, state_tolerance

_ROUNDING = 1e-12  # of a state's size
_GOLDEN_ANGLE = 2.4  # its multiples never repeat


@dataclass(frozen=True)
class Step:
    end: Symbol
    jacobian: Symbol
    """By the state, and then by the disturbances."""
    error: Symbol
    """As a multiple of the tolerance."""
    interior: StepInterior | None = None
    """A fixed step has none."""

    @property
    def Phi(self) -> Symbol:
        return self.jacobian[:, : self.jacobian.shape[0]]

    @property
    def G(self) -> Symbol:
        return self.jacobian[:, self.jacobian.shape[0] :]


def fixed_step(model: Model, x: Symbol, u: Symbol, h: Symbol) -> Step:
    """A discrete-time model's, or Euler's. The plant file defines it, so it has no error."""
    f, J = _linearised_dynamics(model)(x, u)
    identity = ca.DM.eye(J.shape[1])[: model.order, :]
    if model.plant.discrete:
        return Step(ca.if_else(h > 0, f, x), ca.if_else(h > 0, J, identity), ca.MX(0))
    return Step(x + h * f, identity + h * J, ca.MX(0))


def runge_kutta_step(model: Model, x: Symbol, u: Symbol, h: Symbol, sd: Symbol) -> Step:
    """The classical fourth-order method:

        k1 = f(x),  k2 = f(x + h/2 k1),  k3 = f(x + h/2 k2),  k4 = f(x + h k3)
        x+ = x + h/6 (k1 + 2 k2 + 2 k3 + k4)

    With f(x+) in place of k4 it is of third order, and the difference estimates the error
    (Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I, II.4).

    The chain rule, stage by stage, takes a quarter fewer operations than differentiating it whole.
    """
    n, k = model.order, model.disturbance_count
    dynamics, identity = _linearised_dynamics(model), ca.DM.eye(n + k)

    def stage(length: Symbol, offset: Symbol, offset_jacobian: Symbol) -> list[Symbol]:
        """length * f(x + offset); its Jacobian by x; and that by the stage's own point."""
        f, J = dynamics(x + offset, u)
        local = length * J
        return [
            length * f,
            local @ (identity + ca.vertcat(offset_jacobian, ca.MX(k, n + k))),
            local,
        ]

    d1, J1, _ = stage(h / 2, ca.MX(n, 1), ca.MX(n, n + k))  # h/2 k1
    d2, J2, _ = stage(h / 2, d1, J1)  # h/2 k2
    d3, J3, hA_middle = stage(h, d2, J2)  # h k3
    d4, J4, half_hA_end = stage(h / 2, d3, J3)  # h/2 k4
    change = (d1 + 2 * d2 + d3 + d4) * (1 / 3)
    change_jacobian = (J1 + 2 * J2 + J3 + J4) * (1 / 3)

    size = ca.fabs(x) + model.scale
    state_error = (d4 - h / 2 * model.dynamics(x + change, u, model.no_disturbance)) * (1 / 3)
    jacobian_error = _error_one_sd_away(J1[:, :n], sd)
    jacobian_tolerance = COVARIANCE_TOLERANCE * sd + _ROUNDING * size
    errors = ca.vertcat(
        state_error / state_tolerance(model, x, sd), jacobian_error / jacobian_tolerance
    )

    interior = StepInterior(
        change=change_jacobian[:, :n],
        rough_change=(2 * J2)[:, :n],
        A_middle=hA_middle[:, :n],
        A_end=(2 * half_hA_end)[:, :n],
    )
    return Step(x + change, identity[:n, :] + change_jacobian, ca.norm_2(errors), interior)


def _error_one_sd_away(half_hA: Symbol, sd: Symbol) -> Symbol:
    """At rest a stiff plant shows no error in x while its Jacobian is wildly wrong.

    So the error is also probed one sd away, in a direction irregular enough to stir every mode.
    For a linear plant the estimated error is, to leading order, (h A)^4 / 72 times the state.
    """
    direction = np.cos(_GOLDEN_ANGLE * np.arange(sd.shape[0]) + 0.3)
    error = sd * (direction * 2**4 / 72)
    for _ in range(4):
        error = half_hA @ error
    return error


def _linearised_dynamics(model: Model) -> ca.Function:
    """(x, u) -> the undisturbed f, and its Jacobian by x and the disturbances."""
    x, u, w = model.dynamics.sx_in()
    f = model.dynamics(x, u, w)
    J = jacobian(model.plant, f, ca.vertcat(x, w))
    return function("slope", [x, u], ca.substitute([f, J], [w], [ca.SX.zeros(w.shape[0])]))
