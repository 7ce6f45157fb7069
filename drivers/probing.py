"""Commissioning: read each channel once, and guess what is wrong with a reading that looks it."""

import math
from contextlib import closing
from dataclasses import dataclass
from typing import get_args

from drivers.modbus import registers
from drivers.modbus.driver import ModbusDriver
from drivers.readings import DeviceError, Reading
from drivers.wiring import Wiring, check_wiring
from plant_configs.schema.devices import ByteOrder
from plant_configs.schema.tables import Plant, initial_sd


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


def probe(plant: Plant) -> list[ChannelReport]:
    """Read every channel of the plant's devices once. Nothing is written."""
    check_wiring([plant])
    reports = []
    with closing(Wiring()) as wiring:
        for label, device in plant.devices.items():
            driver = wiring.driver(device)
            readings = driver.read()
            for name in device.channels:
                reading, band, hints = readings[name], _plausible_band(plant, name), []
                if reading.status != "unread" and not _plausible(reading, band):
                    if reading.status == "ok":
                        hints.append(f"the plant file suggests {band[0]:.4g} to {band[1]:.4g}")
                    if isinstance(driver, ModbusDriver) and reading.status != "missing":
                        hints += _alternatives(driver, name, band)
                found = (reading.raw, reading.value, plant.unit_of(name), reading.status)
                reports.append(ChannelReport(label, name, *found, reading.problem, hints))
    return reports


def _plausible_band(plant: Plant, name: str) -> tuple[float, float]:
    """The stated range, or for a sensor ten initial sd around what the model expects."""
    low, high = (plant.inputs.get(name) or plant.measurements[name]).bounds
    if name in plant.inputs or math.isfinite(high - low):
        return low, high
    centre = plant.expected_reading(name)
    try:
        shifts = ({n: q.initial + initial_sd(q)} for n, q in plant.estimated.items())
        moved = [plant.expected_reading(name, **shift) for shift in shifts]
    except (ArithmeticError, ValueError):
        return low, high
    spread = 10 * math.hypot(plant.measurements[name].noise, *(y - centre for y in moved))
    return max(low, centre - spread), min(high, centre + spread)


def _plausible(reading: Reading, band: tuple[float, float]) -> bool:
    # A float in the wrong byte order tends to come out astronomically large or small.
    value = reading.value
    if value is None or not (value == 0 or 1e-15 < abs(value) < 1e15):
        return False
    return band[0] <= value <= band[1]


def _alternatives(driver: ModbusDriver, name: str, band: tuple[float, float]) -> list[str]:
    channel = driver.device.channels[name]
    orders = get_args(ByteOrder) if channel.size > 1 else ("ABCD", "BADC")
    changes: list[tuple[str, object]] = [("order", o) for o in orders if o != channel.order]
    addresses = [channel.address - 1, channel.address + 1]
    # Manuals often number input registers from 30001 and holding registers from 40001.
    addresses += [channel.address - (30_001 if channel.table == "input" else 40_001)]
    changes += [("address", a) for a in addresses if 0 <= a <= 65_536 - channel.size]
    changes.append(("table", "holding" if channel.table == "input" else "input"))
    hints = []
    for key, setting in changes:
        other = channel.model_copy(update={key: setting})
        try:
            words = driver.read_words(other.table, other.address, other.size)
        except DeviceError:
            continue
        if _plausible(reading := registers.reading(other, words), band):
            shown = f'"{setting}"' if isinstance(setting, str) else setting
            hints.append(f"{key} = {shown} would give {reading.value:.6g}")
    return hints
