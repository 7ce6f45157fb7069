"""Readers, however many, slow or greedy, beside a controller that writes."""

import csv
import selectors
import socket
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path

import httpx
import pytest
from fastapi import FastAPI

from service.api.web_server import connection_limit, serving
from tests.processes import TOKEN, Lab, wait_for
from tests.wide_rig import serve_wide_rig

TICKS = 1200


@pytest.fixture
def clients():
    """Opens connections that send a text, and then read nothing unless the test does."""
    connection_limit()  # this process needs the open files too
    with ExitStack() as stack:

        def connect(service, text, count):
            address = ("127.0.0.1", int(service.url.rpartition(":")[2]))
            made = [
                stack.enter_context(socket.create_connection(address, 60)) for _ in range(count)
            ]
            for client in made:
                client.sendall(text.encode())
            return made

        yield connect


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    with closing(Lab(tmp_path_factory.mktemp("wide"))) as lab:
        yield serve_wide_rig(lab, TICKS)


def get(route):
    return f"GET {route} HTTP/1.1\r\nHost: localhost\r\n\r\n"


def status(client):
    return int(client.recv(12).split()[1])


def assert_a_new_client_is_served(service):
    service.http.close()
    service.http = httpx.Client(base_url=service.url, timeout=60, trust_env=False)
    assert service.put(v1=4).json() == {"inputs": {"v1": 4}}
    assert "status" in service.health()


def test_505_streams_leave_room_for_writes_health_and_other_readers(tanks, clients):
    service = tanks.serve()
    seq = service.estimate()["seq"]
    streams = clients(service, get(f"{service.route}/stream"), 505)
    assert sorted(map(status, streams)) == [200] * 500 + [503] * 5
    assert_a_new_client_is_served(service)
    assert service.estimate(after=seq)["seq"] > seq
    assert service.get(f"{service.route}/history", limit=1)["next"] == 1
    assert "too many readers" in service.http.get(f"{service.route}/stream").json()["detail"]
    for stream in streams:
        stream.close()
    wait_for(lambda: status(clients(service, get(f"{service.route}/stream"), 1)[0]) == 200)


@pytest.mark.posix
def test_no_kind_of_client_uses_up_the_open_files_or_holds_up_the_stop(tanks, clients):
    import resource

    service = tanks.serve(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256)))
    service.estimate()
    (stream,) = clients(service, get(f"{service.route}/stream"), 1)
    assert status(stream) == 200
    unfinished_write = (
        f"PUT {service.route}/inputs HTTP/1.1\r\nHost: localhost\r\n"
        f"Authorization: Bearer {TOKEN}\r\nContent-Length: 9\r\n\r\n{{"
    )
    long_poll = get(f"{service.route}/estimate?after=999999999&wait=300")
    for text in ("", "GET /hea", unfinished_write, long_poll):
        clients(service, text, 300)
        assert_a_new_client_is_served(service)
    later = b"id: %d\n" % (service.health()["rigs"][service.rig]["seq"] + 5)
    assert later in stream.makefile("rb")
    assert service.stop() == 0


@pytest.mark.slow
def test_a_long_poll_gives_up_its_place_when_its_client_has_gone(tanks, clients):
    service = tanks.serve()
    service.estimate()
    polls = clients(service, get(f"{service.route}/estimate?after=999999999&wait=300"), 501)
    route = f"{service.route}/estimate?after=0"
    with selectors.DefaultSelector() as answered:
        for poll in polls:
            answered.register(poll, selectors.EVENT_READ)
        assert [status(key.fileobj) for key, _ in answered.select(60)] == [503]
    assert service.http.get(route).status_code == 503
    for poll in polls:
        poll.close()
    wait_for(lambda: service.http.get(route).status_code == 200)


def test_leaving_does_not_wait_for_a_route_that_hangs(monkeypatch):
    monkeypatch.setattr("service.api.web_server._LONGEST_STOP", 1.0)
    entered, released = threading.Event(), threading.Event()
    app = FastAPI()

    @app.get("/")
    async def hang():
        entered.set()
        released.wait()

    with socket.create_server(("127.0.0.1", 0)) as listener, socket.socket() as client:
        with serving(app, listener):
            client.connect(listener.getsockname())
            client.sendall(get("/").encode())
            assert entered.wait(60)
        released.set()
        wait_for(lambda: listener.fileno() == -1, "the server to close its socket")


@pytest.mark.slow
def test_a_history_of_many_slices_is_whole_and_in_order(wide):
    route = f"{wide.route}/history"
    page = wide.get(route, after=5, limit=301)
    assert ([e["seq"] for e in page["estimates"]], page["next"]) == (list(range(6, 307)), 306)
    span = {"after": 5, "until": page["estimates"][99]["time"]}
    assert [wide.get(route, limit=n, **span)["next"] for n in (99, 100, 101)] == [104, None, None]
    assert wide.get(route, after=10**9) == {"estimates": [], "next": None}
    text = wide.http.get(route, params={"after": 5, "limit": 301, "format": "csv"}).text
    assert [float(row["y199"]) for row in csv.DictReader(text.splitlines())] == [
        e["values"]["y199"]["value"] for e in page["estimates"]
    ]


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="it reads Linux's /proc")
def test_four_greedy_readers_of_each_kind_take_bounded_memory(wide):
    def peak():
        return int(Path(f"/proc/{wide.popen.pid}/status").read_text().split("VmHWM:")[1].split()[0])

    def read(route):
        with httpx.stream(
            "GET", f"{wide.url}{wide.route}/{route}", trust_env=False, timeout=200
        ) as reply:
            return sum(map(len, reply.raise_for_status().iter_raw()))

    before = peak()
    routes = ["history?limit=10000", "history?limit=10000&format=csv"]
    with ThreadPoolExecutor(12) as pool:
        sizes = pool.map(read, [*routes, "chart?seconds=1e6&points=10000"] * 4)
        assert wide.put(v1=4).status_code == 200
        assert min(sizes) > 10**6
    assert peak() < 2 * before


@pytest.mark.slow
def test_a_journal_that_fails_in_mid_reply_breaks_the_connection(lab):
    service = serve_wide_rig(lab, 3000)  # more than the sockets' buffers hold
    with service.http.stream("GET", f"{service.route}/history?limit=10000") as reply:
        with closing(sqlite3.connect(lab.folder / "data/quadruple_tank.sqlite", 60)) as journal:
            journal.execute("ALTER TABLE runs RENAME TO elsewhere")
        with pytest.raises(httpx.TransportError):
            reply.read()
    service.expect("cut short")
    assert "cannot be read" in service.http.get(f"{service.route}/history").json()["detail"]
