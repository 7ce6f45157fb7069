"""Samples that another program posts."""

import re
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import httpx
import numpy as np
import pytest

import softsense
from softsense import Bench, InputError, Service, Settings, load_plant, replay, simulate
from tests.plants import MIXER_CHANNELS, PUSHED_MIXER
from tests.processes import ENVIRONMENT, KILL, ROOT, TOKEN, overrides, wait_for

AT_REST = {"I1": 45, "I2": 50, "h2": 0.357, "T2": 314.3}


@contextmanager
def served(plant, folder, **settings):
    with (
        Service([plant], Settings(port=0, data_dir=folder, **settings)) as service,
        softsense.connect(service.url, service.token) as rig,
    ):
        yield service, rig


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    lab_sensor = {"measurements.T1": {"noise": 0.1, "manual": True}}
    scaled = {"devices.daq.channels.h2": {"missing": [-1]}, "devices.daq.timeout": 0.1}
    plant = load_plant("heater_mixer", PUSHED_MIXER | lab_sensor | scaled)
    with served(plant, tmp_path_factory.mktemp("pushed")) as (service, rig):
        assert rig.health()["rigs"]["heater_mixer"]["problems"].keys() == {"samples"}
        rig.push(AT_REST)
        yield service, rig


def post(service, body, token=None, kind="application/json"):
    headers = {"Authorization": f"Bearer {token or service.token}"}
    headers["Content-Type"] = kind
    url = f"{service.url}/api/v1/rigs/heater_mixer/samples"
    return httpx.post(url, content=body, headers=headers, trust_env=False)


def test_each_sample_is_one_step_and_gets_its_own_estimate(running):
    _, rig = running
    before = rig.estimate().seq
    readings = [314.3 + k / 1000 for k in range(20)]
    with ThreadPoolExecutor(4) as senders:
        estimates = list(senders.map(lambda T2: rig.push(AT_REST | {"T2": T2}), readings))
    assert [estimate.sensors["T2"].value for estimate in estimates] == readings
    assert sorted(estimate.seq for estimate in estimates) == list(range(before + 1, before + 21))
    assert rig.estimate().seq == before + 20


@pytest.mark.parametrize(
    ("body", "status", "words"),
    [
        ('{"values": {"T2": NaN}}', 422, "T2: Input should be a finite number"),
        ('{"values": {"T2": 1e999}}', 422, "T2: Input should be a finite number"),
        ('{"values": {"T2": null}}', 422, "T2: Input should be a valid number"),
        ('{"values": {"T2": "314"}}', 422, "T2: Input should be a valid number"),
        ('{"values": {"T2": true}}', 422, "T2: Input should be a valid number"),
        ('{"values": {"t2": 314}}', 422, "did you mean 'T2'"),
        ('{"values": {"T1": 314}}', 422, "unknown push channel 'T1'"),
        ('{"values": {}}', 422, "at least 1"),
        ('{"T2": 314}', 422, "values: Field required"),
        ('{"values": {"T2": 314}', 422, "no JSON"),
        ('{"values": {"T2": 314,5}}', 422, "no JSON at character 23"),
        ('{"values": {"T2": 314}, "time": "noon"}', 422, "time: "),
        ('{"values": {"T2": 314}, "time": NaN}', 422, "time: "),
        ('{"values": {"T2": 314}, "time": true}', 422, "time: "),
        ('{"values": {"T2": 314}, "time": -5}', 422, "before 1970"),
        ('{"values": {"T2": 314}, "time": "9999-01-01T00:00:00Z"}', 422, "in the future"),
        ('{"values": {"T2": 314}, "time": 1e9}', 409, "before that of the last sample"),
    ],
)
def test_a_bad_sample_is_refused_and_changes_nothing(running, body, status, words):
    service, rig = running
    before = rig.estimate()
    reply = post(service, body)
    assert (reply.status_code, words in reply.json()["detail"]) == (status, True), reply.text
    assert (rig.estimate().seq, rig.estimate().values) == (before.seq, before.values)


def test_a_sample_that_is_posted_as_a_form_is_told_which_header_to_send(running):
    reply = post(running[0], '{"values": {"T2": 314}}', kind="application/x-www-form-urlencoded")
    assert reply.status_code == 422
    assert "Content-Type: application/json" in reply.json()["detail"]


def test_a_sample_needs_the_token(running):
    assert post(running[0], '{"values": {"T2": 314}}', token="wrong").status_code == 401


def test_a_sample_that_is_sent_twice_is_used_once(running):
    _, rig = running
    now = time.time()
    first = rig.push(AT_REST, now)
    with pytest.raises(softsense.Refused, match="that of the last sample"):
        rig.push(AT_REST, now)
    assert rig.estimate().seq == first.seq


def test_what_is_left_out_is_not_taken_from_the_sample_before(running):
    _, rig = running
    estimate = rig.push({"I1": 45, "I2": None, "h2": -1})
    assert (estimate.quality, estimate.held) == ("coasting", ["I2"])
    assert {sensor.status for sensor in estimate.sensors.values()} == {"missing"}


def test_a_lab_result_joins_the_pushed_samples(running):
    _, rig = running
    rig.push(AT_REST)
    before_the_result = time.time()
    receipt = rig.lab_result("T1", rig.estimate().values["T1"].value)
    with pytest.raises(softsense.Refused, match="before a lab result"):
        rig.push(AT_REST, before_the_result)
    estimate = rig.push(AT_REST)
    assert (receipt.status, receipt.seq) == ("fused", estimate.seq)
    assert estimate.values["T1"].sd < 0.11


