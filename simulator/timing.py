"""How long things take on one simulated wire."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from drivers.modbus.settings import SerialModbus
from drivers.transport.settings import SerialDevice, WiredDevice
from plant_configs.schema.scenario import Scenario

_TURNAROUND_ON_RS485, _USUAL_TURNAROUND = 0.025, 0.002  # seconds
_BOOT_PER_STARTUP = 0.8  # whoever wrote `startup` has left a margin
_GATEWAY_TIMEOUT = 0.5  # seconds


@dataclass(frozen=True)
class Timing:
    """In seconds on the clock."""

    character: float
    turnaround: float
    boot: float
    idle_timeout: float
    gateway_timeout: float
    """For how long a silent device holds up the others at its TCP address."""

    @classmethod
    def of(cls, devices: Sequence[WiredDevice], scenario: Scenario, speed: float) -> Self:
        """A slowed plant keeps a wire of real speed, as the host's time-outs do not stretch."""
        first, speed = devices[0], max(speed, 1.0)
        character = 0.0
        if isinstance(first, SerialDevice):
            start_bit = 1
            bits = start_bit + first.data_bits + (first.parity != "none") + first.stop_bits
            character = bits / first.baud
        turnaround, boot = scenario.turnaround, scenario.boot
        if turnaround is None:
            on_rs485 = isinstance(first, SerialModbus)
            turnaround = _TURNAROUND_ON_RS485 if on_rs485 else _USUAL_TURNAROUND
        if boot is None:
            startups = [device.startup for device in devices if isinstance(device, SerialDevice)]
            boot = _BOOT_PER_STARTUP * max(startups, default=0.0)
        is_gateway = first.driver == "modbus-tcp" and len(devices) > 1
        return cls(
            character=character / speed,
            turnaround=turnaround / speed,
            boot=boot / speed,
            idle_timeout=scenario.idle_timeout / speed,
            gateway_timeout=_GATEWAY_TIMEOUT / speed if is_gateway else 0.0,
        )
