"""Which of a plant's noise settings can be tuned, and how each enters the filter.

Each is a standard deviation s_i, and the filter's noise variances are linear in their squares:

    variances = fixed + sum over i of s_i^2 effect_i

So are its initial variances, which a parameter's variation or a sensor's correlated noise sets.
So the filter is built once, and only those variances change from trial to trial.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from estimators.arrays import Array
from estimators.calibration.sensor_noise import SensorNoise
from estimators.runtime.offline_filter import all_variances
from plant_configs.schema.errors import InputError
from plant_configs.schema.loader import overridden
from plant_configs.schema.tables import Disturbance, Plant, initial_sd

MAX_SETTINGS = 60  # the search takes a run over the logs for each, many times over
_START_FROM_ZERO = 1e-4  # of the initial sd in each period, as zero has no logarithm
_LEAST_SENSOR_NOISE = 0.01  # of what the readings suggest; less would claim an exact sensor


@dataclass(frozen=True)
class NoiseSetting:
    key: str
    """Dotted, as in the plant file."""
    written: float
    """Its value there."""
    start: float
    effect: Array
    initial_sd: float = 0.0
    """Of the quantity that it drives; 0 to leave the setting to the data alone."""
    anchored: bool = False
    """Whether it stays near its start where the logs leave it open."""
    lowest: float = 0.0
    of_sensor: bool = False


@dataclass(frozen=True)
class NoiseModel:
    settings: list[NoiseSetting]
    fixed: Array

    def variances(self, squares: Array) -> Array:
        """The filter's `all_variances`, given the square of each setting."""
        effects = np.array([setting.effect for setting in self.settings])
        return np.asarray(self.fixed + squares @ effects)


def trust_alone(plant: Plant) -> NoiseModel:
    """One setting, s = trust^-1/2, as `trust` divides all process noise variances."""
    once, twice = (all_variances(overridden(plant, {"estimator.trust": t})) for t in (1, 0.5))
    effect = twice - once
    if not effect.any():
        raise InputError(
            f"{plant.name}: has no process noise for `trust` to scale; give its states some "
            "`noise`, or after a fit set estimator.parameter_noise = true"
        )
    trust = plant.estimator.trust
    return NoiseModel([NoiseSetting("estimator.trust", trust, trust**-0.5, effect)], once - effect)


def every_setting(
    plant: Plant,
    measured: Mapping[str, SensorNoise],
    hidden: Collection[str],
    held: Collection[str],
) -> NoiseModel:
    """`measured` is what the readings alone say of each sensor's noise."""
    process = [each for each in _process_noise_keys(plant) if each[0] not in held]
    slow = {key: sd for key, sd in _gauss_markov_keys(plant) if key not in held}
    seen = (name for name in measured if name not in hidden and _has_innovations(plant, name))
    sensors = [name for name in seen if f"measurements.{name}.noise" not in held]
    count = len(process) + len(slow) + len(sensors)
    if not 0 < count <= MAX_SETTINGS:
        raise InputError(
            f"{plant.name}: has {count} noise settings; tune takes 1 to {MAX_SETTINGS}"
        )

    settings, period = [], plant.period / plant.seconds_per_unit
    for key, written, sd in process:
        start = written or _START_FROM_ZERO * (sd or 1) / period**0.5
        effect = _effect(plant, key, start)
        settings.append(NoiseSetting(key, written, start, effect, sd if written else 0))
    for key, sd in slow.items():
        settings.append(NoiseSetting(key, sd, sd, _effect(plant, key, sd), anchored=True))
    for name in sensors:
        key, written = f"measurements.{name}.noise", plant.measurements[name].noise
        noise, effect = measured[name], _effect(plant, key, written)
        lowest = max(noise.least_sd, _LEAST_SENSOR_NOISE * noise.sd)
        settings.append(NoiseSetting(key, written, noise.sd, effect, lowest=lowest, of_sensor=True))

    fixed = all_variances(plant)
    for setting in settings:
        fixed[setting.effect > 0] = 0
    return NoiseModel(settings, fixed)


def _process_noise_keys(plant: Plant) -> Iterator[tuple[str, float, float]]:
    """Each dotted key, its value, and the initial sd of what it drives."""
    written = plant.written
    for name, state in written.states.items():
        yield f"states.{name}.noise", plant.states.get(name, state).noise, initial_sd(state)
    for name, parameter in written.parameters.items():
        if parameter.estimate:
            yield f"parameters.{name}.drift", plant.parameters[name].drift, initial_sd(parameter)
        if parameter.fluctuation:
            yield f"parameters.{name}.fluctuation", parameter.fluctuation, 0
    for _, key, disturbance in _disturbances(plant):
        yield f"{key}.drift", disturbance.drift, disturbance.sd


def initial_sd_keys(plant: Plant) -> Iterator[tuple[str, str, float]]:
    """For all that is estimated: the name that it belongs to, its dotted key, and its value."""
    for name, entry in plant.written.estimated.items():
        table = "states" if name in plant.written.states else "parameters"
        yield name, f"{table}.{name}.sd", initial_sd(entry)
    for name, key, disturbance in _disturbances(plant):
        yield name, f"{key}.sd", disturbance.sd


def _disturbances(plant: Plant) -> Iterator[tuple[str, str, Disturbance]]:
    for table, key in (("parameters", "trend"), ("inputs", "bias"), ("measurements", "bias")):
        for name, entry in getattr(plant.written, table).items():
            if disturbance := getattr(entry, key):
                yield name, f"{table}.{name}.{key}", disturbance


def _gauss_markov_keys(plant: Plant) -> Iterator[tuple[str, float]]:
    for table, key in (("parameters", "variation"), ("measurements", "correlated_noise")):
        for name, entry in getattr(plant.written, table).items():
            if sd := getattr(entry, key):
                yield f"{table}.{name}.{key}", sd


def noise_keys(plant: Plant) -> dict[str, float]:
    """Every setting that can be tuned, by its dotted key."""
    sensors = {f"measurements.{n}.noise": sensor.noise for n, sensor in plant.measurements.items()}
    process = {key: sd for key, sd, _ in _process_noise_keys(plant)}
    return process | dict(_gauss_markov_keys(plant)) | sensors


def _has_innovations(plant: Plant, sensor: str) -> bool:
    """A state that is only a reading leaves none to learn from, and a lab result too few."""
    only_a_reading = sensor in plant.states and sensor not in plant.written.states
    return plant.measurements[sensor].every_tick and not only_a_reading


def _effect(plant: Plant, key: str, sd: float) -> Array:
    """Doubling an sd adds three times its square."""
    once, twice = (all_variances(overridden(plant, {key: value})) for value in (sd, 2 * sd))
    return (twice - once) / (3 * sd**2)
