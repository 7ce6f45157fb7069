"""A board on a serial line, which behaves like the TCLab firmware."""

import re
from collections.abc import Iterator

from drivers.scaling import to_number, to_value
from drivers.serial_line.line_text import LineSplitter
from drivers.serial_line.settings import LineChannel, SerialLine
from plant_configs.schema.errors import InputError
from simulator.rig import SimulatedRig


class LineBoard:
    """One board, for one connection: bytes in, replies out."""

    def __init__(self, rig: SimulatedRig, label: str, device: SerialLine) -> None:
        self._rig, self._label, self._channels = rig, label, device.channels
        self._splitter = LineSplitter()
        for name, channel in device.channels.items():
            if channel.pattern is not None:
                raise InputError(
                    f"{rig.plant.name}: devices.{label}.channels.{name}.pattern: the simulator "
                    "cannot write lines from a pattern; use key or column"
                )
        self._streams = device.streams

    def hear(self, data: bytes) -> Iterator[tuple[str, bytes]]:
        for command in self._splitter.feed(data):
            answer = self._answer(command)
            if not self._streams:
                yield self._label, f"{answer}\r\n".encode() if answer else b""

    def speak(self) -> tuple[str, bytes]:
        """The line of a board that talks unasked."""
        return self._label, f"{self._line(self._channels)}\r\n".encode()

    def _answer(self, command: str) -> str:
        if asked := {name: c for name, c in self._channels.items() if c.ask == command}:
            return self._line(asked)
        if command == "VER":
            return "TCLab Firmware 2.0.1 simulated by softsense"
        settable = {
            n: c for n, c in self._channels.items() if c.write and n in self._rig.plant.inputs
        }
        for name, channel in settable.items():
            before, _, after = (
                re.escape(part.strip()) for part in str(channel.write).partition("{value}")
            )
            if found := re.fullmatch(rf"{before}\s*(-?\d+\.?\d*)?\s*{after}", command):
                self._rig.write(name, to_value(channel, float(found[1] or 0)))
                return self._line({name: channel})
        # Like the firmware, take an unknown command as a reason to switch everything off.
        for name in settable:
            self._rig.write(name, 0.0)
        return ""

    def _line(self, channels: dict[str, LineChannel]) -> str:
        columns, pairs = {}, []
        for name, value in self._rig.read(channels).items():
            channel = channels[name]
            open_code = channel.missing[0] if channel.missing else float("nan")
            text = f"{open_code if value is None else to_number(channel, value):.6f}"
            if channel.key is None:
                columns[channel.column or 0] = text
            else:
                pairs.append(f"{channel.key}={text}")
        cells = [columns.get(i, "0") for i in range(max(columns, default=-1) + 1)]
        return ", ".join(cells + pairs)
