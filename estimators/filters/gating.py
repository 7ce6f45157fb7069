"""The innovation gate: deciding, reading by reading, which sensors to believe.

docs/quality.md has these rules in words.
"""

import math
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from estimators.filters.plausibility import SensorLimits
from estimators.filters.sensor_faults import check_freezing, check_leap
from estimators.filters.sensor_memory import SensorMemory, Trust
from estimators.model.angles import shortest
from estimators.model.symbols import Symbol, all_of, any_of, not_
from plant_configs.schema.tables import Measurement, Plant

REJECTIONS_TO_REOPEN = 5
"""After this many on one side it is the plant that has jumped, not the sensor."""
SETTLING_READINGS = 10
"""So many readings in a row must agree with the model before the filter is `good` again."""
_SETTLING_SLOW_READINGS = 2  # the first agrees with any widened covariance
_AGREES_WITHIN_SD = 3.0

# Over about 100 readings, a right model's mean innovation has an sd of 0.07, and its NIS of 0.1.
_MISFIT_WEIGHT = 0.01
_MEAN_LIMIT = 0.45
_EXCESS_NIS_LIMIT = 1.0
_MISFIT_HYSTERESIS = 0.4
_OUTLIER_SD = 4.0  # a single spike counts for no more than this

_LARGEST_READING = 1e150  # its square is still finite
_OVERDUE_PERIODS = 1.5


@dataclass(frozen=True)
class Observation:
    """One sensor on one tick."""

    reading: Symbol
    """NaN if it is missing, infinite if its driver says that it has failed."""
    expected: Symbol
    innovation_variance: Symbol
    elapsed: Symbol
    period: float
    """The plant's."""


@dataclass(frozen=True)
class Verdict:
    """Exactly one of the first four holds."""

    fused: Symbol
    missing: Symbol
    rejected: Symbol
    failed: Symbol
    present: Symbol
    """The reading is a number."""
    innovation: Symbol
    innovation_sd: Symbol
    degrades: Symbol
    """It keeps the estimate from being `good`."""
    memory: SensorMemory


def judge(
    sensor: Measurement,
    limits: SensorLimits,
    gate_sd: float | None,
    observation: Observation,
    memory: SensorMemory,
) -> Verdict:
    """With no `gate_sd`, not even an infinite one, no reading is fused."""
    reading, expected, trust = observation.reading, observation.expected, memory.trust
    missing = not_(any_of(reading < 1, reading > 0))  # NaN; CasADi folds x != x to false
    present = ca.fabs(reading) < _LARGEST_READING
    change = ca.if_else(present, shortest(reading - memory.last_reading, sensor.wrap), 0)
    innovation = shortest(reading - expected, sensor.wrap)
    innovation_sd = ca.sqrt(observation.innovation_variance)

    # Is the sensor working?
    freezing = check_freezing(sensor, memory, present, change)
    readable = all_of(present, not_(freezing.stuck))
    if math.isfinite(limits.low) or math.isfinite(limits.high):
        readable = all_of(readable, reading >= limits.low, reading <= limits.high)
    leap = check_leap(sensor, limits, trust, expected, innovation, innovation_sd, change)
    suspect = leap.suspect
    if gate_sd == math.inf:  # there is no gate to reopen, so one sign of life is enough
        suspect = all_of(suspect, not_(leap.alive))
    working = all_of(readable, not_(leap.broken))
    credible = all_of(working, any_of(not_(suspect), leap.alive))

    # Does its reading pass the gate?
    z = ca.if_else(credible, innovation / innovation_sd, 0)
    fused, rejections = ca.SX(0), memory.rejections
    if gate_sd is not None:
        outside_gate = ca.fabs(z) > gate_sd
        fused = all_of(working, not_(suspect), not_(outside_gate))
        side = ca.sign(z)
        on_this_side = ca.if_else(rejections * side > 0, rejections, 0)
        # A noisy sensor that jumps and then freezes is broken: it earns no way through the gate.
        counted = on_this_side + ca.if_else(freezing.frozen, 0, side)
        rejections = ca.if_else(fused, 0, ca.if_else(credible, counted, rejections))
    reopens = must_reopen(rejections)

    # Does the model fit it?
    innovation_mean, excess_nis, misfit = _check_fit(memory, z, credible)
    disagrees = any_of(ca.fabs(z) > _AGREES_WITHIN_SD, misfit)
    settles_anew = any_of(reopens, all_of(trust.settling, disagrees))
    readings_to_settle = SETTLING_READINGS if sensor.every_tick else _SETTLING_SLOW_READINGS
    settling = ca.if_else(settles_anew, readings_to_settle, ca.fmax(trust.settling - fused, 0))

    idle_time, not_due = _check_schedule(sensor, memory, missing, observation)
    return Verdict(
        fused=fused,
        missing=missing,
        rejected=all_of(working, not_(fused)),
        failed=not_(any_of(missing, working)),
        present=present,
        innovation=innovation,
        innovation_sd=innovation_sd,
        degrades=any_of(not_(any_of(fused, not_due)), settling),
        memory=SensorMemory(
            last_reading=ca.if_else(present, reading, memory.last_reading),
            repeats=freezing.repeats,
            reversal_rate=freezing.reversal_rate,
            rejections=rejections,
            innovation_mean=innovation_mean,
            excess_nis=excess_nis,
            trust=Trust(
                misfit=misfit,
                suspect=all_of(ca.if_else(readable, suspect, trust.suspect), not_(reopens)),
                unproven=all_of(trust.unproven, not_(fused)),
                settling=settling,
            ),
            idle_time=idle_time,
        ),
    )


