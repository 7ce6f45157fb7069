"""Long logs of a plant that keeps moving, sooner than the simulator would make them."""

import numpy as np

from estimators.arrays import Array
from softsense import Plant, simulate

_SIMULATED, _SHORTEST_CYCLE = 6000, 2000  # periods


def moving_log(plant: Plant, rows: int) -> dict[str, Array]:
    """The stretch of a simulated run whose end best meets its start, repeated with fresh noise."""
    uneventful = plant.changed(simulation=plant.simulation.changed(events=[]))
    run = simulate(uneventful, _SIMULATED * plant.period, 0)
    states = np.column_stack([run[f"{name}_true"] for name in plant.states])
    scaled = states / states.std(axis=0)

    def mismatches(length: int) -> Array:
        return np.asarray(np.linalg.norm(scaled[length:] - scaled[:-length], axis=1))

    length = min(range(_SHORTEST_CYCLE, _SIMULATED), key=lambda length: mismatches(length).min())
    start = int(mismatches(length).argmin())
    cycle, random = slice(start, start + length), np.random.default_rng(0)
    log: dict[str, Array] = {"time": np.arange(rows, dtype=np.float64) * plant.period}
    log |= {name: np.resize(run[name][cycle], rows) for name in plant.inputs}
    for name, sensor in plant.measurements.items():
        true = np.resize(run[f"{name}_true"][cycle], rows)
        log[name] = (true + sensor.noise * random.normal(size=rows)).round(5)
    return log
