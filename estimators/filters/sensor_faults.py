"""Telling a broken sensor by its readings: one that has frozen, or leapt to an error code."""

import math
from dataclasses import dataclass

import casadi as ca

from estimators.filters.plausibility import SensorLimits
from estimators.filters.sensor_memory import SensorMemory, Trust
from estimators.model.symbols import Symbol, all_of, any_of, not_
from plant_configs.schema.tables import Measurement

# Pure noise reverses direction at two readings in three. A coarse or noise-free signal does
# so far less, and may rest on one value in good health.
_NOISY_REVERSAL_RATE = 0.4
_REVERSAL_WEIGHT = 0.05
_KEEPS_SIGN = 1e-9  # the last direction must survive a rate of zero

_PREDICTED_WITHIN_SD = 5.0  # however far it is, such a reading is no leap
_SMOOTH_SHARE = 0.25  # of its distance from the prediction, that a live reading moves at most
# No plant leaps by this many times the ordinary jump, or its own size.
_IMPOSSIBLE_JUMPS = 50.0
_IMPOSSIBLE_FIRST_JUMPS = 1e9  # a guess may be in the wrong unit


@dataclass(frozen=True)
class Freezing:
    repeats: Symbol
    reversal_rate: Symbol
    frozen: Symbol
    """A noisy sensor has repeated itself."""
    stuck: Symbol
    """It has done so `stuck_after` times."""


def check_freezing(
    sensor: Measurement, memory: SensorMemory, present: Symbol, change: Symbol
) -> Freezing:
    """`change` is from the last reading, and zero if there is none now."""
    changed = change != 0
    reversed_direction = change * memory.reversal_rate < 0
    faded = ca.fabs(memory.reversal_rate) / (1 + _REVERSAL_WEIGHT * (memory.repeats + 1))
    updated = ca.copysign(faded + _REVERSAL_WEIGHT * reversed_direction + _KEEPS_SIGN, change)
    reversal_rate = ca.if_else(changed, updated, memory.reversal_rate)
    repeats = ca.if_else(changed, 0, memory.repeats + present)
    if not sensor.stuck_after:
        return Freezing(repeats, reversal_rate, frozen=ca.SX(0), stuck=ca.SX(0))
    frozen = all_of(ca.fabs(reversal_rate) > _NOISY_REVERSAL_RATE, repeats > 0)
    return Freezing(repeats, reversal_rate, frozen, all_of(frozen, repeats >= sensor.stuck_after))


@dataclass(frozen=True)
class Leap:
    suspect: Symbol
    """The reading got far from the prediction in one bound, now or earlier, and is still there."""
    alive: Symbol
    """Out there it has moved a little, as a measurement does and an error code does not."""
    broken: Symbol
    """Out there it stands still, or it is further than any plant could go."""


def check_leap(
    sensor: Measurement,
    limits: SensorLimits,
    trust: Trust,
    expected: Symbol,
    innovation: Symbol,
    innovation_sd: Symbol,
    change: Symbol,
) -> Leap:
    distance = ca.fabs(innovation)
    ordinary_jump = ca.if_else(trust.unproven, limits.first_jump, limits.jump)
    # The covariance grows while a sensor is out, and must not thereby excuse its error code.
    unforeseen = any_of(trust.suspect, distance > _PREDICTED_WITHIN_SD * innovation_sd)
    distant = all_of(distance > ordinary_jump, unforeseen)
    abrupt = ca.fabs(change) > ca.fmax(ordinary_jump, _SMOOTH_SHARE * distance)
    standing_still = all_of(trust.suspect, change == 0)

    impossible = ca.SX(0)
    if not math.isfinite(limits.high - limits.low):  # else the user has said what is possible
        jumps = ca.if_else(trust.unproven, _IMPOSSIBLE_FIRST_JUMPS, _IMPOSSIBLE_JUMPS)
        impossible = all_of(distant, distance > jumps * ca.fmax(ordinary_jump, ca.fabs(expected)))

    leapt = all_of(distant, any_of(abrupt, trust.suspect, trust.unproven))
    return Leap(
        suspect=any_of(leapt, standing_still, impossible),
        alive=all_of(trust.suspect, not_(any_of(standing_still, abrupt, impossible))),
        # In a lab's result it is a slip of the keyboard, which is only rejected.
        broken=standing_still if sensor.manual else any_of(standing_still, impossible),
    )