def must_reopen(rejections: Symbol) -> Symbol:
    """On symbols or arrays."""
    size = np.abs(rejections) if isinstance(rejections, np.ndarray) else ca.fabs(rejections)
    return size >= REJECTIONS_TO_REOPEN


def after_unreliable_prediction(plant: Plant, trust: Trust, lost: bool) -> Trust:
    """On arrays, for all sensors: they must settle again. If `lost`, the plant may be anywhere."""
    every_tick = np.array([sensor.every_tick for sensor in plant.measurements.values()], bool)
    settling = np.where(every_tick, SETTLING_READINGS, trust.settling)
    return replace(trust, settling=settling, unproven=trust.unproven | lost)


def _check_fit(memory: SensorMemory, z: Symbol, credible: Symbol) -> tuple[Symbol, Symbol, Symbol]:
    """The new running means of the normalised innovation z, and whether they raise `misfit`."""
    z = ca.fmin(ca.fmax(z, -_OUTLIER_SD), _OUTLIER_SD)
    weight = _MISFIT_WEIGHT * credible
    mean = memory.innovation_mean + weight * (z - memory.innovation_mean)
    excess_nis = memory.excess_nis + weight * (z**2 - 1 - memory.excess_nis)
    share_of_limit = ca.fmax(ca.fabs(mean) / _MEAN_LIMIT, excess_nis / _EXCESS_NIS_LIMIT)
    return mean, excess_nis, share_of_limit > 1 - _MISFIT_HYSTERESIS * memory.trust.misfit


def _check_schedule(
    sensor: Measurement, memory: SensorMemory, missing: Symbol, observation: Observation
) -> tuple[Symbol, Symbol]:
    """The new `idle_time`, and whether the reading is missing only because none is due."""
    if not sensor.period and not sensor.delay:
        return ca.SX(0), missing if sensor.manual else ca.SX(0)
    idle_time = ca.if_else(missing, memory.idle_time + observation.elapsed, 0)
    in_time = idle_time < _OVERDUE_PERIODS * (sensor.period or observation.period) + sensor.delay
    return idle_time, missing if sensor.manual else all_of(missing, in_time)
