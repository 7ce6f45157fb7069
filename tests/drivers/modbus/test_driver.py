"""Modbus as modules really speak it, over a pseudo-terminal, TCP and a gateway."""

import asyncio
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from drivers.interface import DeviceError
from drivers.wiring import check_wiring
from softsense import InputError, load_plant, probe
from tests.plants import plant
from tests.processes import free_port, wait_for
from tests.wire import values


def channels(**addresses):
    return {name: {"table": "input", "address": address} for name, address in addresses.items()}


def test_a_pymodbus_server_is_read_and_written(connect):
    port, loop = free_port(), asyncio.new_event_loop()
    data = [
        SimData(0, values=21.5, datatype=DataType.FLOAT32),
        SimData(2, values=-7, datatype=DataType.INT16),
    ]

    async def start():
        server = ModbusTcpServer(SimDevice(1, simdata=data), address=("127.0.0.1", port))
        await server.serve_forever(background=True)
        return server

    server = loop.run_until_complete(start())
    threading.Thread(target=loop.run_forever, daemon=True).start()
    try:
        wired = {"a": {"address": 0, "type": "float32"}, "b": {"address": 2, "type": "int16"}}
        place = {"driver": "modbus-tcp", "host": "127.0.0.1", "port": port, "timeout": 5}
        driver = connect(place | {"channels": wired})
        assert values(driver.read()) == {"a": 21.5, "b": -7}
        assert (driver.write("a", -0.25), driver.write("b", 3.4)) == (-0.25, 3)
        assert values(driver.read()) == {"a": -0.25, "b": 3}
    finally:
        asyncio.run_coroutine_threadsafe(server.shutdown(), loop).result()
        loop.call_soon_threadsafe(loop.stop)


def test_neighbours_are_read_in_one_request_and_a_code_is_missing_alone(slave, connect):
    slave.hold(0, 53, 56, 0x8000, 54)
    wired = {n: c | {"missing": [0x8000]} for n, c in channels(a=0, b=1, c=2, d=3).items()}
    assert values(connect(slave.device(channels=wired)).read()) == {
        "a": 53,
        "b": 56,
        "c": None,
        "d": 54,
    }
    assert slave.requests == [(1, 4, 0, 4)]


def test_a_channel_inside_a_wider_one_does_not_shorten_the_request(slave, connect):
    slave.hold(0, 0, 0, 1, 2)
    wired = channels(counter=0, second_word=1)
    wired["counter"]["type"] = "uint64"
    readings = connect(slave.device(channels=wired)).read()
    assert values(readings) == {"counter": 0x1_0002, "second_word": 0}


def test_a_long_block_is_split_at_the_protocols_limit(slave, connect):
    slave.hold(0, *range(130))
    driver = connect(slave.device(channels=channels(**{f"c{i}": i for i in range(130)})))
    assert list(values(driver.read()).values()) == list(range(130))
    assert slave.requests == [(1, 4, 0, 125), (1, 4, 125, 5)]


@pytest.mark.slow  # it waits on the real clock; test_recovery.py has the same on a simulated one
@pytest.mark.parametrize("timeouts", [1.5, 4.5])
@pytest.mark.parametrize("in_order", [True, False], ids=["device stalls", "one reply strays"])
def test_late_reply_never_reaches_another_channel_or_a_later_tick(
    slave, connect, timeouts, in_order
):
    if not in_order and timeouts > 3 and not slave.tcp:
        timeouts = 2.5  # RTU cannot tell a reply that others have overtaken, once the rest is over

    def deliver(request, reply):
        if len(slave.requests) != 3:
            slave.end.send(reply)
        elif in_order:
            time.sleep(timeouts * 0.3)
            slave.end.send(reply)
        else:
            threading.Timer(timeouts * 0.3, slave.end.send, [reply]).start()

    slave.deliver = deliver
    driver, whole = connect(slave.device(timeout=0.3, channels=channels(a=0, b=10))), []

    def tick():
        number = len(whole) % 1000
        slave.hold(0, 1000 + number)
        slave.hold(10, 2000 + number)
        read = values(driver.read())
        assert read["a"] in (None, 1000 + number)
        assert read["b"] in (None, 2000 + number)
        whole.append(None not in read.values())
        return not all(whole) and all(whole[-30:])

    wait_for(tick, "30 whole polls after the late reply")


