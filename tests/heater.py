"""A heater on a hand-made device that can lose frames, and a service that may write to it."""

import os
import select
import signal
import sys
import threading
from contextlib import suppress

import pytest

from tests.processes import SOFTSENSE, TOKEN, Served, toml, wait_for
from tests.wire import FarEnd, Slave

PLANT = """
format = 1
name = "{rig}"
period = {period}
[inputs]
{name} = {{ min = 0, max = 100 }}
[states.T]
rate = "(31 - T)/500 + {name}/5000"
initial = 31
sd = 2
noise = 0.02
[measurements]
T = {{ noise = 0.1 }}
[devices]
daq = {device}
"""

# Python runs this at start-up. While the file `hang` exists, a rig's thread stops in its tick.
HANGING = """
import os, sys, time
if "service.loop.process" in sys.orig_argv:
    from service.loop.recording import Recorder
    step = Recorder.step
    def hanging(*arguments, **options):
        if os.path.exists("hang"):
            os.rename("hang", "hung")
            time.sleep(3600)
        return step(*arguments, **options)
    Recorder.step = hanging
"""


class Lossy:
    """`to_lose` frames never arrive; while `dead`, none does."""

    to_lose, dead = 0, False

    def loses(self, is_write):
        lost = is_write and self.to_lose > 0
        self.to_lose -= lost
        return lost or self.dead


class ModbusHeater(Slave, Lossy):
    def __init__(self, link, framing):
        super().__init__(link, framing)
        self.hold(0, 310)
        self.hold(0, 0, 0, function=3)

    @property
    def power(self):
        return self.tables[1, 3, 0]

    def wiring(self, name, channel):
        sensor = {"table": "input", "address": 0, "scale": 0.1}
        return self.device(timeout=0.3, channels={"T": sensor, name: {"address": 0} | channel})

    def unplug(self):
        self.end.unplug()

    def _hear(self, data):
        function = data[7:8] if self.tcp else data[1:2]
        if not self.loses(function in (b"\x06", b"\x10")):
            super()._hear(data)


class BoardHeater(Lossy):
    """It answers `T?`, `Q?` and `Q 80`; or it streams, and answers nothing."""

    def __init__(self, link, streams):
        self.power, self._streams, self._rest = 0, streams, b""
        self.end, self._unplugged = FarEnd(link, self._hear, False), threading.Event()
        self._talker = threading.Thread(target=self._talk, daemon=True)
        self._talker.start()

    def wiring(self, name, channel):
        found = {key: {"key": key} if self._streams else {"ask": f"{key}?"} for key in "TQ"}
        channels = {"T": found["T"], name: found["Q"] | {"write": "Q {value}"} | channel}
        port = {"driver": "serial-line", "port": str(self.end.link), "baud": 115200}
        return port | {"timeout": 0.3, "channels": channels}

    def unplug(self):
        self._unplugged.set()
        self._talker.join()
        self.end.unplug()

    def _hear(self, data):
        *commands, self._rest = (self._rest + data).split(b"\n")
        for command in commands:
            if self.loses(command.startswith(b"Q ")):
                continue
            if command.startswith(b"Q "):
                self.power = float(command[2:])
            if not self._streams:
                self.end.send(f"{ {b'T?': 31, b'Q?': self.power}.get(command, 'OK') }\n".encode())

    def _talk(self):
        while not self._unplugged.wait(0.03) and self._streams:
            if not self.dead:
                self.end.send(f"T=31 Q={self.power}\n".encode())


WIRES = ("rtu", "tcp", "gateway", "answering", "streaming")


def make_heater(link, wire):
    if wire in ("answering", "streaming"):
        return BoardHeater(link, wire == "streaming")
    return ModbusHeater(link, wire)


class Piped(Served):
    """Its output goes through a pipe, which `clog` fills and stops reading."""

    def __init__(self, command, log, env, **options):
        self._outlet, self._inlet = os.pipe()
        self._heard, self._clogged = b"", False
        self._reading = threading.Lock()
        super().__init__(command, log, env, stdout=self._inlet, stderr=self._inlet, **options)

    @property
    def output(self):
        with self._reading:
            while not self._clogged and select.select([self._outlet], [], [], 0)[0]:
                self._heard += os.read(self._outlet, 65_536)
        return self._heard.decode()

    def clog(self):
        _ = self.output
        self._clogged = True
        # A description of its own, so that the service's end still blocks.
        filler = os.open(f"/proc/self/fd/{self._inlet}", os.O_WRONLY | os.O_NONBLOCK)
        with suppress(BlockingIOError):
            while True:
                os.write(filler, b"\n")
        os.close(filler)

    def __del__(self):
        os.close(self._outlet)
        os.close(self._inlet)


def owed(service):
    return " ".join(service.health()["safe_values_owed"])


def fill_disk(service):
    """The kernel then refuses the service's writes to any file."""
    import resource

    for pid in (service.loop_pid(), service.popen.pid):
        resource.prlimit(pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
    service.until(lambda estimate: estimate["quality"] == "stale")


class Bath:
    def __init__(self, lab, heater):
        self.lab, self.heater, self.data = lab, heater, lab.folder / "data"
        self.describe()

    def describe(self, rig="bath", name="heater", period=0.1, device=None, **channel):
        """Write the plant file."""
        channel = {"writable": True} | channel
        wiring = self.heater.wiring(name, channel) | (device or {})
        text = PLANT.format(rig=rig, name=name, period=period, device=toml(wiring))
        (self.lab.folder / "bath.toml").write_text(text)

    def serve(self, *flags, can_hang=False):
        env = {"SOFTSENSE_TOKEN": TOKEN}
        if can_hang:
            (self.lab.folder / "sitecustomize.py").write_text(HANGING)
            env["PYTHONPATH"] = os.pathsep.join([str(self.lab.folder), *sys.path])
        line = [*SOFTSENSE, "run", "bath.toml", "--port", 0, "--data-dir", "data", *flags]
        return self.lab.start(line, Piped, env).connect()

    def heat(self, **options):
        """A service whose controller has just written 80."""
        service = self.serve(**options)
        service.until(lambda estimate: estimate["quality"] == "good")
        wait_for(lambda: service.put(heater=80).status_code == 200, "the write")
        wait_for(lambda: self.heater.power == 80, "the heater to come on")
        return service

    def heat_and_kill(self):
        self.heat().stop(signal.SIGKILL, group=True)
        assert self.heater.power == 80

    def hang(self):
        (self.lab.folder / "hang").touch()
        wait_for((self.lab.folder / "hung").exists, "the rig to hang")

    def goes_off(self):
        wait_for(lambda: self.heater.power == 0, "the heater to go off", patience=50)


@pytest.fixture
def bath(request, lab):
    if sys.platform != "linux":
        pytest.skip("needs /proc and prlimit")
    heater = make_heater(lab.folder / "tty", getattr(request, "param", "rtu"))
    yield Bath(lab, heater)
    heater.unplug()
