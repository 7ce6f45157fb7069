"""What a plant file promises, worked out before anything is wired."""

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from estimators.analysis.observability import regular_sensors, unobservable, wanted
from estimators.analysis.observer_design import error_poles, fixed_gain, solve_riccati
from estimators.arrays import Array
from estimators.model.equations import Model, disturbances
from estimators.model.linear import Linear, linearise
from estimators.progress import Progress, silently
from plant_configs.schema.errors import InputError
from plant_configs.schema.expressions import parse
from plant_configs.schema.tables import Measurement, Plant

MAX_SETS = 5000
_NEW_SENSOR_NOISE = 0.01  # of the initial sd, where no sensor in the same unit sets an example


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
    deviations: int = 0
    """How many of the states are Gauss-Markov deviations, which the rank does not count."""

    @property
    def full_rank(self) -> int:
        return len(self.states) - self.deviations

    def __repr__(self) -> str:
        verdict = "observable" if self.observable else "NOT observable"
        return f"<Analysis of {self.name}: {verdict}, rank {self.rank} of {self.full_rank}>"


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
    C, quantities = linear.C[used], wanted(plant)
    rank, hidden = unobservable(linear, C, quantities)
    gain, accuracy, settles = _steady_accuracy(linear, used)
    fixed = fixed_gain(linear)
    if fixed is not None:
        gain = fixed[:, used]
    A, B = (None if plant.discrete else M * plant.seconds_per_unit for M in (linear.A, linear.B))
    point = zip([*plant.estimated, *plant.model_inputs], [*linear.x, *linear.u], strict=True)
    return Analysis(
        name=plant.name,
        observable=not hidden,
        rank=rank,
        unobservable=hidden,
        states=list(plant.estimated),
        inputs=list(plant.model_inputs),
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
        notes=_notes(linear, hidden, len(used)),
        deviations=len(plant.estimated) - len(quantities),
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
    _, hidden = unobservable(linear, linear.C[used], wanted(plant))
    return _notes(linear, hidden, len(used))


def place(plant: Plant, count: int, progress: Progress = silently) -> list[Placement]:
    """Every set of `count` sensors, best first: the file's own, and one on each other state.

    A new sensor is given the noise of one in the same unit, or else 1 % of the initial sd.
    """
    sensors = {n: s for n, s in plant.measurements.items() if s.regular}
    read = {plant.sensor_equations[name].text for name in sensors}
    noise_by_unit = {plant.unit_of(name): sensor.noise for name, sensor in sensors.items()}
    typical_change = dict(zip(plant.estimated, Model.of(plant).typical_change, strict=True))
    quantities = wanted(plant)
    for name, state in plant.states.items():
        if name in quantities and name not in read and name not in sensors:
            noise = _NEW_SENSOR_NOISE * float(typical_change[name])
            if state.unit:
                noise = noise_by_unit.get(state.unit, noise)
            sensors[name] = Measurement(equals=parse(name), noise=noise)
    if not 1 <= count <= len(sensors):
        raise InputError(f"--place: expected 1 to {len(sensors)}, not {count}")
    sets = math.comb(len(sensors), count)
    if sets > MAX_SETS:
        raise InputError(f"--place: {sets} sets are more than the limit of {MAX_SETS}")
    linear = linearise(Model.of(plant.changed(measurements=sensors)))
    names = list(sensors)
    placements = []
    for chosen in map(list, combinations(range(len(names)), count)):
        rank, hidden = unobservable(linear, linear.C[chosen], quantities)
        accuracy = _steady_accuracy(linear, chosen)[1]
        shares = (
            np.array([accuracy[name] for name in plant.estimated]) / linear.model.typical_change
        )
        score = float(np.sqrt(np.mean(shares**2)))
        placements.append(
            Placement(tuple(names[j] for j in chosen), rank, not hidden, score, accuracy)
        )
        progress(len(placements) / sets)
    return sorted(placements, key=lambda placement: (-placement.rank, placement.score))


def _steady_accuracy(linear: Linear, used: list[int]) -> tuple[Array, dict[str, float], bool]:
    """A slow sensor counts as one that reads on every tick, with as much more variance."""
    model, plant, (Q, R) = linear.model, linear.model.plant, linear.noise
    slowness = [max((s.period or 0) / plant.period, 1) ** 0.5 for s in plant.measurements.values()]
    Phi, C = linear.sampled[0], linear.C[used]
    R = (R * np.outer(slowness, slowness))[used][:, used]
    gain, P, settles = solve_riccati(Phi, C, Q, R, model.typical_change)
    G = np.vstack([np.eye(len(P)), model.outputs(linear.x, linear.u)[1].full()])
    variance = abs(np.sum(G @ P * G, axis=1))  # the diagonal of G P G'
    own_noise = [0.0] * len(P) + [output.noise for output in plant.outputs.values()]
    sd = np.hypot(np.sqrt(variance), own_noise)
    return gain, dict(zip(plant.published, sd.tolist(), strict=True)), settles


def _notes(linear: Linear, hidden: list[str], sensors: int) -> list[str]:
    if not hidden:
        return []
    plant = linear.model.plant
    notes = [f"at the operating point the sensors cannot settle {', '.join(hidden)}"]
    constants = len(plant.estimated) - len(plant.motions)
    off = [name for name, level in zip(plant.inputs, linear.u, strict=False) if not level]
    if constants > sensors:
        notes.append(
            f"estimated parameters ({constants}) outnumber measurements ({sensors}); "
            "estimate fewer, or add a sensor"
        )
    elif off:
        notes.append(f"that point has {', '.join(off)} at 0; give each its usual `nominal`")
    return notes
