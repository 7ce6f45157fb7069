"""The writer in this process, against servers that answer in the words of InfluxDB 1, 2 and 3."""

import json
import sqlite3
import ssl
import subprocess
import threading
import time
from contextlib import ExitStack, closing

import pytest

from service.influx.writer import InfluxWriter
from service.journal.entries import Tick
from service.journal.errors import JournalError
from service.journal.reader import JournalReader
from service.journal.writer import Journal
from softsense import FilterState, InputError, Settings, replay
from tests.influx import Front
from tests.plants import plant
from tests.processes import wait_for

PAGE = b"<!doctype html><html><head><title>Sign in</title></head></html>"
CONFLICT = (
    'partial write: field type conflict: input field "x" on measurement "estimate" is type float, '
    "already exists as type string dropped={}"
)
COLUMN_TYPE = (
    "invalid column type for column 'x', expected iox::column_type::field::string, "
    "got iox::column_type::field::float"
)
COLUMN_LIMIT = "Update to schema would exceed number of columns per table limit of 500 columns"
NO_DETAIL = {"code": "invalid", "message": "write buffer error: parsing for line protocol failed"}
LINES_PER_TICK = 4


class Rig:
    """A real journal, with as much of a LiveRig around it as the writer uses."""

    def __init__(self, folder, name):
        self.name, self.interval, self.seq, self.counters = name, 0.01, 0, {}
        self.journal = JournalReader(folder / f"{name}.sqlite")
        self.save_counters = self.counters.update
        (self._estimate,) = replay(plant(), {"time": [0], "u": [0], "x": [0.1]})
        self.layout = self._estimate.layout
        self._state = FilterState(self.layout, b"")

    def tick(self, count, seconds_ago=0):
        with closing(Journal(self.journal.path, plant())) as journal:
            for seq in range(self.seq + 1, self.seq + count + 1):
                stamp = time.time_ns() - seconds_ago * 10**9
                journal.append(Tick(seq, stamp, 0.0, 0, self._estimate), [], self._state, None)
        self.seq += count
        return self

    def lose_journal(self):
        for path in self.journal.path.parent.glob(f"{self.name}.sqlite*"):
            path.unlink()


class Database:
    """`refuse(lines, route)` may give the answer; it then stores what it likes."""

    def __init__(self):
        self.stored, self.writes, self.refuse = set(), [], lambda *_: None

    def __call__(self, request, body):
        lines = body.decode().splitlines()
        self.writes.append(lines)
        if answer := self.refuse(lines, request.path.partition("?")[0]):
            return answer
        self.stored.update(lines)
        return 204, {}

    def seqs(self, rig):
        start = f"estimate,rig={rig} seq="
        found = (line.removeprefix(start) for line in list(self.stored) if line.startswith(start))
        return sorted(int(line.partition("i")[0]) for line in found)


def error(status, **body):
    return status, {"Content-Type": "application/json"}, json.dumps(body).encode()


def line_error(index, lines, message):
    return {"original_line": lines[index][:20], "line_number": index + 1, "error_message": message}


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def database(cleanup):
    made = Database()
    made.url = cleanup.enter_context(closing(Front(made))).url
    return made


@pytest.fixture
def start(cleanup, monkeypatch):
    monkeypatch.setattr("service.influx.writer.INTERVAL", 0.01)
    monkeypatch.setattr("service.influx.writer.LONGEST_PAUSE", 0.02)
    monkeypatch.setattr("service.influx.cursor.LOSS_SHOWN_FOR", 0)

    def started(url, *rigs, **settings):
        writer = InfluxWriter(rigs, Settings(influx_url=url, **settings))
        writer.start()
        cleanup.callback(writer.stop)
        return writer

    return started


def problem(writer, words):
    wait_for(lambda: words in (writer.health()["problem"] or ""), words, patience=30)
    assert writer.degraded


def drained(writer, *rigs):
    wait_for(lambda: all(writer.cursors[r.name].sent == r.seq for r in rigs), patience=30)
    return writer.health()


KEPT = {
    "the web page of InfluxDB 2": ((200, {}, PAGE), "without the path"),
    "accepted, not stored": ((202, {}), "HTTP 202"),
    "a redirect to a login": ((302, {"Location": "/login?state=1"}), "redirect to /login,"),
    "a redirect that keeps the body": ((307, {"Location": "/elsewhere"}), "/elsewhere"),
    "a proxy's login": ((403, {}, PAGE), "a web page: Sign in"),
    "a proxy's 400": ((400, {}, PAGE), "HTTP 400"),
    "a TLS port": ((400, {}, b"Client sent an HTTP request to an HTTPS server.\n"), "HTTPS"),
    "a bare 422": ((422, {}), "HTTP 422"),
    "no size is small enough": ((413, {}), "HTTP 413"),
    "a database name": (error(400, error="invalid character in database name"), "database name"),
    "a database limit": (
        error(422, error="Adding a new database would exceed limit of 5 databases"),
        "5 databases",
    ),
    "a column limit": (
        error(
            400,
            error="parsing failed for write_lp endpoint",
            data=line_error(0, ["e"], COLUMN_LIMIT),
        ),
        "500 columns",
    ),
    "a series limit": (
        error(400, error="partial write: max-series-per-database limit exceeded: (9) dropped=4"),
        "max-series",
    ),
    "no detail on either route": (error(400, **NO_DETAIL), "parsing for line protocol"),
    "a full cache": (error(500, error="engine: cache-max-memory-size exceeded"), "cache-max"),
}


