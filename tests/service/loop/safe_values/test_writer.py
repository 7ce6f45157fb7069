"""Safe values on hand-made devices: order, read-back, and what earlier runs still owe."""

import json
import shutil
import sqlite3
import tomllib
from contextlib import closing

import pytest

from drivers.registry import DRIVERS
from drivers.wiring import Wiring
from plant_configs.schema.loader import build_plant
from service.journal.writer import Journal
from service.loop.controller_writes import ControllerWrites
from service.loop.mailbox import Mailbox
from service.loop.messages import Command
from service.loop.safe_values.actuators import actuators_of
from service.loop.safe_values.owed_records import OwedRecords
from service.loop.safe_values.start_and_stop import SafeValues
from softsense import InputError, make_safe
from tests.processes import ROOT, wait_for

ON_EVERY_WIRE = pytest.mark.parametrize(
    "bath", ["rtu", "tcp", "answering", "streaming"], indirect=True
)


def plant_of(bath, overrides=(), **edits):
    bath.describe(**edits)
    data = tomllib.loads((bath.lab.folder / "bath.toml").read_text())
    return build_plant(data, "bath.toml", overrides, drivers=DRIVERS)


def left_on(bath, **edits):
    """As a killed service leaves things. Gives the record."""
    (actuator,) = actuators_of(plant_of(bath, **edits))
    with closing(Wiring()) as wiring:
        wiring.driver(actuator.device).write(actuator.name, 80)
    wait_for(lambda: bath.heater.power == 80)
    return OwedRecords(bath.data).add(actuator)


def switch_off(bath, *plants, grace=30):
    return " ".join(SafeValues(plants, OwedRecords(bath.data)).switch_off(grace))


@pytest.fixture
def two_inputs(bath):
    """The heater in register 0, and a pump in register 1."""
    pump = {"address": 1, "writable": True}
    plant = plant_of(bath, {"inputs.pump": {"min": 0, "max": 9}, "devices.daq.channels.pump": pump})
    bath.data.mkdir()
    safe_values = SafeValues([plant], OwedRecords(bath.data))
    with closing(Journal(bath.data / "bath.sqlite", plant)) as journal:
        yield ControllerWrites(safe_values.by_rig["bath"], Mailbox()), journal
    safe_values.switch_off(30)


def command(number, **values):
    return Command(number, "bath", "write", values, expires=0)


def test_a_write_that_was_still_queued_cannot_undo_a_later_safe_value(bath, two_inputs):
    writes, journal = two_inputs
    writes.overtake(off := command(2, heater=0))
    assert writes.write(off, None).status == 200
    assert (writes.write(command(1, heater=80), journal).status, bath.heater.power) == (503, 0)
    assert (writes.write(command(3, heater=70), journal).status, bath.heater.power) == (200, 70)


def test_a_safe_value_is_written_even_when_the_rest_of_its_request_is_refused(bath, two_inputs):
    writes, journal = two_inputs
    writes.write(command(1, heater=80), journal)
    with closing(sqlite3.connect(journal.path)) as another_program:
        another_program.execute("BEGIN IMMEDIATE")
        outcome = writes.write(command(2, pump=5, heater=0), journal)
    assert (outcome.status, bath.heater.power, bath.heater.tables[1, 3, 1]) == (503, 0, 0)
    assert "already written: heater" in outcome.body["detail"]


def test_nothing_is_switched_on_that_cannot_be_recorded_as_owed(bath, two_inputs):
    writes, journal = two_inputs
    (bath.data / "owed").touch()
    outcome = writes.write(command(1, heater=80), journal)
    assert (outcome.status, bath.heater.power) == (503, 0)
    assert "owed cannot record it" in outcome.body["detail"]


def test_a_safe_value_that_was_asked_for_and_lost_is_sent_again(bath, two_inputs):
    writes, journal = two_inputs
    writes.write(command(1, heater=80), journal)
    bath.heater.to_lose = 2
    assert writes.write(command(2, heater=0), None).status == 409
    bath.goes_off()


@ON_EVERY_WIRE
def test_a_record_alone_is_enough_to_switch_off(bath):
    record = left_on(bath)
    bath.heater.to_lose = 2
    assert (make_safe(bath.data), bath.heater.power, record.exists()) == ([], 0, False)


