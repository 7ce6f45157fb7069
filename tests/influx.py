"""A real InfluxDB. Debian's 1.6 lacks the v2 write route, so a proxy passes the body on."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

import httpx
import pytest

from tests.processes import free_port, wait_for

CONFIG = """
reporting-enabled = false
bind-address = "127.0.0.1:{rpc}"
[meta]
dir = "{folder}/meta"
[data]
dir = "{folder}/data"
wal-dir = "{folder}/wal"
query-log-enabled = false
[monitor]
store-enabled = false
[http]
bind-address = "127.0.0.1:{port}"
log-enabled = false
"""


class Influx:
    def __init__(self, lab):
        self._lab, port = lab, free_port()
        self._config = lab.folder / "influxdb.conf"
        self._config.write_text(CONFIG.format(rpc=free_port(), port=port, folder=lab.folder / "db"))
        self._http = httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False, timeout=60)
        self.interfere = lambda request, body: None
        """May give (status, headers) to answer in the database's place."""
        outer = self

        class Proxy(BaseHTTPRequestHandler):
            def do_POST(self):
                body = self.rfile.read(int(self.headers["Content-Length"]))
                status, headers = outer.interfere(self, body) or outer._forward(self.path, body)
                self.send_response(status)
                for header in {"Content-Length": "0", **headers}.items():
                    self.send_header(*header)
                self.end_headers()

            def log_message(self, *_):
                pass

        self._proxy = ThreadingHTTPServer(("127.0.0.1", 0), Proxy)
        self._proxy.handle_error = lambda *_: None  # a killed client is part of the tests
        self.flags = ["--influx-url", f"http://127.0.0.1:{self._proxy.server_port}"]
        threading.Thread(target=self._proxy.serve_forever, daemon=True).start()

    def _forward(self, path, body):
        assert urlsplit(path).path == "/api/v2/write"
        query = parse_qs(urlsplit(path).query)
        assert query["precision"] == ["ns"]
        try:
            reply = self._http.post("/write", params={"db": query["bucket"][0]}, content=body)
        except httpx.TransportError:
            return 502, {}
        return reply.status_code, {}

    def start(self):
        self._process = self._lab.start(["influxd", "-config", self._config])
        create = {"q": "CREATE DATABASE softsense"}
        wait_for(lambda: self._http.post("/query", params=create).is_success, "InfluxDB")

    def stop(self):
        self._process.stop()

    def query(self, text):
        reply = self._http.get("/query", params={"db": "softsense", "epoch": "ns", "q": text})
        (result,) = reply.raise_for_status().json()["results"]
        assert "error" not in result, result
        return [
            dict(zip(series["columns"], row, strict=True)) | series.get("tags", {})
            for series in result.get("series", [])
            for row in series["values"]
        ]

    def seqs(self):
        return [row["seq"] for row in self.query("SELECT seq FROM estimate")]

    def close(self):
        self._proxy.shutdown()
        self._proxy.server_close()
        self._http.close()


@pytest.fixture
def influx(lab):
    database = Influx(lab)
    database.start()
    yield database
    database.close()