@pytest.mark.parametrize(("answer", "cause"), KEPT.values(), ids=KEPT)
def test_what_can_be_cured_is_kept_and_shown(tmp_path, database, start, answer, cause):
    database.refuse = lambda _, route: route.startswith("/api/") and answer
    writer = start(database.url, rig := Rig(tmp_path, "a").tick(5))
    problem(writer, cause)
    assert (writer.backlog(rig), rig.counters, database.stored) == (5, {}, set())
    database.refuse = lambda *_: None
    wait_for(lambda: not writer.degraded)
    assert (drained(writer, rig)["refused"], database.seqs("a")) == (0, [1, 2, 3, 4, 5])


def partly(status, key):
    def answer(database, lines, bad, route):
        database.stored.update(line for index, line in enumerate(lines) if index not in bad)
        return error(status, **{key: CONFLICT.format(len(bad))})

    return answer


def naming_all(database, lines, bad, route):
    database.stored.update(line for index, line in enumerate(lines) if index not in bad)
    data = [line_error(index, lines, COLUMN_TYPE) for index in bad]
    return error(400, error="partial write of line protocol occurred", data=data)


def naming_the_first(database, lines, bad, route):
    data = line_error(bad[0], lines, COLUMN_TYPE)
    return error(400, error="parsing failed for write_lp endpoint", data=data)


def naming_only_on_its_own_route(database, lines, bad, route):
    if route == "/api/v3/write_lp":
        return naming_all(database, lines, bad, route)
    return error(400, **NO_DETAIL)


def storing_nothing(database, lines, bad, route):
    return error(400, code="invalid", message=f"unable to parse '{lines[bad[0]]}': bad timestamp")


@pytest.mark.parametrize(
    ("answer", "most_writes"),
    [
        pytest.param(partly(400, "error"), 30, id="version 1"),
        pytest.param(partly(422, "message"), 30, id="version 2"),
        pytest.param(partly(500, "message"), 30, id="version 2.0"),
        (naming_all, 2),
        (naming_only_on_its_own_route, 3),
        (naming_the_first, 81),
        (storing_nothing, 110),
    ],
)
def test_only_lines_that_can_never_be_stored_are_skipped(
    tmp_path, database, start, answer, most_writes
):
    def refuse(lines, route):
        bad = [index for index, line in enumerate(lines) if line.startswith("estimate,rig=b ")]
        return bad and answer(database, lines, bad, route)

    database.refuse = refuse
    rigs = [Rig(tmp_path, name).tick(40) for name in "abc"]
    writer = start(database.url, *rigs)
    health = drained(writer, *rigs)
    assert len(database.stored) == 3 * 40 * LINES_PER_TICK - 40
    assert [writer.cursors[name].refused for name in "abc"] == [0, 40, 0]
    assert health["problem"].startswith("b: lines that can never be stored")
    assert len(database.writes) <= most_writes

    database.refuse = lambda *_: None
    health = drained(writer, rigs[1].tick(1))
    assert (health["problem"], health["refused"], database.seqs("b")) == (None, 40, [41])
    assert health["last_refusal"].startswith("HTTP ")


def test_a_rig_past_a_limit_waits_while_the_others_go_on(tmp_path, database, start):
    over_limit = error(422, error=COLUMN_LIMIT)
    database.refuse = lambda lines, _: any("rig=b " in line for line in lines) and over_limit
    a, b, c = (Rig(tmp_path, name).tick(3) for name in "abc")
    writer = start(database.url, a, b, c)
    problem(writer, "b: HTTP 422")
    assert drained(writer, a.tick(2), c.tick(2))["backlog"] == 3
    assert writer.degraded
    database.refuse = lambda *_: None
    assert (drained(writer, b)["refused"], database.seqs("b")) == (0, [1, 2, 3])


def test_all_rigs_share_one_write(tmp_path, database, start):
    rigs = [Rig(tmp_path, f"r{number}").tick(10) for number in range(12)]
    drained(start(database.url, *rigs), *rigs)
    assert list(map(len, database.writes)) == [12 * 10 * LINES_PER_TICK]


def test_the_cursor_is_saved_under_its_released_names_even_after_a_failure(
    tmp_path, database, start
):
    def full(counters):
        rig.save_counters = rig.counters.update
        raise JournalError("the disk is full")

    rig = Rig(tmp_path, "a").tick(2)
    rig.save_counters = full
    drained(writer := start(database.url, rig), rig)
    drained(writer, rig.tick(1))
    writer.stop()
    place = f"{database.url} softsense softsense"
    assert rig.counters == {f"sent {place}": 3, f"refused {place}": 0, f"dropped {place}": 0}


