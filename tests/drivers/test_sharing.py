"""One port, and the threads and programs that want it."""

import os
import signal
import struct
import sys
import threading

import pytest

from drivers.transport.arbitration import MAX_OVERTAKEN, Turns
from tests.processes import wait_for
from tests.wire import values

TIOCGEXCL = 0x80045440
on_a_terminal = pytest.mark.parametrize("slave", ["rtu"], indirect=True)
CHANNELS = {"a": {"table": "input", "address": 0}}
HOLDER = """
import sys, time
from drivers.wiring import Wiring
from drivers.modbus.settings import ModbusRtu
device = ModbusRtu(driver="modbus-rtu", port=sys.argv[1], channels={"a": {"address": 0}})
driver = Wiring().driver(device)
print(driver.read(), flush=True)
time.sleep(600)
"""


def is_exclusive(slave):
    """Asked of the kernel, because root may open the port all the same."""
    import fcntl

    return struct.unpack("i", fcntl.ioctl(slave.end.near, TIOCGEXCL, bytes(4))) != (0,)


@on_a_terminal
@pytest.mark.skipif(sys.platform != "linux", reason="needs TIOCGEXCL")
def test_a_real_port_is_barred_to_programs_that_do_not_lock(slave, connect, monkeypatch):
    monkeypatch.setattr(
        "drivers.transport.ports_and_sockets._is_pseudo_terminal", lambda port: False
    )
    slave.hold(0, 7)
    assert values(connect(slave.device(channels=CHANNELS)).read()) == {"a": 7}
    assert is_exclusive(slave)
    if os.geteuid():
        with pytest.raises(OSError, match="busy"):
            os.open(slave.end.link, os.O_RDWR | os.O_NOCTTY)


@on_a_terminal
@pytest.mark.skipif(sys.platform != "linux", reason="needs TIOCGEXCL")
def test_a_port_is_refused_while_its_owner_lives_and_free_once_it_is_killed(slave, connect, lab):
    slave.hold(0, 7)
    holder = lab.start([sys.executable, "-c", HOLDER, slave.end.link])
    holder.expect("Reading")
    driver = connect(slave.device(channels=CHANNELS))
    assert "another program holds the port" in driver.read()["a"].problem
    holder.stop(signal.SIGKILL)
    assert not is_exclusive(slave)
    assert values(driver.read()) == {"a": 7}


def test_writes_go_before_waiting_polls_but_cannot_starve_them():
    turns, order, threads = Turns(), [], []

    def take(name):
        with turns.take(urgent=name == "write"):
            order.append(name)

    with turns.take():
        for name in ["poll"] + ["write"] * (MAX_OVERTAKEN + 1):
            threads.append(threading.Thread(target=take, args=[name]))
            threads[-1].start()
            wait_for(lambda: len(turns._queue) == len(threads) + 1)
    for thread in threads:
        thread.join()
    assert order == ["write"] * MAX_OVERTAKEN + ["poll", "write"]
