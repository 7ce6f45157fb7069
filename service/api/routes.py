"""The routes under /api/v1."""

import asyncio
import time
from collections.abc import AsyncIterator
from datetime import datetime
from functools import partial
from http import HTTPStatus
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Body, Depends, Header, HTTPException, Path, Query, Request, Response
from fastapi.responses import StreamingResponse
from pydantic import BaseModel, Field
from pydantic_core import to_json

from drivers.push import pushed_channels
from plant_configs.schema.errors import unknown
from service.api.admission import Lane, ReplyCutShort
from service.api.chart import ChartReply, chart
from service.api.history import (
    csv_history,
    json_history,
    past_replies,
    sliced_response,
    ticks_per_slice,
)
from service.api.replies import (
    EstimateReply,
    EventsReply,
    HistoryReply,
    ProblemReply,
    ResultReply,
    RigsReply,
    WrittenReply,
    estimate_reply,
    iso,
    rig_reply,
    stamp_of,
)
from service.journal.entries import Tick, wall_stamp
from service.journal.errors import JournalError
from service.live_rig import LiveRig
from service.loop.messages import PushedSample
from service.supervisor import Supervisor

PAGE, MAX_PAGE = 1000, 10_000  # estimates in a reply: by default, and at most
MAX_SEQ = 2**53  # the largest whole number that JavaScript holds exactly
MAX_WAIT = 300  # seconds for which a long poll may keep its place
_KEEP_ALIVE = 5.0  # seconds; so soon a client that has gone is noticed, and a proxy sees traffic
_CLOCK_SLACK = 2 * 10**9  # ns by which a client's clock may be ahead

Seq = Annotated[int | None, Query(ge=0, le=MAX_SEQ)]
Moment = Annotated[datetime | None, Query(description="ISO 8601 (UTC by default) or Unix time")]
Finite = Annotated[float, Field(strict=True, allow_inf_nan=False)]


async def _lane_of(request: Request) -> Lane:
    lane: Lane = request.state.lane
    return lane


OwnLane = Annotated[Lane, Depends(_lane_of)]


class LabResult(BaseModel, extra="forbid"):
    name: str
    value: Finite
    time: datetime | None = Field(
        None, description="When the sample was drawn: ISO 8601 or Unix time. By default, now"
    )


class SampleBody(BaseModel, extra="forbid"):
    values: dict[str, Finite] = Field(
        min_length=1,
        description="Measurements and inputs by name. Leave out what was not read",
        examples=[{"T": 21.3, "heater": 40}],
    )
    time: datetime | None = Field(
        None, description="When they were read: ISO 8601 or Unix time. By default, now"
    )


def problems(*statuses: int) -> dict[int | str, dict[str, Any]]:
    return {status: {"model": ProblemReply} for status in statuses}


def as_json(reply: object, status: int = 200) -> Response:
    return Response(to_json(reply, inf_nan_mode="null"), status, media_type="application/json")


