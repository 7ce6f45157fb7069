"""Two classic stiff problems (Hairer and Wanner, IV.1), as plants and as SciPy solves them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import solve_ivp

from estimators.arrays import Array
from plant_configs.schema.loader import build_plant
from softsense import Plant

_NOISE_PER_SD = 0.01


@dataclass(frozen=True)
class StiffProblem:
    equations: dict[str, str]
    start: list[float]
    sd: list[float]
    rates: Callable[[Array], list[float]]
    jacobian: Callable[[Array], Array]

    @property
    def intensity(self) -> Array:
        return np.array([(_NOISE_PER_SD * sd) ** 2 for sd in self.sd])

    @property
    def plant(self) -> Plant:
        """The first state is measured."""
        states = {
            name: {"rate": rate, "initial": initial, "sd": sd, "noise": _NOISE_PER_SD * sd}
            for (name, rate), initial, sd in zip(
                self.equations.items(), self.start, self.sd, strict=True
            )
        }
        content = {"format": 1, "name": "stiff", "period": 1, "states": states}
        return build_plant(content | {"measurements": {"x": {"noise": 0.01}}}, "stiff", drivers={})


def _robertson_rates(state: Array) -> list[float]:
    x, y, z = state.tolist()
    return [-0.04 * x + 1e4 * y * z, 0.04 * x - 1e4 * y * z - 3e7 * y * y, 3e7 * y * y]


def _robertson_jacobian(state: Array) -> Array:
    _, y, z = state.tolist()
    return np.array(
        [[-0.04, 1e4 * z, 1e4 * y], [0.04, -1e4 * z - 6e7 * y, -1e4 * y], [0, 6e7 * y, 0]]
    )


ROBERTSON = StiffProblem(
    {"x": "-0.04*x + 1e4*y*z", "y": "0.04*x - 1e4*y*z - 3e7*y^2", "z": "3e7*y^2"},
    [1, 0, 0],
    [0.01, 1e-6, 0.01],
    _robertson_rates,
    _robertson_jacobian,
)
VAN_DER_POL = StiffProblem(
    {"x": "y", "y": "1000*(1 - x^2)*y - x"},
    [2, 0],
    [0.01, 0.01],
    lambda s: [s[1], 1000 * (1 - s[0] ** 2) * s[1] - s[0]],
    lambda s: np.array([[0, 1], [-2000 * s[0] * s[1] - 1, 1000 * (1 - s[0] ** 2)]]),
)


def with_radau(
    problem: StiffProblem,
    start: Array | list[float],
    seconds: float,
    tolerance: float,
    noise: bool = True,
) -> tuple[Array, Array, Array]:
    """x, Phi and Q. Without `noise`, Q is left out of the equations and comes back empty."""
    n, sd, W = len(start), np.array(problem.sd), np.diag(problem.intensity)
    size = n + n * n * (2 if noise else 1)

    def rates(_: float, unknowns: Array) -> Array:
        x, Phi, Q = unknowns[:n], unknowns[n : n + n * n], unknowns[n + n * n :]
        A = problem.jacobian(x)
        parts: list[ArrayLike] = [problem.rates(x), (A @ Phi.reshape(n, n)).ravel()]
        if noise:
            AQ = A @ Q.reshape(n, n)
            parts.append((AQ + AQ.T + W).ravel())
        return np.concatenate(parts)

    at_start = np.concatenate([start, np.eye(n).ravel(), np.zeros(n * n)])[:size]
    usual = np.concatenate([sd, np.outer(sd, 1 / sd).ravel(), 1e-8 * np.outer(sd, sd).ravel()])
    end = solve_ivp(
        rates, (0, seconds), at_start, "Radau", rtol=tolerance, atol=tolerance * usual[:size]
    ).y[:, -1]
    return end[:n], end[n : n + n * n].reshape(n, n), end[n + n * n :].reshape(-1, n)
