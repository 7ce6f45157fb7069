"""What the web process knows about a rig right now."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress

from estimators.runtime.records import Estimate, Layout
from plant_configs.schema.tables import Plant
from service.api.chart import Truth
from service.journal.reader import JournalError, JournalReader
from service.journal.writer import Tick, store_counters
from service.loop.messages import Counters, Report
from service.settings import Settings


class LiveRig:
    """Updated by the supervisor's thread; `wait_beyond` is for the web server's event loop."""

    def __init__(
        self, plant: Plant, settings: Settings, on_damage: Callable[[str], object]
    ) -> None:
        self.plant, self.name, self.layout = plant, plant.name, Layout.of(plant)
        self.interval = plant.period / settings.speed
        self.journal = JournalReader(settings.journal_path(plant.name), on_damage)
        self.report = Report(plant.name)
        self.tick: Tick | None = None
        self.truth: Truth | None = None
        self.producing = False
        """False from the loop's death until its successor has made an estimate."""
        self.counters: dict[str, int] = {}
        self.tell_loop: Callable[[Counters], None] | None = None
        """Set while a loop may be running, which is then the journal's only writer."""
        self._taken = 0.0
        self._patience = 3 * self.interval + max(
            1.0, *(d.timeout * 2 for d in plant.devices.values())
        )
        self._waiters: set[asyncio.Future[None]] = set()
        with suppress(JournalError):
            if last := JournalReader(self.journal.path).newest():
                self.tick = last.tick
                self._taken = time.monotonic() - max(time.time() - last.tick.stamp / 1e9, 0)

    @property
    def seq(self) -> int:
        return self.tick.seq if self.tick else 0

    @property
    def age(self) -> float:
        return time.monotonic() - self._taken

    @property
    def stale(self) -> bool:
        return not self.producing or self.age > self._patience

    def update(self, report: Report) -> None:
        self.report = report
        if report.tick and report.tick[0] != self.seq:
            seq, stamp, duration, skipped, data = report.tick
            self._taken = report.taken
            self.tick = Tick(seq, stamp, duration, skipped, Estimate(self.layout, data))
            self.producing = True
            self.wake()

    def save_counters(self, counters: dict[str, int]) -> None:
        """Into the journal, where `journal.counter` finds them after a restart."""
        self.counters = self.counters | counters
        if tell_loop := self.tell_loop:
            tell_loop(Counters(self.name, self.counters))
        elif self.counters:
            with self.journal.connection("rw") as database:
                if database:
                    store_counters(database, self.counters)

    def wake(self) -> None:
        if waiters := list(self._waiters):
            with suppress(RuntimeError):  # the event loop has closed
                waiters[0].get_loop().call_soon_threadsafe(_release, waiters)

    async def wait_beyond(self, seq: int, seconds: float) -> None:
        """Until there is an estimate after `seq`, the time is up or the service stops."""
        waiter = asyncio.get_running_loop().create_future()
        self._waiters.add(waiter)
        try:
            if self.seq <= seq:
                await asyncio.wait([waiter], timeout=seconds)
        finally:
            self._waiters.discard(waiter)


def _release(waiters: list[asyncio.Future[None]]) -> None:
    for waiter in waiters:
        if not waiter.done():
            waiter.set_result(None)
