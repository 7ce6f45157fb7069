"""A whole journal once more: as the estimates of the live run, or as a table of its samples."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from estimators.arrays import Array
from estimators.progress import Progress
from estimators.runtime.estimator import Estimator
from estimators.runtime.late_results import LateResult, insert_results
from estimators.runtime.records import Layout
from service.journal.entries import NS_PER_MICROSECOND
from service.journal.format import sample_rows
from service.journal.reader import JournalReader, Step

_READ_AT_ONCE = 2000  # ticks


@dataclass(frozen=True)
class SampleTable:
    """A row for every sample and lab result, on the plant's own clock."""

    names: list[str]
    """Of the columns: `time`, then the inputs and sensors of all the journal's runs."""
    rows: Array
    seqs: NDArray[np.int_]
    """The tick that each row belongs to."""


def replay_as_run(
    journal: JournalReader, estimators: Mapping[str, Estimator], progress: Progress
) -> tuple[NDArray[np.datetime64], Array]:
    """Step as the loop did, through its restarts and lab results. `estimators` go by fingerprint.

    Gives each tick's wall time, and its estimate as a row, which equals the live one bit for bit.
    """
    first, last = journal.extent()
    state: bytes | None = None
    microseconds: list[int] = []
    estimates = bytearray()
    for page in _pages(journal):
        for step in page:
            # There is none for a run that has begun meanwhile, with another filter.
            estimator = estimators.get(step.fingerprint)
            # There is none if retention has taken the ticks before this one.
            state = step.origin or state
            if estimator and state:
                state, estimate = _repeat(estimator, state, step)
            else:
                state, estimate = step.state, step.tick.estimate.data
            estimates += estimate
            microseconds.append(step.tick.stamp // NS_PER_MICROSECOND)
        progress(len(microseconds) / (last - first + 1))
    rows = np.frombuffer(estimates).reshape(len(microseconds), -1)
    return np.array(microseconds, "datetime64[us]"), rows


def sample_table(journal: JournalReader) -> SampleTable:
    """Of a journal that is not empty."""
    layouts = journal.layouts()
    names = list(dict.fromkeys(name for layout in layouts for name in _sample_names(layout)))
    blocks: list[Array] = []
    seqs: list[int] = []
    for page in _pages(journal):
        for layout, steps in groupby(page, key=lambda step: step.tick.estimate.layout):
            stored = []
            for step in steps:
                stored.append(sample_rows(layout, step.samples))
                seqs.extend(step.tick.seq for _ in stored[-1])
            samples = np.concatenate(stored)
            block = np.full((len(samples), len(names)), np.nan)
            block[:, [names.index(name) for name in _sample_names(layout)]] = samples
            blocks.append(block)
    samples = np.concatenate(blocks)

    first_time = samples[0, 0]
    results = [
        LateResult(result.time, names.index(result.name), result.value)
        for result in journal.lab_results()
        if result.name in names and result.time >= first_time
    ]
    rows, is_sample = insert_results(samples, results)
    latest_sample = np.cumsum(is_sample) - 1
    return SampleTable(names, rows, np.array(seqs)[latest_sample])


def _repeat(estimator: Estimator, state: bytes, step: Step) -> tuple[bytes, bytes]:
    """The state and the estimate of one tick."""
    *writes, poll = sample_rows(estimator.layout, step.samples)
    for write in writes:
        # A state that a lab result has revised holds the writes before it already.
        write_time, state_time = write[0], estimator.restore(state).time
        if state_time is None or write_time > state_time:
            state, _ = estimator.advance(state, write.tobytes())
    mhe_gave_up = step.tick.estimate.notice == "fallback"
    return estimator.advance(state, poll.tobytes(), late=lambda: mhe_gave_up)


def _pages(journal: JournalReader) -> Iterator[list[Step]]:
    """Up to the tick that is newest at the start."""
    first, last = journal.extent()
    after = first - 1
    while after < last:
        page = journal.steps(after, min(_READ_AT_ONCE, last - after))
        if not page:
            return
        yield page
        after = page[-1].tick.seq


def _sample_names(layout: Layout) -> tuple[str, ...]:
    return ("time", *layout.inputs, *layout.sensors)
