"""A real MQTT broker and a real OPC UA server, neither of which shares code with its driver."""

import json
import os
import re
import shutil
import signal
import subprocess
import threading
from contextlib import suppress

import pytest

from tests.processes import ROOT, free_port, wait_for

PASSWORD = "open sesame"
MOSQUITTO = shutil.which("mosquitto", path=os.environ["PATH"] + os.pathsep + "/usr/sbin")
NODE_OPCUA = ROOT / "tests/opcua_server"

needs_mosquitto = pytest.mark.skipif(
    not (MOSQUITTO and shutil.which("mosquitto_pub") and shutil.which("openssl")),
    reason="mosquitto, its clients or openssl is not installed",
)
needs_node_opcua = pytest.mark.skipif(
    not ((NODE_OPCUA / "node_modules").exists() and shutil.which("openssl")),
    reason="run npm install in tests/opcua_server, and install openssl",
)


def certify(folder, name, *options):
    """Makes NAME.pem and NAME.key."""
    files = ["-keyout", f"{name}.key", "-out", f"{name}.pem", "-subj", f"/CN={name}"]
    command = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", *files, *options]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)


def certify_for_opcua(folder, name):
    uses = "keyUsage=digitalSignature,nonRepudiation,keyEncipherment,dataEncipherment,keyCertSign"
    extensions = [
        f"subjectAltName=URI:urn:test:{name},IP:127.0.0.1",
        uses,
        "extendedKeyUsage=clientAuth,serverAuth",
        "basicConstraints=CA:FALSE",
    ]
    certify(folder, name, *(word for each in extensions for word in ("-addext", each)))


class Mosquitto:
    """With `secure` it takes only TLS, a client's certificate, and the user `lab`."""

    def __init__(self, lab, secure=False):
        self._lab, self.port, folder = lab, free_port(), lab.folder
        lines = [f"listener {self.port} 127.0.0.1", f"allow_anonymous {str(not secure).lower()}"]
        lines += ["user root", "log_type all", "set_tcp_nodelay true"]
        self._client = ["-h", "127.0.0.1", "-p", self.port]
        self.keys = {"driver": "mqtt", "host": "127.0.0.1", "port": self.port}
        if secure:
            certify(folder, "ca", "-addext", "keyUsage=keyCertSign")
            leaf = ["-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"]
            certify(folder, "broker", *leaf, "-addext", "subjectAltName=IP:127.0.0.1")
            certify(folder, "client", *leaf)
            add_user = ["mosquitto_passwd", "-c", "-b", folder / "users", "lab", PASSWORD]
            subprocess.run(add_user, check=True, capture_output=True)
            lines += ["cafile ca.pem", "certfile broker.pem", "keyfile broker.key"]
            lines += ["require_certificate true", "password_file users"]
            files = {"ca_file": "ca.pem", "cert_file": "client.pem", "key_file": "client.key"}
            ca, cert, key = paths = [str(folder / name) for name in files.values()]
            self.keys |= {"tls": True, "username": "lab"} | dict(zip(files, paths, strict=True))
            self._client += ["--cafile", ca, "--cert", cert, "--key", key, "-u", "lab"]
            self._client += ["-P", PASSWORD]
        (folder / "mosquitto.conf").write_text("\n".join(lines) + "\n")
        self.start()

    def start(self):
        self.process = self._lab.start([MOSQUITTO, "-c", "mosquitto.conf"])
        self.process.expect("running")

    def kill(self):
        self.process.stop(signal.SIGKILL)

    def command(self, program, *arguments):
        return list(map(str, [program, *self._client, *arguments]))

    def publish(self, topic, payload, retain=False):
        """On return the broker has it."""
        flags = ["-t", topic, "-q", 1, "-s" if payload else "-n", *["-r"] * retain]
        subprocess.run(self.command("mosquitto_pub", *flags), input=payload.encode(), check=True)