def test_a_restart_goes_on_from_the_saved_cursor(tmp_path, database, start):
    rig = Rig(tmp_path, "a").tick(5)
    with closing(sqlite3.connect(rig.journal.path)) as journal, journal:
        name = f"sent {database.url} softsense softsense"
        journal.execute("INSERT INTO counters VALUES (?, 3)", [name])
    drained(start(database.url, rig), rig)
    assert database.seqs("a") == [4, 5]


def test_health_does_not_wait_for_a_hanging_server(tmp_path, database, start, monkeypatch):
    monkeypatch.setattr("service.influx.writer.SLOW_ANSWER", 0.05)
    released = threading.Event()
    database.refuse = lambda *_: not released.wait(60)
    writer = start(database.url, rig := Rig(tmp_path, "a").tick(2))
    problem(writer, "no answer")
    assert writer.backlog(rig) == 2
    released.set()
    assert drained(writer, rig)["problem"] is None


def test_a_long_backlog_degrades_health(tmp_path, database):
    rig = Rig(tmp_path, "a").tick(3)
    rig.interval = 60
    writer = InfluxWriter([rig], Settings(influx_url=database.url))
    assert writer.health()["problem"] == "a: InfluxDB is 3 estimates behind"


def test_a_deleted_journal_is_shown_and_what_it_took_is_counted(tmp_path, database, start):
    writer = start(database.url, rig := Rig(tmp_path, "a").tick(3))
    drained(writer, rig)
    rig.lose_journal()
    rig.seq = 7
    problem(writer, "a: estimates 4 to 7 are not in the journal")
    health = drained(writer, rig.tick(2))
    assert (health["dropped"], database.seqs("a")) == (4, [1, 2, 3, 8, 9])


@pytest.mark.parametrize("count", [2, 9])
def test_a_new_journal_that_counts_from_one_again_is_sent_whole(tmp_path, database, start, count):
    writer = start(database.url, rig := Rig(tmp_path, "a").tick(5))
    drained(writer, rig)
    (tmp_path / "new").mkdir()
    rig.journal, rig.seq = Rig(tmp_path / "new", "a").tick(count).journal, count
    wait_for(lambda: len(database.seqs("a")) == 5 + count, patience=30)


def test_a_damaged_journal_or_row_holds_up_nothing_else(tmp_path, database, start):
    a, b = (Rig(tmp_path, name).tick(3) for name in "ab")
    a.journal.path.write_bytes(b"no database" * 500)
    with closing(sqlite3.connect(b.journal.path)) as journal, journal:
        journal.execute("UPDATE ticks SET estimate = x'010203' WHERE seq = 2")
    writer = start(database.url, a, b)
    assert (drained(writer, b)["dropped"], database.seqs("b")) == (1, [1, 3])
    problem(writer, "a: the journal cannot be read")


@pytest.mark.needs("influxd")
def test_points_older_than_the_retention_are_counted_one_by_one(tmp_path, influx, start):
    influx.query("ALTER RETENTION POLICY autogen ON softsense DURATION 1h SHARD DURATION 1h")
    rig = Rig(tmp_path, "a").tick(7, seconds_ago=86_400).tick(5)
    health = drained(start(influx.flags[1], rig), rig)
    assert (health["refused"], influx.seqs()) == (7, [8, 9, 10, 11, 12])
    assert "retention policy" in health["problem"]


@pytest.mark.needs("openssl")
def test_a_private_ca_is_named_and_can_be_given(tmp_path, database, start, cleanup, tanks):
    def certify(name, *options):
        key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
        files = ["-keyout", f"{name}.key", "-out", f"{name}.pem", "-subj", f"/CN={name}"]
        command = ["openssl", "req", "-x509", *key, *files, *options]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)

    certify("ca", "-addext", "keyUsage=keyCertSign")
    leaf = ["-addext", "subjectAltName=IP:127.0.0.1", "-addext", "basicConstraints=CA:FALSE"]
    certify("server", "-CA", "ca.pem", "-CAkey", "ca.key", *leaf)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "server.pem", tmp_path / "server.key")
    url = cleanup.enter_context(closing(Front(database, tls))).url
    rig, ca = Rig(tmp_path, "a").tick(2), tmp_path / "ca.pem"

    problem(start(url, rig), "certificate is not trusted: unable to get local issuer")
    problem(start(url.replace("127.0.0.1", "localhost"), rig, influx_ca_file=ca), "mismatch")
    problem(start(database.url.replace("http", "https"), rig), "does not speak TLS")
    assert database.stored == set()
    assert drained(start(url, rig, influx_ca_file=ca), rig)["problem"] is None
    assert database.seqs("a") == [1, 2]
    service = tanks.serve("--influx-url", url, "--influx-ca-file", ca)
    wait_for(lambda: database.seqs(service.rig), "points sent with the flag")

    for address, file, cause in [
        (url, "ca.key", "holds no certificate"),
        (url, "absent.pem", "cannot be read"),
        (database.url, "ca.pem", "https://"),
    ]:
        with pytest.raises(InputError, match=cause):
            Settings(influx_url=address, influx_ca_file=tmp_path / file)
