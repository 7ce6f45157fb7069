"""Files in format 1, as a service wrote them. Never regenerate these: add a pair for a new format.

The journal holds a restart, a write, a safe value and a late lab result; the CSV is what that
service served of it.
"""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest

from softsense import export, load_plant, read_log, replay

HERE = Path(__file__).parent
PLANT = HERE / "format_1.toml"
SERVED = list(csv.DictReader((HERE / "format_1.csv").read_text().splitlines()))


@pytest.fixture
def journal(lab):
    (lab.folder / "data").mkdir()
    return shutil.copy(HERE / "format_1.sqlite", lab.folder / "data" / "reactor.sqlite")


def test_the_journal_opens_whole(lab, journal):
    export(journal, lab.folder / "all.csv")
    rows = list(csv.DictReader((lab.folder / "all.csv").read_text().splitlines()))
    assert [{key: row[key] for key in SERVED[0]} for row in rows] == SERVED
    assert np.isfinite(read_log(journal).find("CA", "").values).sum() == 1


def test_the_plant_file_still_computes_what_was_served(journal):
    again = replay(load_plant(PLANT), journal)
    assert again.notes == []
    for name in ("CA", "CA0", "made"):
        assert again.value(name) == pytest.approx([float(row[name]) for row in SERVED], rel=1e-9)
        assert again.sd(name) == pytest.approx(
            [float(row[f"{name}_sd"]) for row in SERVED], rel=1e-7
        )


def test_a_service_goes_on_from_them(lab, journal):
    service = lab.serve(PLANT, "--set", f"devices.daq.port={lab.folder / 'tty'}")
    assert service.estimate(after=len(SERVED))["seq"] > len(SERVED)
    events = service.get(f"{service.route}/events")["events"]
    assert {event["kind"] for event in events} == {"write", "safe", "measurement", "restart"}
    assert events[-1]["detail"]["resumed"]
    assert service.get(f"{service.route}/chart", seconds=1e9)["readings"]["T"][0] == float(
        SERVED[0]["T_reading"]
    )
