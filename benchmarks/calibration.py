"""The figures of docs/calibration.md and docs/identification.md that come from simulated logs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from estimators.calibration.left_out import mean_score
from estimators.calibration.scores import Score
from softsense import Plant, calibrate, fit, identify, load_plant, replay, simulate, tune

CONSTANT = {"simulation.events": [], "parameters.beta": 0.9, "parameters.beta.estimate": False}
MATCHED = {"simulation.events": [], "simulation.drift": True}
FREE = ("F1", "k", "U")
POOR_START = {"parameters.F1": 4e-5, "parameters.k": 2e-5, "parameters.U": 500}
_SETTLING_ROWS = 600


@dataclass(frozen=True)
class Intervals:
    """The 95 % intervals of one parameter over many runs."""

    covering: int
    width: float
    """Their median half-width over the estimates' RMS error; about 2 if they are right."""


def fitted_intervals(settings: dict[str, Any], seeds: int) -> dict[str, Intervals]:
    true = load_plant("heater_mixer", settings)
    guess = load_plant("heater_mixer", settings | POOR_START)
    fits = [fit(guess, simulate(true, 5000, seed), FREE).parameters for seed in range(seeds)]
    found = {}
    for name in FREE:
        errors = np.array([each[name].value - true.parameters[name].value for each in fits])
        half_widths = np.array([each[name].high - each[name].value for each in fits])
        found[name] = Intervals(
            covering=int(np.sum(abs(errors) < half_widths)),
            width=float(np.median(half_widths) / np.sqrt(np.mean(errors**2))),
        )
    return found


@dataclass(frozen=True)
class TuningLoss:
    """The RMSE of T1 and of beta on fresh runs, over that of the true noise settings."""

    before: list[float]
    after: list[float]
    sensor_noise: list[float]
    """As tuned over the true one, for each run and sensor."""


def tuning_loss(settings: dict[str, Any], seeds: int) -> TuningLoss:
    """Before tuning, each setting is 30 times too large or too small at random."""
    true = load_plant("heater_mixer", settings)
    noise = {f"states.{name}.noise": state.noise for name, state in true.states.items()}
    noise |= {f"measurements.{name}.noise": each.noise for name, each in true.measurements.items()}
    noise["parameters.beta.drift"] = true.parameters["beta"].drift
    squares, sensor_noise = [], []
    for seed in range(seeds):
        factors = np.random.default_rng(seed).choice([30, 1 / 30], len(noise)).tolist()
        wrong = {key: noise[key] * factor for key, factor in zip(noise, factors, strict=True)}
        untuned = load_plant("heater_mixer", settings | wrong)
        tuned = tune(untuned, simulate(true, 5000, seed)).plant
        fresh = simulate(true, 5000, 1000 + seed)
        squares.append([_mean_square_errors(plant, fresh) for plant in (untuned, tuned, true)])
        for name, sensor in true.measurements.items():
            sensor_noise.append(tuned.measurements[name].noise / sensor.noise)
    before, after, best = np.sqrt(np.mean(squares, axis=0))
    return TuningLoss((before / best).tolist(), (after / best).tolist(), sensor_noise)


def _mean_square_errors(plant: Plant, log: dict[str, Any]) -> list[float]:
    run = replay(plant, log)
    errors = (run.value(name) - log[f"{name}_true"] for name in ("T1", "beta"))
    return [float(np.mean(error[_SETTLING_ROWS:] ** 2)) for error in errors]


def varying_mixer(seed: int, fresh_runs: int) -> tuple[Score, Score]:
    """T1 on fresh runs of one rig, by the shipped file and by that file calibrated on ten runs.

    Each rig has its own flow, wall and loss from tank 1, which the file lacks. Its flow, water
    temperature and heater differ from run to run.
    """
    shipped = load_plant("heater_mixer")
    flow, wall, loss = np.exp(np.random.default_rng(seed).normal(0, [0.1, 0.2, 0.3])).tolist()
    motion = shipped.states["T1"].motion.text
    rig = load_plant(
        "heater_mixer",
        {
            "states.T1.rate": f"{motion} - {loss / 1500}*(T1 - T_air)",
            "parameters.F1": {"value": 1.5e-5 * flow, "variation": 4e-7, "correlation_time": 5000},
            "parameters.U": 139.5 * wall,
            "parameters.T_in.variation": 0.5,
            "parameters.beta": {"value": 0.9, "variation": 0.03},
            "parameters.beta.estimate": False,
            "parameters.beta.drift": 0,
            "simulation.events": [],
        },
    )
    columns = ("time", "I1", "I2", "h2", "T2", "T1_true")
    days = (simulate(rig, 800, 1000 * seed + day) for day in range(10 + fresh_runs))
    logs = [{name: log[name] for name in columns} for log in days]
    free = ["F1", "k", "U", "T_in"]
    calibrated = calibrate(shipped, logs[:10], free, reference=["T1"], folds=3).plant
    before, after = (
        mean_score([replay(plant, log).scores["T1_true"] for log in logs[10:]])
        for plant in (shipped, calibrated)
    )
    return before, after


def varying_mixers(seeds: range) -> None:
    found = []
    for seed in seeds:
        found.append(varying_mixer(seed, fresh_runs=10))
        print(f"rig {seed}: covers {found[-1][1].coverage:.0%}", flush=True)
    for label, scores in zip(("shipped", "calibrated"), zip(*found, strict=True), strict=True):
        print(f"{len(seeds)} varying mixers, {label}:", mean_score(scores))


def static_sensors() -> dict[str, float]:
    """RMSE of the CSTR's concentration on a fresh run, after 300 titrations."""
    plant = load_plant("cstr")
    training = simulate(load_plant("cstr", {"measurements.CA.period": 60}), 18_000, 0)
    fresh = simulate(plant, 18_000, 1)
    plants = {
        method: identify(training, ["T", "F", "Fc"], ["CA"], method=method).plant
        for method in ("pcr", "pls", "nn")
    }
    errors = {
        name: replay(each, fresh).scores["CA_true"].rmse
        for name, each in (plants | {"ekf": plant}).items()
    }
    return errors | {"its mean": float(fresh["CA_true"].std())}


if __name__ == "__main__":
    varying_mixers(range(100, 150))  # none of those that the method was worked out on
    print("static sensors:", static_sensors())
    for label, scenario in (("constant beta", CONSTANT), ("beta steps", {})):
        print(f"100 fits, {label}:", fitted_intervals(scenario, 100), flush=True)
    for label, scenario in (("beta drifts", MATCHED), ("beta steps", {})):
        print(f"10 tunings, {label}:", tuning_loss(scenario, 10), flush=True)
