"""Lab results: rewind through the journal, fuse, and catch up in the time between ticks.

A tick's stored state lacks the results that came after it. So each result stores the state
that it was fused from, and a later one starts there if that is nearer the truth.
"""

import sqlite3
import time
from collections import deque
from collections.abc import Callable, Generator
from dataclasses import dataclass

import numpy as np

from estimators.runtime.late_results import LateResult, timely
from estimators.runtime.records import Estimate, width
from service.journal.reader import JournalError, JournalReader, Step
from service.journal.writer import Journal
from service.loop.messages import Command, Outcome, Refused
from service.loop.recording import Recorder

MAX_REWIND = 200_000  # ticks
_PAGE = 50


@dataclass(frozen=True)
class _Job:
    command: Command
    work: Generator[None, None, dict[str, object]]


class LabResults:
    def __init__(
        self, recorder: Recorder, journal: Journal, send: Callable[[Outcome], None]
    ) -> None:
        self._recorder, self._journal, self._send = recorder, journal, send
        self._estimator, self._reader = recorder.estimator, JournalReader(journal.path)
        self._layout = recorder.layout
        self._fingerprints = set(recorder.estimator.plant.with_either_noise())
        self.jobs: deque[_Job] = deque()

    def take(self, command: Command) -> None:
        self.jobs.append(_Job(command, self._fuse(*command.argument)))

    def work(self, until: float) -> None:
        """On the oldest job, for one step at least and then up to that monotonic time."""
        if not self.jobs:
            return
        try:
            next(self.jobs[0].work)
            while time.monotonic() < until:
                next(self.jobs[0].work)
            return
        except StopIteration as done:
            status, body = 200, done.value
        except Refused as refusal:
            status, body = refusal.status, {"detail": str(refusal)}
        except (sqlite3.Error, OSError, JournalError) as error:
            status, body = 503, {"detail": f"not taken, as the journal failed: {error}"}
        self._send(Outcome(self.jobs.popleft().command.id, status, body))

    def _fuse(
        self, name: str, value: float, stamp: int
    ) -> Generator[None, None, dict[str, object]]:
        reader, column = self._reader, self._column(name)
        for (first,) in reader.query(
            "SELECT value FROM results WHERE name = ? AND stamp = ?", name, stamp
        ):
            raise Refused(
                409, f"{name} has a result for that time already, {first:g}, which stands"
            )
        before, drawn = self._locate(stamp)
        after, new = before.tick.seq, LateResult(drawn, column, value)
        seq, state = after, before.state
        sql = "SELECT seq, after, origin FROM results WHERE after < ? ORDER BY id DESC LIMIT 1"
        for came, earlier, checkpoint in reader.query(sql, after):
            if came > after:
                seq, state = earlier, checkpoint
        due = {after: [new]}
        sql = "SELECT after, time, name, value FROM results WHERE after >= ?"
        for tick, *old in reader.query(sql, seq):
            if old[1] in self._layout.sensors:
                due.setdefault(tick, []).append(LateResult(old[0], self._column(old[1]), old[2]))

        origin, run, status = state, self._step_at(seq).run, ""
        while True:
            steps = reader.steps(seq, _PAGE)
            for step in steps:
                self._require_ours(step, seq + 1)
                results = sorted(due.get(seq, []))
                if step.run != run and step.origin:
                    state, status = self._through_outage(state, step.origin, results, new, status)
                state, status = self._through(state, step.samples, results, new, status)
                seq, run = step.tick.seq, step.run
                origin = state if seq == after else origin
                yield
            if seq >= self._journal.seq:
                break
            if not steps:
                raise Refused(503, "the journal has just begun anew; nothing was fused")
        if run != self._journal.run:
            raise Refused(503, "the loop has only just started; send it again")
        state, status = self._through(state, self._recorder.unstored, due.get(seq, []), new, status)
        self._journal.add_result(name, value, stamp, drawn, after, origin, state, status)
        self._recorder.revise(state)
        return {"name": name, "value": value, "status": status, "seq": seq + 1}

    def _locate(self, stamp: int) -> tuple[Step, float]:
        """The last tick before a wall time, and the plant time of that moment."""
        rows = self._reader.query(
            "SELECT seq FROM ticks WHERE stamp < ? ORDER BY stamp DESC LIMIT 1", stamp
        )
        if not rows or self._journal.seq - rows[0][0] > MAX_REWIND:
            reach = f"to the journal's start and by {MAX_REWIND} ticks at most"
            raise Refused(422, f"time: too old; the filter can rewind only {reach}")
        before, recorder = self._step_at(rows[0][0]), self._recorder
        drawn = before.tick.estimate.time + (stamp - before.tick.stamp) / 1e9 * recorder.speed
        for following in self._reader.ticks(before.tick.seq, 1):
            then = following.estimate.time
            return before, then if following.stamp == stamp else min(drawn, then)
        return before, min(drawn, recorder.plant_time(time.monotonic()))

    def _step_at(self, seq: int) -> Step:
        steps = self._reader.steps(seq - 1, 1)
        self._require_ours(steps[0] if steps else None, seq)
        return steps[0]

    def _require_ours(self, step: Step | None, seq: int) -> None:
        if step is None or step.tick.seq != seq:
            raise Refused(422, "time: too old; the journal no longer reaches back to it")
        if step.fingerprint not in self._fingerprints:
            raise Refused(422, "time: too old; the plant's model has changed since then")

    def _through(
        self, state: bytes, samples: bytes, results: list[LateResult], new: LateResult, status: str
    ) -> tuple[bytes, str]:
        """The state after these samples and results; and the status of `new`, once it is met."""
        rows = np.frombuffer(samples).reshape(-1, width(self._layout.sample))
        for row in timely(rows, results)[0] if results else rows:
            state, packed = self._estimator.advance(state, row.tobytes())
            if (row[0], row[new.column]) == (new.time, new.value):
                reports = list(Estimate(self._layout, packed).sensors.values())
                status = reports[new.column - self._layout.sample["readings"].start].status
        return state, status

    def _through_outage(
        self, state: bytes, resumed: bytes, results: list[LateResult], new: LateResult, status: str
    ) -> tuple[bytes, str]:
        """Resume as the restart did. Results drawn in the outage are fused and leave the list."""
        estimator = self._estimator
        back = estimator.restore(resumed).time or 0.0
        while results and results[0].time < back:
            state = estimator.resume(estimator.restore(state), results[0].time).data
            state, status = self._through(state, b"", [results.pop(0)], new, status)
        return estimator.resume(estimator.restore(state), back).data, status

    def _column(self, name: str) -> int:
        return int(self._layout.sample["readings"].start + self._layout.sensors.index(name))
