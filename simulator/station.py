"""The devices on one wire at work: they listen, answer, and suffer the scenario's faults."""

import math
import random
import threading
import time
from collections.abc import Hashable, Iterator
from dataclasses import dataclass

from drivers.modbus.settings import Modbus, ModbusTcp
from drivers.serial_line.settings import SerialLine
from simulator.line_device import LineBoard
from simulator.media import Medium, NetworkMedium, Reply, SerialMedium
from simulator.modbus_device import ModbusSlaves
from simulator.rig import SimulatedRig
from simulator.timing import Timing
from simulator.wires import Wire

SimulatedDevice = Modbus | SerialLine
_LOOK_EVERY = 0.02  # seconds between looks at the scenario and at the order to stop
_BATCH = 0.001  # seconds for which bytes are gathered, as a USB adapter does
_HELD_UP = 0.005  # seconds of oversleeping that show that the computer was busy elsewhere
_USUAL_NOISE, _MOST_NOISE = 5, 4096  # bytes before a reply


@dataclass
class _Connection:
    responder: LineBoard | ModbusSlaves
    used_at: float


class Station:
    """Joins a medium to a real terminal or socket, and to the real clock."""

    def __init__(self, rig: SimulatedRig, devices: dict[str, SimulatedDevice], wire: Wire) -> None:
        self._rig, self._devices, self._wire = rig, devices, wire
        self._label, self._first = next(iter(devices.items()))
        self._streams = isinstance(self._first, SerialLine) and self._first.streams
        self._timing = Timing.of(list(devices.values()), rig.plant.simulation, rig.speed)
        self._random = random.Random(0)
        self._looked_at = time.monotonic()
        self._restart(-math.inf)
        self._new_responder()  # refuses now what cannot be simulated

    def serve(self, stop: threading.Event) -> None:
        """The wire must be plugged in."""
        while not stop.is_set():
            if self._unplugged():
                self._wire.unplug()
                while self._unplugged():
                    if stop.wait(_LOOK_EVERY):
                        return
                self._wire.plug()
                self._restart(-math.inf)
            self._step()

    def _restart(self, ready_at: float) -> None:
        self._ready_at = self._next_line = ready_at
        self._connections: dict[Hashable, _Connection] = {}
        self._medium: Medium = NetworkMedium(self._respond)
        if not isinstance(self._first, ModbusTcp):
            half_duplex = not isinstance(self._first, SerialLine)
            self._medium = SerialMedium(self._timing.character, half_duplex, self._respond)

    def _step(self) -> None:
        wake_at = self._next_wake()
        heard = self._wire.receive(max(wake_at - time.monotonic(), 0))
        looked_before, now = self._looked_at, time.monotonic()
        self._looked_at = now
        # What the host did is known only to lie between two looks. Assume the best.
        if self._wire.was_opened() and self._timing.boot:
            self._restart(looked_before + self._timing.boot)
        self._connections = {
            peer: self._connections.get(peer) or _Connection(self._new_responder(), now)
            for peer in self._wire.peers()
        }
        self._deliver(now)
        held_up = now > max(wake_at, looked_before) + _HELD_UP
        sent_at = min(max(looked_before, self._medium.idle_at()), now) if held_up else now
        for peer, data in heard:
            self._connections[peer].used_at = now
            if now >= self._ready_at:
                self._medium.request(peer, data, sent_at)
        if self._streams:
            self._speak(now)
        elif self._medium.next_event() == math.inf:
            self._hang_up_on_the_idle(now)

    def _next_wake(self) -> float:
        now = self._looked_at
        event = max(self._medium.next_event(), min(now + _BATCH, self._medium.idle_at()))
        return min(now + _LOOK_EVERY, event, self._next_line if self._streams else math.inf)

    def _deliver(self, now: float) -> None:
        for peer, data in self._medium.advance(now):
            if peer in self._connections:
                self._connections[peer].used_at = now
                self._wire.send(peer, data)

    def _speak(self, now: float) -> None:
        """Twice a period, so that every poll finds a new line, if the baud rate allows."""
        if now < self._next_line:
            return
        assert isinstance(self._medium, SerialMedium)
        for peer, connection in self._connections.items():
            assert isinstance(connection.responder, LineBoard)
            line = self._with_faults(*connection.responder.speak())
            self._medium.transmit(peer, peer, line.data, now + line.turnaround)
        interval = self._rig.plant.period / self._rig.speed / 2
        self._next_line = max(now + interval, self._medium.idle_at())

    def _hang_up_on_the_idle(self, now: float) -> None:
        for peer, connection in self._connections.items():
            if now - connection.used_at > self._timing.idle_timeout:
                self._wire.hang_up(peer)

    def _new_responder(self) -> LineBoard | ModbusSlaves:
        if isinstance(self._first, SerialLine):
            return LineBoard(self._rig, self._label, self._first)
        slaves = {label: d for label, d in self._devices.items() if not isinstance(d, SerialLine)}
        return ModbusSlaves(self._rig, slaves)

    def _unplugged(self) -> bool:
        return any(self._rig.faults(label, ("unplug",)) for label in self._devices)

    def _respond(self, peer: Hashable, data: bytes) -> Iterator[Reply]:
        if peer in self._connections:
            for label, reply in self._connections[peer].responder.hear(data):
                yield self._with_faults(label, reply)

    def _with_faults(self, label: str, reply: bytes) -> Reply:
        faults = self._rig.faults(label, ("silence", "delay", "bad_crc", "noise"))
        if "silence" in faults or not reply:
            return Reply(label, b"", self._timing.gateway_timeout)
        if "bad_crc" in faults:
            # TCP has no checksum, so it loses its transaction number; a line, a character.
            at = 0 if isinstance(self._first, ModbusTcp) else len(reply) - 3
            reply = reply[:at] + bytes([reply[at] ^ 0x80]) + reply[at + 1 :]
        if "noise" in faults:
            count = min(max(int(faults["noise"] or _USUAL_NOISE), 1), _MOST_NOISE)
            reply = bytes(self._random.randrange(128, 256) for _ in range(count)) + reply
        return Reply(label, reply, self._timing.turnaround + max(faults.get("delay", 0.0), 0.0))
