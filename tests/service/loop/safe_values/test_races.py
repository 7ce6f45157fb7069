"""Orders of events that are rare on a real wire, forced with a driver that follows a script."""

import threading

import pytest

from drivers.interface import Reading
from service.loop.safe_values.actuators import actuators_of
from service.loop.safe_values.owed_records import OwedRecords
from service.loop.safe_values.read_back import ReadBack
from service.loop.safe_values.writer import NotWritten, SafeValueWriter
from tests.plants import plant
from tests.processes import wait_for

PLC = {
    "driver": "modbus-tcp",
    "host": "127.0.0.1",
    "channels": {"u": {"address": 0, "type": "int16", "writable": True, "safe_after": 3600}},
}
STREAMING_BOARD = {
    "driver": "serial-line",
    "port": "unused",
    "timeout": 0.1,
    "channels": {"u": {"key": "u", "write": "u {value}", "writable": True}},
}


def actuator_on(device):
    (actuator,) = actuators_of(plant(overrides={"devices.daq": device}))
    return actuator


class ScriptedDriver:
    """`buffered` values are read first. `on_next_read` runs while that reply is on its way."""

    def __init__(self, value=0, buffered=()):
        self.value, self.buffered, self.on_next_read = value, list(buffered), None

    def write(self, name, value):
        self.value = value
        return value

    def read(self):
        reply = Reading("ok", self.buffered.pop(0) if self.buffered else self.value)
        action, self.on_next_read = self.on_next_read, None
        if action:
            action()
        return {"u": reply}


@pytest.fixture
def driver():
    return ScriptedDriver()


@pytest.fixture
def writer(driver, tmp_path):
    made = SafeValueWriter(actuator_on(PLC), driver, OwedRecords(tmp_path))
    made.start()
    yield made
    made.give_up()
    made.join()


def test_nothing_is_switched_on_once_the_service_is_stopping(writer, driver):
    writer.stop()
    with pytest.raises(NotWritten, match="stopping"):
        writer.write_other(80, command_id=1)
    assert driver.value == 0


def test_a_write_during_the_read_back_of_a_safe_value_makes_it_owed_again(writer, driver):
    switched_on_again = threading.Event()

    def switch_on_again():
        writer.write_other(70, command_id=3)
        switched_on_again.set()

    writer.write_other(80, command_id=1)
    driver.on_next_read = switch_on_again
    writer.write_safe_now()
    assert switched_on_again.wait(60)
    writer.stop()
    wait_for(lambda: writer.finished)
    assert driver.value == 0


def test_a_line_that_was_streamed_before_the_last_command_confirms_nothing():
    board = ScriptedDriver(value=80, buffered=[0])  # it took the 80, and missed the safe value
    read_back = ReadBack(actuator_on(STREAMING_BOARD), board, last_written=80)
    read_back.sent = 0
    assert not read_back.confirms(wait=True)
    board.value = 0
    assert read_back.confirms(wait=True)