def rig_routes(supervisor: Supervisor) -> tuple[APIRouter, APIRouter]:
    """Those that read, and those that change something."""
    reads = APIRouter(responses=problems(401, 404, 422, 503))
    writes = APIRouter(responses=problems(400, 401, 403, 404, 409, 413, 422, 429, 503))

    async def find_rig(rig: Annotated[str, Path(examples=list(supervisor.rigs)[:1])]) -> LiveRig:
        if rig not in supervisor.rigs:
            raise HTTPException(404, unknown("rig", rig, supervisor.rigs))
        return supervisor.rigs[rig]

    Rig = Annotated[LiveRig, Depends(find_rig)]

    @reads.get("/rigs")
    async def list_rigs() -> RigsReply:
        """The rigs and their quantities."""
        return {"rigs": [rig_reply(rig) for rig in supervisor.rigs.values()]}

    @reads.get("/rigs/{rig}/estimate", response_model=EstimateReply)
    async def get_estimate(
        request: Request,
        rig: Rig,
        lane: OwnLane,
        after: Seq = None,
        wait: Annotated[float, Query(ge=0, le=MAX_WAIT)] = 30,
    ) -> Response:
        """The latest estimate. With `after`, it first waits up to `wait` s for a higher `seq`."""
        deadline = time.monotonic() + wait
        while rig.seq <= (after or 0):
            left = deadline - time.monotonic()
            if left <= 0 or supervisor.stopping.is_set() or await request.is_disconnected():
                break
            await rig.wait_beyond(after or 0, min(left, _KEEP_ALIVE))
            await lane.turn()
        if rig.tick is None:
            raise HTTPException(503, "there is no estimate yet; see /health")
        return as_json(estimate_reply(rig.name, rig.tick, rig.age, rig.stale))

    @reads.get(
        "/rigs/{rig}/history",
        response_model=HistoryReply,
        responses={200: {"content": {"text/csv": {}}}},
    )
    async def get_history(
        rig: Rig,
        lane: OwnLane,
        after: Seq = None,
        since: Moment = None,
        until: Moment = None,
        limit: Annotated[int | None, Query(ge=1, le=MAX_PAGE)] = None,
        format: Literal["json", "csv"] | None = None,
        accept: Annotated[str, Header(include_in_schema=False)] = "",
    ) -> Response:
        """Oldest first. JSON comes in pages of 1000 by default; CSV with no `limit` comes whole."""
        span = (stamp_of(since) if since else None, stamp_of(until) if until else None)
        if format == "csv" or (format is None and accept.startswith("text/csv")):
            saved_as = {"Content-Disposition": f'attachment; filename="{rig.name}.csv"'}
            pieces = csv_history(rig, after or 0, span, limit)
            return await sliced_response(lane, pieces, "text/csv", saved_as)
        pieces = json_history(rig, after or 0, span, limit or PAGE)
        return await sliced_response(lane, pieces, "application/json")

    @reads.get(
        "/rigs/{rig}/stream",
        response_class=StreamingResponse,
        responses={200: {"content": {"text/event-stream": {}}}},
    )
    async def stream_estimates(
        rig: Rig,
        lane: OwnLane,
        after: Seq = None,
        last_event_id: Annotated[int | None, Header(ge=0, le=MAX_SEQ)] = None,
    ) -> Response:
        """Every estimate as a server-sent event whose id is its `seq`."""
        start = next(seq for seq in (last_event_id, after, rig.seq - 1) if seq is not None)
        events = _events(supervisor, rig, lane, max(min(start, rig.seq), 0))
        unbuffered = {"X-Accel-Buffering": "no"}
        return StreamingResponse(events, media_type="text/event-stream", headers=unbuffered)

    @reads.get("/rigs/{rig}/chart", response_model=ChartReply)
    async def get_chart(
        rig: Rig,
        lane: OwnLane,
        seconds: Annotated[float, Query(gt=0, le=1e9)] = 600,
        points: Annotated[int, Query(ge=10, le=MAX_PAGE)] = 1000,
    ) -> Response:
        """The last `seconds` of history, thinned to at most about `points`, or 500,000 numbers."""
        draw = partial(chart, rig.journal, rig.layout, rig.interval, seconds, points, rig.truth)
        return await lane.run(lambda: as_json(draw()))

    @reads.get("/rigs/{rig}/events")
    async def list_events(rig: Rig, lane: OwnLane, after: Seq = None) -> EventsReply:
        """Writes, safe values, lab results, restarts and clock jumps, 1000 at a time by `id`."""
        events = await lane.run(partial(rig.journal.events, after or 0, PAGE))
        return {
            "events": [
                {"id": e.id, "seq": e.seq, "time": iso(e.stamp), "kind": e.kind, "detail": e.detail}
                for e in events
            ]
        }

    @writes.put("/rigs/{rig}/inputs", response_model=WrittenReply)
    async def put_inputs(
        rig: Rig, values: Annotated[dict[str, Finite], Body(min_length=1, examples=[{"I1": 50}])]
    ) -> Response:
        """Write to the device. Nothing is written unless every value is allowed."""
        for name, value in values.items():
            _check_write(rig, name, value)
        outcome = await asyncio.wrap_future(supervisor.ask(rig.name, "write", values))
        return as_json(outcome.body, outcome.status)

    @writes.post("/rigs/{rig}/measurements", response_model=ResultReply)
    async def post_measurement(rig: Rig, result: LabResult) -> Response:
        """A lab result. The reply comes once the filter has rewound, fused it and caught up."""
        manual = [name for name, sensor in rig.plant.measurements.items() if sensor.manual]
        if result.name not in manual:
            raise HTTPException(422, f"name: {unknown('manual measurement', result.name, manual)}")
        now = wall_stamp()
        drawn = max(stamp_of(result.time), 0) if result.time else now
        if drawn > now + _CLOCK_SLACK:
            raise HTTPException(
                422, f"time: is in the future, as it is now {iso(now)}; check its zone"
            )
        asked = supervisor.ask(rig.name, "measure", (result.name, result.value, drawn))
        outcome = await asyncio.wrap_future(asked)
        return as_json(outcome.body, outcome.status)

    @writes.post("/rigs/{rig}/samples", response_model=EstimateReply)
    async def post_sample(rig: Rig, sample: SampleBody) -> Response:
        """Readings of `push` channels. The reply is the first estimate that has used them."""
        outcome = await asyncio.wrap_future(supervisor.ask(rig.name, "push", _pushed(rig, sample)))
        if outcome.status != HTTPStatus.OK:
            return as_json(outcome.body, outcome.status)
        tick = outcome.body["tick"].unpacked(rig.layout)
        return as_json(estimate_reply(rig.name, tick, age=time.time() - tick.unix_time))

    return reads, writes


