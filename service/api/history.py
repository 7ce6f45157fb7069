"""Replies that are read from the journal a slice at a time, so that any length fits in memory."""

import time
from collections.abc import AsyncIterator, Iterable, Iterator
from itertools import chain

from fastapi import Response
from fastapi.responses import StreamingResponse
from pydantic_core import to_json

from estimators.runtime.records import Layout
from service.api.admission import Lane, ReplyCutShort
from service.api.export import csv_chunks
from service.api.replies import EstimateReply, estimate_reply
from service.journal.entries import Tick
from service.journal.errors import JournalError
from service.journal.format import numbers_per_estimate
from service.live_rig import LiveRig

SLICE = 5000  # numbers: a few milliseconds of work, and about 200 kB of JSON
_SENT_WHOLE = 2**20  # bytes; a reply up to this size is complete before its status goes out

Span = tuple[int | None, int | None]
"""The earliest and the latest stamp."""


def ticks_per_slice(layouts: Iterable[Layout]) -> int:
    widest = max(numbers_per_estimate(layout) for layout in layouts)
    return max(SLICE // widest, 1)


def past_replies(rig: LiveRig, ticks: list[Tick]) -> list[EstimateReply]:
    now = time.time()
    return [estimate_reply(rig.name, tick, now - tick.unix_time) for tick in ticks]


def json_history(rig: LiveRig, after: int, span: Span, limit: int) -> Iterator[bytes]:
    """A HistoryReply, in pieces."""
    yield b'{"estimates":['
    separator = b""
    for ticks in _slices(rig, after, span, limit):
        json_list = to_json(past_replies(rig, ticks), inf_nan_mode="null")
        yield separator + json_list.removeprefix(b"[").removesuffix(b"]")
        separator = b","
        after = ticks[-1].seq
        limit -= len(ticks)
    more = limit == 0 and rig.journal.ticks(after, 1, *span)
    yield b'],"next":%s}' % to_json(after if more else None)


def csv_history(rig: LiveRig, after: int, span: Span, limit: int | None) -> Iterator[bytes]:
    yield from map(str.encode, csv_chunks(rig.journal.layouts(), _slices(rig, after, span, limit)))


async def sliced_response(
    lane: Lane, pieces: Iterator[bytes], media_type: str, headers: dict[str, str] | None = None
) -> Response:
    """The next piece is made only when the client has taken the last."""
    head: list[bytes] = []
    while sum(map(len, head)) < _SENT_WHOLE:
        piece = await lane.run(lambda: next(pieces, None))
        if piece is None:
            return Response(b"".join(head), headers=headers, media_type=media_type)
        head.append(piece)
    return StreamingResponse(_rest(lane, chain(head, pieces)), 200, headers, media_type)


async def _rest(lane: Lane, pieces: Iterator[bytes]) -> AsyncIterator[bytes]:
    try:
        while (piece := await lane.run(lambda: next(pieces, None))) is not None:
            yield piece
    except JournalError as error:
        raise ReplyCutShort(error) from None


def _slices(rig: LiveRig, after: int, span: Span, limit: int | None) -> Iterator[list[Tick]]:
    size = ticks_per_slice([rig.layout, *rig.journal.layouts()])
    for ticks in rig.journal.pages(after, min(size, limit or size), *span):
        yield ticks[:limit]
        if limit is not None:
            limit -= len(ticks)
            if limit <= 0:
                return
