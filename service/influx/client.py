"""One write to InfluxDB, and what its answer means.

Only 204 says that lines were stored. The status of any other answer says little: versions 1, 2 and
3 use 400, 422 and 500 both for a line that they will never take and for a limit that an operator
can raise. So the words decide, and where they are unknown the lines are kept.
"""

import json
import re
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

from service.settings import Settings

TIMEOUT = 10.0  # seconds for one write, as in InfluxDB's own client
_LONGEST_RETRY_AFTER = 600  # seconds, so that a wrong header cannot stop the writer for days
_SHOWN_CHARACTERS = 300  # of a server's message, which may quote every line of the batch

# These follow a space, which our own names in a message never do: they are quoted or in a tag.
_CURABLE = re.compile(
    r"(?<!\S)(exceed|limit|quota|too many|timeout|not found|does not exist|not defined|explicit)"
)
_INCURABLE = re.compile(
    r"partial write|field type conflict|invalid column type|unable to insert type"
    r"|(beyond|outside)( of)?( the)? retention|unable to parse '"
)
_TOO_LARGE = re.compile(r"max request size")  # InfluxDB 3 may say this with a 500
_VERSION_3_REFUSAL = re.compile(
    r"parsing failed for write_lp|parsing for line protocol failed|line protocol parsing error"
)
_CURES = {
    401: "check SOFTSENSE_INFLUX_TOKEN",
    403: "the token may not write to this bucket",
    404: "check --influx-url, --influx-org and --influx-bucket",
}


class Verdict(Enum):
    STORED = auto()
    TOO_LARGE = auto()
    BAD_LINES = auto()
    """Some of the lines can never be stored."""
    REFUSED_FOR_NOW = auto()
    """Someone can cure it, and another rig's lines may get through meanwhile."""
    UNAVAILABLE = auto()
    """No lines at all would get through."""


@dataclass(frozen=True)
class Answer:
    verdict: Verdict
    cause: str = ""
    named_lines: frozenset[int] = frozenset()
    """The bad lines that the server pointed out, counted from 0."""
    dropped: int = 0
    """How many lines the server says that it left out."""
    retry_after: float = 0.0


class InfluxClient:
    def __init__(self, settings: Settings) -> None:
        # Imported here: it takes half a second and 25 MB, which a lab without InfluxDB saves.
        from influxdb_client.client.influxdb_client import InfluxDBClient

        self._settings = settings
        self._client = InfluxDBClient(
            str(settings.influx_url).rstrip("/"),
            settings.influx_token or "",
            timeout=int(TIMEOUT * 1000),
            ssl_ca_cert=settings.influx_ca_file and str(settings.influx_ca_file),
        )

    def close(self) -> None:
        self._client.close()

    def write(self, lines: list[str]) -> Answer:
        """A line that is written twice overwrites itself, so any may be sent again."""
        org, bucket = self._settings.influx_org, self._settings.influx_bucket
        answer = self._post("/api/v2/write", lines, org=org, bucket=bucket, precision="ns")
        if _VERSION_3_REFUSAL.search(answer.cause):
            # On this route InfluxDB 3 names one bad line at most. On its own it explains them all.
            explained = self._post(
                "/api/v3/write_lp", lines, db=bucket, precision="nanosecond", accept_partial="true"
            )
            if explained.verdict is not Verdict.UNAVAILABLE:
                answer = explained
        cause = answer.cause
        if token := self._settings.influx_token:
            cause = cause.replace(token, "[token]")
        return replace(answer, cause=_one_line(cause))

    def _post(self, route: str, lines: list[str], **query: str) -> Answer:
        """Below the library's write API, which takes any 2xx for success and hides the status."""
        from influxdb_client.rest import ApiException

        try:
            _, status, headers = self._client.api_client.call_api(
                route,
                "POST",
                query_params=list(query.items()),
                header_params={"Content-Type": "text/plain; charset=utf-8"},
                body="\n".join(lines).encode(),
                urlopen_kw={"redirect": False},
            )
        except ApiException as error:
            if not error.status:
                return _no_answer(error.reason)
            body = (
                error.body.decode(errors="replace") if isinstance(error.body, bytes) else error.body
            )
            return _interpret(error.status, error.headers, body or "", len(lines))
        except Exception as error:  # urllib3's errors and the socket's share no base
            return _no_answer(str(error))
        return _interpret(status, headers, "", len(lines))


