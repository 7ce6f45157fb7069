"""A plant's noise settings from runs of samples: the steps of tuning, in their order."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from estimators.arrays import Array, Mask
from estimators.calibration.hidden_sensors import with_hidden_outputs
from estimators.calibration.initial_sd import initial_sd_factors
from estimators.calibration.likelihood import Likelihood, Reference, TuningData
from estimators.calibration.noise_settings import every_setting, trust_alone
from estimators.calibration.sensor_noise import SensorNoise, sensor_noise
from estimators.progress import Progress
from estimators.runtime.tables import split_samples
from plant_configs.schema.errors import InputError
from plant_configs.schema.loader import overridden
from plant_configs.schema.tables import Plant, initial_sd

_FEWEST_READINGS = 20  # with which an sd is known to about a sixth
_SIGNIFICANT = 1  # a fall in log-likelihood; a smaller one is within chance


@dataclass(frozen=True)
class Run:
    logged: Array
    """The samples of a log's rows, without the results that came late."""
    hidden: dict[str, Array]
    """What each reference read in those rows."""
    samples: Array
    """With the late results, each at the time when it was drawn."""
    is_logged: Mask
    """Which of `samples` are the log's rows."""
    weight: float = 1.0
    """Of each row in the likelihood."""
    least_noise: Mapping[str, float] = field(default_factory=dict)
    """By sensor, where more is known than the samples show."""

    def reference(self, name: str) -> Array:
        """What it read, for each of `samples`; NaN for nothing."""
        values, logged = np.full(len(self.samples), np.nan), self.hidden[name]
        values[self.is_logged] = np.where(np.isfinite(logged), logged, np.nan)
        return values


@dataclass(frozen=True)
class Setting:
    before: float
    after: float


def tune_noise(
    plant: Plant,
    runs: Sequence[Run],
    trust_only: bool,
    progress: Progress,
    held: Collection[str] = (),
) -> tuple[Plant, dict[str, Setting], list[str]]:
    """The tuned plant, what has changed by dotted key, and a verdict in words.

    The settings whose keys are `held` stay as they are.
    """
    require_readings(plant, runs)
    hidden = runs[0].hidden

    # What needs no search: the initial sd, and the noise of the references.
    factors, verdict = initial_sd_factors(plant, [run.samples for run in runs])
    changes = {}
    for name, factor in factors.items():
        sd = initial_sd(plant.written.states[name])
        changes[f"states.{name}.sd"] = Setting(sd, float(f"{sd * factor:.2g}"))
    measured = _measured_noise(plant, runs)
    for name, found in measured.items():
        sensor, key = plant.measurements[name], f"measurements.{name}.noise"
        if name in hidden and sensor.every_tick and not trust_only and key not in held:
            changes[key] = Setting(sensor.noise, float(f"{found.sd:.3g}"))
    start = _changed(plant, changes)

    # The rest by maximum likelihood, and once more if there were spikes.
    noise = trust_alone(start) if trust_only else every_setting(start, measured, hidden, held)
    judged, published_as = with_hidden_outputs(start, hidden)
    data = [_tuning_data(start, run, published_as) for run in runs]
    likelihood = Likelihood(judged, data, noise)
    values, evidence = likelihood.maximise(progress)
    spikes = likelihood.drop_spikes(values**2, plant.estimator.gate or np.inf)
    if spikes:
        verdict.append(f"{spikes} lone spikes were left out, as the gate will reject them.")
        values, evidence = likelihood.maximise(progress)

    left_open = []
    for setting, sd, fall in zip(noise.settings, values.tolist(), evidence, strict=True):
        if setting.written or fall > _SIGNIFICANT:  # zero stays unless the logs ask for more
            value = sd**-2 if trust_only else sd
            changes[setting.key] = Setting(setting.written, float(f"{value:.3g}"))
        if setting.written and fall < _SIGNIFICANT:
            left_open.append(setting.key)
    if left_open:
        verdict.append(f"The logs would allow far less noise at {', '.join(left_open)} too.")
    if not hidden:
        verdict.append(
            "No reference was given, so the bands of what is not measured rest on the model."
        )
    return _changed(plant, changes), changes, verdict


def _changed(plant: Plant, changes: dict[str, Setting]) -> Plant:
    return overridden(plant, {key: setting.after for key, setting in changes.items()})


def require_readings(plant: Plant, runs: Sequence[Run]) -> None:
    for run in runs:
        _, _, readings = split_samples(plant, run.samples)
        if np.isfinite(readings).sum() < _FEWEST_READINGS:
            raise InputError(
                f"a log has fewer than {_FEWEST_READINGS} readings that the filter may see; "
                "too few to tune"
            )


def _measured_noise(plant: Plant, runs: Sequence[Run]) -> dict[str, SensorNoise]:
    """Of each sensor whose readings show it."""
    series: dict[str, list[Array]] = {name: [] for name in plant.measurements}
    for run in runs:
        _, _, readings = split_samples(plant, run.logged)
        for name, column in zip(plant.measurements, readings.T, strict=True):
            series[name].append(run.hidden.get(name, column))
    found = {
        name: sensor_noise(each, plant.measurements[name].wrap) for name, each in series.items()
    }
    return {name: _at_least(noise, name, runs) for name, noise in found.items() if noise}


def _at_least(noise: SensorNoise, sensor: str, runs: Sequence[Run]) -> SensorNoise:
    known = [run.least_noise[sensor] for run in runs if sensor in run.least_noise]
    least = max(float(np.median(known)) if known else 0.0, noise.least_sd)
    return SensorNoise(max(noise.sd, least), least)


def _tuning_data(plant: Plant, run: Run, published_as: dict[str, str]) -> TuningData:
    references = {}
    for name in run.hidden:
        sensor = plant.measurements.get(name)
        noise, wrap = (sensor.noise, sensor.wrap) if sensor else (0.0, None)
        references[published_as[name]] = Reference(run.reference(name), noise, wrap)
    samples = run.samples.copy()  # spikes will be emptied in it
    return TuningData(samples, references, run.weight)