class MqttBoard:
    """An ESP32, played by mosquitto's own clients, which are started again when they give up.

    It obeys `rig/NAME/set`, and publishes what `state()` gives as JSON on `rig/state`: every
    `interval`, and after each command.
    """

    def __init__(self, broker, state, obey, interval):
        self._broker, self._state, self._obey, self._interval = broker, state, obey, interval
        self._stop, self._changed = threading.Event(), threading.Event()
        self._lock = threading.Lock()
        self.commands, self._clients = [], []
        jobs = [
            (self._speak, "mosquitto_pub", "-t", "rig/state", "-l", "--nodelay"),
            (self._listen, "mosquitto_sub", "-t", "rig/+/set", "-v"),
        ]
        self._threads = [threading.Thread(target=self._keep_up, args=job) for job in jobs]
        for thread in self._threads:
            thread.start()
        broker.process.expect(r"rig/\+/set")

    def close(self):
        with self._lock:
            self._stop.set()
            for client in self._clients:
                client.kill()
        for thread in self._threads:
            thread.join()

    def _keep_up(self, job, *arguments):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        while not self._stop.wait(0.1):
            with self._lock:
                if self._stop.is_set():
                    return
                command = self._broker.command(*arguments)
                client = subprocess.Popen(command, text=True, bufsize=1, **pipes)
                self._clients.append(client)
            with suppress(BrokenPipeError), client:
                job(client)
                client.kill()

    def _speak(self, client):
        connected_to = self._broker.process
        while client.poll() is None and connected_to is self._broker.process:
            self._changed.wait(self._interval)
            self._changed.clear()
            client.stdin.write(json.dumps(self._state()) + "\n")

    def _listen(self, client):
        for line in client.stdout:
            topic, payload = line.rstrip("\n").split(" ", 1)
            self.commands.append(payload)
            self._obey(topic.split("/")[1], payload)
            self._changed.set()


class Plc:
    """`variables` are by name: `type`, `value`, and what becomes of `writes`.

    With `secure` it takes only encrypted sessions from `client.pem`, and the user `lab`.
    """

    def __init__(self, lab, variables, secure=False):
        self._lab, folder, port = lab, lab.folder, free_port()
        self._receipts, self._lock = 0, threading.Lock()
        certify_for_opcua(folder, "plc")
        own_key = folder / "pki/own/private/private_key.pem"
        own_key.parent.mkdir(parents=True)
        shutil.copy(folder / "plc.key", own_key)
        self.setup = {"port": port, "folder": str(folder), "variables": variables}
        self.setup |= {"namespaces": ["urn:test:rig"], "secure": secure}
        self.keys = {"driver": "opcua", "url": f"opc.tcp://127.0.0.1:{port}", "timeout": 10}
        if secure:
            self.setup["password"] = PASSWORD
            certify_for_opcua(folder, "client")
            (folder / "pki/trusted/certs").mkdir(parents=True)
            shutil.copy(folder / "client.pem", folder / "pki/trusted/certs")
            self.keys |= {"security": "Basic256Sha256", "username": "lab"}
            self.keys["cert_file"] = str(folder / "client.pem")
            self.keys["key_file"] = str(folder / "client.key")
            self.keys["server_cert_file"] = str(folder / "plc.pem")
        self.start()

    def start(self):
        command = ["node", NODE_OPCUA / "server.js", json.dumps(self.setup)]
        home = {"XDG_CONFIG_HOME": str(self._lab.folder)}
        self.process = self._lab.start(command, env=home, stdin=subprocess.PIPE, bufsize=0)
        self.process.expect("listening")

    def kill(self):
        self.process.stop(signal.SIGKILL)
        self.process.popen.stdin.close()

    def feed(self, **message):
        with self._lock, suppress(BrokenPipeError, ValueError):  # while it is killed
            self.process.popen.stdin.write(json.dumps(message).encode() + b"\n")

    def set(self, status="Good", age=0, **values):
        self._receipts += 1
        self.feed(values=values, status=status, age=age, receipt=self._receipts)
        wait_for(lambda: f"set {self._receipts}\n" in self.process.output)

    def written(self, name):
        return [json.loads(v) for v in re.findall(rf"written {name} (.*)\n", self.process.output)]
