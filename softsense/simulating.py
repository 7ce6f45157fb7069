"""Logs from the simulator."""

from estimators.ladder import Progress, silently
from estimators.records import Array
from plant_configs.schema import Plant
from simulator.dynamics import Dynamics
from simulator.offline import record


def simulate(
    plant: Plant,
    duration: float,
    seed: int | None = None,
    progress: Progress = silently,
) -> dict[str, Array]:
    """The plant's scenario for `duration` seconds: `time`, inputs, readings and `NAME_true`."""
    return record(Dynamics(plant), duration, seed, progress)
