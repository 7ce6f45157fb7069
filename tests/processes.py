"""The product as its users run it: separate processes, reached over HTTP."""

import json
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from datetime import datetime
from pathlib import Path

import httpx
import numpy as np
import pytest

from softsense import Bench, load_plant
from tests import windows

ROOT = Path(__file__).parent.parent
TOKEN = "test-token-4f1c"
KILL = getattr(signal, "SIGKILL", 9)
BEARER = {"Authorization": f"Bearer {TOKEN}"}
SOFTSENSE = [sys.executable, "-m", "softsense"]
ENVIRONMENT = {k: v for k, v in os.environ.items() if not k.startswith("SOFTSENSE_")}
ENVIRONMENT |= {"PYTHONPATH": str(ROOT), "OPENBLAS_NUM_THREADS": "1"}


def wait_for(condition, what="the condition", patience=90):
    """The first true result. The patience only ends a test that would hang."""
    deadline, error = time.monotonic() + patience, None
    while time.monotonic() < deadline:
        try:
            if result := condition():
                return result
        except httpx.TransportError as caught:
            error = caught
        time.sleep(0.02)
    pytest.fail(f"gave up waiting for {what} ({error})")


def slow_case(*values, **options):
    """A case of a parametrised test that is run only with --slow."""
    return pytest.param(*values, marks=pytest.mark.slow, **options)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        return taken.getsockname()[1]


def alive(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, check=False)
    return state.returncode == 0 and not state.stdout.strip().startswith(b"Z")


def children_of(pid):
    table = subprocess.run(["ps", "-A", "-o", "pid=,ppid="], capture_output=True, check=True)
    rows = (map(int, line.split()) for line in table.stdout.splitlines())
    return [child for child, parent in rows if parent == pid]


def overrides(settings):
    return [word for key, value in settings.items() for word in ("--set", f"{key}={toml(value)}")]


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {toml(v)}" for key, v in value.items()) + "}"
    return f"[{', '.join(map(toml, value))}]" if isinstance(value, list) else json.dumps(value)


def errors_in_sd(service, truth_file, name):
    truth = np.genfromtxt(truth_file.read_text().splitlines()[:-1], delimiter=",", names=True)
    history = service.history()[100:-20]
    times = [datetime.fromisoformat(estimate["time"]).timestamp() for estimate in history]
    value, sd = (np.array([e["values"][name][key] for e in history]) for key in ("value", "sd"))
    return (value - np.interp(times, truth["unix_time"], truth[f"{name}_true"])) / sd


class Process:
    def __init__(self, command, log, env, **options):
        self.log = log
        with log.open("w") as file:
            self.popen = subprocess.Popen(
                list(map(str, command)),
                env=ENVIRONMENT | env,
                cwd=log.parent,
                start_new_session=True,
                **{"stdout": file, "stderr": file} | options,
            )

    @property
    def output(self):
        return self.log.read_text()

    def expect(self, pattern):
        def found():
            ended = self.popen.poll() is not None
            match = re.search(pattern, self.output)
            assert match or not ended, self.output
            return match

        return wait_for(found, pattern)

    def stop(self, number=signal.SIGTERM, group=False):
        """With `group`, the signal goes to its children too, as it does from systemd."""
        if sys.platform == "win32":
            return self._stop_on_windows(number)
        children = []
        if group and self.popen.poll() is None:
            self.popen.send_signal(signal.SIGSTOP)  # or it would see them go, and act on it
            children = children_of(self.popen.pid)
            for child in children:
                with suppress(ProcessLookupError):
                    os.kill(child, number)
        self.popen.send_signal(number)
        self.popen.send_signal(signal.SIGCONT)
        status = self.popen.wait(60)
        for child in children:
            with suppress(ProcessLookupError):  # a frozen one takes its signal only once it runs
                os.kill(child, signal.SIGCONT)
        wait_for(lambda: not any(map(alive, children)), "its children to end")
        return status

    def _stop_on_windows(self, number):
        """Any other signal than KILL is Ctrl-Break, which reaches all processes of a console."""
        family = windows.family_of(self.popen.pid) if self.popen.poll() is None else []
        if number == KILL:
            windows.end(family)
        else:
            for process in family:
                windows.send_console_event(process, windows.CTRL_BREAK)
        return self.popen.wait(60)


