"""Logs from the simulator."""

from collections.abc import Callable

from estimators.records import Array
from plant_configs.schema import Plant
from simulator.dynamics import Dynamics
from simulator.offline import record


def simulate(
    plant: Plant,
    duration: float,
    seed: int | None = None,
    progress: Callable[[float], object] = lambda share: None,
) -> dict[str, Array]:
    """The plant's scenario for `duration` seconds: `time`, inputs, readings and `NAME_true`."""
    return record(Dynamics(plant), duration, seed, progress)
