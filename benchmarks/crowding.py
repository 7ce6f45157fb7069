"""Writes to a rig of 200 outputs while readers ask for as much as they can."""

import sys
import time
from typing import Any

import numpy as np
import psutil

from benchmarks.serving import new_lab
from benchmarks.timing import Rows
from tests.wide_rig import serve_wide_rig

_SECONDS = 20
_READERS = """
import asyncio, sys
port, route, count, seconds = sys.argv[1:]
async def read():
    while True:
        reader, writer = await asyncio.open_connection("127.0.0.1", int(port))
        writer.write(f"GET {route} HTTP/1.0\\r\\nHost: localhost\\r\\n\\r\\n".encode())
        refused = b" 503 " in await reader.readline()
        while await reader.read(2**20):
            pass
        writer.close()
        await asyncio.sleep(refused)
async def main():
    readers = [asyncio.create_task(read()) for _ in range(int(count))]
    await asyncio.wait(readers, timeout=float(seconds))
asyncio.run(main())
"""
_LOADS = (
    (4, "history?limit=10000"),
    (4, "history?limit=10000&format=csv"),
    (4, "chart?seconds=1e6&points=10000"),
    (505, "stream"),
    (505, "stream?after=0"),
    (400, "estimate"),
)


def _write_for(service: Any, seconds: float) -> tuple[list[float], int, float]:
    """The time that each write took, how many failed, and the web process's peak in MB."""
    web, end = psutil.Process(service.popen.pid), time.monotonic() + seconds
    waits, failed, peak = [], 0, 0
    while (began := time.monotonic()) < end:
        failed += service.put(v1=3).status_code != 200
        waits.append(time.monotonic() - began)
        peak = max(peak, web.memory_info().rss)
        time.sleep(0.05)
    return waits, failed, peak / 1e6


def crowded_writes() -> Rows:
    for count, route in _LOADS:
        with new_lab() as lab:
            service = serve_wide_rig(lab, ticks=10_000)
            alone, _, memory_alone = _write_for(service, 2)
            port = service.url.rpartition(":")[2]
            arguments = [port, f"{service.route}/{route}", count, _SECONDS]
            lab.start([sys.executable, "-c", _READERS, *arguments])
            waits, failed, memory = _write_for(service, _SECONDS)
        yield (
            f"Writes beside {count} clients on `{route}`, 200 outputs",
            "none refused, none over 1 s, memory under 3 times",
            f"{failed} refused; median {np.median(waits) * 1e3:.0f} ms against "
            f"{np.median(alone) * 1e3:.0f} alone, worst {max(waits):.2f} s; "
            f"{memory:.0f} MB against {memory_alone:.0f}",
            not failed and max(waits) < 1 and memory < 3 * memory_alone,
        )
