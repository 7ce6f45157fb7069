"""Widening the states' initial sd when the first readings lie outside it."""

import numpy as np

from estimators.arrays import Array
from estimators.runtime.offline_filter import OfflineFilter
from plant_configs.schema.tables import Plant, initial_sd

_OUTLYING = 3.0  # standard deviations, which a right start exceeds once in 370 runs
_FIRST_ROWS = 100  # after these, the initial sd no longer explains a sensor's first reading


def initial_sd_factors(plant: Plant, runs: list[Array]) -> tuple[dict[str, float], list[str]]:
    """By state, how many times too small its initial sd is, if it is; and why, in words.

    The factor is the worst first innovation, in standard deviations, of the sensors that read
    the state or share its unit.
    """
    kalman = OfflineFilter(plant)
    factors = dict.fromkeys(plant.written.states, 1.0)
    findings = []
    for samples in runs:
        kalman.require_sound(samples)
        innovations = kalman.run(samples[:_FIRST_ROWS]).normalised_innovations()
        for sensor, z in zip(plant.measurements, abs(innovations).T, strict=True):
            first = float(next(iter(z[np.isfinite(z)]), 0))
            if first > _OUTLYING:
                findings.append(
                    f"The first reading of {sensor} is {first:.0f} sd from the initial value."
                )
                for name in _states_like(plant, sensor):
                    factors[name] = max(factors[name], first)
    findings.append(
        "The initial sd was too small." if findings else "The initial sd covers the first readings."
    )
    states = plant.written.states
    return {n: k for n, k in factors.items() if k > 1 and initial_sd(states[n])}, findings


def _states_like(plant: Plant, sensor: str) -> list[str]:
    unit, read = plant.unit_of(sensor), plant.sensor_equations[sensor].names
    states = plant.written.states
    return [name for name in states if name in read or (unit and states[name].unit == unit)]
