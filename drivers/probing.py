"""Commissioning: read each channel once, and guess what is wrong with a reading that looks it."""

import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from drivers.interface import Driver, Reading
from drivers.wiring import Wiring, check_wiring
from plant_configs.schema.tables import Plant, initial_sd

_PLAUSIBLE_SDS = 10  # so wide that a poor initial guess is not blamed on the wiring
# A float in the wrong byte order tends to come out astronomically large or small.
_SMALLEST_PLAUSIBLE, _LARGEST_PLAUSIBLE = 1e-15, 1e15


@dataclass(frozen=True)
class ChannelReport:
    device: str
    name: str
    raw: tuple[int, ...] | str | None
    value: float | None
    unit: str
    status: str
    problem: str
    hints: list[str]


@runtime_checkable
class TriesAlternatives(Protocol):
    """A driver that knows the usual slips in its channels' keys."""

    def alternatives(self, name: str) -> Iterator[tuple[str, object, Reading]]:
        """A key, another setting for it, and what the channel would then read."""


def probe(plant: Plant) -> list[ChannelReport]:
    """Read every channel of the plant's devices once. Nothing is written."""
    check_wiring([plant])
    reports = []
    with closing(Wiring()) as wiring:
        for label, device in plant.devices.items():
            driver = wiring.driver(device)
            readings = driver.read()
            for name in device.channels:
                reading = readings[name]
                report = ChannelReport(
                    device=label,
                    name=name,
                    raw=reading.raw,
                    value=reading.value,
                    unit=plant.unit_of(name),
                    status=reading.status,
                    problem=reading.problem,
                    hints=_hints(driver, name, reading, _plausible_range(plant, name)),
                )
                reports.append(report)
    return reports


def _hints(driver: Driver, name: str, reading: Reading, expected: tuple[float, float]) -> list[str]:
    if reading.status in ("unread", "missing") or _is_plausible(reading, expected):
        return []
    hints = []
    if reading.status == "ok":
        hints.append(f"the plant file suggests {expected[0]:.4g} to {expected[1]:.4g}")
    if isinstance(driver, TriesAlternatives):
        for key, setting, other in driver.alternatives(name):
            if _is_plausible(other, expected):
                shown = f'"{setting}"' if isinstance(setting, str) else setting
                hints.append(f"{key} = {shown} would give {other.value:.6g}")
    return hints


def _plausible_range(plant: Plant, name: str) -> tuple[float, float]:
    """The stated range, or for a sensor with none, a band around the predicted reading."""
    low, high = (plant.inputs.get(name) or plant.measurements[name]).bounds
    if name in plant.inputs or math.isfinite(high - low):
        return low, high
    predicted = plant.expected_reading(name)
    shifts_by_one_sd = []
    for state, entry in plant.estimated.items():
        try:
            shifted = plant.expected_reading(name, **{state: entry.initial + initial_sd(entry)})
        except (ArithmeticError, ValueError):
            return low, high
        shifts_by_one_sd.append(shifted - predicted)
    margin = _PLAUSIBLE_SDS * math.hypot(plant.measurements[name].noise, *shifts_by_one_sd)
    return max(low, predicted - margin), min(high, predicted + margin)


def _is_plausible(reading: Reading, expected: tuple[float, float]) -> bool:
    value = reading.value
    if value is None:
        return False
    ordinary_size = value == 0 or _SMALLEST_PLAUSIBLE < abs(value) < _LARGEST_PLAUSIBLE
    return ordinary_size and expected[0] <= value <= expected[1]
