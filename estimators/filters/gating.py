"""Deciding, reading by reading, which sensors and inputs to believe. Compiled into every step.

Remembered about each sensor:

last     its latest reading
repeats  how many readings in a row have equalled the one before
jitter   the recent share of readings that reversed direction, signed by the last direction
streak   how many readings in a row were rejected on one side, signed by that side
bias     the running mean of the innovation, in standard deviations
power    the running mean of its square, less the expected 1
misfit   its `Standing`: 0 if all is well, 1 if only the alarm on those two stands
idle     for a sensor with its own period, the seconds since its last reading
"""

import math
from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import casadi as ca
import numpy as np

from estimators.filters.plausibility import SensorLimits, input_range, sensor_limits
from estimators.model.equations import Model, Symbol, column, function
from estimators.runtime.records import SENSOR_MEMORY, STATUSES
from plant_configs.schema.tables import Measurement, Plant

PATIENCE = 5
"""After this many rejections on one side it is the plant that has jumped, not the sensor."""
SETTLING_READINGS = 10
"""So many readings in a row must agree with the model before a shaken filter is `good` again."""
_SETTLING_SLOW_READINGS = 2  # the first agrees with any widened covariance
_AGREES_WITHIN_SD = 3.0

# Pure noise reverses direction at two readings in three. A coarse or noise-free signal does
# so far less, and may rest on one value in good health.
_NOISY = 0.4
_JITTER_WEIGHT = 0.05

# Over about 100 readings, a right model's bias has an sd of 0.07 and its power one of 0.1.
_FIT_WEIGHT = 0.01
_BIAS_LIMIT = 0.45
_POWER_LIMIT = 1.0
_MISFIT_HYSTERESIS = 0.4
_OUTLIER = 4.0

_PREDICTED_WITHIN_SD = 5.0  # however far it is, such a reading is no leap
_SMOOTH_SHARE = 0.25  # of its distance from the prediction, that a live reading moves at most
# No plant leaps by this many times the ordinary jump, or its own size.
_IMPOSSIBLE_JUMPS = 50.0
_IMPOSSIBLE_FIRST_JUMPS = 1e9  # a guess may be in the wrong unit
_LARGEST_READING = 1e150  # its square is still finite
_OVERDUE_PERIODS = 1.5


@dataclass(frozen=True)
class Standing:
    """How far a sensor is trusted. The fields, symbols or arrays, share one stored number."""

    misfit: Symbol = 0
    """The model has not fitted its recent readings."""
    suspect: Symbol = 0
    """It leapt far from the prediction, and has not yet shown that it is alive."""
    unproven: Symbol = 0
    """It has not been fused since the filter started."""
    settling: Symbol = 0
    """How many more of its readings must agree with the model."""

    def packed(self) -> Symbol:
        return self.misfit + 2 * self.suspect + 4 * self.unproven + 8 * self.settling

    @classmethod
    def unpacked(cls, number: Symbol) -> Self:
        floor = np.floor if isinstance(number, np.ndarray) else ca.floor
        settling = floor(number * 0.125)
        flags = number - 8 * settling
        unproven = flags >= 4
        flags = flags - 4 * unproven
        suspect = flags >= 2
        return cls(flags - 2 * suspect, suspect, unproven, settling)


def supervisor(model: Model) -> ca.Function:
    """(readings, expected, variance, memory, dt) -> the VERDICTS, for each sensor."""
    plant = model.plant
    m = len(plant.measurements)
    arguments = {name: ca.SX.sym(name, m) for name in ("readings", "expected", "variance")}
    memory = ca.SX.sym("memory", m, len(SENSOR_MEMORY))
    dt, settings = ca.SX.sym("dt"), plant.estimator
    sensors = zip(plant.measurements.values(), sensor_limits(model), strict=True)
    verdicts = [
        _judge(
            sensor,
            limits,
            None if settings.kind == "open-loop" else settings.gate or math.inf,
            [*(argument[j] for argument in arguments.values()), dt],
            [memory[j, k] for k in range(len(SENSOR_MEMORY))],
        )
        for j, (sensor, limits) in enumerate(sensors)
    ]
    results = [ca.SX(column(verdict[name] for verdict in verdicts)) for name in VERDICTS]
    return function("supervise", [*arguments.values(), memory, dt], results)


