"""Small plants for tests."""

import tomllib

import numpy as np

from drivers.registry import DRIVERS
from plant_configs.schema.loader import build_plant

LAG = """
format = 1
name = "lag"
period = 1.0
[parameters]
tau = 10.0
gain = 1.0
[inputs]
u = { nominal = 0, min = -100, max = 100 }
[states.x]
rate = "(gain*u - x) / tau"
initial = 0
sd = 1
noise = 0.1
[measurements]
x = { noise = 0.1 }
"""


def plant(text=LAG, overrides=()):
    return build_plant(tomllib.loads(text), "test.toml", overrides, drivers=DRIVERS)


def linear(Phi, C, Q, R, **estimator):
    """x+ = Phi x + noise Q, y = C x + noise R; from 0 +/- 1, with no gate."""

    def rows(matrix):
        return [" + ".join(f"{a!r}*x{j}" for j, a in enumerate(row, 1)) for row in listed(matrix)]

    def listed(matrix):
        return np.asarray(matrix, float).tolist()

    states = {f"x{i}": {"next": row, "initial": 0} for i, row in enumerate(rows(Phi), 1)}
    sensors = {f"y{i}": {"equals": row} for i, row in enumerate(rows(C), 1)}
    covariance = {
        "process": {"names": list(states), "matrix": listed(Q)},
        "measurements": {"names": list(sensors), "matrix": listed(R)},
    }
    tables = {"states": states, "measurements": sensors, "covariance": covariance}
    return plant(overrides=tables | {"inputs": {}, "estimator": {"gate": False} | estimator})


def driven(A, W, sd=1, **settings):
    """x' = A x + white noise of intensity W; x0 is read with an sd of 0.1."""
    rates = [" + ".join(f"{a}*x{j}" for j, a in enumerate(row) if a) or "0" for row in A]
    states = {f"x{i}": {"rate": rate, "initial": 0, "sd": sd} for i, rate in enumerate(rates)}
    tables = {"states": states, "measurements": {"x0": {"noise": 0.1}}, "inputs": {}}
    tables["covariance.process"] = {"names": list(states), "matrix": np.asarray(W, float).tolist()}
    return plant(overrides=tables | {"estimator.gate": False} | settings)


MIXER_CHANNELS = ("I1", "I2", "h2", "T2")
PUSHED_MIXER = {"devices.daq": {"driver": "push", "channels": {n: {} for n in MIXER_CHANNELS}}}
"""Overrides for the heater-mixer."""
