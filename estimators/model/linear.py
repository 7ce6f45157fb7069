"""A model about its operating point: the steady state, the Jacobians, and their sampled form."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca
import numpy as np

from estimators.arrays import Array, Mask
from estimators.model.equations import Model, jacobian
from estimators.model.noise import Noise
from estimators.model.symbols import column, function
from plant_configs.schema.errors import InputError

_STEADY = 1e-10  # of its size, that a state at rest moves in a period
_NEWTON_STEPS = 100
_HALVINGS = 30  # of a Newton step that does not reduce the residual
_RANK_TOLERANCE = 1e-12
# Where the Jacobian is singular, implicit steps in time grow by this factor, up to so many periods.
_STEP_GROWTH, _LONGEST_STEP = 1.5, 1e6


@dataclass(frozen=True)
class Linear:
    """dynamics = f + A (x - x0) + B (u - u0) + E w and readings = y + C (x - x0) + D (u - u0)."""

    model: Model
    x: Array
    u: Array
    steady: bool
    f: Array
    A: Array
    B: Array
    E: Array
    y: Array
    C: Array
    D: Array

    def as_model(self) -> Model:
        """Outputs keep their own formulas."""
        x, u, w = self.model.dynamics.sx_in()
        A, B, E, C, D = (ca.sparsify(ca.DM(M)) for M in (self.A, self.B, self.E, self.C, self.D))
        dx, du = x - column(self.x), u - column(self.u)
        f = column(self.f) + A @ dx + B @ du + E @ w
        y = column(self.y) + C @ dx + D @ du
        return replace(
            self.model,
            dynamics=function("dynamics", [x, u, w], [f]),
            measure=function("measure", [x, u], [y, ca.SX(C)]),
            switched=None,
        )

    @cached_property
    def sampled(self) -> tuple[Array, Array, Array]:
        """Phi, Gamma and the disturbances' gain over one period, with inputs held."""
        plant, n = self.model.plant, len(self.x)
        rows = np.hstack([self.A, self.B, self.E])
        if not plant.discrete:
            square = np.vstack([rows * plant.period, np.zeros((rows.shape[1] - n, rows.shape[1]))])
            if plant.integrator == "euler":
                rows = (np.eye(len(square)) + square)[:n]
            else:
                from scipy.linalg import expm  # a service with an EKF does without SciPy

                rows = np.asarray(expm(square), float)[:n]
        Phi, Gamma, G = np.hsplit(rows, [n, n + len(self.u)])
        return Phi, Gamma, G

    @cached_property
    def noise(self) -> tuple[Array, Array]:
        """Q over one period, and R."""
        plant, G = self.model.plant, self.sampled[2]
        noise = Noise.of(plant)
        integrated = np.array([name in plant.integrated_noise for name in plant.estimated])
        W = noise.process.full() * np.outer(integrated, integrated)
        Q = (noise.process.full() - W) * plant.period + G @ noise.disturbances.full() @ G.T
        if W.any():
            Q += _van_loan(self.A * plant.period, W * plant.period)
        return Q, noise.measurement.full()


def _van_loan(A: Array, W: Array) -> Array:
    """The integral of exp(A s) W exp(A s)' from 0 to 1, by Van Loan's block exponential.

    That holds exp(-A), which overflows for a stiff plant. So it is taken over a short step,
    which is then doubled. Balancing keeps the states' units out of it.
    """
    from scipy.linalg import expm, matrix_balance

    n = len(A)
    unit = matrix_balance(A, permute=False, separate=True)[1][0]
    A, W = A * unit / unit[:, None], W / np.outer(unit, unit)
    size = abs(W).max()
    doublings = math.ceil(math.log2(max(float(np.linalg.norm(A, 1)), 1)))
    blocks = expm(np.block([[-A, W / size], [np.zeros((n, n)), A.T]]) / 2.0**doublings)
    Phi = blocks[n:, n:].T
    Q = Phi @ blocks[:n, n:]
    for _ in range(doublings):
        Phi, Q = Phi @ Phi, Phi @ Q @ Phi.T + Q
    return np.asarray((Q + Q.T) / 2 * size * np.outer(unit, unit))


def linearise(model: Model) -> Linear:
    """About `estimator.operating_point`; states left out are put at rest if they can be."""
    plant, given = model.plant, model.plant.estimator.operating_point
    point = plant.initial_values() | given
    x0 = np.array([point[name] for name in plant.estimated])
    u0 = np.array([point[name] for name in plant.model_inputs.values()])

    x, u, w = model.dynamics.sx_in()
    f, y = model.dynamics(x, u, w), model.measure(x, u)[0]
    of_dynamics = [f, jacobian(plant, f, x), jacobian(plant, f, u), jacobian(plant, f, w)]
    of_sensors = [y, jacobian(plant, y, x), jacobian(plant, y, u)]
    jacobians = ca.Function("jacobians", [x, u, w], [*of_dynamics, *of_sensors])

    def at(state: Array) -> list[Array]:
        return [result.full() for result in jacobians(state, u0, model.no_disturbance)]

    def change_per_period(state: Array) -> tuple[Array, Array]:
        change, A = at(state)[:2]
        if plant.discrete:
            change, A = change - state[:, None], A - np.eye(len(state))
        weight = (1 if plant.discrete else plant.period) / model.scale[:, None]
        return (weight * change).ravel(), weight * A * model.scale

    free = np.array([name in plant.states and name not in given for name in plant.estimated])
    x0 = _steady_state(model, change_per_period, x0, free)
    steady = bool((abs(change_per_period(x0)[0]) < _STEADY).all())
    matrices = at(x0)
    if not all(np.isfinite(matrix).all() for matrix in matrices):
        raise InputError(
            f"{plant.name}: the equations have no finite slope at the operating point; "
            "give another as estimator.operating_point"
        )
    f0, A, B, E, y0, C, D = matrices
    return Linear(model, x0, u0, steady, f0.ravel(), A, B, E, y0.ravel(), C, D)


@np.errstate(all="ignore")
def _steady_state(
    model: Model, change: Callable[[Array], tuple[Array, Array]], start: Array, free: Mask
) -> Array:
    """Of the `free` states, by damped Newton steps; or `start` if none is found.

    `change` gives how far each state moves in a period, relative to its size, and the Jacobian.
    """
    if not free.any():
        return start
    x, step = start, np.zeros(len(start))
    for iteration in range(_NEWTON_STEPS):
        residual, J = change(x)
        residual, J = residual[free], J[free][:, free]
        if not np.isfinite(J).all() or not np.isfinite(residual).all():
            break
        to_beat = float(np.linalg.norm(residual))
        if np.linalg.matrix_rank(J, rtol=_RANK_TOLERANCE) < len(J):
            # A closed vessel can rest in many places; ever longer implicit steps keep its mass.
            J = J - np.eye(len(J)) / min(_STEP_GROWTH**iteration, _LONGEST_STEP)
            to_beat = math.inf
        step[free] = -np.linalg.lstsq(J, residual)[0] * model.scale[free]
        for halvings in range(_HALVINGS):
            trial = np.clip(x + step / 2**halvings, *model.bounds)
            if np.linalg.norm(change(trial)[0][free]) < to_beat:
                x = trial
                break
        else:
            break
    at_rest = (abs(change(x)[0][free]) < _STEADY).all()
    return x if at_rest else start