_FINDINGS = ("fused", "out", "status", "readings", "innovation", "innovation_sd", "used", "alarm")
VERDICTS = (*_FINDINGS, *SENSOR_MEMORY)


def _all(*conditions: Symbol) -> Symbol:
    return reduce(ca.logic_and, conditions)


def _any(*conditions: Symbol) -> Symbol:
    return reduce(ca.logic_or, conditions)


_not = ca.logic_not


def _judge(
    sensor: Measurement,
    limits: SensorLimits,
    gate: float | None,
    present_tick: list[Symbol],
    memory: list[Symbol],
) -> dict[str, Symbol]:
    """With no gate, not even an infinite one, no reading gets in."""
    reading, expected, variance, dt = present_tick
    last, repeats, jitter, streak, bias, power, packed_standing, idle = memory
    before = Standing.unpacked(packed_standing)
    absent = _not(_any(reading < 1, reading > 0))  # NaN; CasADi folds x != x to false
    present = ca.fabs(reading) < _LARGEST_READING
    change = ca.if_else(present, reading - last, 0)
    innovation, sd = reading - expected, ca.sqrt(variance)

    repeats, jitter, frozen = _watch_for_freezing(sensor, change, present, repeats, jitter)
    readable = _all(present, _not(_all(frozen, repeats >= (sensor.stuck_after or 0))))
    if math.isfinite(limits.low) or math.isfinite(limits.high):
        readable = _all(readable, reading >= limits.low, reading <= limits.high)

    leap = _watch_for_leaps(sensor, limits, before, expected, innovation, sd, change)
    suspect = leap.suspect
    if gate == math.inf:  # there is no gate to reopen, so one sign of life is enough
        suspect = _all(suspect, _not(leap.alive))
    working = _all(readable, _not(leap.broken))
    credible = _all(working, _any(_not(suspect), leap.alive))
    z = ca.if_else(credible, innovation / sd, 0)
    fused = 0 if gate is None else _all(working, _not(suspect), _not(ca.fabs(z) > gate))
    rejected = working - fused

    if gate is not None:
        # A noisy sensor that jumps and then freezes is broken: it earns no way through the gate.
        side = ca.sign(z)
        longer = ca.if_else(streak * side > 0, streak, 0) + side * _not(frozen)
        streak = ca.if_else(fused, 0, ca.if_else(credible, longer, streak))
    reopens = ca.fabs(streak) >= PATIENCE

    clipped = ca.fmin(ca.fmax(z, -_OUTLIER), _OUTLIER)
    bias += _FIT_WEIGHT * credible * (clipped - bias)
    power += _FIT_WEIGHT * credible * (clipped**2 - 1 - power)
    score = ca.fmax(ca.fabs(bias) / _BIAS_LIMIT, power / _POWER_LIMIT)
    misfit = score > 1 - _MISFIT_HYSTERESIS * before.misfit

    disagrees = _any(ca.fabs(z) > _AGREES_WITHIN_SD, misfit)
    starts_over = _any(reopens, _all(before.settling, disagrees))
    needed = SETTLING_READINGS if sensor.every_tick else _SETTLING_SLOW_READINGS
    after = Standing(
        misfit,
        suspect=_all(ca.if_else(readable, suspect, before.suspect), _not(reopens)),
        unproven=_all(before.unproven, _not(fused)),
        settling=ca.if_else(starts_over, needed, ca.fmax(before.settling - fused, 0)),
    )

    idle = absent * (idle + dt) if sensor.period else 0
    excused = absent * (sensor.manual or idle < _OVERDUE_PERIODS * (sensor.period or 0))
    codes = {"missing": absent, "rejected": rejected, "failed": 1 - absent - working}
    return {
        "fused": fused,
        "out": _any(_not(_any(fused, excused)), after.settling),
        "idle": idle,
        "status": sum(STATUSES.index(name) * flag for name, flag in codes.items()),
        "readings": ca.if_else(present, reading, np.nan),
        "innovation": ca.if_else(present, innovation, np.nan),
        "innovation_sd": sd,
        "used": ca.if_else(fused, innovation, 0),
        "alarm": misfit,
        "last": ca.if_else(present, reading, last),
        "repeats": repeats,
        "jitter": jitter,
        "streak": streak,
        "bias": bias,
        "power": power,
        "misfit": after.packed(),
    }


