"""The web application: its access checks, its errors, and the routes outside /api."""

from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any

from fastapi import Depends, FastAPI, HTTPException, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, JSONResponse, PlainTextResponse
from fastapi.security import HTTPBearer
from fastapi.staticfiles import StaticFiles
from fastapi_offline import FastAPIOffline
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from service.api.access import Access, Gate
from service.api.admission import Admission
from service.api.health import HealthReply, Metrics, health
from service.api.routes import problems, rig_routes
from service.influx.writer import InfluxWriter
from service.journal.errors import JournalError
from service.supervisor import Supervisor

_WEB = Path(__file__).parent.with_name("web")


def build_app(supervisor: Supervisor, writer: InfluxWriter | None, access: Access) -> FastAPI:
    app = FastAPIOffline(
        title="softsense",
        summary="Estimates of what no sensor measures. Uncertainties are standard deviations.",
        version=version("softsense"),
        redoc_url=None,
        telemetry={"tracing": False, "metrics": False, "logs": False, "auto_configure": False},
        exception_handlers={
            RequestValidationError: _invalid,
            JournalError: _unreadable,
            Exception: _failed,
        },
    )
    app.add_middleware(Admission, access=access)
    app.add_middleware(Gate, access=access)  # the last to be added is the first to act
    bearer = HTTPBearer(auto_error=False, description="SOFTSENSE_TOKEN, or the data folder's")

    async def needs_token(request: Request, _: Annotated[Any, Depends(bearer)]) -> None:
        if not access.holds_token(request.headers):
            cause = "send the header Authorization: Bearer TOKEN, with the service's token"
            raise HTTPException(401, cause, {"WWW-Authenticate": "Bearer"})

    to_write = [Depends(needs_token)]
    to_read = [] if access.reads_are_open else to_write
    reads, writes = rig_routes(supervisor)
    app.include_router(reads, prefix="/api/v1", dependencies=to_read)
    app.include_router(writes, prefix="/api/v1", dependencies=to_write)

    app.mount("/web", StaticFiles(directory=_WEB))

    @app.get("/", include_in_schema=False)
    async def get_page() -> Response:
        """It holds no data, so it needs no token; it asks for one if the API does."""
        policy = "default-src 'self'; img-src 'self' data:"
        return FileResponse(_WEB / "index.html", headers={"Content-Security-Policy": policy})

    @app.get("/health", response_model=HealthReply, responses={503: {"model": HealthReply}})
    async def get_health(request: Request) -> Response:
        """503 while any rig is stale."""
        reply = health(supervisor, writer)
        shown = reply if access.may_read(request.headers) else {"status": reply["status"]}
        return JSONResponse(shown, 503 if reply["status"] == "down" else 200)

    @app.get(
        "/metrics",
        response_class=PlainTextResponse,
        dependencies=to_read,
        responses=problems(401, 503),
    )
    async def get_metrics() -> Response:
        """For Prometheus."""
        text = generate_latest(Metrics(supervisor, writer))
        return Response(text, media_type=CONTENT_TYPE_PLAIN_0_0_4)

    return app


async def _invalid(_: Request, error: RequestValidationError) -> Response:
    """FastAPI's own reply repeats the input, and fails if that holds a NaN."""
    first = error.errors()[0]
    place = ".".join(map(str, first["loc"])).encode(errors="replace").decode()
    detail = f"{place[:100]}: {first['msg']}"
    was_not_read_as_json = isinstance(error.body, bytes) and first["loc"][0] == "body"
    if was_not_read_as_json:  # as from `curl -d`, or any program that posts a form by default
        detail = "body: send JSON, with the header Content-Type: application/json"
    elif first["type"] == "json_invalid":
        cause, position = first["ctx"]["error"], first["loc"][-1] + 1
        detail = f"body: is no JSON at character {position}: {cause}"
    return JSONResponse({"detail": detail}, 422)


async def _unreadable(_: Request, error: JournalError) -> Response:
    return JSONResponse({"detail": f"the journal cannot be read: {error}"}, 503)


async def _failed(_: Request, error: Exception) -> Response:
    return JSONResponse({"detail": "the service failed on this request; its log says why"}, 500)
