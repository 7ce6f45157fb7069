"""`tune`: a plant's noise settings from its logs."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from drivers.logs.log import LogOptions
from estimators.arrays import Array
from estimators.calibration.likelihood import Knob, Trial, Tuner, sensor_noise
from estimators.model.noise import noise_sizes
from estimators.progress import Progress, silently
from estimators.runtime.c_compiler import compile_function
from estimators.runtime.estimator import kalman_filter
from estimators.runtime.records import width
from plant_configs.schema.errors import InputError
from plant_configs.schema.loader import overridden
from plant_configs.schema.tables import Plant, initial_sd
from softsense.workflows.experiments import Experiment, LogSource, bind_all, exposing, started_known
from softsense.workflows.replay import Replay, replay_experiment

MAX_KNOBS = 60
_SURPRISE = 3.0  # standard deviations of a first reading


@dataclass(frozen=True)
class Setting:
    before: float
    after: float


@dataclass(frozen=True)
class Tuning:
    plant: Plant = field(repr=False)
    settings: dict[str, Setting]
    """By dotted key."""
    verdict: list[str]
    notes: list[str]
    experiments: list[Experiment] = field(repr=False)

    def runs(self) -> list[Replay]:
        """Each log through the tuned filter."""
        return list(self._runs)

    @cached_property
    def _runs(self) -> list[Replay]:
        return [replay_experiment(self.plant, experiment) for experiment in self.experiments]


def tune(
    plant: Plant,
    logs: LogSource | Sequence[LogSource],
    *,
    reference: Collection[str] = (),
    hide_after: float | None = None,
    trust_only: bool = False,
    options: LogOptions | None = None,
    progress: Progress = silently,
) -> Tuning:
    """The noise under which the logs are most likely. Raises InputError.

    A `reference` is withheld from the filter, from the start or `hide_after` seconds, and the
    bands are made honest about it.
    """
    experiments = [
        started_known(plant, e, hide_after) for e in bind_all(plant, logs, reference, options)
    ]
    runs = [experiment.timely()[0] for experiment in experiments]
    first = 1 + len(plant.inputs)
    if min(np.isfinite(run[:, first:]).sum() for run in runs) < 20:
        raise InputError(
            "a log has fewer than 20 readings that the filter may see; too few to tune"
        )
    settings, verdict = _widened_start(plant, runs)
    read = {
        name: sensor_noise([e.hidden.get(name, e.samples[:, j]) for e in experiments])
        for j, name in enumerate(plant.measurements, first)
    }
    hidden = experiments[0].hidden
    for name, sensor in plant.measurements.items():
        if name in hidden and sensor.every_tick and read[name][0] > 0 and not trust_only:
            settings[f"measurements.{name}.noise"] = Setting(
                sensor.noise, float(f"{read[name][0]:.3g}")
            )
    start = overridden(plant, {key: setting.after for key, setting in settings.items()})
    before, knobs, rest = _trust_knob(start) if trust_only else _noise_knobs(start, read, hidden)

    exposed, tested = exposing(start, hidden)
    trials = [_trial(start, experiment, tested) for experiment in experiments]
    ungated = exposed.changed(estimator=exposed.estimator.changed(gate=None))
    tuner = Tuner(ungated, trials, compile_function)
    effects = np.array([k.effect for k in knobs])
    values, evidence = tuner.best(rest, knobs, progress)
    if spikes := tuner.drop_spikes(rest + values**2 @ effects, plant.estimator.gate or np.inf):
        verdict.append(f"{spikes} lone spikes were left out, as the gate will reject them.")
        values, evidence = tuner.best(rest, knobs, progress)

    open_ = []
    for (key, old), value, weight in zip(before.items(), values.tolist(), evidence, strict=True):
        if old or weight > 1:  # a noise of zero stays so unless the logs ask for more
            settings[key] = Setting(old, float(f"{value**-2 if trust_only else value:.3g}"))
        open_ += [key] * bool(old and weight < 1)
    if open_:
        verdict.append(f"The logs would allow far less noise at {', '.join(open_)} too.")
    if not hidden:
        verdict.append(
            "No reference was given, so the bands of what is not measured rest on the model."
        )
    tuned = overridden(plant, {key: setting.after for key, setting in settings.items()})
    notes = [note for experiment in experiments for note in experiment.log.notes]
    return Tuning(tuned, settings, verdict, notes, experiments)


def _trial(plant: Plant, experiment: Experiment, tested: dict[str, str]) -> Trial:
    samples, own = experiment.timely()
    references = {}
    for name, values in experiment.hidden.items():
        spread = np.full(len(samples), np.nan)
        spread[own] = np.where(np.isfinite(values), values, np.nan)
        sensor = plant.measurements.get(name)
        references[tested[name]] = (spread, sensor.noise if sensor else 0.0)
    return Trial(samples, references)


def _trust_knob(plant: Plant) -> tuple[dict[str, float], list[Knob], Array]:
    trusting, doubting = (noise_sizes(overridden(plant, {"estimator.trust": t})) for t in (1, 0.5))
    if not (effect := doubting - trusting).any():
        raise InputError(
            f"{plant.name}: has no process noise for `trust` to scale; give its states some "
            "`noise`, or after a fit set estimator.parameter_noise = true"
        )
    trust = plant.estimator.trust
    return {"estimator.trust": trust}, [Knob(trust**-0.5, effect)], trusting - effect


def _noise_knobs(
    plant: Plant, read: dict[str, tuple[float, float]], hidden: Collection[str]
) -> tuple[dict[str, float], list[Knob], Array]:
    """Each key with its value, its knob, and the noise sizes that no knob moves."""
    written, step = plant.written, plant.period / plant.seconds_per_unit
    found: dict[str, tuple[float, float]] = {}  # the value now, and the sd of what it moves
    for name, state in written.states.items():
        found[f"states.{name}.noise"] = plant.states.get(name, state).noise, initial_sd(state)
    for name, parameter in written.parameters.items():
        if parameter.estimate:
            found[f"parameters.{name}.drift"] = plant.parameters[name].drift, initial_sd(parameter)
        if parameter.fluctuation:
            found[f"parameters.{name}.fluctuation"] = parameter.fluctuation, 0
    for table, key in (("parameters", "trend"), ("inputs", "bias"), ("measurements", "bias")):
        for name, entry in getattr(written, table).items():
            if extra := getattr(entry, key):
                found[f"{table}.{name}.{key}.drift"] = extra.drift, extra.sd
    sensors = {
        f"measurements.{name}.noise": read[name]
        for name, sensor in plant.measurements.items()
        # A state that is only a reading leaves no innovations to learn from.
        if name not in hidden and read[name][0] > 0 and sensor.every_tick
        if name in written.states or name not in plant.states
    }
    found |= {key: (plant.measurements[key.split(".")[1]].noise, 0) for key in sensors}
    if not 0 < len(found) <= MAX_KNOBS:
        raise InputError(
            f"{plant.name}: has {len(found)} noise settings; tune takes 1 to {MAX_KNOBS}"
        )

    knobs, rest = [], noise_sizes(plant)
    for key, (now, spread) in found.items():
        start = now or 1e-4 * (spread or 1) / step**0.5
        once, twice = (noise_sizes(overridden(plant, {key: k * start})) for k in (1, 2))
        effect = (twice - once) / (3 * start**2)
        rest[effect > 0] = 0
        if key in sensors:
            estimate, rounding = sensors[key]
            knobs.append(Knob(estimate, effect, least=max(rounding, 0.01 * estimate), sensor=True))
        else:
            knobs.append(Knob(start, effect, spread if now else 0))
    return {key: now for key, (now, _) in found.items()}, knobs, rest


def _widened_start(plant: Plant, runs: list[Array]) -> tuple[dict[str, Setting], list[str]]:
    """If a first reading is a surprise, the initial sd of the states in its unit grows to suit."""
    kalman = kalman_filter(plant.changed(estimator=plant.estimator.changed(gate=None)))
    parts = kalman.layout.estimate
    factors = dict.fromkeys(plant.written.states, 1.0)
    verdict = []
    for run in runs:
        kalman.require_sound(run)
        kalman.run(kalman.initial, run[:100], rows := np.empty((len(run[:100]), width(parts))))
        surprises = abs(rows[:, parts["innovation"]] / rows[:, parts["innovation_sd"]])
        for sensor, z in zip(plant.measurements, surprises.T, strict=True):
            if (known := z[np.isfinite(z)][:1]).size and known[0] > _SURPRISE:
                verdict.append(
                    f"The first reading of {sensor} is {known[0]:.0f} sd from the initial value."
                )
                for name, state in plant.written.states.items():
                    alike = state.unit and state.unit == plant.unit_of(sensor)
                    if alike or name in plant.sensor_equations[sensor].names:
                        factors[name] = max(factors[name], float(known[0]))
    settings = {
        f"states.{name}.sd": Setting(sd, float(f"{sd * factor:.2g}"))
        for name, factor in factors.items()
        if factor > 1 and (sd := initial_sd(plant.written.states[name]))
    }
    closing = (
        "The initial sd was too small." if verdict else "The initial sd covers the first readings."
    )
    return settings, [*verdict, closing]