@pytest.mark.parametrize("spoil", ["short", "wrong function", "wrong id"])
def test_a_reply_that_does_not_fit_the_request_is_not_believed(slave, connect, spoil):
    body = {
        "short": "01 04 02 0007",
        "wrong function": "01 03 04 0007 0008",
        "wrong id": "02 04 04 0007 0008",
    }
    slave.hold(0, 7, 8)
    slave.deliver = lambda request, _: slave.end.send(
        slave.frame(request, bytes.fromhex(body[spoil]))
    )
    readings = connect(slave.device(timeout=0.2, channels=channels(a=0, b=1))).read()
    assert values(readings) == {"a": None, "b": None}
    assert "no reply in 0.2 s" in readings["a"].problem


@pytest.mark.parametrize("slave", ["rtu"], indirect=True)
def test_a_bad_checksum_costs_one_reading(slave, connect):
    slave.hold(0, 7)
    slave.deliver = lambda _, r: slave.end.send(
        r[:4] + bytes([r[4] ^ (len(slave.requests) == 1)]) + r[5:]
    )
    driver = connect(slave.device(channels=channels(a=0)))
    assert "bad checksum" in driver.read()["a"].problem
    assert driver.read()["a"].value == 7


@pytest.mark.parametrize("before", ["echo", "noise"])
def test_echo_and_noise_before_the_reply_are_passed_over(slave, connect, before):
    def deliver(request, reply):
        for byte in (request if before == "echo" else b"\x00\xff\x01\x04") + reply:
            slave.end.send(bytes([byte]))

    slave.hold(0x0200, 7)  # this address makes the echo begin just like the reply
    slave.deliver = deliver
    assert values(connect(slave.device(channels=channels(a=0x0200))).read()) == {"a": 7}


@pytest.mark.parametrize("slave", ["rtu"], indirect=True)
def test_with_echo_set_a_write_is_not_confirmed_by_its_own_echo(slave, connect):
    slave.hold(0, 0, function=3)
    slave.deliver = lambda request, reply: slave.end.send(request + reply)
    assert connect(slave.device(echo=True, channels={"u": {"address": 0}})).write("u", 5) == 5
    slave.deliver = lambda request, reply: slave.end.send(request)
    with pytest.raises(DeviceError, match="no reply"):
        connect(slave.device(echo=True, timeout=0.2, channels={"u": {"address": 0}})).write("u", 5)


@pytest.mark.slow  # it waits on the real clock; test_recovery.py has the same on a simulated one
def test_a_silent_device_is_waited_for_once_and_its_neighbour_keeps_its_rate(slave, connect):
    slave.hold(0, 11)
    slave.hold(0, 22, unit=2)
    slave.deliver = lambda _, reply: slave.requests[-1][0] == 1 and slave.end.send(reply)
    live = connect(slave.device(id=1, channels=channels(a=0)))
    silent = connect(slave.device(id=2, timeout=0.5, channels=channels(b=0)))
    for _ in range(50):
        assert values(live.read() | silent.read()) == {"a": 11, "b": None}
    assert sum(unit == 2 for unit, *_ in slave.requests) < 10
    slave.deliver = lambda _, reply: slave.end.send(reply)
    wait_for(lambda: values(live.read() | silent.read()) == {"a": 11, "b": 22})


def test_a_pause_cures_a_device_that_ignores_hasty_requests(slave, connect):
    replied = [0.0]

    def deliver(_, reply):
        if time.monotonic() - replied[0] >= 0.05:
            replied[0] = time.monotonic()
            slave.end.send(reply)

    slave.hold(0, 1)
    slave.hold(10, 2)
    slave.deliver = deliver
    driver = connect(slave.device(pause=0.05, channels=channels(a=0, b=10)))
    assert [values(driver.read()) for _ in range(3)] == [{"a": 1, "b": 2}] * 3


def test_an_illegal_address_does_not_take_its_block_with_it(slave, connect):
    slave.hold(0, 5, 6)
    readings = connect(slave.device(channels=channels(a=0, b=1, c=2))).read()
    assert values(readings) == {"a": 5, "b": 6, "c": None}
    assert (readings["c"].status, "illegal address" in readings["c"].problem) == ("failed", True)


def test_two_rigs_and_a_writer_share_a_port_without_mixing_frames(slave, connect):
    slave.hold(0, 11)
    slave.hold(0, 22, unit=2)
    first, second = (connect(slave.device(id=unit, channels=channels(a=0))) for unit in (1, 2))
    writer = connect(slave.device(channels={"u": {"address": 0, "type": "float32"}}))
    jobs = [
        lambda: first.read()["a"].value,
        lambda: second.read()["a"].value,
        lambda: writer.write("u", 33),
    ]
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(lambda job: job(), jobs * 60)) == [11, 22, 33] * 60
    assert (len(slave.requests), slave.garbage) == (180, [])


