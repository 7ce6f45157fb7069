"""The steps from a guess to a calibrated plant. Each learns only from the runs that it is given."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from estimators.arrays import Array
from estimators.calibration.fit import ParameterFit, fit_parameters
from estimators.calibration.held_settings import held_settings, unseen_settings
from estimators.calibration.noise_settings import initial_sd_keys, noise_keys
from estimators.calibration.sensor_noise import sensor_noise
from estimators.calibration.tune import Run, tune_noise
from estimators.progress import silently
from plant_configs.schema.loader import overridden
from plant_configs.schema.tables import Measurement, Plant, initial_sd

MOST_VARYING = 8  # of the free parameters; each is one more state of the finished filter
_STARTS = 2  # of a fit: the guess, and a filter's optimum
_EXACT_REFERENCE = 0.01  # of its readings' spread: the least noise that a reference is given
# What a new setting starts from. Tuning finds its size, but not its correlation time.
_UNFITTED_VARIATION = 0.1  # of a parameter's sd
_VARIATION_TIME_IN_RUNS = 3.0
_SENSOR_TIME_IN_RUNS = 0.05
_SENSOR_TIME_IN_PERIODS = 4  # at the least


@dataclass(frozen=True)
class Aim:
    """What the user asked for."""

    free: Sequence[str]
    references: Sequence[str]
    hold: Sequence[str]
    release: Sequence[str]

    def held(self, plant: Plant) -> set[str]:
        """With no reference, nothing could show that the hidden estimates had got worse."""
        held, _ = held_settings(plant, self.references, self.hold, self.release)
        return held if self.references else held | unseen_settings(plant, self.release)


Refine = Callable[[Plant, Sequence[Run], Aim], Plant]


class Step(NamedTuple):
    name: str
    refine: Refine
    from_the_guess: bool = False
    """Or else it goes on from the best plant so far."""


def refinements(plant: Plant, aim: Aim) -> list[Step]:
    """Those that apply, in their order."""
    parameters, sensors = plant.written.parameters.values(), plant.written.measurements.values()
    already_varies = any(parameter.variation for parameter in parameters)
    steps = [Step("fit, and tune", fitted)] if aim.free else []
    steps.append(Step("only tune the noise", tuned, from_the_guess=True))  # a fit can do harm
    if aim.references and _may_vary(plant, aim) and not already_varies:
        steps.append(Step("let the parameters vary", with_variation))
        steps.append(Step("fit again, and tune", fitted))
    if _with_plain_noise(plant, aim) and not any(sensor.correlated_noise for sensor in sensors):
        steps.append(Step("correlate the sensors' errors", with_correlated_noise))
    return steps


def tuned(plant: Plant, runs: Sequence[Run], aim: Aim) -> Plant:
    return tune_noise(plant, runs, False, silently, aim.held(plant))[0]


def fitted(plant: Plant, runs: Sequence[Run], aim: Aim) -> Plant:
    """The references take part in the fit. With none, what the logs leave open is not moved."""
    seeing, samples = _seeing_references(plant, runs)
    free = list(aim.free)
    found = _weighted_fit(seeing, samples, free)
    determined = [name for name in free if found.parameters[name].determined]
    if not aim.references and determined != free:
        free = determined
        found = _weighted_fit(seeing, samples, free)
    content = found.plant.written.model_dump(exclude_unset=True)
    changes = {f"parameters.{name}": content["parameters"][name] for name in free}
    if found.plant.covariance.parameters:
        changes["covariance.parameters"] = content["covariance"]["parameters"]
    return tuned(overridden(plant, changes), runs, aim)


def with_variation(plant: Plant, runs: Sequence[Run], aim: Aim) -> Plant:
    """Each parameter starts with its share of the scatter that made the fit uncertain."""
    names, covariance = _may_vary(plant, aim), plant.covariance.parameters
    if covariance and set(names) & set(covariance.names):
        # The sd of each with the others held, as one run alone would leave it.
        correlation_inverse = np.linalg.pinv(covariance.correlation, hermitian=True)
        alone = np.array([*covariance.sd.values()]) / np.sqrt(np.diag(correlation_inverse))
        sd = dict(zip(covariance.names, (alone * np.sqrt(len(runs))).tolist(), strict=True))
    else:
        sd = {name: _UNFITTED_VARIATION * initial_sd(plant.parameters[name]) for name in names}
    felt_most = sorted(
        sd.keys() & names, key=lambda n: (-abs(plant.parameters[n].value) / sd[n], n)
    )
    chosen = felt_most[:MOST_VARYING]
    time = _rounded(_VARIATION_TIME_IN_RUNS * _usual_length(plant, runs))
    changes: dict[str, Any] = {}
    for name in chosen:
        changes[f"parameters.{name}.variation"] = _rounded(sd[name] / np.sqrt(len(chosen)))
        changes[f"parameters.{name}.correlation_time"] = time
    return tuned(overridden(plant, changes), runs, aim)


def with_correlated_noise(plant: Plant, runs: Sequence[Run], aim: Aim) -> Plant:
    shortest = _SENSOR_TIME_IN_PERIODS * plant.period / plant.seconds_per_unit
    time = _rounded(max(_SENSOR_TIME_IN_RUNS * _usual_length(plant, runs), shortest))
    changes = {}
    for name in _with_plain_noise(plant, aim):
        changes[f"measurements.{name}.correlated_noise"] = plant.measurements[name].noise
        changes[f"measurements.{name}.correlation_time"] = time
    return tuned(overridden(plant, changes), runs, aim)


def widened(plant: Plant, factor: float, aim: Aim) -> Plant:
    """With every sd so many times as large, the estimates stay and their bands grow alike."""
    held, _ = held_settings(plant, aim.references, aim.hold, aim.release)
    noise = {key: sd for key, sd in noise_keys(plant).items() if sd and key not in held}
    noise |= {key: sd for name, key, sd in initial_sd_keys(plant) if sd and name not in aim.hold}
    return overridden(plant, {key: float(f"{factor * sd:.3g}") for key, sd in noise.items()})


def _weighted_fit(plant: Plant, samples: list[Array], free: list[str]) -> ParameterFit:
    """A free run errs by far more than a sensor's noise, so a first fit finds by how much."""
    first = fit_parameters(plant, samples, free, None, _STARTS, False, silently)
    if first.method == "filter" or len(first.lack_of_fit.sensors) < 2:
        return first
    changes = {f"parameters.{name}.value": each.value for name, each in first.parameters.items()}
    for name, ratio in first.lack_of_fit.sensors.items():
        changes[f"measurements.{name}.noise"] = max(ratio, 1) * plant.measurements[name].noise
    return fit_parameters(overridden(plant, changes), samples, free, None, 1, False, silently)


