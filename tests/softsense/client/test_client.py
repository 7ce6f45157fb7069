import shutil
import threading
from contextlib import ExitStack, closing
from datetime import datetime
from http.server import BaseHTTPRequestHandler, HTTPServer
from itertools import islice

import numpy as np
import pytest

import softsense
from softsense import Bench, InputError, Service, Settings, connect, load_plant
from tests.plants import PUSHED_MIXER
from tests.processes import free_port

AT_REST = {"I1": 45, "I2": 50, "h2": 0.357, "T2": 314.3}
MIXER = load_plant("heater_mixer", PUSHED_MIXER)


@pytest.fixture(scope="module")
def two_rigs(tmp_path_factory):
    settings = {"devices.plc.channels.v1.writable": True, "simulation.inputs": {"v1": 3, "v2": 3}}
    tanks = load_plant("quadruple_tank", settings | {"devices.plc.timeout": 5})
    with Bench(tanks, speed=20, anywhere=True) as bench:
        plants = [bench.wired_plant, MIXER]
        folder = tmp_path_factory.mktemp("client")
        with Service(plants, Settings(port=0, data_dir=folder, speed=20)) as service:
            yield service, bench


def test_estimates_and_history_are_typed(two_rigs):
    service, _ = two_rigs
    with connect(service.url, rig="quadruple_tank") as rig:
        first, second, third = islice(rig.stream(), 3)
        assert (second.seq, third.seq) == (first.seq + 1, first.seq + 2)
        assert (first.values["h3"].unit, first.sensors["h1"].status) == ("cm", "fused")
        level = f"{first.values['h1'].value:.5g}"  # it moves while the service starts
        assert repr(first).startswith(f"<quadruple_tank seq {first.seq}, good: h1 = {level} +/- ")
        local_time = datetime.fromtimestamp(second.time.timestamp())
        between = rig.history(since=local_time, until=third.time.timestamp())
        assert [(e.seq, e.values) for e in between] == [(e.seq, e.values) for e in (second, third)]


def test_a_write_arrives_and_each_failure_has_its_own_type(two_rigs):
    service, bench = two_rigs
    with connect(service.url, service.token + "\n", rig="quadruple_tank") as rig:
        assert rig.write({"v1": np.float32(4)}) == {"v1": 4}
        assert bench.rig.truth()[1]["v1"] == 4
        with pytest.raises(softsense.Refused, match="not between 0 and 10") as refusal:
            rig.write({"v1": 11})
        assert refusal.value.status == 422
        with pytest.raises(InputError, match="v1: expected a number, found None"):
            rig.write({"v1": None})
    with pytest.raises(softsense.Refused, match="token"):
        connect(service.url, "wrong", rig="quadruple_tank").write({"v1": 0})


def test_one_of_several_rigs_must_be_named(two_rigs):
    service, _ = two_rigs
    with pytest.raises(InputError, match="serves quadruple_tank, heater_mixer; name one"):
        connect(service.url).estimate()
    with pytest.raises(InputError, match="did you mean 'quadruple_tank'"):
        connect(service.url, rig="quadruple")


@pytest.mark.slow
def test_a_stream_misses_nothing_across_a_restart_and_follows_a_new_journal(tmp_path):
    settings = Settings(port=free_port(), data_dir=tmp_path / "data", token="secret")
    with ExitStack() as running:
        rig = connect(running.enter_context(Service([MIXER], settings)).url, "secret")
        every, newest = rig.stream(after=0), rig.stream(after=0, skip=True)
        for _ in range(3):
            rig.push(AT_REST)
        assert ([e.seq for e in islice(every, 3)], next(newest).seq) == ([1, 2, 3], 3)

        running.close()
        with pytest.raises(softsense.Unavailable, match=r"no new estimate in 0\.3 s: .* no reply"):
            next(rig.stream(patience=0.3))
        seen = []
        waiting = threading.Thread(target=lambda: seen.extend(e.seq for e in islice(every, 4)))
        waiting.start()
        running.enter_context(Service([MIXER], settings))
        for _ in range(4):
            rig.push(AT_REST)
        waiting.join()
        assert seen == [4, 5, 6, 7]

        running.close()
        shutil.rmtree(settings.data_dir)
        running.enter_context(Service([MIXER], settings))
        for _ in range(2):
            rig.push(AT_REST)
        assert [e.seq for e in islice(every, 2)] == [1, 2]


@pytest.mark.parametrize("url", ["127.0.0.1:8000", "http://me:secret@127.0.0.1", "http://:x"])
def test_a_wrong_url_is_refused_and_not_repeated(url):
    with pytest.raises(InputError, match=r"^url: write it as http://HOST:PORT"):
        connect(url)


@pytest.mark.parametrize("status", [200, 302, 404])
def test_another_web_server_is_told_apart_and_its_redirect_is_not_followed(status):
    asked = []

    class Page(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_response(status)
            self.send_header("Location", "/login")
            self.end_headers()
            self.wfile.write(b"<html>")

    server = HTTPServer(("127.0.0.1", 0), Page)
    threading.Thread(target=server.handle_request).start()
    with closing(server.socket), pytest.raises(softsense.ServiceError, match="not as softsense"):
        connect(f"http://127.0.0.1:{server.server_port}", "secret")
    assert asked == ["/api/v1/rigs"]
