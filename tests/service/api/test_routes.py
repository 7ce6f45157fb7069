import csv
import itertools
import json
import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack, closing

import pytest
from prometheus_client.parser import text_string_to_metric_families
from starlette.datastructures import Headers

from service.api.access import Access
from softsense import Settings
from tests.processes import BEARER, ENVIRONMENT, TOKEN, Lab, Tanks


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    folder = tmp_path_factory.mktemp("api")
    with closing(Lab(folder)) as lab, closing(Tanks(lab, writable=["v1"])) as tanks:
        service = tanks.serve()
        service.estimate(after=30)
        yield service


def events(reply, count):
    lines = (line for line in reply.iter_lines() if line.startswith("data: "))
    return [json.loads(line[6:]) for line in itertools.islice(lines, count)]


def test_an_estimate_has_the_documented_shape(served):
    estimate = served.estimate()
    assert list(estimate["values"]) == ["h1", "h2", "h3", "h4"]
    assert set(estimate["values"]["h3"]) == {"value", "sd", "unit"}
    assert set(estimate["sensors"]["h1"]) == {"value", "status", "innovation", "innovation_sd"}
    assert (estimate["rig"], list(estimate["inputs"])) == ("quadruple_tank", ["v1", "v2"])
    assert estimate["time"].endswith("Z")


def test_after_waits_for_a_newer_estimate_but_not_for_ever(served):
    seq = served.estimate()["seq"]
    assert served.estimate(after=seq + 5)["seq"] > seq + 5
    assert served.estimate(after=10**9, wait=0.05)["seq"] < 10**9


def test_history_is_paged_oldest_first_and_filtered_by_time(served):
    page = served.get(f"{served.route}/history", after=3, limit=10)
    assert ([e["seq"] for e in page["estimates"]], page["next"]) == (list(range(4, 14)), 13)
    since, until = page["estimates"][2]["time"], page["estimates"][5]["time"]
    span = served.get(f"{served.route}/history", since=since, until=until)
    assert ([e["seq"] for e in span["estimates"]], span["next"]) == ([6, 7, 8, 9], None)


def test_history_as_csv_holds_the_same_numbers(served):
    reply = served.http.get(f"{served.route}/history?limit=5", headers={"Accept": "text/csv"})
    rows = list(csv.DictReader(reply.text.splitlines()))
    assert [float(row["h3_sd"]) for row in rows] == [
        e["values"]["h3"]["sd"] for e in served.history()[:5]
    ]


def test_the_stream_resumes_without_a_gap_and_goes_on_live(served):
    count = served.estimate()["seq"] + 20
    with served.http.stream(
        "GET", f"{served.route}/stream", headers={"Last-Event-ID": "7"}
    ) as reply:
        assert [event["seq"] for event in events(reply, count)] == list(range(8, 8 + count))


def test_clients_that_read_nothing_hold_up_nobody(served):
    address = ("127.0.0.1", int(served.url.rpartition(":")[2]))
    with ExitStack() as stack:
        for route in ("stream?after=0", "history?format=csv") * 5:
            stalled = stack.enter_context(socket.create_connection(address))
            stalled.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
            stalled.sendall(
                f"GET {served.route}/{route} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode()
            )
        seq = served.estimate()["seq"]
        assert served.estimate(after=seq + 100)["seq"] > seq + 100


@pytest.mark.needs("promtool")
def test_promtool_has_no_objection_to_the_metrics(served):
    def objections(text):
        command = ["promtool", "check", "metrics"]
        return subprocess.run(
            command, input=text, capture_output=True, text=True, check=False
        ).stderr

    metrics = served.http.get("/metrics").text
    assert objections(metrics) == ""
    assert "_total" in objections(metrics.replace("estimates_total", "estimates"))


def test_metrics_are_in_prometheus_format(served):
    families = text_string_to_metric_families(served.http.get("/metrics").text)
    samples = {(s.name, s.labels.get("name")): s.value for f in families for s in f.samples}
    assert samples["softsense_estimates_total", None] > 30
    assert 0 < samples["softsense_sd", "h3"] < 1


@pytest.mark.parametrize(
    ("route", "status", "detail"),
    [
        ("/api/v1/rigs/quadruple/estimate", 404, "did you mean 'quadruple_tank'?"),
        ("/api/v1/rigs/quadruple_tank/history?limit=10001", 422, "query.limit"),
        ("/api/v1/rigs/quadruple_tank/history?since=noon", 422, "query.since"),
    ],
)
def test_a_wrong_request_names_its_fault(served, route, status, detail):
    reply = served.http.get(route)
    assert (reply.status_code, detail in reply.json()["detail"]) == (status, True)


