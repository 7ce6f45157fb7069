"""The reference plants' figures, through the product, beside those of their sources.

`python -m benchmarks.published` prints the table of docs/reference-plants.md. The tests hold
each figure to its tolerance.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from plant_configs.schema.loader import build_plant
from softsense import Estimator, Plant, Sample, analyse, fit, load_plant, place, replay, simulate

PER_STEP: dict[str, Any] = {"process_noise": "discrete"}
"""For a source that adds a fixed Q at each step."""


@dataclass(frozen=True)
class Figure:
    what: str
    ours: Any
    expected: Any
    tolerance: float
    """Absolute."""
    published: bool = True
    """If not, it was computed independently from the source's equations."""


def per_step(plant: str, states: dict[str, float], sensors: dict[str, float]) -> dict[str, Any]:
    """Overrides for variances per step, as textbooks give them."""
    loaded = load_plant(plant)
    step = loaded.period / loaded.seconds_per_unit
    settings = {f"states.{name}.noise": (q / step) ** 0.5 for name, q in states.items()}
    return settings | {f"measurements.{name}.noise": r**0.5 for name, r in sensors.items()}


def linear_plant(Phi: list[list[float]], sensor: str, period: float, **estimator: Any) -> Plant:
    states = {
        f"x{i}": {"next": f"{a}*x1 + {b}*x2", "initial": 0} for i, (a, b) in enumerate(Phi, 1)
    }
    data = {"format": 1, "name": "linear", "period": period, "states": states}
    sensors = {"y": {"equals": sensor, "noise": 1}}
    return build_plant(
        data | {"measurements": sensors, "estimator": estimator}, "linear", drivers={}
    )


def reached_gain(plant: Plant) -> Any:
    """The time-varying filter's gain, P C' / R, after 2000 periods at the operating point."""
    estimator, found = Estimator(plant), analyse(plant)
    state = estimator.initial_state()
    for k in range(2000):
        readings = {name: plant.expected_reading(name) for name in found.sensors}
        state, _ = estimator.step(state, Sample(k * plant.period, measurements=readings))
    return state.covariance @ found.C.T / [plant.measurements[n].noise ** 2 for n in found.sensors]


def heater_mixer() -> Iterator[Figure]:
    point = analyse(load_plant("heater_mixer", {"parameters.beta": 0.9})).operating_point
    yield Figure("steady T1, T2", [point["T1"], point["T2"]], [327.49, 314.29], 0.006, False)
    yield Figure("steady h2", point["h2"], 0.35665, 1e-5, False)
    plant, errors, delays = load_plant("heater_mixer"), [], []
    for seed in range(20):
        log = simulate(plant, 5000, seed)
        result = replay(plant, log)
        error = np.array([result.value(name) - log[f"{name}_true"] for name in ("T1", "beta")])
        errors.append(error[:, log["time"] % 2500 >= 600])
        delays.append(np.argmax(abs(error[1, 2500:]) < 0.02))
    T1, beta = np.sqrt(np.mean(np.square(errors), axis=(0, 2)))
    yield Figure("RMSE of T1, 20 seeds", T1, 0.16, 0.02, False)
    yield Figure("RMSE of beta", beta, 0.007, 0.001, False)
    yield Figure(
        "seconds until beta is within 0.02 after its step", np.mean(delays), 290, 40, False
    )


def quadruple_tank() -> Iterator[Figure]:
    levels = {"h1": 12.4, "h2": 12.7, "h3": 1.8, "h4": 1.4}
    settings: dict[str, Any] = {"period": 5, "estimator": {"kind": "kf", "operating_point": levels}}
    settings |= PER_STEP | {f"states.{name}.noise": (0.01 / 5) ** 0.5 for name in levels}
    settings["measurements"] = {f"y{i}": {"equals": f"h{i} / 2", "noise": 0.1} for i in (1, 2)}
    found = analyse(plant := load_plant("quadruple_tank", settings | {"devices": {}}))
    Phi = [[0.9233, 0, 0.1813, 0], [0, 0.9462, 0, 0.1493], [0, 0, 0.8112, 0], [0, 0, 0, 0.8465]]
    yield Figure("Phi at 5 s", found.Phi, Phi, 2e-4)
    Gamma = [[0.4001, 0.02276], [0.01209, 0.3055], [0, 0.2159], [0.1438, 0]]
    yield Figure("Gamma", found.Gamma, Gamma, 2e-4)
    ranks = {" ".join(sorted(p.sensors)): p.rank for p in place(load_plant("quadruple_tank"), 2)}
    pairs = ["h1 h2", "h1 h4", "h2 h3", "h1 h3", "h2 h4", "h3 h4"]
    yield Figure(f"rank with {', '.join(pairs)}", [ranks[p] for p in pairs], [4, 3, 3, 2, 2, 2], 0)
    gain = [[0.7825, 0], [0, 0.7922], [0.2212, 0], [0, 0.2365]]
    yield Figure("stationary gain", found.gain, gain, 2e-4)
    yield Figure("time-varying gain in the end", reached_gain(plant), gain, 2e-4)
    yield Figure("error poles", found.poles.real, [0.6196, 0.6337, 0.7195, 0.7806], 2e-4)


