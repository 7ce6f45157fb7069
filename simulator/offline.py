"""A simulated run at full speed, as the columns of a log."""

import math

import numpy as np

from estimators.arrays import Array
from estimators.progress import Progress, silently
from plant_configs.schema.errors import InputError
from plant_configs.schema.tables import Plant
from simulator.dynamics import Dynamics
from simulator.faults import Faults
from simulator.true_plant import TruePlant

MAX_ROWS = 20_000_000
_ROUND_OFF = 1e-9  # periods; 0.3 / 0.1 must count as 3
_ROWS_PER_REPORT = 1000


def simulate(
    plant: Plant, duration: float, seed: int | None = None, progress: Progress = silently
) -> dict[str, Array]:
    """The plant's scenario for `duration` seconds: `time`, inputs, readings and `NAME_true`."""
    dynamics = Dynamics(plant)
    if not 0 <= duration / plant.period < MAX_ROWS:
        raise InputError(f"--duration: expected 0 to {MAX_ROWS * plant.period:g} s, not {duration}")
    if seed is not None and seed < 0:
        raise InputError(f"--seed: expected 0 or more, not {seed}")
    true, faults = TruePlant(dynamics, seed), Faults(plant)
    names = ["time", *plant.inputs, *plant.measurements, *(f"{n}_true" for n in dynamics.truth)]
    rows = np.empty((math.floor(duration / plant.period + _ROUND_OFF) + 1, len(names)))
    dynamics.prepare_for(len(rows))
    for k in range(len(rows)):
        now = round(k * plant.period, 9)
        true.advance(now)
        readings = [faults.distort(name, y, now) for name, y in true.readings().items()]
        inputs = [true[name] for name in plant.inputs]
        rows[k] = [now, *inputs, *readings, *true.truth().values()]
        if k % _ROWS_PER_REPORT == 0:
            progress(k / len(rows))
    columns = dict(zip(names, rows.T, strict=True))
    for name, sensor in plant.measurements.items():
        if not sensor.every_tick:
            sample_number = np.floor(columns["time"] / (sensor.period or np.nan) + _ROUND_OFF)
            is_sampled = np.diff(sample_number, prepend=-1) > 0  # never, with no period
            columns[name][~is_sampled] = np.nan
    return columns