@pytest.mark.parametrize(
    ("body", "headers", "status"),
    [
        ('{"v1": 7}', {}, 401),
        ('{"v1": 7}', {"Authorization": "Bearer wrong"}, 401),
        ('{"v1": 7, "v2": 7}', BEARER, 403),
        ('{"v1": 10.01}', BEARER, 422),
        ('{"v1": NaN}', BEARER, 422),
        ('{"v1": true}', BEARER, 422),
        ('{"v1": 7, "h1": 7}', BEARER, 422),
        ('{"v1": 7' + " " * 70_000 + "}", BEARER, 413),
        ('{"v1": 7}', BEARER | {"Origin": "http://elsewhere.example"}, 403),
        ('{"v1": 7}', BEARER | {"Host": "elsewhere.example"}, 400),
    ],
    ids=range(10),
)
def test_a_write_that_is_not_allowed_writes_nothing(served, body, headers, status):
    before = served.get(f"{served.route}/events")
    headers = headers | {"Content-Type": "application/json"}
    reply = served.http.put(f"{served.route}/inputs", content=body, headers=headers)
    assert (reply.status_code, list(reply.json())) == (status, ["detail"])
    assert served.get(f"{served.route}/events") == before


@pytest.mark.parametrize("route", ["inputs", "measurements", "estimate", "nowhere"])
def test_a_body_of_unstated_length_is_refused_at_the_limit_as_json(served, route):
    chunks = iter([b" " * 10_000] * 7)
    reply = served.http.post(f"{served.route}/{route}", content=chunks, headers=BEARER)
    assert (reply.status_code, "limit of 64 kB" in reply.json()["detail"]) == (413, True)


def test_what_is_not_http_is_refused_as_json(served):
    with socket.create_connection(("127.0.0.1", int(served.url.rpartition(":")[2]))) as client:
        client.sendall(b"T1?\r\n\r\n")
        head, _, body = client.makefile("rb").read().partition(b"\r\n\r\n")
    assert (head.split()[1], list(json.loads(body))) == (b"400", ["detail"])


@pytest.mark.parametrize(
    "headers",
    [{"Host": "localhost.example"}, {"Origin": "null"}, {"Sec-Fetch-Site": "cross-site"}],
    ids=str,
)
def test_another_sites_page_cannot_read(served, headers):
    assert served.http.get("/api/v1/rigs", headers=headers).status_code in (400, 403)


def test_off_loopback_reads_need_the_token_unless_opened():
    guarded = Access(Settings(host="0.0.0.0"), TOKEN)
    assert (guarded.may_read(Headers()), guarded.may_read(Headers(BEARER))) == (False, True)
    opened = Access(Settings(host="0.0.0.0", open_reads=True, allow_host=("bench3",)), TOKEN)
    assert opened.may_read(Headers())
    assert opened.objection(Headers({"host": "bench3:8000"}), "/") is None
    assert opened.objection(Headers({"host": "elsewhere.example"}), "/")


def test_with_no_token_set_one_is_made_for_the_owner_alone(tanks, lab):
    service = tanks.serve(env={"SOFTSENSE_TOKEN": ""})
    path = lab.folder / "data" / "token"
    token = path.read_text().strip()
    assert len(token) > 30
    if sys.platform != "win32":  # where a file has the permissions of its folder
        assert path.stat().st_mode & 0o777 == 0o600
    service.estimate()
    reply = service.http.put(
        f"{service.route}/inputs", json={"v1": 2}, headers={"Authorization": f"Bearer {token}"}
    )
    assert (reply.status_code, service.put(v1=2).status_code) == (200, 401)
    service.stop()
    assert token not in service.output


def test_the_api_reference_needs_no_internet(served):
    page = served.http.get("/docs").text
    assert "swagger-ui-bundle.js" in page
    assert "//" not in "".join(part.split('"')[0] for part in page.split('="')[1:])


def test_a_taken_port_is_named(served, lab):
    port = served.url.rpartition(":")[2]
    assert (
        "cannot listen here"
        in lab.command("run", "quadruple_tank", "--port", port, status=2).stderr
    )


@pytest.mark.slow
def test_schemathesis_finds_no_server_error_and_no_reply_off_the_schema(tanks, lab):
    service = tanks.serve()
    service.estimate()
    (lab.folder / "schemathesis.toml").write_text(
        '[parameters]\n"path.rig" = "quadruple_tank"\n"query.wait" = 0\n'
    )
    checks = "not_a_server_error,response_schema_conformance,status_code_conformance"
    command = [
        shutil.which("schemathesis", path=sys.prefix + "/bin"),
        "run",
        f"{service.url}/openapi.json",
    ]
    command += [
        "--checks",
        checks,
        "--seed",
        "1",
        "--max-examples",
        "25",
        "--phases",
        "examples,coverage,fuzzing",
    ]
    command += ["--exclude-path-regex", "stream$", "--header", f"Authorization: Bearer {TOKEN}"]
    done = subprocess.run(
        command, capture_output=True, text=True, cwd=lab.folder, env=ENVIRONMENT, check=False
    )
    assert done.returncode == 0, done.stdout
