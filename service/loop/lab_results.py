"""Lab results, fused one after another in the time between a rig's ticks."""

import time
from collections import deque
from collections.abc import Callable, Generator
from dataclasses import dataclass
from http import HTTPStatus

from service.journal.entries import LabResult, Tick
from service.journal.errors import JournalError
from service.journal.reader import JournalReader
from service.journal.rewind import OutOfReach, Rewind
from service.journal.writer import Journal
from service.loop.messages import Command, Outcome, Refused
from service.loop.recording import Recorder

MAX_REWIND = 200_000  # ticks; more than two days at 1 Hz, and it bounds the wait for a reply

Work = Generator[None, None, dict[str, object]]
"""It pauses after each tick that it has repeated, and ends with the body of the reply."""


@dataclass(frozen=True)
class _Job:
    command: Command
    work: Work


class LabResults:
    def __init__(
        self, recorder: Recorder, journal: Journal, send: Callable[[Outcome], None]
    ) -> None:
        self._recorder, self._journal, self._send = recorder, journal, send
        self._reader = JournalReader(journal.path)
        self.jobs: deque[_Job] = deque()

    def take(self, command: Command) -> None:
        self.jobs.append(_Job(command, self._fuse(*command.argument)))

    def work(self, until: float) -> None:
        """On the oldest job, for one step at least and then up to that monotonic time."""
        if not self.jobs:
            return
        job = self.jobs[0]
        try:
            next(job.work)
            while time.monotonic() < until:
                next(job.work)
            return
        except StopIteration as done:
            outcome = Outcome(job.command.id, HTTPStatus.OK, done.value)
        except Refused as refusal:
            outcome = refusal.outcome(job.command.id)
        except OutOfReach as error:
            cause = f"time: too old; {error}"
            outcome = Refused(HTTPStatus.UNPROCESSABLE_ENTITY, cause).outcome(job.command.id)
        except (JournalError, OSError) as error:
            cause = f"not taken, as the journal failed: {error}"
            outcome = Refused(HTTPStatus.SERVICE_UNAVAILABLE, cause).outcome(job.command.id)
        self.jobs.popleft()
        self._send(outcome)

    def _fuse(self, name: str, value: float, stamp: int) -> Work:
        earlier = self._reader.lab_value(name, stamp)
        if earlier is not None:
            cause = f"{name} has a result for that time already, {earlier:g}, which stands"
            raise Refused(HTTPStatus.CONFLICT, cause)
        after = self._reader.last_before(stamp)
        if after is None or self._journal.seq - after > MAX_REWIND:
            reach = f"to the journal's start and by {MAX_REWIND} ticks at most"
            raise OutOfReach(f"the filter can rewind only {reach}")

        rewind = Rewind(self._reader, self._recorder.estimator, after)
        result = LabResult(name, value, stamp, self._plant_time(stamp, rewind.tick_before), after)
        rewind.add(result)
        while rewind.seq < self._journal.seq:  # which rises, as the rig ticks during the pauses
            reached = rewind.seq
            yield from rewind.repeat_ticks()
            if rewind.seq == reached:
                cause = "the journal has just begun anew; nothing was fused"
                raise Refused(HTTPStatus.SERVICE_UNAVAILABLE, cause)
        if rewind.run != self._journal.run:
            cause = "the loop has only just started; send it again"
            raise Refused(HTTPStatus.SERVICE_UNAVAILABLE, cause)
        rewind.finish(self._recorder.unstored)

        status = rewind.status or ""
        self._journal.add_lab_result(result, status, rewind.checkpoint, rewind.state)
        self._recorder.revise(rewind.state)
        return {"name": name, "value": value, "status": status, "seq": rewind.seq + 1}

    def _plant_time(self, stamp: int, before: Tick) -> float:
        """Of a wall time that follows the tick `before`. It is not beyond the next tick, or now."""
        seconds_later = (stamp - before.stamp) / 1e9
        drawn = before.estimate.time + seconds_later * self._recorder.speed
        later_ticks = self._reader.ticks(before.seq, 1)
        if not later_ticks:
            return min(drawn, self._recorder.plant_time(time.monotonic()))
        following = later_ticks[0]
        if following.stamp == stamp:
            return following.estimate.time
        return min(drawn, following.estimate.time)
