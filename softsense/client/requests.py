"""JSON over HTTP. Nothing is sent twice, and the token follows no redirect and no proxy."""

import json
from http import HTTPStatus
from typing import Any
from urllib.parse import urlencode, urlsplit

import urllib3

from plant_configs.schema.errors import InputError
from softsense.client.errors import NotConfirmed, Refused, ServiceError, Unavailable

_KEPT_CONNECTIONS = 32  # for threads that share a client


class Requests:
    def __init__(self, url: str, token: str | None, timeout: float) -> None:
        self.url = _checked_url(url)
        token = (token or "").strip()  # as read from a file, with its line end
        if not (token.isascii() and token.isprintable()):
            raise InputError("token: may hold only printable ASCII characters")
        self._headers = {"Content-Type": "application/json"}
        if token:
            self._headers["Authorization"] = f"Bearer {token}"
        self._timeout = timeout
        self._pool = urllib3.PoolManager(maxsize=_KEPT_CONNECTIONS, retries=False)

    def send(self, method: str, route: str, body: object = None, **query: object) -> Any:
        """A `wait` in the query is added to the time-out."""
        given = {key: value for key, value in query.items() if value is not None}
        wait = query.get("wait")
        try:
            reply = self._pool.request(
                method,
                f"{self.url}{route}?{urlencode(given)}".removesuffix("?"),
                body=None if body is None else json.dumps(body),
                headers=self._headers,
                timeout=self._timeout + (wait if isinstance(wait, float) else 0),
                redirect=False,
            )
        except urllib3.exceptions.HTTPError as error:
            raise Unavailable(f"{self.url}: no reply: {error.__cause__ or error}") from None
        content = _json_object(reply.data)
        is_health_report = route == "/health" and "status" in content  # 503 while a rig is stale
        if content and (reply.status == HTTPStatus.OK or is_health_report):
            return content
        not_ours = f"{self.url}: answers with status {reply.status}, and not as softsense does"
        raise _error_class(method, reply.status)(content.get("detail", not_ours), reply.status)

    def close(self) -> None:
        self._pool.clear()


def _checked_url(text: str) -> str:
    """The message never repeats the URL, which may hold a password."""
    try:
        url = urlsplit(text)
        plain = url.scheme in ("http", "https") and url.hostname and url.port != 0
    except ValueError:
        plain = False
    if not plain or any(mark in text for mark in "@?# "):
        raise InputError("url: write it as http://HOST:PORT, and give the token apart")
    return text.rstrip("/")


def _json_object(data: bytes) -> dict[str, Any]:
    try:
        content = json.loads(data)
    except ValueError:
        return {}
    return content if isinstance(content, dict) else {}


def _error_class(method: str, status: int) -> type[ServiceError]:
    if method == "PUT" and status == HTTPStatus.CONFLICT:
        return NotConfirmed
    if status >= HTTPStatus.INTERNAL_SERVER_ERROR or status == HTTPStatus.TOO_MANY_REQUESTS:
        return Unavailable
    return Refused if status >= HTTPStatus.BAD_REQUEST else ServiceError
