"""The benchmarks' models as users of FilterPy, do-mpc and JAX would write them.

All take one Runge-Kutta step a period and start with a prediction. A row holds the inputs over
the period and then the readings at its end.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

from estimators.arrays import Array
from estimators.model.equations import Model
from estimators.model.noise import noise_variances
from plant_configs.schema.loader import build_plant
from softsense import Plant, load_plant

F1 = 1.5e-5
V1 = 1.75e-3
RHO_CP = 4.182e6
AREA = np.pi * 0.05**2
WALL = 139.5 * np.pi * 0.1
HORIZON = 10
Filter = Callable[[Array], Array]
"""Rows -> the last estimate."""


@dataclass(frozen=True)
class Problem:
    plant: Plant
    rates: Callable[[Any, Any], Any]
    jacobian: Callable[[Array, Array], Array]

    def parts(self) -> tuple[Array, Array, Array, Array, Array]:
        """x, P, Q, R and H."""
        model, sizes = Model.of(self.plant), noise_variances(self.plant)
        H = model.measure(model.initial, model.nominal_inputs)[1].full()
        n = model.order
        return (
            model.initial,
            np.diag(model.initial_sd**2),
            np.diag(sizes[:n]),
            np.diag(sizes[n:]),
            H,
        )


def _drives(u: Any) -> tuple[Any, Any]:
    power = u[0] * (7.979 + u[0] * (0.989 - 0.0073 * u[0]))
    return power / (V1 * RHO_CP), (3.9 + u[1] * (27 + u[1] * (-0.71 + 0.0093 * u[1]))) / 6e7


def heater_rates(x: Any, u: Any) -> list[Any]:
    (heating, F2), T1, h, T2 = _drives(u), x[0], x[1], x[2]
    mixing = F1 * (T1 - T2) + F2 * (303.15 - T2) - WALL * h * (T2 - 298.15) / RHO_CP
    draining = (F1 + F2 - 5.4e-5 * (h - 0.1) ** 0.5) / AREA
    return [F1 / V1 * (303.15 - T1) + x[3] * heating, draining, mixing / (h * AREA), 0 * T1]


def _heater_jacobian(x: Any, u: Any) -> Array:
    (heating, F2), (T1, h, T2, _) = _drives(u), x
    by_level = -(F1 * (T1 - T2) + F2 * (303.15 - T2)) / (h * h * AREA)
    return np.array(
        [
            [-F1 / V1, 0, 0, heating],
            [0, -2.7e-5 / (h - 0.1) ** 0.5 / AREA, 0, 0],
            [F1 / (h * AREA), by_level, -(F1 + F2 + WALL * h / RHO_CP) / (h * AREA), 0],
            [0, 0, 0, 0],
        ]
    )


def heater() -> Problem:
    """The arithmetic is on Python's floats, which is faster than on NumPy's."""
    return Problem(
        load_plant("heater_mixer"),
        lambda x, u: np.array(heater_rates(x.tolist(), u.tolist())),
        lambda x, u: _heater_jacobian(x.tolist(), u.tolist()),
    )


def chain_file(n: int) -> dict[str, Any]:
    """Tanks that each drain into the next, with six level sensors."""
    feeds = ["u", *(f"sqrt(h{i})" for i in range(n - 1))]
    states = {
        f"h{i}": {"rate": f"0.05*({feed} - sqrt(h{i}))", "initial": 4, "sd": 0.1, "noise": 0.01}
        for i, feed in enumerate(feeds)
    }
    sensors = {f"h{i}": {"noise": 0.05} for i in np.linspace(1, n - 1, 6, dtype=int)}
    data = {"format": 1, "name": "chain", "period": 1, "inputs": {"u": {"nominal": 2}}}
    scenario = {"inputs": {"u": {"prbs": [1.9, 2.1], "hold": [20, 100]}}}
    return data | {"states": states, "measurements": sensors, "simulation": scenario}


def chain(n: int) -> Problem:
    plant = build_plant(chain_file(n), "chain", drivers={})
    pattern = 0.025 * (np.eye(n, k=-1) - np.eye(n))

    def rates(x: Array, u: Array) -> Array:
        flows = np.concatenate((u, np.sqrt(x)))
        return 0.05 * (flows[:-1] - flows[1:])

    return Problem(plant, rates, lambda x, _: pattern / np.sqrt(x))


def _runge_kutta(f: Callable[[Any], Any], x: Any) -> Any:
    k1 = f(x)
    k2 = f(x + k1 / 2)
    k3 = f(x + k2 / 2)
    return x + (k1 + 2 * (k2 + k3) + f(x + k3)) / 6


def with_filterpy(problem: Problem) -> Filter:
    (x0, P0, Q, R, H), f, A = problem.parts(), problem.rates, problem.jacobian
    unit, inputs = np.eye(len(x0)), len(problem.plant.inputs)

    class Filter(ExtendedKalmanFilter):  # type: ignore[misc]
        x: Array

        def predict_x(self, u: Array) -> None:
            x = self.x
            k1, D1 = f(x, u), A(x, u)
            k2, D2 = f(z := x + k1 / 2, u), A(z, u) @ (unit + D1 / 2)
            k3, D3 = f(z := x + k2 / 2, u), A(z, u) @ (unit + D2 / 2)
            k4, D4 = f(z := x + k3, u), A(z, u) @ (unit + D3)
            self.x = x + (k1 + 2 * (k2 + k3) + k4) / 6
            self.F = unit + (D1 + 2 * (D2 + D3) + D4) / 6

    def run(rows: Array) -> Array:
        ekf = Filter(len(x0), len(R))
        ekf.x, ekf.P, ekf.Q, ekf.R = x0, P0, Q, R
        for row in rows:
            ekf.predict(row[:inputs])
            ekf.update(row[inputs:], lambda _: H, H.dot)
        return ekf.x

    return run


def _do_mpc_model(noisy: bool) -> tuple[Any, Any]:
    with warnings.catch_warnings(action="ignore"):
        import casadi as ca
        import do_mpc

    model = do_mpc.model.Model("discrete")
    x = model.set_variable("_x", "x", (4, 1))
    u = model.set_variable("_u", "u", (2, 1))
    model.set_rhs(
        "x", _runge_kutta(lambda z: ca.vertcat(*heater_rates(z, u)), x), process_noise=noisy
    )
    if noisy:  # its MHE takes the inputs as exact measurements
        model.set_meas("u", u, meas_noise=False)
        model.set_variable("_p", "arrival", (20, 1))
    model.set_meas("y", x[1:3])
    model.setup()
    return do_mpc.estimator, model


def with_do_mpc(problem: Problem) -> Filter:
    x0, P0, Q, R, _ = problem.parts()
    estimators, model = _do_mpc_model(noisy=False)
    ekf = estimators.EKF(model)
    ekf.settings.t_step = 1
    ekf.setup()

    def run(rows: Array) -> Array:
        ekf.reset_history()
        ekf.x0, ekf.P0 = x0, P0
        ekf.set_initial_guess()
        return np.ravel([ekf.make_step(row[2:, None], row[:2, None], Q, R) for row in rows][-1])

    return run


def with_do_mpc_mhe(problem: Problem, x0: Array, arrivals: list[Array]) -> Filter:
    """It has no arrival cost that follows the filter, so it is handed ours for each row, free.

    Each is a mean with the inverse of its covariance beside it.
    """
    _, _, Q, R, _ = problem.parts()
    estimators, model = _do_mpc_model(noisy=True)
    mhe = estimators.MHE(model)
    mhe.settings.n_horizon, mhe.settings.t_step, mhe.settings.meas_from_data = HORIZON, 1, True
    mhe.settings.supress_ipopt_output()
    w, v, arrival = model.w.cat, model.v.cat, model.p["arrival"].reshape((4, 5))
    miss = model.x.cat - arrival[:, 0]
    stage = w.T @ np.linalg.inv(Q) @ w + v.T @ np.linalg.inv(R) @ v
    mhe.set_objective(stage, miss.T @ arrival[:, 1:] @ miss)
    mhe.bounds["lower", "_x", "x"] = np.array([-np.inf, 0.11, -np.inf, 0])
    now = mhe.get_p_template()
    mhe.set_p_fun(lambda _: now)
    mhe.setup()

    def run(rows: Array) -> Array:
        mhe.reset_history()
        mhe.x0 = x0
        mhe.set_initial_guess()
        for row, arrival in zip(rows, arrivals, strict=True):
            now["arrival"] = arrival.ravel("F")
            x = mhe.make_step(row[:, None])
        return np.ravel(x)

    return run


def with_jax(problem: Problem) -> Filter:
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    x0, P0, Q, R, H = problem.parts()

    def flow(x: Any, u: Any) -> Any:
        return _runge_kutta(lambda z: jnp.stack(heater_rates(z, u)), x)

    def step(carry: Any, row: Any) -> Any:
        x, P = carry
        x, Phi = flow(x, row[:2]), jax.jacfwd(flow)(x, row[:2])
        P = Phi @ P @ Phi.T + Q
        (a, b), (c, d) = H @ P @ H.T + R
        K = P @ H.T @ jnp.array([[d, -b], [-c, a]]) / (a * d - b * c)  # far quicker than a solve
        rest = jnp.eye(4) - K @ H
        x, P = x + K @ (row[2:] - H @ x), rest @ P @ rest.T + K @ R @ K.T
        return (x, P), (x, jnp.sqrt(jnp.diag(P)))

    scan = jax.jit(lambda rows: jax.lax.scan(step, (x0, P0), rows)[1])
    return lambda rows: np.asarray(scan(rows)[0])[-1]