def test_the_first_poll_after_a_replug_succeeds(slave, connect):
    slave.hold(0, 7)
    driver = connect(slave.device(channels=channels(a=0)))
    assert driver.read()["a"].value == 7
    slave.end.unplug()
    assert [driver.read()["a"].status for _ in range(3)] == ["unread"] * 3
    slave.end.plug()
    assert driver.read()["a"].value == 7


@pytest.mark.parametrize("slave", ["tcp", "gateway"], indirect=True)
@pytest.mark.parametrize("when", ["while idle", "as the request comes"])
def test_a_closed_connection_is_redialled_within_the_request(slave, connect, when):
    def hang_up_once(request, reply):
        slave.deliver = lambda _, reply: slave.end.send(reply)
        slave.end.hang_up()

    def close_connection():
        if when == "while idle":
            slave.end.hang_up()
        else:
            slave.deliver = hang_up_once

    slave.hold(0, 7, function=3)
    driver = connect(slave.device(channels={"u": {"address": 0}}))
    assert values(driver.read()) == {"u": 7}
    close_connection()
    assert values(driver.read()) == {"u": 7}
    close_connection()
    assert driver.write("u", 0) == slave.tables[1, 3, 0] == 0


def test_a_device_that_knows_only_function_16_can_be_written(slave, connect):
    slave.hold(3, 0, function=3)
    slave.knows = {3, 16}
    connect(slave.device(channels={"u": {"address": 3, "scale": 0.1}})).write("u", 12.3)
    assert slave.tables[1, 3, 3] == 123


def test_a_write_to_a_current_loop_is_scaled_from_its_live_zero(slave, connect):
    slave.hold(0, 0, function=3)
    valve = {"address": 0, "raw": [4000, 20_000], "span": [0, 100]}
    assert connect(slave.device(channels={"u": valve})).write("u", 25) == pytest.approx(25)
    assert slave.tables[1, 3, 0] == 8000


def test_a_late_acknowledgement_does_not_confirm_another_value(slave, connect):
    """The reply to function 16 holds address and count, but not the value."""
    held_back = []
    slave.hold(0, 0, 0, function=3)
    slave.deliver = lambda request, reply: held_back.append(reply)
    driver = connect(slave.device(timeout=0.2, channels={"u": {"address": 0, "type": "float32"}}))
    with pytest.raises(DeviceError, match="no reply"):
        driver.write("u", 80)
    wait_for(lambda: held_back)
    slave.deliver = lambda request, reply: held_back and slave.end.send(held_back.pop())
    with pytest.raises(DeviceError, match="no reply"):
        driver.write("u", 0)


def test_a_value_that_the_register_cannot_hold_is_not_sent(slave, connect):
    with pytest.raises(DeviceError, match="too much for uint16"):
        connect(slave.device(channels={"u": {"address": 0}})).write("u", -1)
    assert slave.requests == []


def test_line_settings_reach_the_port(connect, monkeypatch):
    """A pseudo-terminal takes only 8N1, so this one looks at what pyserial is asked for."""
    asked = {}

    def refuse(port, baud, **settings):
        asked.update(settings, baud=baud)
        raise OSError("no such port")

    monkeypatch.setattr("serial.Serial", refuse)
    line = {"driver": "modbus-rtu", "port": "COM9", "baud": 19200, "parity": "even", "stop_bits": 2}
    connect(line | {"channels": channels(a=0)}).read()
    assert (asked["baud"], asked["parity"], asked["stopbits"]) == (19200, "E", 2)
    meter = line | {"driver": "serial-line", "port": "COM8", "data_bits": 7}
    connect(meter | {"channels": {"a": {"ask": "?"}}}).read()
    assert (asked["bytesize"], asked["parity"]) == (7, "E")


def test_rigs_on_one_port_must_agree_about_it():
    other = load_plant("heater_mixer", ["name=other", "devices.daq.baud=19200"])
    with pytest.raises(InputError, match=r"other: devices\.daq\.baud: is 19200, but heater_mixer"):
        check_wiring([load_plant("heater_mixer"), other])


@pytest.mark.parametrize("slave", ["rtu"], indirect=True)
@pytest.mark.parametrize(
    ("address", "raw", "hint"),
    [
        (4, (0x999A, 0x4019), 'order = "CDAB" would give 2.4'),
        (3, (0x4019, 0x999A), "address = 3 would give 2.4"),
    ],
)
def test_probe_hints_at_another_byte_order_or_address(slave, address, raw, hint):
    slave.hold(address, *raw)
    wired = {"x": {"table": "input", "address": 4, "type": "float32"}}
    (report,) = probe(plant(overrides={"devices.daq": slave.device(channels=wired)}))
    assert hint in report.hints
    assert {function for _, function, *_ in slave.requests} <= {3, 4}
