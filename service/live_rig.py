"""What the web process knows about a rig right now."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress

from estimators.runtime.records import Layout
from plant_configs.schema.tables import Plant
from service.demo_truth import Truth
from service.journal.entries import Tick
from service.journal.errors import JournalError
from service.journal.reader import JournalReader
from service.journal.writer import store_counters_while_stopped
from service.loop.messages import Counters, Report
from service.settings import Settings

# An estimate is stale after so many intervals, plus the time that a slow poll can take.
_INTERVALS_UNTIL_STALE = 3
_TIMEOUTS_PER_POLL = 2
_SHORTEST_POLL_ALLOWANCE = 1.0  # seconds, so that a busy computer does not make a fast rig stale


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
        slow_polls = [_TIMEOUTS_PER_POLL * device.timeout for device in plant.devices.values()]
        poll_allowance = max(_SHORTEST_POLL_ALLOWANCE, *slow_polls)
        self._stale_after = _INTERVALS_UNTIL_STALE * self.interval + poll_allowance
        self._waiters: set[asyncio.Future[None]] = set()
        with suppress(JournalError):
            self.tick = JournalReader(self.journal.path).newest_tick()
        if self.tick:
            age = max(time.time() - self.tick.unix_time, 0)
            self._taken = time.monotonic() - age

    @property
    def seq(self) -> int:
        return self.tick.seq if self.tick else 0

    @property
    def age(self) -> float:
        return time.monotonic() - self._taken

    @property
    def stale(self) -> bool:
        return not self.producing or self.age > self._stale_after

    def update(self, report: Report) -> None:
        self.report = report
        if report.tick and report.tick.seq != self.seq:
            self._taken = report.taken
            self.tick = report.tick.unpacked(self.layout)
            self.producing = True
            self.wake()

    def save_counters(self, counters: dict[str, int]) -> None:
        """Into the journal, where `journal.counter` finds them after a restart."""
        self.counters = self.counters | counters
        if tell_loop := self.tell_loop:
            tell_loop(Counters(self.name, self.counters))
        elif self.counters:
            store_counters_while_stopped(self.journal.path, self.counters)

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
