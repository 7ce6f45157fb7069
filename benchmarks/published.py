"""The reference plants' figures, through the product, beside those of their sources.

`python -m benchmarks.published` prints the table of docs/reference-plants.md. The tests hold
each figure to its tolerance.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from estimators.runtime.tables import EstimateTable
from plant_configs.schema.loader import build_plant
from softsense import Estimator, Plant, Sample, analyse, fit, load_plant, place, replay, simulate

PER_STEP: dict[str, Any] = {"process_noise": "discrete"}
"""For a source that adds a fixed Q at each step."""


@dataclass(frozen=True)
class Between:
    low: float
    high: float


@dataclass(frozen=True)
class Figure:
    what: str
    ours: Any
    expected: Any
    """Numbers, or `Between`."""
    tolerance: float = 0
    """Absolute."""
    published: bool = True
    """If not, it was computed independently from the source's equations."""

    @property
    def agrees(self) -> bool:
        if isinstance(self.expected, Between):
            return bool(self.expected.low <= self.ours <= self.expected.high)
        same_shape = np.shape(self.ours) == np.shape(self.expected)
        return same_shape and np.allclose(self.ours, self.expected, rtol=0, atol=self.tolerance)


def first_time(times: Any, condition: Any) -> float:
    """Infinite if the condition never holds."""
    return float(np.min(times[condition], initial=np.inf))


def settling_time(times: Any, settled: Any) -> float:
    """From when on it holds to the end; infinite if it does not hold there."""
    return first_time(times, np.logical_and.accumulate(settled[::-1])[::-1])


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
    yield Figure(
        "steady T1, T2", [point["T1"], point["T2"]], [327.49, 314.29], 0.006, published=False
    )
    yield Figure("steady h2", point["h2"], 0.35665, 1e-5, published=False)
    plant, errors, delays = load_plant("heater_mixer"), [], []
    for seed in range(20):
        log = simulate(plant, 5000, seed)
        result = replay(plant, log)
        error = np.array([result.value(name) - log[f"{name}_true"] for name in ("T1", "beta")])
        errors.append(error[:, log["time"] % 2500 >= 600])
        since_step = log["time"] - 2500
        delays.append(first_time(since_step, (since_step >= 0) & (abs(error[1]) < 0.02)))
    T1, beta = np.sqrt(np.mean(np.square(errors), axis=(0, 2)))
    yield Figure("RMSE of T1, 20 seeds", T1, 0.16, 0.02, published=False)
    yield Figure("RMSE of beta", beta, 0.007, 0.001, published=False)
    yield Figure(
        "seconds until beta is within 0.02 after its step",
        np.mean(delays),
        290,
        40,
        published=False,
    )


def quadruple_tank() -> Iterator[Figure]:
    levels = {"h1": 12.4, "h2": 12.7, "h3": 1.8, "h4": 1.4}
    settings: dict[str, Any] = {"period": 5, "estimator": {"kind": "kf", "operating_point": levels}}
    settings |= PER_STEP | {f"states.{name}.noise": (0.01 / 5) ** 0.5 for name in levels}
    settings["measurements"] = {f"y{i}": {"equals": f"h{i} / 2", "noise": 0.1} for i in (1, 2)}
    plant = load_plant("quadruple_tank", settings | {"devices": {}})
    found = analyse(plant)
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
    yield Figure(
        "predictor gain", found.predictor_gain.ravel(), [-0.00487, 0.6996], 1e-4, published=False
    )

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
    simulated = simulate(plant, 6 * 20_000, 0)
    result = replay(plant, simulated)
    yield Figure(
        "Riccati variance of the predicted T", result.sd("T")[-1] ** 2, 0.349, 1e-3, published=False
    )
    error = result.value("T") - simulated["T_true"]
    yield Figure(
        "the same over 20,000 simulated periods", np.mean(error**2), 0.349, 0.03, published=False
    )