def cstr() -> Iterator[Figure]:
    found = analyse(load_plant("cstr"))
    rest = {name: found.operating_point[name] for name in ("CA", "T")}
    yield Figure("steady CA", rest["CA"], 0.265, 5e-4)
    yield Figure("steady T", rest["T"], 394.0, 0.05)
    yield Figure("A", found.A, [[-7.56, -0.093], [852.72, 5.77]], 0.01)
    yield Figure("Phi", found.Phi, [[0.185, -0.008], [73.492, 1.333]], 1e-3)
    yield Figure(
        "gain of the feed's fluctuation", found.disturbance_gain.ravel(), [0.06, 3.9], 5e-3
    )
    yield Figure("characteristic polynomial", np.poly(found.Phi), [1, -1.518, 0.836], 1e-3)
    yield Figure("observability rank", found.rank, 2, 0)
    yield Figure("predictor gain", found.predictor_gain.ravel(), [-0.00487, 0.6996], 1e-4, False)

    deviations = np.array([0.957, 8.516, 12.353, 11.498, 6.975, 1.291])
    log = {"time": 6 * np.arange(6), "F": [1] * 6, "Fc": [15] * 6, "T": rest["T"] + deviations}
    vague = {"estimator.kind": "kf", "states.CA.sd": 1e3, "states.T.sd": 1e4}
    start = fit(load_plant("cstr", vague), [log]).initial[0]
    offsets = [start[name] - rest[name] for name in rest]
    yield Figure("least-squares initial state", offsets, [0.1003, 0.924], 1e-3)

    rounded = [[0.185, -0.01], [73.49, 1.33]]
    observer = analyse(linear_plant(rounded, "x2", 6, kind="luenberger", poles=[0.5, 0.25]))
    yield Figure(
        "gain for poles 0.5, 0.25", observer.predictor_gain.ravel(), [-0.0097, 0.765], 1e-4
    )

    still = {"simulation.inputs": {}, "simulation.initial": rest, "estimator.form": "predictor"}
    plant = load_plant("cstr", still | {"estimator.kind": "kf", "estimator.stationary": True})
    log_ = simulate(plant, 6 * 20_000, 0)
    result = replay(plant, log_)
    yield Figure("Riccati variance of the predicted T", result.sd("T")[-1] ** 2, 0.349, 1e-3, False)
    error = result.value("T") - log_["T_true"]
    yield Figure("the same over 20,000 simulated periods", np.mean(error**2), 0.349, 0.03, False)


def tubular_reactor() -> Iterator[Figure]:
    plant = load_plant("tubular_reactor")
    log = simulate(plant, 1200, 0)
    result = replay(plant, log)
    cells = [f"CB_{i}" for i in range(1, 6)]
    error = np.sqrt(np.mean([(result.value(n) - log[f"{n}_true"]) ** 2 for n in cells], axis=0))
    settled = log["time"] >= 300
    floor = np.sqrt(np.mean(error[settled] ** 2))
    yield Figure("B at the exit, mol/L", log["product_true"][settled].mean(), 1.2, 0.1)
    minutes = log["time"][np.argmax(error < 1.2 * floor)] / 60
    yield Figure("minutes until B's profile has settled, at most", minutes, 5, 5)
    yield Figure("RMS error left in it by the coarse grid, mol/L", floor, 0, 0.1, False)


