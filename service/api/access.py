"""Who may do what: the token, and keeping other sites' pages away from the API."""

import ipaddress
import os
import secrets
import socket
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from plant_configs.schema.errors import InputError
from service.settings import Settings

_RANDOM_BYTES = 32  # in a new token; far beyond guessing
_LONGEST_TOKEN = 4096  # characters, so that a wrong file is not read whole
_BYTE_ORDER_MARK = "\ufeff"  # which Windows editors put first


def load_token(settings: Settings) -> str:
    """The one that was set, or else the data folder's own, made on first use."""
    if settings.token:
        return settings.token
    path = settings.token_path
    try:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
        with open(descriptor, "r+", encoding="utf-8") as file:
            path.chmod(0o600)
            token = file.read(_LONGEST_TOKEN).lstrip(_BYTE_ORDER_MARK).strip()
            if not token:
                token = secrets.token_urlsafe(_RANDOM_BYTES)
                file.write(token + "\n")
    except (OSError, UnicodeError) as error:
        raise InputError(f"{path}: cannot hold the token: {error}; set SOFTSENSE_TOKEN") from None
    return token


class Access:
    def __init__(self, settings: Settings, token: str) -> None:
        self._token = token.encode()
        self.reads_are_open = settings.on_loopback or settings.open_reads
        self._names = {"localhost", settings.host.lower(), *map(str.lower, settings.allow_host)}
        if not settings.on_loopback:
            self._names.add(socket.gethostname().lower())

    def holds_token(self, headers: Headers) -> bool:
        scheme, _, given = headers.get("authorization", "").partition(" ")
        matches = secrets.compare_digest(given.strip().encode("latin-1"), self._token)
        return scheme.lower() == "bearer" and matches

    def may_read(self, headers: Headers) -> bool:
        return self.reads_are_open or self.holds_token(headers)

    def objection(self, headers: Headers, path: str) -> tuple[int, str] | None:
        """Why a request must have come from another site's page, if it must."""
        host = headers.get("host", "")
        # DNS rebinding needs a name of the attacker's. Behind the token it gains nothing.
        if self.reads_are_open and not self._is_ours(host):
            return 400, "unknown Host; use the address, or start with --allow-host NAME"
        origin = headers.get("origin")
        foreign = origin is not None and origin.partition("://")[2].lower() != host.lower()
        sent_by_other = headers.get("sec-fetch-site") in ("cross-site", "same-site")
        follows_link = headers.get("sec-fetch-dest") == "document" and path in ("/", "/docs")
        if foreign or (sent_by_other and not follows_link):
            return 403, "requests from other sites' pages are refused"
        return None

    def _is_ours(self, host: str) -> bool:
        try:
            name = urlsplit(f"//{host}").hostname or ""
            return name in self._names or bool(ipaddress.ip_address(name))
        except ValueError:
            return False


class Gate:
    """Middleware that turns away what `Access` objects to."""

    def __init__(self, app: ASGIApp, access: Access) -> None:
        self._app, self._access = app, access

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        app = self._app
        if objection := self._access.objection(Headers(scope=scope), scope["path"]):
            status, cause = objection
            app = JSONResponse({"detail": cause}, status)
        await app(scope, receive, send)
