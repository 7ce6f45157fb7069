"""A model about its operating point: the steady state, the Jacobians, and their sampled form."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from estimators.arrays import Array
from estimators.model.equations import Model, column, function
from estimators.model.noise import Noise, noise_sizes
from plant_configs.schema.errors import InputError

_STILL = 1e-10


@dataclass(frozen=True)
class Linear:
    """motion = f + A (x - x0) + B (u - u0) + E w and readings = y + C (x - x0) + D (u - u0)."""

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
        x, u, w = self.model.motion.sx_in()
        A, B, E, C, D = (ca.sparsify(ca.DM(M)) for M in (self.A, self.B, self.E, self.C, self.D))
        dx, du = x - column(self.x), u - column(self.u)
        motion = column(self.f) + A @ dx + B @ du + E @ w
        y = column(self.y) + C @ dx + D @ du
        return replace(
            self.model,
            motion=function("motion", [x, u, w], [motion]),
            measure=function("measure", [x, u], [y, ca.SX(C)]),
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
        noise = Noise.of(plant, ca.DM(noise_sizes(plant)))
        integrated = np.array([name in plant.integrated_noise for name in plant.estimated])
        W = noise.wander.full() * np.outer(integrated, integrated)
        Q = (noise.wander.full() - W) * plant.period + G @ noise.disturbances.full() @ G.T
        if W.any():
            Q += _van_loan(self.A * plant.period, W * plant.period)
        return Q, noise.sensors.full()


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
    plant = model.plant
    given, start = plant.estimator.operating_point, plant.initial_values()
    x0, u0 = (np.array([(start | given)[n] for n in t]) for t in (plant.estimated, plant.inputs))
    x, u, w = model.motion.sx_in()
    f, y = model.motion(x, u, w), model.measure(x, u)[0]
    results = [f, *(ca.jacobian(f, v) for v in (x, u, w)), y, *(ca.jacobian(y, v) for v in (x, u))]
    jacobians = ca.Function("jacobians", [x, u, w], results)

    def at(point: Array) -> list[Array]:
        return [result.full() for result in jacobians(point, u0, model.calm)]

    def drift(point: Array) -> tuple[Array, Array]:
        motion, A = at(point)[:2]
        if plant.discrete:
            motion, A = motion - point[:, None], A - np.eye(len(point))
        weight = (1 if plant.discrete else plant.period) / model.scale[:, None]
        return (weight * motion).ravel(), weight * A * model.scale

    free = np.array([name in plant.states and name not in given for name in plant.estimated])
    rest = _rest(model, drift, x0, free)
    steady = bool((abs(drift(rest)[0]) < _STILL).all())
    f0, A, B, E, y0, C, D = found = at(rest)
    if not all(np.isfinite(each).all() for each in found):
        raise InputError(
            f"{plant.name}: the equations have no finite slope at the operating point; "
            "give another as estimator.operating_point"
        )
    return Linear(model, rest, u0, steady, f0.ravel(), A, B, E, y0.ravel(), C, D)


@np.errstate(all="ignore")
def _rest(
    model: Model,
    drift: Callable[[Array], tuple[Array, Array]],
    start: Array,
    free: NDArray[np.bool],
) -> Array:
    """The steady state of the `free` states by damped Newton steps, or `start` if none is found.

    `drift` gives how far each state moves in a period, relative to its size, and the Jacobian.
    """
    x, move = start, np.zeros(len(start))
    for round_ in range(100 * free.any()):
        residual, J = drift(x)
        residual, J = residual[free], J[free][:, free]
        if not np.isfinite(J).all() or not np.isfinite(residual).all():
            break
        # A closed vessel can rest in many places; ever longer implicit steps keep its mass.
        if singular := np.linalg.matrix_rank(J, rtol=1e-12) < len(J):
            J = J - np.eye(len(J)) / min(1.5**round_, 1e6)
        move[free] = -np.linalg.lstsq(J, residual)[0] * model.scale[free]
        trials = (np.clip(x + move / 2**k, *model.bounds) for k in range(30))
        size = np.inf if singular else np.linalg.norm(residual)
        if (
            better := next((t for t in trials if np.linalg.norm(drift(t)[0][free]) < size), None)
        ) is None:
            break
        x = better
    return x if (abs(drift(x)[0][free]) < _STILL).all() else start