def _pushed(rig: LiveRig, sample: SampleBody) -> PushedSample:
    channels = pushed_channels(rig.plant)
    for name in sample.values:
        if name not in channels:
            raise HTTPException(422, f"values: {unknown('push channel', name, channels)}")
    now = wall_stamp()
    stamp = stamp_of(sample.time) if sample.time else now
    if stamp < 0:
        raise HTTPException(422, "time: is before 1970; give ISO 8601 or Unix time")
    age = max(now - stamp, 0) / 1e9
    return PushedSample(sample.values, stamp, sample.time is not None, time.monotonic() - age)


def _check_write(rig: LiveRig, name: str, value: float) -> None:
    if name not in rig.plant.inputs:
        raise HTTPException(422, unknown("input", name, rig.plant.inputs))
    if name not in rig.plant.writable:
        raise HTTPException(403, f"{name} is read-only; its channel needs writable = true")
    low, high = rig.plant.inputs[name].bounds
    if not low <= value <= high:
        raise HTTPException(422, f"{name}: {value:g} is not between {low:g} and {high:g}")


async def _events(
    supervisor: Supervisor, rig: LiveRig, lane: Lane, seq: int
) -> AsyncIterator[bytes]:
    """A client that falls behind is served from the journal, so nothing queues up for it."""
    yield b"retry: 1000\n\n"
    while not supervisor.stopping.is_set():
        await rig.wait_beyond(seq, _KEEP_ALIVE)
        await lane.turn()
        events, tick = b": waiting\n\n", rig.tick
        if tick and tick.seq == seq + 1:
            events, seq = _as_event(estimate_reply(rig.name, tick, rig.age, rig.stale)), tick.seq
        elif tick and tick.seq > seq:
            events, seq = await lane.run(partial(_missed_events, rig, seq, tick))
        yield events


def _missed_events(rig: LiveRig, after: int, latest: Tick) -> tuple[bytes, int]:
    """A slice of them, and the seq of its last."""
    try:
        missed = rig.journal.ticks(after, ticks_per_slice([rig.layout])) or [latest]
    except JournalError as error:
        raise ReplyCutShort(error) from None
    return b"".join(map(_as_event, past_replies(rig, missed))), missed[-1].seq


def _as_event(reply: EstimateReply) -> bytes:
    return b"id: %d\ndata: %s\n\n" % (reply["seq"], to_json(reply))