def _no_answer(reason: str) -> Answer:
    if found := re.search(r"certificate verify failed: (.*?)( \(_ssl|$)", reason):
        cure = "--influx-ca-file names a private CA"
        return Answer(Verdict.UNAVAILABLE, f"its certificate is not trusted: {found[1]}; {cure}")
    if "WRONG_VERSION_NUMBER" in reason or "record layer failure" in reason:
        return Answer(Verdict.UNAVAILABLE, "it does not speak TLS; try http:// in --influx-url")
    return Answer(Verdict.UNAVAILABLE, f"cannot be reached: {reason}")


def _interpret(status: int, headers: Any, body: str, line_count: int) -> Answer:
    if status == 204:
        return Answer(Verdict.STORED)
    if status < 300:
        cause = (
            f"HTTP {status}, not the 204 of a stored write: a web page or a proxy answered; "
            "--influx-url is the server's address, without the path that a browser shows"
        )
        return Answer(Verdict.UNAVAILABLE, cause)
    if status < 400:
        target = headers.get("Location", "").partition("?")[0]
        cause = f"HTTP {status}: a redirect to {target}, which is not followed; check --influx-url"
        return Answer(Verdict.UNAVAILABLE, cause)

    message, line_errors = _read_error(body)
    message = message or headers.get("X-Influxdb-Error") or headers.get("X-Influx-Error") or ""
    reasons = list(dict.fromkeys(line_errors.values()))
    curable = [reason for reason in reasons or [message] if _CURABLE.search(reason.lower())]
    cause = f"HTTP {status}: {message or 'no reason given'}"
    if reasons:
        cause += f": {(curable or reasons)[0]}"

    if status == 413 or _TOO_LARGE.search(message):
        return Answer(Verdict.TOO_LARGE, cause)
    may_be_about_lines = status in (400, 422, 500)
    names_bad_lines = bool(line_errors) or bool(_INCURABLE.search(message.lower()))
    if may_be_about_lines and names_bad_lines and not curable:
        named = frozenset(number - 1 for number in line_errors if 1 <= number <= line_count)
        dropped = re.search(r"\bdropped=(\d{1,9})\b", message)
        return Answer(Verdict.BAD_LINES, cause, named, int(dropped[1]) if dropped else 0)
    if status in (400, 422) or (status == 500 and curable):
        return Answer(Verdict.REFUSED_FOR_NOW, cause)

    if status in _CURES:
        cause += f"; {_CURES[status]}"
    wait = re.fullmatch(r"\d{1,9}", headers.get("Retry-After", ""))
    retry_after = min(int(wait[0]), _LONGEST_RETRY_AFTER) if wait else 0
    return Answer(Verdict.UNAVAILABLE, cause, retry_after=retry_after)


def _read_error(body: str) -> tuple[str, dict[int, str]]:
    """The server's message, and its reason for each line that it names by number."""
    if body.lstrip().startswith("<"):
        title = re.search(r"<title>([^<]{1,100})", body, re.IGNORECASE)
        return f"a web page: {title[1]}" if title else "a web page", {}
    try:
        error = json.loads(body)
    except (ValueError, RecursionError):
        error = None
    if not isinstance(error, dict):
        return body.strip(), {}
    data = error.get("data")
    line_errors = {
        entry["line_number"]: str(entry.get("error_message", ""))
        for entry in (data if isinstance(data, list) else [data])
        if isinstance(entry, dict) and isinstance(entry.get("line_number"), int)
    }
    return str(error.get("message") or error.get("error") or ""), line_errors


def _one_line(text: str) -> str:
    """Short, with its end kept, as the cure stands there; and safe to print on a terminal."""
    if len(text) > _SHOWN_CHARACTERS:
        text = f"{text[: _SHOWN_CHARACTERS * 2 // 3]} ... {text[-_SHOWN_CHARACTERS // 3 :]}"
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())
