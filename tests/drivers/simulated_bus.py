"""The real Modbus driver on the simulator's media, with a clock that only waiting moves.

Every register holds the serial number of the request that read it, so a value tells where and
when it came from.
"""

import struct
from dataclasses import dataclass

from drivers.modbus.bus import ModbusBus
from drivers.modbus.driver import ModbusDriver
from drivers.transport.connection import Transport
from simulator.media import NetworkMedium, Reply, SerialMedium
from tests.wire import crc, device_of

CALL = 2e-6  # seconds that a system call takes
ADDRESSES = {"a": 0, "b": 10}  # two requests whose replies look alike


@dataclass
class Heard:
    unit: int
    address: int
    at: float


class SimulatedPort:
    """The host's end of a medium, in place of a serial port or socket."""

    def __init__(self, medium):
        self.medium, self.now, self.openings, self.echoes = medium, 0.0, 0, False
        self._inbox = b""

    def transport(self, device):
        return Transport(device, clock=lambda: self.now, connect=self._connect)

    def sleep(self, seconds):
        self._run(self.now + seconds + CALL, lambda: False)

    def send(self, data):
        self.sleep(0)
        self.medium.request(None, data, self.now)
        self._inbox += data if self.echoes else b""

    def receive(self, wait):
        self.sleep(0)
        self._run(self.now + wait, lambda: self._inbox)
        data, self._inbox = self._inbox, b""
        return data

    def close(self):
        self._inbox = b""

    def _connect(self, device):
        self.openings += 1
        return self

    def _run(self, until, done):
        while self.now < until and not done():
            self.now = max(self.now, min(self.medium.next_event(), until))
            self._inbox += b"".join(data for _, data in self.medium.advance(self.now))


class SimulatedBus(SimulatedPort):
    """`fault(unit, reply)` gives the replies that go out in place of a sound one."""

    def __init__(self, units=1, baud=9600, turnaround=0.03, timeout=0.3, tcp=False):
        self.heard, self.written = [], {}
        self.turnaround, self.tcp = turnaround, tcp
        self.fault = lambda unit, reply: [reply]
        self.character = 0 if tcp else 10 / baud
        self.window = timeout if tcp else timeout + 15 * 11 / baud
        super().__init__(
            NetworkMedium(self._respond)
            if tcp
            else SerialMedium(self.character, True, self._respond)
        )
        place = {"driver": "modbus-rtu", "port": "simulated", "baud": baud}
        if tcp:
            place = {"driver": "modbus-tcp", "host": "simulated"}
        channels = {name: {"address": address} for name, address in ADDRESSES.items()}
        devices = [
            device_of(place | {"id": unit, "timeout": timeout, "channels": channels})
            for unit in range(1, units + 1)
        ]
        bus = ModbusBus(self.transport(devices[0]))
        self.drivers = {device.id: ModbusDriver(device, bus) for device in devices}

    def read(self, unit):
        """Whether every channel was read. Fails on a value from another channel or poll."""
        before, readings = len(self.heard), self.drivers[unit].read()
        for name, reading in readings.items():
            if reading.value is not None:
                source = self.heard[int(reading.value)]
                assert (source.unit, source.address) == (unit, ADDRESSES[name]), "wrong channel"
                assert reading.value >= before, "from an earlier poll"
        return all(reading.value is not None for reading in readings.values())

    def poll(self, period, until):
        """Poll as the service does. Gives each unit's times of a whole reading."""
        times = {unit: [] for unit in self.drivers}
        while self.now < until:
            for unit in self.drivers:
                if self.read(unit):
                    times[unit].append(self.now)
            self.sleep(period - self.now % period)
        return times

    def _respond(self, peer, request):
        body = request[6:] if self.tcp else request[:-2]
        if not self.tcp and crc(body) != request:
            return []
        unit, function, address, word = struct.unpack(">BBHH", body)
        if function == 6:
            self.written[unit, address] = word
        else:
            body = struct.pack(">BBBH", unit, function, 2, len(self.heard))
        self.heard.append(Heard(unit, address, self.now))
        frame = request[:4] + struct.pack(">H", len(body)) + body if self.tcp else crc(body)
        return self.fault(unit, Reply(unit, frame, self.turnaround))
