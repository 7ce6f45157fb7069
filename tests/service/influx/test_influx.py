import pytest

from service.journal.reader import JournalReader
from tests.processes import slow_case, wait_for

pytestmark = pytest.mark.needs("influxd")


def caught_up(service, influx):
    seq = service.estimate()["seq"]
    wait_for(lambda: seq in influx.seqs())
    return seq


@pytest.mark.slow
def test_everything_is_stored_by_the_time_sigterm_has_ended_the_service(tanks, influx, lab):
    service = tanks.serve(*influx.flags)
    service.estimate(after=100)
    assert service.stop() == 0
    last = JournalReader(lab.folder / "data" / "quadruple_tank.sqlite").extent()[1]
    assert influx.seqs() == list(range(1, last + 1))


@pytest.mark.slow
def test_a_value_typed_as_a_whole_number_is_still_a_float(tanks, influx):
    service = tanks.serve(*influx.flags, settings={"states.h3.initial": 0})
    service.estimate(after=20)
    caught_up(service, influx)
    levels = [row["h3"] for row in influx.query("SELECT h3 FROM estimate")]
    assert levels[0] == 0 < levels[20]
    types = {
        row["fieldKey"]: row["fieldType"] for row in influx.query("SHOW FIELD KEYS FROM estimate")
    }
    assert (types["h3"], types["h3_sd"], types["seq"]) == ("float", "float", "integer")


@pytest.mark.parametrize(
    ("status", "hint"),
    [(401, "SOFTSENSE_INFLUX_TOKEN"), slow_case(404, "--influx-bucket"), slow_case(429, "429")],
)
def test_a_refusing_database_shows_in_health_and_loses_nothing(tanks, influx, status, hint):
    secret, offered = "influx-secret-77", []

    def refuse(request, _):
        offered.append(request.headers["Authorization"])
        return status, {"Retry-After": "1", "X-Influx-Error": f"not with {secret}"}

    influx.interfere = refuse
    service = tanks.serve(*influx.flags, env={"SOFTSENSE_INFLUX_TOKEN": secret})
    shown = wait_for(lambda: (health := service.health()["influx"])["problem"] and health)
    assert (hint in shown["problem"], shown["backlog"] > 0) == (True, True)
    influx.interfere = lambda *_: None
    seq = caught_up(service, influx)
    assert influx.seqs()[:seq] == list(range(1, seq + 1))
    assert offered[0] == f"Token {secret}"
    assert secret not in str(shown) + service.output


@pytest.mark.slow
def test_a_batch_that_is_too_large_is_split(tanks, influx):
    influx.interfere = lambda _, body: len(body) > 3000 and (413, {})
    service = tanks.serve(*influx.flags)
    service.estimate(after=60)
    seq = caught_up(service, influx)
    assert influx.seqs()[:seq] == list(range(1, seq + 1))


def test_a_field_of_another_type_degrades_health_and_blocks_nothing(tanks, influx):
    influx.write('estimate,rig=other h3="full"').raise_for_status()
    service = tanks.serve(*influx.flags)
    health = wait_for(lambda: (found := service.health())["influx"]["refused"] > 20 and found)
    assert health["status"] != "ok"
    assert 'field type conflict: input field "h3"' in health["influx"]["problem"]
    assert (influx.seqs(), len(influx.query("SELECT * FROM loop")) > 20) == ([], True)


@pytest.mark.slow
def test_ticks_that_the_size_limit_takes_unsent_are_counted(tanks, influx):
    influx.interfere = lambda *_: (503, {})
    service = tanks.serve(*influx.flags, "--keep-mb", 0.1)
    wait_for(lambda: service.estimate() and service.history()[0]["seq"] > 1)
    influx.interfere = lambda *_: None
    wait_for(influx.seqs)
    wait_for(lambda: service.health()["influx"]["dropped"] >= influx.seqs()[0] - 1 > 0)
    assert "left the journal before InfluxDB had them" in service.output
