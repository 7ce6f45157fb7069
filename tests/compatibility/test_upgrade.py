"""A journal of the first release, whose process noise was discrete, under today's service."""

import shutil

import numpy as np
import pytest

from softsense import load_plant, replay
from tests.compatibility.test_formats import HERE, PLANT, SERVED
from tests.processes import BEARER

RESPELT = "helpers.r=k0*exp( -8330.10/T )*(CA)"


@pytest.fixture
def journal(lab):
    (lab.folder / "data").mkdir()
    return shutil.copy(HERE / "format_1.sqlite", lab.folder / "data" / "reactor.sqlite")


def serve(lab, *settings):
    settings = (f"devices.daq.port={lab.folder / 'tty'}", *settings)
    return lab.serve(PLANT, *(word for setting in settings for word in ("--set", setting)))


def resumed(service):
    service.estimate(after=len(SERVED))
    events = service.get(f"{service.route}/events")["events"]
    return [event for event in events if event["kind"] == "restart"][-1]["detail"]["resumed"]


def test_a_respelt_file_resumes_takes_a_result_from_before_the_upgrade_and_replays(lab, journal):
    service = serve(lab, RESPELT)
    assert resumed(service)
    result = {"name": "CA", "value": float(SERVED[-3]["CA"]), "time": SERVED[-3]["time"]}
    reply = service.http.post(f"{service.route}/measurements", json=result, headers=BEARER).json()
    assert reply["status"] == "fused"
    service.estimate(after=reply["seq"] - 1)
    live = [estimate["values"]["CA"]["sd"] for estimate in service.history()]
    again = replay(load_plant(PLANT), journal)
    assert again.notes == []
    np.testing.assert_allclose(again.sd("CA")[: len(live)], live, rtol=1e-9)


@pytest.mark.parametrize(
    ("setting", "expected"), [("process_noise=discrete", True), ("states.T.noise=0.2", False)]
)
def test_only_a_change_of_the_model_starts_the_filter_afresh(lab, journal, setting, expected):
    assert resumed(serve(lab, setting)) is expected


def test_a_stated_process_noise_is_the_one_that_a_replay_uses(journal):
    discrete, continuous = (
        replay(load_plant(PLANT, {"process_noise": kind}), journal)
        for kind in ("discrete", "continuous")
    )
    assert discrete.sd("CA") == pytest.approx([float(row["CA_sd"]) for row in SERVED], rel=1e-7)
    assert continuous.notes == ["the journal is replayed from the initial values, not as it ran"]