def test_a_rig_is_stale_when_its_samples_stop_or_are_old(tmp_path):
    with served(load_plant("heater_mixer", PUSHED_MIXER), tmp_path, speed=100) as (_, rig):
        old = rig.push(AT_REST, time.time() - 60)
        assert (old.quality, rig.estimate().quality) == ("good", "stale")
        assert old.age >= 60
        wait_for(lambda: rig.push(AT_REST) and rig.estimate().quality != "stale")
        seq = rig.estimate().seq
        wait_for(lambda: rig.estimate().quality == "stale")
        assert (rig.estimate().seq, rig.health()["status"]) == (seq, "down")


@pytest.mark.slow
def test_beta_is_found_across_a_kill_and_equals_a_replay_of_the_same_log(lab):
    plant = load_plant("heater_mixer", PUSHED_MIXER)
    log, start = simulate(plant, 1000, seed=1), round(time.time()) - 1001
    betas = []
    for half in np.array_split(np.arange(len(log["time"])), 2):
        service = lab.serve("heater_mixer", *overrides(PUSHED_MIXER))
        with softsense.connect(service.url, TOKEN) as rig:
            with pytest.raises(softsense.Refused):
                rig.push(AT_REST, start if betas else -1)
            for row in half:
                values = {name: log[name][row] for name in MIXER_CHANNELS}
                betas.append(rig.push(values, start + log["time"][row]).values["beta"].value)
        service.stop(KILL, group=True)
    assert betas[-1] == pytest.approx(0.9, abs=0.02)
    np.testing.assert_allclose(betas, replay(plant, log).value("beta"), rtol=1e-9)
    journalled = replay(plant, lab.folder / "data/heater_mixer.sqlite")
    np.testing.assert_array_equal(betas, journalled.value("beta"))


@pytest.mark.slow
def test_a_gap_across_a_restart_widens_the_states_and_still_replays(tmp_path):
    plant, start = load_plant("heater_mixer", PUSHED_MIXER), time.time() - 1000
    with served(plant, tmp_path) as (_, rig):
        live = [rig.push(AT_REST, start + k) for k in range(200)]
    with served(plant, tmp_path) as (_, rig):
        live.append(rig.push(AT_REST))
    assert live[-1].values["T1"].sd > 3 * live[-2].values["T1"].sd
    again = replay(plant, tmp_path / "heater_mixer.sqlite")
    np.testing.assert_array_equal(again.value("T1"), [e.values["T1"].value for e in live])


@pytest.mark.slow
def test_a_sender_that_counted_from_zero_can_go_over_to_the_clock(tmp_path):
    with served(load_plant("heater_mixer", PUSHED_MIXER), tmp_path) as (_, rig):
        for seconds in range(3):
            rig.push(AT_REST, seconds)
        estimate = rig.push(AT_REST)
    assert estimate.values["T2"].value == pytest.approx(314.3, abs=0.3)


@pytest.mark.slow
def test_on_a_rig_that_also_polls_no_sample_is_lost_between_ticks(tmp_path):
    slow_ticks = {"period": 0.5, "simulation.inputs": {"I1": 45, "I2": 50}}
    tables = load_plant("heater_mixer").written.model_dump(exclude_unset=True)["devices"]
    polled = load_plant("heater_mixer", slow_ticks | {"devices.daq.timeout": 5})
    with Bench(polled, anywhere=True, seed=1) as bench:
        del tables["daq"]["channels"]["T2"]
        tables["camera"] = {"driver": "push", "channels": {"T2": {"offset": 273.15}}}
        plant = load_plant("heater_mixer", slow_ticks | {"devices": tables} | bench.moved)
        with served(plant, tmp_path) as (_, rig), ThreadPoolExecutor(5) as senders:
            assert rig.estimate().sensors["T2"].status == "missing"
            replies = list(senders.map(lambda k: rig.push({"T2": 41 + k / 100}), range(5)))
            assert {reply.sensors["T2"].status for reply in replies} == {"fused"}
            with pytest.raises(softsense.Refused, match="a rig that also polls"):
                rig.push({"T2": 41}, time.time() - 10)
            following = next(rig.stream(after=max(reply.seq for reply in replies)))
            assert following.sensors["T2"].status == "missing"
            live = rig.history()
    journal = tmp_path / "heater_mixer.sqlite"
    stored = softsense.read_log(journal).find("T2", "").values[:]
    assert sorted(stored[np.isfinite(stored)]) == pytest.approx(314.15 + np.arange(5) / 100)
    again = replay(plant, journal).value("T2")[: len(live)]
    np.testing.assert_array_equal(again, [estimate.values["T2"].value for estimate in live])


def test_a_pushed_input_cannot_be_writable():
    with pytest.raises(InputError, match=r"I1\.writable: .* must switch it off"):
        load_plant("heater_mixer", PUSHED_MIXER | {"devices.daq.channels.I1.writable": True})


@pytest.mark.slow
def test_the_ten_lines_in_the_docs_find_beta(tmp_path):
    (script,) = re.findall(
        r"(?ms)^```python\n(.*?)^```", (ROOT / "docs/push.md").read_text("utf-8")
    )
    assert len([line for line in script.splitlines() if line]) <= 10
    command = [sys.executable, "-c", script]
    printed = subprocess.check_output(command, cwd=tmp_path, env=ENVIRONMENT, text=True)
    assert float(re.search(r"value=([\d.]+)", printed)[1]) == pytest.approx(0.9, abs=0.02)
