"""The gate of a step: `gating.judge` for every sensor, from and to the parts of packed rows."""

import math

import casadi as ca
import numpy as np

from estimators.filters.gating import Observation, Verdict, judge
from estimators.filters.interface import Filter, Innovation
from estimators.filters.plausibility import sensor_limits
from estimators.filters.sensor_memory import SensorMemory, Trust
from estimators.model.symbols import Symbol, column, diagonal_of, function
from estimators.runtime.records import SENSOR_MEMORY, STATUSES

_REPORTED = ("status", "readings", "innovation", "innovation_sd", "misfit")
_DECIDED = ("fused", "fused_innovation", "degrades")


def pack_trust(trust: Trust) -> Symbol:
    """As bits of the one number that format 1 calls `misfit`; for symbols or arrays."""
    return trust.misfit + 2 * trust.suspect + 4 * trust.unproven + 8 * trust.settling


def unpack_trust(number: Symbol) -> Trust:
    floor = np.floor if isinstance(number, np.ndarray) else ca.floor
    settling = floor(number * (1 / 8))
    flags = number - 8 * settling
    unproven = flags >= 4
    flags = flags - 4 * unproven
    suspect = flags >= 2
    return Trust(flags - 2 * suspect, suspect, unproven, settling)


class PackedGate:
    """A `Gate`. Once it is called, its dictionaries hold a column over the sensors by each name."""

    def __init__(
        self, method: Filter, readings: Symbol, state: dict[str, Symbol], elapsed: Symbol
    ) -> None:
        self._judge_all = _judge_all(method)
        self._readings, self._elapsed = readings, elapsed
        self._old_memory = ca.horzcat(*(state[name] for name in SENSOR_MEMORY))
        self.decided: dict[str, Symbol] = {}
        self.reported: dict[str, Symbol] = {}
        """Parts of the estimate."""
        self.memory: dict[str, Symbol] = {}
        """Parts of the new state."""

    def __call__(self, expected: Symbol, S: Symbol) -> Innovation:
        arguments = (self._readings, expected, diagonal_of(S), self._old_memory, self._elapsed)
        results = iter(self._judge_all(*arguments))
        self.decided = {name: next(results) for name in _DECIDED}
        self.reported = {name: next(results) for name in _REPORTED}
        self.memory = {name: next(results) for name in SENSOR_MEMORY}
        return Innovation(self.decided["fused_innovation"], self.decided["fused"])


def _judge_all(method: Filter) -> ca.Function:
    """(readings, expected, their variance, memory, elapsed) -> decided, reported, memory"""
    plant = method.model.plant
    m = len(plant.measurements)
    readings, expected, variance = (ca.SX.sym(name, m) for name in ("y", "expected", "variance"))
    memory, elapsed = ca.SX.sym("memory", m, len(SENSOR_MEMORY)), ca.SX.sym("elapsed")
    gate_sd = (plant.estimator.gate or math.inf) if method.fuses_readings else None

    by_sensor = []
    sensors = zip(plant.measurements.values(), sensor_limits(method.model), strict=True)
    for j, (sensor, limits) in enumerate(sensors):
        observation = Observation(readings[j], expected[j], variance[j], elapsed, plant.period)
        verdict = judge(sensor, limits, gate_sd, observation, _unpack_memory(memory[j, :]))
        by_sensor.append([*_findings(verdict, readings[j]), *_pack_memory(verdict.memory)])
    count = len(_DECIDED) + len(_REPORTED) + len(SENSOR_MEMORY)
    results = [ca.SX(column(found[k] for found in by_sensor)) for k in range(count)]
    return function("judge", [readings, expected, variance, memory, elapsed], results)


def _findings(verdict: Verdict, reading: Symbol) -> list[Symbol]:
    """In the order of _DECIDED and _REPORTED."""
    status = (
        STATUSES.index("missing") * verdict.missing
        + STATUSES.index("rejected") * verdict.rejected
        + STATUSES.index("failed") * verdict.failed
    )
    return [
        verdict.fused,
        ca.if_else(verdict.fused, verdict.innovation, 0),
        verdict.degrades,
        status,
        ca.if_else(verdict.present, reading, np.nan),
        ca.if_else(verdict.present, verdict.innovation, np.nan),
        verdict.innovation_sd,
        verdict.memory.trust.misfit,
    ]


def _unpack_memory(row: Symbol) -> SensorMemory:
    last, repeats, jitter, streak, bias, power, misfit, idle = ca.horzsplit(row)
    return SensorMemory(last, repeats, jitter, streak, bias, power, unpack_trust(misfit), idle)


def _pack_memory(memory: SensorMemory) -> list[Symbol]:
    return [
        memory.last_reading,
        memory.repeats,
        memory.reversal_rate,
        memory.rejections,
        memory.innovation_mean,
        memory.excess_nis,
        pack_trust(memory.trust),
        memory.idle_time,
    ]
