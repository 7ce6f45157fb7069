"""The devices on one wire at work: they listen, answer, and suffer the scenario's faults."""

import random
import threading
import time
from collections.abc import Hashable

from plant_configs.devices import Device, ModbusTcp, SerialLine
from simulator.line_device import LineBoard
from simulator.modbus_device import ModbusSlaves
from simulator.rig import SimulatedRig
from simulator.wires import Wire

_GLANCE = 0.02  # seconds between looks at the scenario and at the order to stop


class Station:
    def __init__(self, rig: SimulatedRig, devices: dict[str, Device], wire: Wire) -> None:
        self._rig, self._devices, self._wire = rig, devices, wire
        self._label, first = next(iter(devices.items()))
        self._streams = isinstance(first, SerialLine) and first.streams
        self._talkers: dict[Hashable, LineBoard | ModbusSlaves] = {}
        self._delayed: list[tuple[float, Hashable, bytes]] = []
        self._random = random.Random(0)
        self._talker()  # refuses now what cannot be simulated

    def serve(self, stop: threading.Event) -> None:
        """The wire must be plugged in."""
        # Twice a period, so that every poll finds a new line.
        interval, next_line = self._rig.plant.period / self._rig.speed / 2, 0.0
        while not stop.is_set():
            if self._unplugged():
                self._wire.unplug()
                self._talkers, self._delayed = {}, []
                while self._unplugged():
                    if stop.wait(_GLANCE):
                        return
                self._wire.plug()
            due = [at for at, _, _ in self._delayed] + [next_line] * self._streams
            wait = min([_GLANCE, *(max(at - time.monotonic(), 0) for at in due)])
            heard = self._wire.receive(wait)
            self._talkers = {p: self._talkers.get(p) or self._talker() for p in self._wire.peers()}
            now = time.monotonic()
            for at, peer, reply in self._delayed:
                if at <= now and peer in self._talkers:
                    self._wire.send(peer, reply)
            self._delayed = [late for late in self._delayed if late[0] > now]
            for peer, data in heard:
                for label, reply in self._talkers[peer].hear(data):
                    self._send(peer, label, reply)
            if self._streams and now >= next_line:
                next_line = now + interval
                for peer, board in self._talkers.items():
                    assert isinstance(board, LineBoard)
                    self._send(peer, *board.speak())

    def _talker(self) -> LineBoard | ModbusSlaves:
        if isinstance(board := self._devices[self._label], SerialLine):
            return LineBoard(self._rig, self._label, board)
        slaves = {label: d for label, d in self._devices.items() if not isinstance(d, SerialLine)}
        return ModbusSlaves(self._rig, slaves)

    def _unplugged(self) -> bool:
        return any(self._rig.faults(label, ("unplug",)) for label in self._devices)

    def _send(self, peer: Hashable, label: str, reply: bytes) -> None:
        faults = self._rig.faults(label, ("silence", "delay", "bad_crc", "noise"))
        device = self._devices[label]
        if "silence" in faults or not reply:
            return
        if "bad_crc" in faults:
            # TCP has no checksum, so it loses its transaction number; a line, a character.
            at = 0 if isinstance(device, ModbusTcp) else len(reply) - 3
            reply = reply[:at] + bytes([reply[at] ^ 0x80]) + reply[at + 1 :]
        if "noise" in faults:
            count = min(max(int(faults["noise"] or 5), 1), 4096)
            reply = bytes(self._random.randrange(128, 256) for _ in range(count)) + reply
        if "delay" in faults:
            self._delayed.append((time.monotonic() + faults["delay"], peer, reply))
        else:
            self._wire.send(peer, reply)
