"""Taking the filter up from the journal: at its end after a restart, or earlier for a lab result.

A tick's stored state lacks the results that arrived after it. So each result is stored with the
state that it was fused from, its checkpoint, and a later result starts there if need be.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from estimators.runtime.estimator import Estimator
from estimators.runtime.late_results import LateResult, catch_up
from estimators.runtime.records import FilterState, Sample, Status
from service.journal.entries import LabResult, Tick
from service.journal.format import pack_samples, sample_rows
from service.journal.reader import JournalReader, Step

_READ_AT_ONCE = 50  # ticks; few, as the rig's next tick waits for the read


class OutOfReach(Exception):
    """The filter cannot go back to that tick."""


def last_stored(
    journal: JournalReader, estimator: Estimator
) -> tuple[Tick, FilterState | None] | None:
    """The newest tick, if any; and the state to go on from, unless another model made it."""
    step = journal.newest_step()
    if step is None:
        return None
    if step.fingerprint not in estimator.plant.with_either_noise():
        return step.tick, None
    revised = journal.state_revised_after(step.tick.seq)
    if revised or step.state:
        return step.tick, estimator.restore(revised or step.state)
    try:
        rewind = Rewind(journal, estimator, step.tick.seq)
        while rewind.seq < step.tick.seq:
            list(rewind.repeat_ticks())
    except OutOfReach:
        return step.tick, None
    return step.tick, rewind.state


class Rewind:
    """The filter, set back to the tick `after` or before. Methods raise OutOfReach or JournalError.

    Call `add` with a result that was drawn just after that tick, then `repeat_ticks` until the
    journal's end is reached, and then `finish`.
    """

    def __init__(self, journal: JournalReader, estimator: Estimator, after: int) -> None:
        self._journal, self._estimator = journal, estimator
        self._layout = estimator.layout
        self._fingerprints = set(estimator.plant.with_either_noise())
        self.tick_before = self._step_at(after).tick
        start = self._step_at(journal.last_with_state(after) or 0)
        self.seq, self.run = start.tick.seq, start.run
        """The tick that `state` has got to, and its run."""
        self.state = estimator.restore(start.state)

        earlier = journal.last_checkpoint(drawn_before=after)
        if earlier and earlier.first_seq > after:  # it arrived too late for that tick's state
            self.seq, self.run = earlier.after, self._step_at(earlier.after).run
            self.state = estimator.restore(earlier.state)
        self.checkpoint = self.state
        """The filter at `tick_before`, once it has got there."""

        self._drawn_after: defaultdict[int, list[LateResult]] = defaultdict(list)
        for result in journal.lab_results(drawn_after=self.seq):
            if result.name in self._layout.sensors:
                self._drawn_after[result.after].append(self._as_late(result))
        self._new: LateResult | None = None
        self.status: Status | None = None
        """What the filter made of the new result, once it has got there."""

    def add(self, result: LabResult) -> None:
        self._new = self._as_late(result)
        self._drawn_after[result.after].append(self._new)

    def repeat_ticks(self) -> Iterator[None]:
        """Go through the next few ticks, with a pause after each."""
        for step in self._journal.steps(self.seq, _READ_AT_ONCE):
            self._repeat(step)
            yield

    def finish(self, unstored: Sequence[Sample]) -> None:
        """Go on from the journal's last tick through the samples that the loop has had since."""
        self._fuse(pack_samples(self._layout, unstored), self._drawn_after.pop(self.seq, []))

    def _repeat(self, step: Step) -> None:
        """Go on to the next tick, with the results that were drawn on the way."""
        self._require_ours(step, self.seq + 1)
        results = sorted(self._drawn_after.pop(self.seq, []))
        restarted = step.run != self.run
        if restarted and step.origin:
            resumed_at = self._estimator.restore(step.origin).time or 0.0
            self._cross_outage([each for each in results if each.time < resumed_at], resumed_at)
            results = [each for each in results if each.time >= resumed_at]
        self._fuse(step.samples, results)
        self.seq, self.run = step.tick.seq, step.run
        if self.seq == self.tick_before.seq:
            self.checkpoint = self.state

    def _cross_outage(self, results: list[LateResult], resumed_at: float) -> None:
        """Resume as the restart did, but stop at each result that was drawn in the outage."""
        for result in results:
            self.state = self._estimator.resume(self.state, result.time)
            self._fuse(b"", [result])
        self.state = self._estimator.resume(self.state, resumed_at)

    def _fuse(self, samples: bytes, results: list[LateResult]) -> None:
        rerun = catch_up(self._estimator, self.state, sample_rows(self._layout, samples), results)
        self.state = rerun.state
        if self._new:
            self.status = rerun.status_of(self._new) or self.status

    def _as_late(self, result: LabResult) -> LateResult:
        column = self._layout.sample["readings"].start + self._layout.sensors.index(result.name)
        return LateResult(result.time, column, result.value)

    def _step_at(self, seq: int) -> Step:
        steps = self._journal.steps(seq - 1, 1)
        self._require_ours(steps[0] if steps else None, seq)
        return steps[0]

    def _require_ours(self, step: Step | None, seq: int) -> None:
        if step is None or step.tick.seq != seq:
            raise OutOfReach("the journal no longer reaches back to it")
        if step.fingerprint not in self._fingerprints:
            raise OutOfReach("the plant's model has changed since then")