def _may_vary(plant: Plant, aim: Aim) -> list[str]:
    fixed = (name for name in aim.free if not plant.parameters[name].estimate)
    return [name for name in fixed if name not in plant.must_be_constant and name not in aim.hold]


def _with_plain_noise(plant: Plant, aim: Aim) -> list[str]:
    """The sensors that the filter always sees, but for those that only stand for themselves."""
    made_up = plant.states.keys() - plant.written.states.keys()
    others = {*aim.references, *aim.hold, *made_up}
    return [n for n, sensor in plant.measurements.items() if sensor.every_tick and n not in others]


def _seeing_references(plant: Plant, runs: Sequence[Run]) -> tuple[Plant, list[Array]]:
    """The plant with a sensor for each reference, and the samples with their readings."""
    sensors, names = dict(plant.measurements), list(runs[0].hidden)
    for name in names:
        if name not in sensors:
            found = sensor_noise([run.hidden[name] for run in runs])
            spread = np.nanstd(np.concatenate([run.hidden[name] for run in runs])) or 1.0
            noise = max(found.sd if found else 0.0, _EXACT_REFERENCE * float(spread))
            equals = plant.outputs[name].equals.text if name in plant.outputs else name
            sensors[name] = Measurement.model_validate({"equals": equals, "noise": noise})
    added = {
        f"measurements.{name}": sensors[name].model_dump(exclude_unset=True)
        for name in names
        if name not in plant.measurements
    }
    seen = []
    for run in runs:
        samples = np.pad(run.samples, ((0, 0), (0, len(added))), constant_values=np.nan)
        for name in names:
            column = samples[:, 1 + len(plant.inputs) + list(sensors).index(name)]
            values = run.reference(name)
            column[:] = np.where(np.isnan(values), column, values)
        seen.append(samples)
    return overridden(plant, added), seen


def _usual_length(plant: Plant, runs: Sequence[Run]) -> float:
    return float(np.median([np.ptp(run.samples[:, 0]) for run in runs])) / plant.seconds_per_unit


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")
