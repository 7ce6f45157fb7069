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


class Front:
    """An HTTP server on loopback. `answer(request, body)` gives status, headers and any body."""

    def __init__(self, answer, tls=None):
        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
                status, headers, content = (*answer(self, body), b"")[:3]
                self.send_response(status)
                for header in {"Content-Length": str(len(content)), **headers}.items():
                    self.send_header(*header)
                self.end_headers()
                self.wfile.write(content)

            do_GET = do_POST

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self._server.handle_error = lambda *_: None  # a killed client is part of the tests
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()

    def close(self):
        self._server.shutdown()
        self._server.server_close()


class Influx:
    def __init__(self, lab):
        self._lab, port = lab, free_port()
        self._config = lab.folder / "influxdb.conf"
        self._config.write_text(CONFIG.format(rpc=free_port(), port=port, folder=lab.folder / "db"))
        self._http = httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False, timeout=60)
        self.interfere = lambda request, body: None
        """May give (status, headers) to answer in the database's place."""
        self._proxy = Front(lambda *sent: self.interfere(*sent) or self._forward(*sent))
        self.flags = ["--influx-url", self._proxy.url]

    def _forward(self, request, body):
        assert urlsplit(request.path).path == "/api/v2/write"
        query = parse_qs(urlsplit(request.path).query)
        assert query["precision"] == ["ns"]
        try:
            reply = self.write(body, query["bucket"][0])
        except httpx.TransportError:
            return 502, {}
        return reply.status_code, {}, reply.content

    def write(self, body, database="softsense"):
        return self._http.post("/write", params={"db": database}, content=body)

    def start(self):
        self._process = self._lab.start(["influxd", "-config", self._config])
        create = {"q": "CREATE DATABASE softsense"}
        wait_for(lambda: self._http.post("/query", params=create).is_success, "InfluxDB")

    def stop(self):
        self._process.stop()

    def query(self, text):
        reply = self._http.post("/query", params={"db": "softsense", "epoch": "ns", "q": text})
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
        self._proxy.close()
        self._http.close()


@pytest.fixture
def influx(lab):
    database = Influx(lab)
    database.start()
    yield database
    database.close()
