"""An instrument on a serial line. Unless its keys say otherwise, it behaves like a TCLab."""

import re
from collections.abc import Iterator

from drivers.scaling import to_number, to_value
from drivers.serial_line.line_text import LineSplitter
from drivers.serial_line.settings import LineChannel, SerialLine
from plant_configs.schema.errors import InputError, unknown
from simulator.rig import SimulatedRig

# In `simulation.lines`: a channel's name, and perhaps a format as in Python, such as {m:=+10.3f}.
_PLACE = re.compile(r"\{([A-Za-z]\w*)(?::([<>=]?[-+ ]?\d{0,2}(?:\.\d)?[eEfg]))?\}")


class LineBoard:
    """One board, for one connection: bytes in, replies out."""

    def __init__(self, rig: SimulatedRig, label: str, device: SerialLine) -> None:
        self._rig, self._label, self._channels = rig, label, device.channels
        self._splitter = LineSplitter()
        self._streams = device.streams
        self._has_line_ends = bool(device.newline)
        self._forms = _forms_of_lines(rig)
        for name, channel in device.channels.items():
            on_its_line = {n for n, other in device.channels.items() if other.ask == channel.ask}
            if channel.pattern is not None and frozenset(on_its_line) not in self._forms:
                raise InputError(
                    f"{rig.plant.name}: devices.{label}.channels.{name}.pattern: the simulator "
                    "cannot write lines from a pattern; show it the line in simulation.lines"
                )

    def hear(self, data: bytes) -> Iterator[tuple[str, bytes]]:
        """With no line ends, what comes in one piece is one command, and replies have none."""
        end = "\r\n" if self._has_line_ends else ""
        for command in self._splitter.feed(data if end else data + b"\n"):
            answer = self._answer(command)
            if not self._streams:
                yield self._label, f"{answer}{end}".encode() if answer else b""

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
                return "" if channel.acknowledge is False else self._line({name: channel})
        # Like the firmware, take an unknown command as a reason to switch everything off.
        for name in settable:
            self._rig.write(name, 0.0)
        return ""

    def _line(self, channels: dict[str, LineChannel]) -> str:
        numbers = {}
        for name, value in self._rig.read(channels).items():
            channel = channels[name]
            open_code = channel.missing[0] if channel.missing else float("nan")
            numbers[name] = open_code if value is None else to_number(channel, value)
        if form := self._forms.get(frozenset(channels)):
            return _PLACE.sub(lambda place: format(numbers[place[1]], place[2] or ".6f"), form)
        columns, pairs = {}, []
        for name, channel in channels.items():
            if channel.key is None:
                columns[channel.column or 0] = f"{numbers[name]:.6f}"
            else:
                pairs.append(f"{channel.key}={numbers[name]:.6f}")
        cells = [columns.get(i, "0") for i in range(max(columns, default=-1) + 1)]
        return ", ".join(cells + pairs)


def _forms_of_lines(rig: SimulatedRig) -> dict[frozenset[str], str]:
    """By the channels that each holds. Raises InputError for one that would never be printed."""
    plant, forms = rig.plant, {}
    lines = {
        frozenset(name for name, other in device.channels.items() if other.ask == channel.ask)
        for device in plant.devices.values()
        if isinstance(device, SerialLine)
        for channel in device.channels.values()
    }
    for index, form in enumerate(plant.simulation.lines):
        names = frozenset(name for name, _ in _PLACE.findall(form))
        if names not in lines:
            cause = "must hold all channels of one line, each as {NAME} or as {NAME:.2f}"
            if strays := names - plant.channels.keys():
                cause = unknown("channel", min(strays), plant.channels)
            raise InputError(f"{plant.name}: simulation.lines.{index}: {cause}")
        forms[names] = form
    return forms