class Served(Process):
    def connect(self):
        self.url = self.expect(r"serving on (\S+)")[1]
        self.http = httpx.Client(base_url=self.url, timeout=60, trust_env=False)
        self.rig = self.get("/api/v1/rigs", headers=BEARER)["rigs"][0]["name"]
        self.route = f"/api/v1/rigs/{self.rig}"
        return self

    def get(self, route, headers=None, **query):
        return self.http.get(route, params=query, headers=headers).raise_for_status().json()

    def health(self):
        return self.http.get("/health").json()

    def loop_pid(self):
        return wait_for(lambda: self.health()["loop"]["pid"], "the loop")

    def estimate(self, rig=None, **query):
        return self.get(f"/api/v1/rigs/{rig or self.rig}/estimate", **query)

    def until(self, condition, what="an estimate", rig=None):
        return wait_for(lambda: condition(e := self.estimate(rig)) and e, what, patience=280)

    def history(self, rig=None, after=0):
        estimates = []
        while after is not None:
            page = self.get(f"/api/v1/rigs/{rig or self.rig}/history", after=after, limit=5000)
            estimates, after = estimates + page["estimates"], page["next"]
        return estimates

    def put(self, **values):
        return self.http.put(f"{self.route}/inputs", json=values, headers=BEARER)


class Lab:
    """Starts processes in one folder, and ends them all."""

    def __init__(self, folder):
        self.folder, self.started = folder, []

    def start(self, command, kind=Process, env=None, **options):
        log = self.folder / f"process-{len(self.started)}.log"
        self.started.append(kind(command, log, env or {}, **options))
        return self.started[-1]

    def sim(self, plant, settings=None, speed=50, flags=()):
        """The process; its `wired` are the arguments that lead `run` to it."""
        if plant == "quadruple_tank":
            settings = {"devices.plc.port": free_port()} | (settings or {})
        arguments = [plant, "--speed", speed, "--seed", 1, *overrides(settings or {}), *flags]
        process = self.start([*SOFTSENSE, "sim", *arguments])
        process.wired = shlex.split(process.expect(r"softsense run (.*)\n")[1])
        process.place = process.expect(r"answers on (\S+)")[1]
        return process

    def serve(self, *arguments, command="run", env=None, **options):
        line = [*SOFTSENSE, command, "--port", 0, "--data-dir", "data", *arguments]
        env = {"SOFTSENSE_TOKEN": TOKEN} | (env or {})
        return self.start(line, Served, env, **options).connect()

    def command(self, *arguments, status=0):
        done = subprocess.run(
            [*SOFTSENSE, *map(str, arguments)],
            capture_output=True,
            text=True,
            env=ENVIRONMENT,
            cwd=self.folder,
            check=False,
        )
        assert done.returncode == status, done.stderr
        assert "Traceback" not in done.stderr
        return done

    def close(self):
        for process in reversed(self.started):
            process.stop(KILL, group=True)
            if isinstance(process, Served) and hasattr(process, "http"):
                process.http.close()
        for process in self.started:
            assert "Traceback" not in process.output, process.output


class Tanks:
    """The quadruple tank, whose pumps stay at 3 V until they are written.

    It is simulated in this process, which saves starting one.
    """

    SPEED = 50

    def __init__(self, lab, writable=("v1", "v2")):
        settings = {f"devices.plc.channels.{pump}.writable": True for pump in writable}
        settings |= {"simulation.inputs": {"v1": 3, "v2": 3}, "devices.plc.timeout": 5}
        bench = Bench(
            load_plant("quadruple_tank", settings), speed=self.SPEED, seed=1, anywhere=True
        )
        self._lab, self._running = lab, ExitStack()
        self._bench = self._running.enter_context(bench)
        self.wired = ["quadruple_tank", "--speed", self.SPEED, *overrides(settings | bench.moved)]

    def serve(self, *flags, settings=None, **options):
        return self._lab.serve(*self.wired, *flags, *overrides(settings or {}), **options)

    def pump(self):
        """The voltage that the first one really has."""
        _, truth = self._bench.rig.truth()
        return truth["v1"]

    def close(self):
        self._running.close()
        self._bench.check()


@pytest.fixture
def lab(tmp_path):
    made = Lab(tmp_path)
    yield made
    made.close()
