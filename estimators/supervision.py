"""Deciding, reading by reading, which sensors to believe. Compiled into every step.

Remembered about each sensor:

last     its latest reading
repeats  how many readings in a row have equalled the one before
jitter   the recent share of readings that reversed direction, signed by the last direction
streak   how many readings in a row were rejected on one side, signed by that side
bias     the running mean of the innovation, in standard deviations
power    the running mean of its square, less the expected 1
misfit   whether the alarm on those two stands
idle     for a sensor with its own period, the seconds since its last reading
"""

import math

import casadi as ca
import numpy as np

from estimators.model import Symbol, column, function
from estimators.records import SENSOR_MEMORY, STATUSES
from plant_configs.schema import Measurement, Plant

PATIENCE = 5
"""After this many rejections on one side it is the plant that has jumped, not the sensor."""

# Pure noise reverses direction at two readings in three. A coarse or noise-free signal does
# so far less, and may rest on one value in good health.
_NOISY = 0.4
_JITTER_WEIGHT = 0.05

# Over about 100 readings, a right model's bias has an sd of 0.07 and its power one of 0.1.
_FIT_WEIGHT = 0.01
_BIAS_LIMIT = 0.45
_POWER_LIMIT = 1.0
_OUTLIER = 4.0


def supervisor(plant: Plant) -> ca.Function:
    """(readings, expected, variance, memory, dt) -> verdicts by name, and the new `memory`."""
    m = len(plant.measurements)
    arguments = {name: ca.SX.sym(name, m) for name in ("readings", "expected", "variance")}
    memory = ca.SX.sym("memory", m, len(SENSOR_MEMORY))
    dt, settings = ca.SX.sym("dt"), plant.estimator
    verdicts = [
        _judge(
            sensor,
            None if settings.kind == "open-loop" else settings.gate or math.inf,
            [*(argument[j] for argument in arguments.values()), dt],
            [memory[j, k] for k in range(len(SENSOR_MEMORY))],
        )
        for j, sensor in enumerate(plant.measurements.values())
    ]
    results = [ca.SX(column(verdict[name] for verdict in verdicts)) for name in VERDICTS]
    return function("supervise", [*arguments.values(), memory, dt], results)


_FINDINGS = ("fused", "out", "status", "readings", "innovation", "innovation_sd", "used")
VERDICTS = (*_FINDINGS, *SENSOR_MEMORY)


def _judge(
    sensor: Measurement,
    gate: float | None,
    present_tick: list[Symbol],
    memory: list[Symbol],
) -> dict[str, Symbol]:
    """With no gate, not even an infinite one, no reading gets in."""
    reading, expected, variance, dt = present_tick
    last, repeats, jitter, streak, bias, power, misfit, idle = memory
    absent = 1 - ca.logic_or(reading < 1, reading > 0)  # NaN; CasADi folds x != x to false
    present = ca.fabs(reading) < 1e150
    change = ca.if_else(present, reading - last, 0)
    changed = change != 0

    reversal = change * jitter < 0
    faded = ca.fabs(jitter) / (1 + _JITTER_WEIGHT * (repeats + 1))
    # The small constant keeps the direction when the share is zero.
    fresh = ca.copysign(faded + _JITTER_WEIGHT * reversal + 1e-9, change)
    jitter = ca.if_else(changed, fresh, jitter)
    repeats = ca.if_else(changed, 0, repeats + present)
    frozen = (ca.fabs(jitter) > _NOISY) * (repeats > 0) * (sensor.stuck_after is not None)
    stuck = frozen * (repeats >= (sensor.stuck_after or 0))

    low, high = sensor.bounds
    working = present * (1 - stuck)
    if math.isfinite(low) or math.isfinite(high):
        working *= (reading >= low) * (reading <= high)
    innovation, sd = reading - expected, ca.sqrt(variance)
    z = ca.if_else(working, innovation / sd, 0)
    rejected = working if gate is None else ca.fabs(z) > gate
    fused = working - rejected

    # A noisy sensor that jumps and then freezes is broken: it earns no way through the gate.
    side = ca.sign(z)
    longer = ca.if_else(streak * side > 0, streak, 0) + side * (1 - frozen)
    streak = 0 if gate is None else ca.if_else(rejected, longer, streak * (1 - fused))

    clipped = ca.fmin(ca.fmax(z, -_OUTLIER), _OUTLIER)
    bias += _FIT_WEIGHT * working * (clipped - bias)
    power += _FIT_WEIGHT * working * (clipped**2 - 1 - power)
    score = ca.fmax(ca.fabs(bias) / _BIAS_LIMIT, power / _POWER_LIMIT)

    idle = absent * (idle + dt) if sensor.period else 0
    excused = absent * (sensor.manual or idle < 1.5 * (sensor.period or 0))
    failed = 1 - absent - working
    codes = {"missing": absent, "rejected": rejected, "failed": failed}
    return {
        "fused": fused,
        "out": 1 - fused - excused,
        "idle": idle,
        "status": sum(STATUSES.index(name) * flag for name, flag in codes.items()),
        "readings": ca.if_else(present, reading, np.nan),
        "innovation": ca.if_else(present, innovation, np.nan),
        "innovation_sd": sd,
        "used": ca.if_else(fused, innovation, 0),
        "last": ca.if_else(present, reading, last),
        "repeats": repeats,
        "jitter": jitter,
        "streak": streak,
        "bias": bias,
        "power": power,
        "misfit": score > 1 - 0.4 * misfit,  # once raised, it stands until well clear
    }


def quality(fused: Symbol, out: Symbol, held: Symbol) -> Symbol:
    """An index into QUALITIES."""
    anything_fused, anything_out = (ca.sumsqr(column(flags)) for flags in ([fused], [out, held]))
    return ca.if_else(anything_fused, ca.sign(anything_out), 2)
