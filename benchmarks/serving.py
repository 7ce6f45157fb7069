"""The service under load, over loopback, with the tests' simulator and InfluxDB."""

import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any

import httpx
import numpy as np
import psutil

from benchmarks.filters import logged
from benchmarks.timing import Rows, fastest
from service.journal.entries import Tick
from service.journal.writer import Journal
from softsense import Bench, Estimate, Sample, Service, Settings, compiled, load_plant, save_plant
from tests.influx import Influx
from tests.processes import Lab, wait_for
from tests.wire import Slave

_SECONDS = 30
_READERS = """
import sys, time
from concurrent.futures import ThreadPoolExecutor
from urllib.request import urlopen
def read(end):
    while time.monotonic() < end:
        urlopen(sys.argv[1]).read()
list(ThreadPoolExecutor(16).map(read, [time.monotonic() + float(sys.argv[2])] * 16))
"""


@contextmanager
def new_lab() -> Iterator[Any]:
    with tempfile.TemporaryDirectory() as folder, closing(Lab(Path(folder))) as lab:
        yield lab


def _ticks(service: Any) -> np.ndarray:
    """Made and skipped, over all rigs."""
    rigs = service.health()["rigs"].values()
    return np.array([sum(rig[key] for rig in rigs) for key in ("seq", "skipped")])


def _empty_loop(period: float, seconds: float) -> float:
    """The share of ticks that a loop with nothing to do misses."""
    deadline, missed = time.monotonic(), 0
    end = deadline + seconds
    while deadline < end:
        time.sleep(max(deadline - time.monotonic(), 0))
        skipped = int((time.monotonic() - deadline) / period)
        deadline += (skipped + 1) * period
        missed += skipped
    return missed * period / seconds


def fast_rig() -> Rows:
    with new_lab() as lab, closing(Influx(lab)) as influx:
        influx.start()
        service = lab.serve(*lab.sim("quadruple_tank", speed=100).wired, *influx.flags)
        seq, delays = service.estimate(after=200)["seq"], []
        for _ in range(1000):
            estimate = service.estimate(after=seq)
            delays.append(time.time() - datetime.fromisoformat(estimate["time"]).timestamp())
            seq = estimate["seq"]
        lab.start(
            [sys.executable, "-c", _READERS, f"{service.url}{service.route}/history", _SECONDS + 5]
        )
        before = _ticks(service)
        empty = _empty_loop(0.01, _SECONDS)
        made, skipped = _ticks(service) - before
    share = skipped / (made + skipped)
    median = float(np.median(delays)) * 1e3
    work = "100 Hz over Modbus TCP, with InfluxDB and 16 clients on history"
    yield (
        work,
        "misses within 2 points of an empty loop",
        f"{share:.1%} against {empty:.1%}",
        share - empty < 0.02,
    )
    yield "From mid-poll to a waiting client", "median under 5 ms", f"{median:.1f} ms", median < 5


def many_rigs() -> Rows:
    with new_lab() as lab, ExitStack() as stack:
        for i in range(50):
            plant = load_plant("quadruple_tank", {"name": f"rig{i}", "period": 0.1})
            save_plant(
                stack.enter_context(Bench(plant, anywhere=True)).wired_plant,
                lab.folder / f"{i}.toml",
            )
        service = lab.serve(*(f"{i}.toml" for i in range(50)))
        wait_for(lambda: min(rig["seq"] for rig in service.health()["rigs"].values()) > 10)
        before = _ticks(service)
        time.sleep(_SECONDS)
        made, skipped = _ticks(service) - before
    share = skipped / (made + skipped)
    yield (
        "50 rigs at 10 Hz, simulators on the same two cores",
        "under 1 % missed",
        f"{share:.2%}",
        share < 0.01,
    )


def footprint() -> Rows:
    with new_lab() as lab, ExitStack() as stack:
        rigs = ("left", "right")
        for name in rigs:  # constant readings, as the simulator could not keep this pace
            device = Slave(None, "tcp")
            stack.callback(device.end.unplug)
            device.hold(0, 6131, 6391)
            device.hold(0, 3000, 3000, function=3)
            plant = load_plant(
                "quadruple_tank", {"name": name, "devices.plc.port": device.end.port}
            )
            save_plant(plant, lab.folder / f"{name}.toml")
        began = time.monotonic()
        service = lab.serve(*(f"{name}.toml" for name in rigs), "--speed", 1500, "--keep-mb", 100)
        for name in rigs:
            service.estimate(name)
        first = time.monotonic() - began
        web = psutil.Process(service.popen.pid)
        sizes = []
        for ticks in (50_000, 1_000_000):
            while _ticks(service)[0] < ticks and time.monotonic() < began + 3600:
                time.sleep(1)
            sizes.append(sum(each.memory_info().rss for each in (web, *web.children())) / 1e6)
        made = _ticks(service)[0]
    measured = f"{sizes[0]:.0f} MB after 50,000 ticks, {sizes[1]:.0f} MB after {made:,}"
    yield (
        "Two rigs, all processes",
        "under 250 MB, and flat",
        measured,
        sizes[1] < min(250, 1.05 * sizes[0]),
    )
    yield "Two rigs, from the command to an estimate", "under 3 s", f"{first:.1f} s", first < 3


def week_of_history() -> Rows:
    plant, week = load_plant("heater_mixer"), 7 * 86_400
    estimator, start = compiled(plant), time.time_ns() - week * 10**9
    _, rows = estimator.run(estimator.initial_state(), logged(plant, week)[0])
    with new_lab() as lab, Bench(plant, anywhere=True) as bench:
        settings = Settings(port=0, data_dir=lab.folder)
        with closing(Journal(settings.journal_path(plant.name), plant)) as journal:
            for seq, row in enumerate(rows, 1):
                tick = Tick(
                    seq, start + (seq - 1) * 10**9, 0, 0, Estimate(estimator.layout, row.tobytes())
                )
                journal.append(tick, [Sample(0)], estimator.initial_state(), None)
        with Service([bench.wired_plant], settings) as service:
            url = f"{service.url}/api/v1/rigs/{plant.name}/chart?seconds={week}&points=2000"
            took = fastest(
                {"chart": lambda: httpx.get(url, trust_env=False).raise_for_status()}, 1
            )["chart"]
    yield "A week at 1 Hz for the live page, first request", "about 1 s", f"{took:.2f} s", took < 1


def replug() -> Rows:
    unplugging = {"at": 200, "fault": "unplug", "duration": 50, "every": 150}
    with new_lab() as lab:
        service = lab.serve(
            *lab.sim("heater_mixer", {"simulation.events": [unplugging]}, speed=50).wired
        )
        time.sleep(20)
        history = service.history()
    times = [
        datetime.fromisoformat(e["time"]).timestamp() for e in history if e["quality"] == "good"
    ]
    worst = float(np.diff(times).max()) - 1
    yield (
        "Good again after a serial cable is replugged",
        "within 2 s",
        f"{worst:.2f} s at worst",
        worst < 2,
    )