def _watch_for_freezing(
    sensor: Measurement, change: Symbol, present: Symbol, repeats: Symbol, jitter: Symbol
) -> tuple[Symbol, Symbol, Symbol]:
    """The new `repeats` and `jitter`, and whether a noisy sensor has repeated itself."""
    changed = change != 0
    reversal = change * jitter < 0
    faded = ca.fabs(jitter) / (1 + _JITTER_WEIGHT * (repeats + 1))
    # The small constant keeps the direction when the share is zero.
    fresh = ca.copysign(faded + _JITTER_WEIGHT * reversal + 1e-9, change)
    jitter = ca.if_else(changed, fresh, jitter)
    repeats = ca.if_else(changed, 0, repeats + present)
    frozen = _all(ca.fabs(jitter) > _NOISY, repeats > 0) if sensor.stuck_after else ca.SX(0)
    return repeats, jitter, frozen


@dataclass(frozen=True)
class _Leap:
    suspect: Symbol
    """The reading got far from the prediction in one bound, now or earlier, and is still there."""
    alive: Symbol
    """Out there it has moved a little, as a measurement does and an error code does not."""
    broken: Symbol
    """Out there it stands still, or it is further than any plant could go."""


def _watch_for_leaps(
    sensor: Measurement,
    limits: SensorLimits,
    before: Standing,
    expected: Symbol,
    innovation: Symbol,
    sd: Symbol,
    change: Symbol,
) -> _Leap:
    distance = ca.fabs(innovation)
    jump = ca.if_else(before.unproven, limits.first_jump, limits.jump)
    # The covariance grows while a sensor is out, and must not thereby excuse its error code.
    unforeseen = _any(before.suspect, distance > _PREDICTED_WITHIN_SD * sd)
    distant = _all(distance > jump, unforeseen)
    abrupt = ca.fabs(change) > ca.fmax(jump, _SMOOTH_SHARE * distance)
    standing_still = _all(before.suspect, change == 0)

    impossible = ca.SX(0)
    if not math.isfinite(limits.high - limits.low):  # else the user has said what is possible
        jumps = ca.if_else(before.unproven, _IMPOSSIBLE_FIRST_JUMPS, _IMPOSSIBLE_JUMPS)
        impossible = _all(distant, distance > jumps * ca.fmax(jump, ca.fabs(expected)))

    leapt = _all(distant, _any(abrupt, before.suspect, before.unproven))
    return _Leap(
        suspect=_any(leapt, standing_still, impossible),
        alive=_all(before.suspect, _not(_any(standing_still, abrupt, impossible))),
        # In a lab's result it is a slip of the keyboard, which is only rejected.
        broken=standing_still if sensor.manual else _any(standing_still, impossible),
    )


def unsettled(plant: Plant, packed_standing: Symbol, lost: bool) -> Symbol:
    """The sensors' standing after a doubtful prediction; if `lost`, the plant may be anywhere."""
    before = Standing.unpacked(packed_standing)
    every_tick = np.array([sensor.every_tick for sensor in plant.measurements.values()], bool)
    settling = np.where(every_tick, SETTLING_READINGS, before.settling)
    return replace(before, settling=settling, unproven=before.unproven | lost).packed()


def judge_inputs(plant: Plant, readings: Symbol, last: Symbol) -> tuple[Symbol, Symbol]:
    """The inputs to go on with, and which of them are held: failed, or past believing."""
    low, high = np.reshape([input_range(entry) for entry in plant.inputs.values()], (-1, 2)).T
    believed = _all(readings >= ca.DM(low), readings <= ca.DM(high))
    held = _any(readings < ca.DM(low), readings > ca.DM(high))  # a missing one, NaN, is neither
    return ca.if_else(believed, readings, last), held


def quality(fused: Symbol, out: Symbol, held: Symbol) -> Symbol:
    """An index into QUALITIES."""
    anything_fused, anything_out = (ca.sumsqr(column(flags)) for flags in ([fused], [out, held]))
    return ca.if_else(anything_fused, ca.sign(anything_out), 2)
