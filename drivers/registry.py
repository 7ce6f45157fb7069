"""The table of drivers. docs/adding-a-driver.md shows how to add one."""

from collections.abc import Iterator, Mapping
from pkgutil import resolve_name

from drivers.interface import DeviceSettings

# What a plant file gives as `driver`, and the class of that device's keys.
_CLASSES = {
    "modbus-rtu": "drivers.modbus.settings:ModbusRtu",
    "modbus-ascii": "drivers.modbus.settings:ModbusAscii",
    "modbus-tcp": "drivers.modbus.settings:ModbusTcp",
    "serial-line": "drivers.serial_line.settings:SerialLine",
    "mqtt": "drivers.mqtt:Mqtt",
    "opcua": "drivers.opcua:OpcUa",
    "push": "drivers.push:Push",
}
_REQUIRED_KEYS = ("driver", "timeout", "channels")


class _Drivers(Mapping[str, type[DeviceSettings]]):
    """A driver's file is imported when a plant first names it."""

    def __getitem__(self, name: str) -> type[DeviceSettings]:
        settings: type[DeviceSettings] = resolve_name(_CLASSES[name])
        for key in _REQUIRED_KEYS:
            if key not in settings.model_fields:
                raise TypeError(f"{_CLASSES[name]} must declare the key {key!r}")
        return settings

    def __iter__(self) -> Iterator[str]:
        return iter(_CLASSES)

    def __len__(self) -> int:
        return len(_CLASSES)


DRIVERS = _Drivers()
"""The loader of plant files lies below this package, so its callers hand it this table."""
