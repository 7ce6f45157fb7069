"""What a plant file promises, worked out before anything is wired."""

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from estimators.analysis.observability import blind_spots, regular_sensors
from estimators.analysis.observer_design import error_poles, fixed_gain, stationary
from estimators.arrays import Array
from estimators.model.equations import Model, disturbances
from estimators.model.linear import Linear, linearise
from estimators.progress import Progress, silently
from plant_configs.schema.errors import InputError
from plant_configs.schema.expressions import parse
from plant_configs.schema.tables import Measurement, Plant

MAX_SETS = 5000


@dataclass(frozen=True)
class Analysis:
    """Of the model with its estimated parameters, about the operating point.

    Rows and columns follow `states`, `inputs`, `sensors` and `disturbances`.
    """

    name: str
    observable: bool
    rank: int
    unobservable: list[str]
    states: list[str]
    inputs: list[str]
    sensors: list[str]
    disturbances: list[str]
    operating_point: dict[str, float]
    steady: bool
    A: Array | None
    """Per `time_unit`, like B. A discrete-time model has neither."""
    B: Array | None
    C: Array
    Phi: Array
    Gamma: Array
    disturbance_gain: Array
    gain: Array
    """The plant file's fixed gain, or else the one that the Kalman gain settles to."""
    predictor_gain: Array
    poles: Array
    """Of the error, per period."""
    settles: bool
    accuracy: dict[str, float]
    """The sd that a Kalman filter settles to; if it does not, that after 2000 periods."""
    notes: list[str]


@dataclass(frozen=True)
class Placement:
    sensors: tuple[str, ...]
    rank: int
    observable: bool
    score: float
    """The root mean square of each sd as a share of its initial one."""
    accuracy: dict[str, float]


def analyse(plant: Plant) -> Analysis:
    """Linearise the plant, and say what its sensors can see and how well."""
    linear = linearise(Model.of(plant))
    used, (Phi, Gamma, G) = regular_sensors(linear), linear.sampled
    C = linear.C[used]
    rank, hidden = blind_spots(linear, C)
    gain, accuracy, settles = _expected(linear, used)
    if (fixed := fixed_gain(linear)) is not None:
        gain = fixed[:, used]
    A, B = (None if plant.discrete else M * plant.seconds_per_unit for M in (linear.A, linear.B))
    point = zip([*plant.estimated, *plant.inputs], [*linear.x, *linear.u], strict=True)
    return Analysis(
        name=plant.name,
        observable=not hidden,
        rank=rank,
        unobservable=hidden,
        states=list(plant.estimated),
        inputs=list(plant.inputs),
        sensors=[list(plant.measurements)[j] for j in used],
        disturbances=list(disturbances(plant)),
        operating_point={name: float(value) for name, value in point},
        steady=linear.steady,
        A=A,
        B=B,
        C=C,
        Phi=Phi,
        Gamma=Gamma,
        disturbance_gain=G,
        gain=gain,
        predictor_gain=Phi @ gain,
        poles=error_poles(Phi, C, gain),
        settles=settles,
        accuracy=accuracy,
        notes=_explained(linear, hidden, len(used)),
    )


def vet(plant: Plant) -> list[str]:
    """In words, what the sensors cannot see. Raises InputError if the estimator cannot be built."""
    try:
        linear = linearise(Model.of(plant))
    except InputError:
        if plant.estimator.linearises or plant.estimator.fixes_gain:
            raise
        return []  # the other kinds may well run where no linearisation exists
    fixed_gain(linear)
    used = regular_sensors(linear)
    return _explained(linear, blind_spots(linear, linear.C[used])[1], len(used))


def place(plant: Plant, count: int, progress: Progress = silently) -> list[Placement]:
    """Every set of `count` sensors, best first: the file's own, and one on each other state.

    A new sensor is given the noise of one in the same unit, or else 1 % of the initial sd.
    """
    sensors = {n: s for n, s in plant.measurements.items() if s.regular}
    read = {plant.sensor_equations[name].text for name in sensors}
    alike = {plant.unit_of(name): sensor.noise for name, sensor in sensors.items()}
    for (name, state), spread in zip(plant.states.items(), Model.of(plant).spread, strict=False):
        if name not in read and name not in sensors:
            noise = (state.unit and alike.get(state.unit)) or 0.01 * float(spread)
            sensors[name] = Measurement(equals=parse(name), noise=noise)
    if not 1 <= count <= len(sensors):
        raise InputError(f"--place: expected 1 to {len(sensors)}, not {count}")
    if (sets := math.comb(len(sensors), count)) > MAX_SETS:
        raise InputError(f"--place: {sets} sets are more than the limit of {MAX_SETS}")
    linear = linearise(Model.of(plant.changed(measurements=sensors)))
    names = list(sensors)
    placements = []
    for chosen in map(list, combinations(range(len(names)), count)):
        rank, hidden = blind_spots(linear, linear.C[chosen])
        accuracy = _expected(linear, chosen)[1]
        shares = np.array([accuracy[name] for name in plant.estimated]) / linear.model.spread
        score = float(np.sqrt(np.mean(shares**2)))
        placements.append(
            Placement(tuple(names[j] for j in chosen), rank, not hidden, score, accuracy)
        )
        progress(len(placements) / sets)
    return sorted(placements, key=lambda placement: (-placement.rank, placement.score))


def _expected(linear: Linear, used: list[int]) -> tuple[Array, dict[str, float], bool]:
    """A slow sensor counts as one that reads on every tick, with as much more variance."""
    model, plant, (Q, R) = linear.model, linear.model.plant, linear.noise
    slowness = [max((s.period or 0) / plant.period, 1) ** 0.5 for s in plant.measurements.values()]
    R = (R * np.outer(slowness, slowness))[used][:, used]
    gain, P, settles = stationary(linear.sampled[0], linear.C[used], Q, R, model.spread)
    shown = np.vstack([np.eye(len(P)), model.derive(linear.x, linear.u)[1].full()])
    own = [0.0] * len(P) + [output.noise for output in plant.outputs.values()]
    sd = np.hypot(np.sqrt(abs(np.sum(shown @ P * shown, axis=1))), own)
    return gain, dict(zip(plant.published, sd.tolist(), strict=True)), settles


def _explained(linear: Linear, hidden: list[str], sensors: int) -> list[str]:
    if not hidden:
        return []
    plant = linear.model.plant
    notes = [f"at the operating point the sensors cannot settle {', '.join(hidden)}"]
    if (constants := len(plant.estimated) - len(plant.motions)) > sensors:
        notes.append(
            f"estimated parameters ({constants}) outnumber measurements ({sensors}); "
            "estimate fewer, or add a sensor"
        )
    elif off := [name for name, level in zip(plant.inputs, linear.u, strict=True) if not level]:
        notes.append(f"that point has {', '.join(off)} at 0; give each its usual `nominal`")
    return notes
