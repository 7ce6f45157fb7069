"""The figures of docs/calibration.md and docs/identification.md that come from simulated logs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from softsense import Plant, fit, identify, load_plant, replay, simulate, tune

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
    print("static sensors:", static_sensors())
    for label, scenario in (("constant beta", CONSTANT), ("beta steps", {})):
        print(f"100 fits, {label}:", fitted_intervals(scenario, 100), flush=True)
    for label, scenario in (("beta drifts", MATCHED), ("beta steps", {})):
        print(f"10 tunings, {label}:", tuning_loss(scenario, 10), flush=True)
