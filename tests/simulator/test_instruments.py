"""Each kind of instrument in the simulator: on the wire as its manual says, and read by us."""

import re
import subprocess
from contextlib import closing

import pytest
import serial
from pymodbus import FramerType
from pymodbus.client import ModbusSerialClient

from drivers.wiring import Wiring
from softsense import Bench, InputError
from tests.plants import plant
from tests.processes import wait_for
from tests.wire import values

STILL = {"states.x.initial": -12.345, "measurements.x.noise": 1e-9, "inputs.u.nominal": 1}
SUPPLY = {"ask": "VOLT?", "write": "VOLT {value}", "writable": True, "acknowledge": False}
LEVEL = {"address": 0, "type": "float32"}


def bench_of(driver, x, u, lines=(), **keys):
    device = {"driver": driver, "port": "COM9", "timeout": 5, "channels": {"x": x, "u": u}} | keys
    changes = STILL | {"devices.a": device, "simulation.lines": list(lines), "period": 0.1}
    changes |= {"states.x.rate": "0", "simulation.noise": False}
    return Bench(plant(overrides=changes), anywhere=True)


INSTRUMENTS = {
    "balance": ("serial-line", {"column": 0}, {"column": 1}, ["{x:=+10.3f} g,{u:.0f}%"], {}),
    "JSON": ("serial-line", {"key": "T"}, {"key": "Q"}, ['{"T":"{x}","Q":"{u:g}m3/h"}'], {}),
    "pattern": ("serial-line", {"ask": "?", "pattern": r"is (\S+)"}, SUPPLY, ["It is {x}"], {}),
    "SCPI": ("serial-line", {"ask": "MEAS?"}, SUPPLY, ["{x:+.5E}"], {"data_bits": 7}),
    "no line ends": ("serial-line", {"ask": "IOUT?"}, SUPPLY, [], {"newline": ""}),
    "TCLab 1.01": ("serial-line", {"ask": "T1"}, {"write": "Q1 {value}", "writable": True}, [], {}),
    "coil": ("modbus-rtu", LEVEL, {"table": "coil", "address": 9, "writable": True}, [], {}),
    "bit": ("modbus-rtu", LEVEL, {"address": 2, "bit": 9, "writable": True}, [], {}),
    "ASCII, function 16 only": (
        "modbus-ascii",
        LEVEL,
        {"address": 2, "writable": True},
        [],
        {"data_bits": 7, "parity": "even", "write_multiple": True},
    ),
}


@pytest.mark.parametrize("kind", INSTRUMENTS)
def test_the_driver_reads_and_writes_it(kind):
    driver_name, x, u, lines, keys = INSTRUMENTS[kind]
    with bench_of(driver_name, x, u, lines, **keys) as bench, closing(Wiring()) as wiring:
        driver = wiring.driver(bench.wired_plant.devices["a"])
        for level in (0, 1) if u.get("writable") else ():
            assert (driver.write("u", level), bench.rig.truth()[1]["u"]) == (level, level)
        read = wait_for(lambda: None not in (now := values(driver.read())).values() and now)
        assert read == {"x": pytest.approx(-12.345), "u": 1}


@pytest.mark.posix
def test_lines_and_silences_are_on_the_wire_as_described():
    with (
        bench_of("serial-line", {"ask": "SI"}, SUPPLY, ["{x:=+10.3f} g"]) as bench,
        serial.Serial(bench.places["a"], timeout=60) as port,
    ):
        port.write(b"VOLT 5\nSI\n")
        assert port.readline() == b"-   12.345 g\r\n"


@pytest.mark.parametrize(
    ("line", "words"), [("{y} {u}", "unknown channel 'y'"), ("{x}", "must hold all channels")]
)
def test_a_line_that_would_never_be_printed_is_refused(line, words):
    refused = pytest.raises(InputError, match=rf"simulation\.lines\.0: {words}")
    with refused, bench_of("serial-line", {"column": 0}, {"column": 1}, [line]):
        pass


@pytest.mark.needs("mbpoll")
def test_mbpoll_reads_a_switch_and_sets_a_relay():
    switch = {"table": "discrete", "address": 3, "scale": -12.345}
    with bench_of("modbus-rtu", switch, {"table": "coil", "address": 9}) as bench:

        def mbpoll(table, address, *written):
            line = ["-m", "rtu", "-b", 9600, "-P", "none", "-t", table, "-r", address]
            command = ["mbpoll", "-1", "-0", "-o", 5, *line, bench.places["a"], *written]
            printed = subprocess.check_output(list(map(str, command)), text=True)
            return re.findall(r"(?m)^\[\d+\]:\s+(\S+)", printed)

        assert (mbpoll(1, 3), mbpoll(0, 9)) == (["1"], ["1"])
        mbpoll(0, 9, 0)
        assert (mbpoll(0, 9), bench.rig.truth()[1]["u"]) == (["0"], 0)


@pytest.mark.posix
def test_another_client_speaks_ascii_with_it_and_function_6_is_ignored():
    with (
        bench_of("modbus-ascii", LEVEL, {"address": 2}, write_multiple=True) as bench,
        ModbusSerialClient(bench.places["a"], framer=FramerType.ASCII, baudrate=9600) as client,
    ):
        client.socket.write(b":010600020007F0\r\n")
        assert client.read_holding_registers(2).registers == [1]
        client.write_registers(2, [7])
        assert client.read_holding_registers(2).registers == [7]
