"""The figures of docs/calibration.md and docs/identification.md that come from simulated logs."""

from typing import Any

import numpy as np

from softsense import fit, identify, load_plant, replay, simulate, tune

CONSTANT = {"simulation.events": [], "parameters.beta": 0.9, "parameters.beta.estimate": False}
MATCHED = {"simulation.events": [], "simulation.drift": True}
_POOR_START = {"parameters.F1": 4e-5, "parameters.k": 2e-5, "parameters.U": 500}


def coverage(settings: dict[str, Any], seeds: int) -> dict[str, int]:
    """In how many heater-mixer runs each 95 % interval holds the truth."""
    true, guess = (load_plant("heater_mixer", settings | start) for start in ({}, _POOR_START))
    covered = dict.fromkeys(("F1", "k", "U"), 0)
    for seed in range(seeds):
        for name, found in fit(guess, simulate(true, 5000, seed), covered).parameters.items():
            covered[name] += found.low < true.parameters[name].value < found.high
    return covered


def tuning_loss(settings: dict[str, Any], seeds: int) -> list[float]:
    """The RMSE of T1 and beta on a fresh run, over that of the true noise settings.

    Before tuning, each setting is 30 times too large or too small at random.
    """
    true, squares = load_plant("heater_mixer", settings), []
    noise = {f"states.{name}.noise": state.noise for name, state in true.states.items()}
    noise |= {f"measurements.{name}.noise": each.noise for name, each in true.measurements.items()}
    noise["parameters.beta.drift"] = true.parameters["beta"].drift
    for seed in range(seeds):
        factors = np.random.default_rng(seed).choice([30, 1 / 30], len(noise)).tolist()
        wrong = {
            key: value * factor for (key, value), factor in zip(noise.items(), factors, strict=True)
        }
        tuned = tune(load_plant("heater_mixer", settings | wrong), simulate(true, 5000, seed)).plant
        fresh = simulate(true, 5000, 1000 + seed)
        runs = [replay(plant, fresh) for plant in (tuned, true)]
        squares.append(
            [
                [np.mean((run.value(n) - fresh[f"{n}_true"])[600:] ** 2) for n in ("T1", "beta")]
                for run in runs
            ]
        )
    ours, best = np.sqrt(np.mean(squares, axis=0))
    return [float(ratio) for ratio in ours / best]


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
        print(f"intervals that cover, of 100, {label}:", coverage(scenario, 100), flush=True)
    for label, scenario in (("beta drifts", MATCHED), ("beta steps", {})):
        print(f"RMSE tuned over true, 10 runs, {label}:", tuning_loss(scenario, 10), flush=True)
