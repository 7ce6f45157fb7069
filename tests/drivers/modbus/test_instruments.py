"""Coils, single bits and ASCII frames. The frames are those of the protocol's own examples."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from drivers.interface import DeviceError
from softsense import InputError, probe
from tests.plants import plant
from tests.wire import FarEnd, crc, values


@pytest.fixture
def scripted(tmp_path):
    """It gives the reply that `script` holds for a request, and is silent to any other."""
    end = FarEnd(tmp_path / "tty", lambda data: end.send(end.script.get(data, b"")), False)
    end.table = {"driver": "modbus-rtu", "port": str(end.link), "id": 17, "timeout": 5}
    yield end
    end.unplug()


def rtu(text):
    return crc(bytes.fromhex("11" + text))


def test_coils_and_discrete_inputs_are_read_lowest_bit_first(scripted, connect):
    scripted.script = {
        rtu("01 0013 0013"): rtu("01 03 CD6B05"),
        rtu("02 00C4 0001"): rtu("02 01 01"),
    }
    channels = {f"c{n}": {"table": "coil", "address": 19 + n} for n in range(19)}
    channels["door"] = {"table": "discrete", "address": 196}
    read = values(connect(scripted.table | {"channels": channels}).read())
    assert "".join(f"{read[name]:g}" for name in channels) == "10110011" + "11010110" + "101" + "1"


def test_a_relay_is_switched_by_function_5_or_else_15(scripted, connect):
    relay = {"table": "coil", "address": 172, "raw": [0, 1], "span": [0, 100]}
    driver = connect(scripted.table | {"channels": {"relay": relay}})
    scripted.script = {frame: frame for frame in (rtu("05 00AC FF00"), rtu("05 00AC 0000"))}
    assert [driver.write("relay", value) for value in (100, 0, 70, 50)] == [100, 0, 100, 0]
    with pytest.raises(DeviceError, match="too much for one bit"):
        driver.write("relay", 200)
    scripted.script = {
        rtu("05 00AC FF00"): rtu("85 01"),
        rtu("0F 00AC 0001 01 01"): rtu("0F 00AC 0001"),
    }
    assert driver.write("relay", 100) == 100


def test_a_bit_is_read_and_written_without_touching_its_neighbours(slave, connect):
    slave.hold(3, 0b1000_0000_0000_0100, 0x0001, 0x0000, function=3)
    flags = {f"b{n}": {"address": 3, "bit": n} for n in (0, 1, 2, 15)}
    wide = {"address": 4, "type": "int32", "bit": 16}
    driver = connect(slave.device(channels=flags | {"wide": wide}))
    assert values(driver.read()) == {"b0": 0, "b1": 0, "b2": 1, "b15": 1, "wide": 1}

    def toggle(name):
        own = connect(slave.device(channels={name: flags[name]}))
        for level in (1, 0, 1, 0, 1):
            own.write(name, level)
            assert own.read()[name].value == level

    with ThreadPoolExecutor(2) as writers:
        list(writers.map(toggle, ["b0", "b1"]))
    driver.write("b2", 0)
    driver.write("wide", 0)
    assert [slave.tables[1, 3, at] for at in (3, 4, 5)] == [0b1000_0000_0000_0011, 0, 0]


def test_a_device_that_ignores_function_6(slave, connect):
    slave.hold(0, 0, function=3)
    slave.deliver = lambda request, reply: slave.requests[-1][1] == 6 or slave.end.send(reply)
    with pytest.raises(DeviceError, match="only function 16, set write_multiple"):
        connect(slave.device(timeout=0.1, channels={"u": {"address": 0}})).write("u", 5)
    driver = connect(slave.device(write_multiple=True, channels={"u": {"address": 0}}))
    assert (driver.write("u", 7), slave.requests[-1][1], slave.tables[1, 3, 0]) == (7, 16, 7)


READ, WRITE = b":1103006B00037E\r\n", b":110600010003E5\r\n"
REPLY = b":110306AE4156524340CC\r\n"


@pytest.mark.parametrize(
    ("reply", "outcome"),
    [
        (REPLY, 0xAE41),
        (REPLY.lower(), 0xAE41),
        (b"\x00:11" + READ + REPLY, 0xAE41),
        (REPLY.replace(b"AE", b"AF"), "bad checksum"),
        (b":11830468\r\n", "device failure"),
    ],
    ids=["plain", "lower case", "after noise and an echo", "corrupted", "refused"],
)
def test_modbus_ascii_on_seven_data_bits(scripted, connect, reply, outcome):
    scripted.script = {READ: reply, WRITE: WRITE * (2 if READ in reply else 1)}
    table = scripted.table | {"driver": "modbus-ascii", "data_bits": 7, "parity": "even"}
    channels = {name: {"address": 107 + n} for n, name in enumerate("abc")}
    reading = connect(table | {"channels": channels}).read()["a"]
    assert reading.value == outcome or outcome in reading.problem
    assert connect(table | {"channels": {"u": {"address": 1}}}).write("u", 3) == 3


def test_probe_suggests_a_signed_type(slave):
    slave.hold(0, 65_132)
    wired = {"x": {"table": "input", "address": 0, "scale": 0.1}}
    cold = {"devices.daq": slave.device(channels=wired), "states.x.initial": -40}
    (report,) = probe(plant(overrides=cold))
    assert 'type = "int16" would give -40.4' in report.hints


@pytest.mark.parametrize(
    ("keys", "u", "words"),
    [
        ({"data_bits": 7}, {}, "data_bits: RTU has 8"),
        ({}, {"table": "discrete", "writable": True}, "discrete inputs are read-only"),
        ({}, {"table": "coil", "type": "int32"}, "type: has no meaning"),
        ({}, {"bit": 16}, "a uint16 has no bit 16"),
        ({}, {"bit": 0, "type": "float32"}, "a float32 has no bit 0"),
        ({}, {"bit": 3, "writable": True}, "would overwrite 'x'"),
        ({}, {"writable": True}, "would overwrite 'x'"),
    ],
)
def test_keys_that_cannot_work_are_refused(keys, u, words):
    channels = {"x": {"address": 0, "bit": 3}, "u": {"address": 0} | u}
    device = {"driver": "modbus-rtu", "port": "COM9", "channels": channels} | keys
    with pytest.raises(InputError, match=words):
        plant(overrides={"devices.daq": device})