def liquid_tank() -> Iterator[Figure]:
    gain = analyse(load_plant("liquid_tank", PER_STEP)).gain.ravel()
    yield Figure("gain", gain, [0.9903, -0.0099], 1e-4)
    chains: list[Any] = [([[1, a], [0, 1]], f"{c}*x1") for a, c in ((0.1, 2), (0, 2), (0.1, 0))]
    ranks = [analyse(linear_plant(Phi, sensor, 1)).rank for Phi, sensor in chains]
    yield Figure("rank with a c not 0, a = 0, c = 0", ranks, [2, 1, 0], 0)


def observer_example() -> Iterator[Figure]:
    poles = ["-2+2j", "-2-2j"]
    plant = linear_plant(
        [[1, 0.05], [0, 0.95]], "x1", 0.05, kind="luenberger", continuous_poles=poles
    )
    yield Figure("gain", analyse(plant).gain.ravel(), [0.13818, 0.22376], 1e-5)


def van_de_vusse() -> Iterator[Figure]:
    settings = per_step("van_de_vusse", {"x1": 0.01, "x2": 0.01}, {"x2": 1e-8})
    settings |= {"parameters.theta": 10, "parameters.theta.estimate": False}
    found = analyse(load_plant("van_de_vusse", settings))
    yield Figure("steady state", [found.operating_point[n] for n in ("x1", "x2")], [2.5, 1], 1e-9)
    yield Figure("Phi", found.Phi, [[0.875, 0], [0.05, 0.875]], 1e-9, False)
    yield Figure("gain", found.gain.ravel(), [0.1788, 1], 1e-4, False)
    plant = load_plant("van_de_vusse")
    theta = replay(plant, simulate(plant, 1800, 0)).value("theta")[-1]
    yield Figure("theta, started at 8", theta, 10, 0.05, False)
    settings |= {"simulation.noise": False, "simulation.initial": {"x1": 2.6, "x2": 1.1}}
    errors = []
    for stationary in (False, True):
        plant = load_plant("van_de_vusse", settings | {"estimator.stationary": stationary})
        log = simulate(plant, 360, 0)
        errors.append(abs(replay(plant, log).value("x1") - log["x1_true"])[-1])
    yield Figure("error left of 0.1, time-varying and stationary", errors, [0, 0], 1e-3, False)


def batch_reactor() -> Iterator[Figure]:
    unbounded = {f"states.{name}.min": -1e9 for name in "ABC"}
    designs = {
        "sd 0.5, 0.5, 0.5": unbounded,
        "sd 0.5, 0.05, 4": unbounded | {"states.B.sd": 0.05, "states.C.sd": 4},
        "sd 0.5, 0.5, 0.5 with bounds": {},
    }
    plant = load_plant("batch_reactor", PER_STEP | unbounded)
    logs = [simulate(plant, 1800, seed) for seed in range(1000)]
    expected = [(155, 35, 0.3331, 0.015), (1000, 0, 0.0468, 2e-4), (1000, 0, 0.048, 1e-3)]
    for (label, settings), (count, slack, mse, margin) in zip(
        designs.items(), expected, strict=True
    ):
        estimator = Estimator(load_plant("batch_reactor", PER_STEP | settings))
        errors = []
        for log in logs:
            log["y"][0] = np.nan
            _, rows = estimator.run(estimator.initial_state(), np.c_[log["time"], log["y"]])
            truth = np.column_stack([log[f"{name}_true"] for name in "ABC"])
            errors.append(rows[:, estimator.layout.estimate["value"]] - truth)
        converged = (np.abs(errors)[:, -1].max(axis=1) < 0.02).sum()
        yield Figure(f"{label}: converged of 1000", converged, count, slack, "4" in label)
        yield Figure(
            f"{label}: mean square error", np.mean(np.square(errors)), mse, margin, bool(settings)
        )


PLANTS: list[Callable[[], Iterator[Figure]]] = [
    heater_mixer,
    quadruple_tank,
    cstr,
    tubular_reactor,
    liquid_tank,
    observer_example,
    van_de_vusse,
    batch_reactor,
]


def _shown(numbers: Any) -> str:
    rows = np.atleast_2d(np.round(numbers, 6) + 0)
    return "; ".join(", ".join(f"{number:.5g}" for number in row) for row in rows)


if __name__ == "__main__":
    print("| Plant | Figure | Ours | Expected |\n|---|---|---|---|")
    for figures in PLANTS:
        for figure in figures():
            expected = _shown(figure.expected) + " (r)" * (not figure.published)
            print(f"| {figures.__name__} | {figure.what} | {_shown(figure.ours)} | {expected} |")