def test_a_record_names_its_port_whatever_the_working_folder(bath, monkeypatch):
    monkeypatch.chdir(bath.lab.folder)
    left_on(bath, device={"port": "tty"})
    monkeypatch.chdir("/")
    assert (make_safe(bath.data), bath.heater.power) == ([], 0)


def test_a_mistyped_folder_is_not_taken_for_one_that_owes_nothing(tmp_path):
    with pytest.raises(InputError, match="no such folder"):
        make_safe(tmp_path / "dta")


def test_a_register_that_can_only_be_written_is_off_once_that_is_acknowledged(bath):
    left_on(bath)
    bath.heater.knows = {4, 6}
    assert (switch_off(bath), bath.heater.power) == ("", 0)


def test_a_small_value_is_not_taken_for_the_safe_one(bath):
    safe_values = SafeValues([plant_of(bath)], OwedRecords(bath.data))
    safe_values.by_rig["bath"]["heater"].write_other(3, 1)
    bath.heater.hold = lambda *_, **__: None  # it acknowledges, and does nothing
    assert "still reads 3" in safe_values.switch_off(1)[0]


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        ({"name": "valve", "safe": 100}, "is now valve of bath"),
        ({"name": "valve", "scale": 0.1, "offset": -5}, "is now valve of bath"),
        ({"name": "flow", "writable": False, "type": "float32"}, "is now flow of bath"),
        ({"name": "power", "address": 5, "device": {"baud": 9600}}, "with other settings"),
    ],
    ids=str,
)
def test_a_place_that_has_another_use_now_is_not_written_even_by_a_later_make_safe(
    bath, edit, cause
):
    record = left_on(bath)
    assert cause in switch_off(bath, plant_of(bath, **edit))
    assert (cause in make_safe(bath.data)[0], bath.heater.power) == (True, 80)
    assert (switch_off(bath, plant_of(bath)), bath.heater.power) == ("", 0)
    assert not record.exists()


def test_a_new_safe_value_for_the_same_input_is_the_one_written(bath):
    left_on(bath)
    assert (switch_off(bath, plant_of(bath, safe=10)), bath.heater.power) == ("", 10)


def test_a_heater_whose_name_has_gone_to_another_id_on_the_bus_is_switched_off_too(bath):
    left_on(bath)
    bath.heater.hold(0, 310, unit=2)
    bath.heater.hold(0, 50, unit=2, function=3)
    assert switch_off(bath, plant_of(bath, device={"id": 2})) == ""
    assert (bath.heater.power, bath.heater.tables[2, 3, 0]) == (0, 0)


def test_another_device_on_the_old_port_is_not_written_to(bath):
    left_on(bath)
    bath.heater.hold(0, 3000, function=3)
    assert ("reads 3000" in switch_off(bath, grace=1), bath.heater.power) == (True, 3000)


def test_a_port_that_was_renumbered_is_switched_off_and_the_old_one_named(bath):
    (old := bath.lab.folder / "ttyUSB0").symlink_to(bath.heater.end.link)
    record = left_on(bath, device={"port": str(old)})
    old.unlink()
    said = switch_off(bath, plant_of(bath), grace=3)
    assert ("ttyUSB0" in said, record.name in said, bath.heater.power) == (True, True, 0)


@pytest.mark.parametrize("content", [b"", b"\xff\x00", b"[" * 60_000, b'{"format": 2}', b"null"])
def test_an_unreadable_record_is_named_and_is_written_if_the_plant_file_is_unchanged(bath, content):
    record = left_on(bath)
    record.write_bytes(content)
    assert record.name in switch_off(bath, plant_of(bath, name="power"))
    assert (switch_off(bath, plant_of(bath)), bath.heater.power) == ("", 0)


def test_a_record_in_format_1_is_written(bath):
    (bath.data / "owed").mkdir(parents=True)
    record = shutil.copy(ROOT / "tests/compatibility/owed_format_1.json", bath.data / "owed")
    with open(record, "r+") as file:
        saved = json.load(file)
        saved["device"]["port"] = str(bath.heater.end.link)
        file.seek(0)
        json.dump(saved, file)
        file.truncate()
    bath.heater.hold(0, 12_000, function=3)
    assert (make_safe(bath.data), bath.heater.power) == ([], 4000)