def tubular_reactor() -> Iterator[Figure]:
    plant = load_plant("tubular_reactor")
    log = simulate(plant, 1200, 0)
    settled = log["time"] >= 300
    yield Figure("B at the exit, mol/L", log["product_true"][settled].mean(), 1.2, 0.1)

    result, cells = replay(plant, log), [f"CB_{i}" for i in range(1, 6)]
    error = _rms([result.value(name) - log[f"{name}_true"] for name in cells], axis=0)
    minutes = settling_time(log["time"], error < 0.1) / 60
    yield Figure("minutes until B's profile stays within 0.1 mol/L", minutes, Between(0, 5))
    left = _rms(error[settled])
    yield Figure("RMS error left in it, mol/L", left, Between(0, 0.1), published=False)

    # The flow flushes out a wrong start by itself, so this row shows that the readings are used.
    model_alone = replay(load_plant("tubular_reactor", {"estimator.kind": "open-loop"}), log)
    ratio = result.scores["Tr_3_true"].rmse / model_alone.scores["Tr_3_true"].rmse
    what = "RMSE of the mid-tube temperature, over that of the model alone"
    yield Figure(what, ratio, Between(0, 0.5), published=False)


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
    yield Figure("Phi", found.Phi, [[0.875, 0], [0.05, 0.875]], 1e-9, published=False)
    yield Figure("gain", found.gain.ravel(), [0.1788, 1], 1e-4, published=False)
    plant = load_plant("van_de_vusse")
    theta = replay(plant, simulate(plant, 1800, 0)).value("theta")[-1]
    yield Figure("theta, started at 8", theta, 10, 0.05, published=False)
    settings |= {"simulation.noise": False, "simulation.initial": {"x1": 2.6, "x2": 1.1}}
    errors = []
    for stationary in (False, True):
        plant = load_plant("van_de_vusse", settings | {"estimator.stationary": stationary})
        log = simulate(plant, 360, 0)
        errors.append(abs(replay(plant, log).value("x1") - log["x1_true"])[-1])
    yield Figure(
        "error left of 0.1, time-varying and stationary", errors, [0, 0], 1e-3, published=False
    )


UNBOUNDED = {f"states.{name}.min": -1e9 for name in "ABC"}


def batch_logs(runs: int) -> list[dict[str, Any]]:
    plant = load_plant("batch_reactor", PER_STEP | UNBOUNDED)
    logs = [simulate(plant, 1800, seed) for seed in range(runs)]
    for log in logs:
        log["y"][0] = np.nan  # the source has no reading at the start
    return logs


def batch_errors(settings: dict[str, Any], logs: list[dict[str, Any]]) -> Any:
    """By run, time and state."""
    estimator = Estimator(load_plant("batch_reactor", PER_STEP | settings))
    errors = []
    for log in logs:
        _, rows = estimator.run(estimator.initial_state(), np.c_[log["time"], log["y"]])
        estimates = EstimateTable(estimator.layout, rows)
        errors.append([estimates.value(name) - log[f"{name}_true"] for name in "ABC"])
    return np.swapaxes(errors, 1, 2)


def batch_reactor() -> Iterator[Figure]:
    logs = batch_logs(1000)

    def converged_and_mean_square(settings: dict[str, Any]) -> tuple[int, float]:
        errors = batch_errors(settings, logs)
        converged = abs(errors[:, -1]).max(axis=1) < 0.02
        return int(converged.sum()), float(np.mean(errors**2))

    count, mse = converged_and_mean_square(UNBOUNDED)
    yield Figure("sd 0.5, 0.5, 0.5: converged of 1000", count, Between(144, 166), published=False)
    yield Figure("sd 0.5, 0.5, 0.5: mean square error", mse, 0.3331, 0.005)
    count, mse = converged_and_mean_square(UNBOUNDED | {"states.B.sd": 0.05, "states.C.sd": 4})
    yield Figure("sd 0.5, 0.05, 4: converged of 1000", count, 1000)
    yield Figure("sd 0.5, 0.05, 4: mean square error", mse, 0.0468, 2e-4)
    count, mse = converged_and_mean_square({})
    yield Figure("sd 0.5, 0.5, 0.5 with bounds: converged of 1000", count, 1000, published=False)
    yield Figure(
        "sd 0.5, 0.5, 0.5 with bounds: mean square error", mse, 0.048, 1e-3, published=False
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


def _rms(errors: Any, axis: int | None = None) -> Any:
    return np.sqrt(np.mean(np.square(errors), axis=axis))


def _shown(numbers: Any) -> str:
    if isinstance(numbers, Between):
        return f"{numbers.low:g} to {numbers.high:g}"
    rows = np.atleast_2d(np.round(numbers, 6) + 0)
    return "; ".join(", ".join(f"{number:.5g}" for number in row) for row in rows)


if __name__ == "__main__":
    print("| Plant | Figure | Ours | Expected |\n|---|---|---|---|")
    for figures in PLANTS:
        for figure in figures():
            expected = _shown(figure.expected) + ("" if figure.published else " (r)")
            print(f"| {figures.__name__} | {figure.what} | {_shown(figure.ours)} | {expected} |")
