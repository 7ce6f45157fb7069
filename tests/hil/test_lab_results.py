"""Late results: in a log, by REST and from the page."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from softsense import InputError, load_plant, read_log, replay, simulate
from tests.processes import BEARER, KILL, TOKEN, free_port, wait_for

# A feed that drifts unseen, behind a poor thermometer: only the lab can tell the concentration.
UNSURE = {
    "parameters.CA0": {"value": 2, "sd": 0.3, "estimate": True, "drift": 1e-3},
    "parameters.k0": {"value": 1e10, "sd": 2e9, "estimate": True},
    "simulation.parameters.k0": 1.25e10,
    "simulation.inputs": {"F": 1, "Fc": 15},
    "states.CA.noise": 1e-3,
    "states.T.noise": 0.1,
    "measurements.T.noise": 2,
    "devices.plc.timeout": 5,
}


@pytest.mark.parametrize("kind", ["ekf", "mhe"])
def test_late_results_in_a_log_end_as_undelayed_ones_do_and_change_no_earlier_row(kind):
    cstr = load_plant("cstr", {"estimator.kind": kind})
    log = simulate(cstr, 600, 0)
    undelayed, late = ({n: c.copy() for n, c in log.items()} for _ in range(2))
    late["CA_time"] = np.full(101, np.nan)
    for drawn, came in ((10, 30), (25, 45), (5, 46), (60, 61)):
        undelayed["CA"][drawn] = late["CA"][came] = log["CA_true"][drawn]
        late["CA_time"][came] = log["time"][drawn]
    found, expected, without = (replay(cstr, each).part("value") for each in (late, undelayed, log))
    np.testing.assert_array_equal(found[:30], without[:30])
    assert abs(found[30] - without[30]).max() > 0
    np.testing.assert_allclose(
        found[[*range(46, 60), *range(61, 101)]],
        expected[[*range(46, 60), *range(61, 101)]],
        atol=1e-9,
        rtol=0,
    )
    late["CA_time"][30] = 500
    with pytest.raises(InputError, match="line 31: 'CA_time' is after its row"):
        replay(cstr, late)


@pytest.fixture
def reactor(lab):
    sim = lab.sim("cstr", UNSURE | {"devices.plc.port": free_port()}, 300, ["--truth", "truth.csv"])

    def truth(when):
        lines = (lab.folder / "truth.csv").read_text().splitlines()[:-1]
        table = np.genfromtxt(lines, delimiter=",", names=True)
        moment = datetime.fromisoformat(when).timestamp()
        return np.interp(moment, table["unix_time"], table["CA_true"])

    sim.truth = truth
    return sim


def post(service, **result):
    return service.http.post(f"{service.route}/measurements", json=result, headers=BEARER)


@pytest.mark.slow
def test_a_concentration_posted_20_periods_late_improves_the_estimate(lab, reactor):
    service = lab.serve(*reactor.wired)
    drawn = service.estimate(after=60)
    before = service.estimate(after=drawn["seq"] + 19)
    history = service.history()
    reply = post(service, name="CA", value=reactor.truth(drawn["time"]), time=drawn["time"]).json()
    assert reply["status"] == "fused"
    after = service.estimate(after=reply["seq"] - 1)
    service.estimate(after=after["seq"] + 5)
    errors = [abs(e["values"]["CA"]["value"] - reactor.truth(e["time"])) for e in (before, after)]
    assert errors[1] < errors[0] / 2
    assert after["values"]["CA"]["sd"] < before["values"]["CA"]["sd"] / 2
    assert [e["values"] for e in service.history()[: len(history)]] == [
        e["values"] for e in history
    ]

    future = (datetime.fromisoformat(after["time"]) + timedelta(hours=1)).isoformat()
    for result, status, cause in [
        ({"name": "CA", "time": drawn["time"]}, 409, "already"),
        ({"name": "CA", "time": future}, 422, "in the future"),
        ({"name": "CA", "time": "2001-01-01T00:00:00Z"}, 422, "too old"),
        ({"name": "T"}, 422, "unknown manual measurement"),
    ]:
        refused = post(service, value=0.2, **result)
        assert (refused.status_code, cause in refused.text) == (status, True)
    assert post(service, name="CA", value=50).json()["status"] == "rejected"
    assert service.http.post(f"{service.route}/measurements", json={}).status_code == 401


@pytest.mark.slow
def test_overlapping_results_equal_undelayed_delivery_and_survive_a_kill(lab, reactor):
    service, cstr = lab.serve(*reactor.wired), load_plant("cstr", UNSURE)
    journal = lab.folder / "data" / "cstr.sqlite"

    def send(seq, shift=0):
        when = service.history(after=seq - 1)[0]["time"]
        time = (datetime.fromisoformat(when) + timedelta(milliseconds=shift)).isoformat()
        reply = post(service, name="CA", value=reactor.truth(when), time=time).raise_for_status()
        return service.estimate(after=reply.json()["seq"] + 3)

    service.estimate(after=50)
    for seq, shift in ((20, 0), (35, 3), (10, 7), (45, 0)):
        last = send(seq, shift)
    service.stop(KILL, group=True)
    live, undelayed = replay(cstr, journal), replay(cstr, read_log(journal))
    assert live[last["seq"] - 1].values["CA"].value == last["values"]["CA"]["value"]
    np.testing.assert_allclose(live.part("value")[-1], undelayed.part("value")[-1], rtol=1e-9)

    service = lab.serve(*reactor.wired)
    before = service.until(lambda e: e["seq"] > len(live) + 30)
    after = send(30)
    assert after["values"]["k0"]["sd"] < before["values"]["k0"]["sd"] < 5e8


@pytest.mark.slow
def test_a_result_can_be_sent_from_the_page(lab, reactor, browser):
    service = lab.serve(*reactor.wired)
    drawn = service.estimate(after=100)
    browser.get(service.url)
    wait_for(lambda: browser.text("#lab"))
    browser.find_element("name", "reading").send_keys(f"{reactor.truth(drawn['time']):.4f}")
    browser.execute_script(
        "const t = new Date(arguments[0]);"
        "lab.drawn.value = new Date(t - 6e4 * t.getTimezoneOffset()).toISOString().slice(0, 19)",
        drawn["time"],
    )
    browser.find_element("css selector", "#lab button").click()
    wait_for(lambda: browser.text("#login"))
    browser.find_element("name", "token").send_keys(TOKEN + "\n")
    wait_for(lambda: browser.text("#lab output").endswith("fused"))


@pytest.mark.slow
def test_a_slow_sensor_is_read_at_its_own_period(lab):
    settings = {"measurements.h2.period": 10, "devices.plc.timeout": 5}
    service = lab.serve(*lab.sim("quadruple_tank", settings, speed=30).wired)
    service.estimate(after=100)
    history = service.history()
    readings = sum(estimate["sensors"]["h2"]["value"] is not None for estimate in history)
    seconds = np.ptp([datetime.fromisoformat(estimate["time"]).timestamp() for estimate in history])
    assert readings == pytest.approx(30 * seconds / 10, abs=2)
    assert all(e["quality"] == "good" for e in history if e["sensors"]["h1"]["status"] == "fused")
