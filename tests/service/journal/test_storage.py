"""Where a journal lies, which SQLite opens it, and who may write it."""

import logging
import os
import sqlite3
import sys
from pathlib import Path

import pytest

from service import server
from service.data_folder import network_share
from service.journal.reader import JournalReader
from softsense import InputError, Service, Settings, export, load_plant
from tests.processes import ROOT, wait_for

MOUNTS = """\
/dev/sda1 / ext4 rw 0 0
nas:/home /home nfs4 rw 0 0
/dev/sdb1 /home/lab/scratch ext4 rw 0 0
//nas/group /mnt/group\\040share cifs rw 0 0
"""

# Python runs this at start-up. It notes each process that changes a journal or checkpoints it.
NOTING_WRITERS = """
import os, sqlite3
connect = sqlite3.connect
def note(statement):
    if statement.split()[0] in ("INSERT", "REPLACE", "DELETE") or "checkpoint(" in statement:
        with open("writers", "a") as file:
            print(os.getpid(), statement[:24], file=file)
def noting(*arguments, **options):
    database = connect(*arguments, **options)
    database.set_trace_callback(note)
    return database
sqlite3.connect = noting
"""


@pytest.mark.parametrize(
    ("folder", "kind"),
    [
        ("/var/data", None),
        ("/home/lab/data", "nfs4"),
        ("/home/lab/scratch/data", None),
        ("/homework", None),
        ("/mnt/group share/rig", "cifs"),
    ],
)
@pytest.mark.posix
def test_a_folder_is_on_the_nearest_mount_above_it(tmp_path, folder, kind):
    (tmp_path / "mounts").write_text(MOUNTS)
    assert network_share(Path(folder), tmp_path / "mounts") == kind


def test_a_data_folder_on_a_share_is_warned_of(tmp_path, monkeypatch, caplog):
    (mounts := tmp_path / "mounts").write_text(f"nas:/lab {tmp_path} nfs rw 0 0\n")
    monkeypatch.setattr(server, "network_share", lambda folder: network_share(folder, mounts))
    plant = load_plant("heater_mixer", {"devices.daq.port": str(tmp_path / "tty")})
    with caplog.at_level(logging.WARNING), Service([plant], Settings(port=0, data_dir=tmp_path)):
        assert "is on a shared file system (nfs)" in caplog.text


def test_an_sqlite_that_is_too_old_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 7, 17))
    journal = tmp_path / "old.sqlite"
    journal.write_bytes((ROOT / "tests/compatibility/format_1.sqlite").read_bytes())
    with pytest.raises(InputError, match=r"needs SQLite 3\.16"):
        export(journal, tmp_path / "out.csv")


@pytest.mark.slow
@pytest.mark.needs("influxd")
def test_only_the_loop_writes_and_checkpoints_a_journal(tanks, lab, influx):
    (lab.folder / "sitecustomize.py").write_text(NOTING_WRITERS)
    path = os.pathsep.join([str(lab.folder), *sys.path])
    service = tanks.serve(*influx.flags, "--keep-days", 1e-5, env={"PYTHONPATH": path})
    journal = JournalReader(lab.folder / "data" / "quadruple_tank.sqlite")
    wait_for(lambda: journal.extent()[0] > 1, "old ticks to go")
    wait_for(lambda: "checkpoint" in (lab.folder / "writers").read_text())
    lines = (lab.folder / "writers").read_text().splitlines()[:-1]
    assert any("counters" in line for line in lines)
    assert {int(line.split()[0]) for line in lines} == {service.loop_pid()}
