"""A heater is on, and the service is ended in a way that no other run repeats.

It must end up off; where it cannot be reached, that must be said, and it goes off once it can be.
`--long` runs all 200 endings, `--slow` the first few, and otherwise the quick ones among those.
"""

import os
import random
import signal
import sys
import threading
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import httpx
import pytest

from tests.heater import WIRES, Bath, fill_disk, make_heater, owed
from tests.processes import alive, slow_case, wait_for

RUNS, SHORT_RUNS = 200, 8
CAUGHT = ("SIGTERM", "SIGINT", "SIGHUP")
TROUBLES = {  # with the share of the runs that have each
    "blocked output": 0.3,
    "full disk": 0.3,
    "lost frames": 0.4,
    "dead device": 0.2,
    "busy controller": 0.3,
    "hung rig": 0.15,
    "frozen loop": 0.1,
    "killed loop": 0.1,
}
TIMED_OUT = {"dead device", "hung rig", "frozen loop"}  # the service waits these out
EDITS = {
    "none": {},
    "input renamed": {"name": "power"},
    "rig renamed": {"rig": "tub"},
    "both renamed": {"rig": "tub", "name": "power"},
    "read-only": {"writable": False},
    "rewired": {"device": {"timeout": 0.4}, "safe_after": 3600},
    "journal damaged": {},
    "plant file broken": {},
}


@dataclass(frozen=True)
class Ending:
    wire: str
    troubles: tuple[str, ...]
    signal: str
    to_both_processes: bool
    edit: str

    def __str__(self):
        target = "both" if self.to_both_processes else "web"
        return ", ".join([self.wire, *self.troubles, f"{self.signal} to {target}", self.edit])


def draw(seed):
    chance = random.Random(seed)
    troubles = tuple(name for name, share in TROUBLES.items() if chance.random() < share)
    number = chance.choice([*CAUGHT, "SIGKILL", "SIGKILL", "SIGUSR1"])
    to_both = chance.random() < 0.6
    stays_on = "dead device" in troubles or (to_both and number not in CAUGHT)
    edit = chance.choice(list(EDITS)) if stays_on else "none"
    return Ending(chance.choice(WIRES), troubles, number, to_both, edit)


def pytest_generate_tests(metafunc):
    different = list(dict.fromkeys(map(draw, range(2 * RUNS))))
    assert len(different) >= RUNS
    count = RUNS if metafunc.config.getoption("--long") else SHORT_RUNS
    cases = [slow_case(each) if TIMED_OUT & set(each.troubles) else each for each in different]
    metafunc.parametrize("ending", cases[:count], ids=str)


@pytest.fixture
def bath(ending, lab):
    if sys.platform != "linux":
        pytest.skip("needs /proc and prlimit")
    before = signal.signal(signal.SIGHUP, signal.SIG_DFL)  # the tests may run under nohup
    heater = make_heater(lab.folder / "tty", ending.wire)
    yield Bath(lab, heater)
    heater.unplug()
    signal.signal(signal.SIGHUP, before)


@contextmanager
def controller(service, busy):
    """Writes as fast as it can, right through the ending."""
    done = threading.Event()

    def write():
        with suppress(httpx.TransportError):
            while busy and not done.wait(0.01):
                service.put(heater=random.choice([70, 80]))

    thread = threading.Thread(target=write)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def end(bath, service, ending):
    """Gives the exit status, once no process of the service is left."""
    troubles, loop = ending.troubles, service.loop_pid()
    if "full disk" in troubles:
        fill_disk(service)
    if "hung rig" in troubles:
        bath.hang()
    if "blocked output" in troubles:
        service.clog()
    bath.heater.to_lose = 3 if "lost frames" in troubles else 0
    bath.heater.dead = "dead device" in troubles
    if "frozen loop" in troubles:
        os.kill(loop, signal.SIGSTOP)
    if "killed loop" in troubles:
        os.kill(loop, signal.SIGKILL)
    status = service.stop(getattr(signal, ending.signal), group=ending.to_both_processes)
    with suppress(ProcessLookupError):
        os.kill(loop, signal.SIGCONT)
    wait_for(lambda: not alive(loop), "the loop to end")
    return status


def start_again(bath, ending):
    bath.describe(**EDITS[ending.edit])
    if ending.edit == "journal damaged":
        for path in bath.data.glob("bath.sqlite*"):
            path.write_bytes(b"\xa5" * 9000)
    if ending.edit == "plant file broken":
        (bath.lab.folder / "bath.toml").write_text("format = ")
        bath.heater.dead = False
        bath.lab.command("run", "bath.toml", "--data-dir", "data", status=2)
        return
    service = bath.serve()
    if bath.heater.dead:
        wait_for(lambda: "is owed its safe value 0" in owed(service), "health to name it")
        assert service.health()["status"] != "ok"
        bath.heater.dead = False
    bath.goes_off()
    assert service.stop() == 0


def test_the_heater_ends_up_off_or_that_is_said_loudly(bath, ending):
    troubles = ending.troubles
    service = bath.heat(can_hang="hung rig" in troubles)
    with controller(service, busy="busy controller" in troubles):
        status = end(bath, service, ending)

    reachable = "dead device" not in troubles
    web_process_survives = ending.signal in CAUGHT
    loop_survives = not ending.to_both_processes and "killed loop" not in troubles
    if web_process_survives:
        assert status == (0 if reachable else 1)
    if web_process_survives or loop_survives:
        assert (bath.heater.power == 0) == reachable
        if "blocked output" not in troubles:
            assert ("NOT SWITCHED OFF: bath: heater" in service.output) != reachable
    if bath.heater.power != 0:
        start_again(bath, ending)
        assert not list((bath.data / "owed").glob("*.json"))
    assert bath.heater.power == 0
