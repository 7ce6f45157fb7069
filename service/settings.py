"""How a service is set up, apart from its plants."""

import os
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

from drivers.network_addresses import is_loopback
from plant_configs.schema.errors import InputError

MAX_SPEED = 10_000


def _secret(variable: str) -> str | None:
    return os.environ.get(variable, "").strip() or None


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Each field is the command-line flag of that name; the tokens come from the environment."""

    host: str = "127.0.0.1"
    port: int = 8000
    data_dir: Path = Path("softsense-data")
    speed: float = 1.0
    influx_url: str | None = None
    influx_org: str = "softsense"
    influx_bucket: str = "softsense"
    influx_ca_file: Path | None = None
    keep_days: float = 30.0
    keep_mb: float = 2000.0
    open_reads: bool = False
    allow_host: tuple[str, ...] = ()
    token: str | None = field(default_factory=lambda: _secret("SOFTSENSE_TOKEN"), repr=False)
    influx_token: str | None = field(
        default_factory=lambda: _secret("SOFTSENSE_INFLUX_TOKEN"), repr=False
    )

    def __post_init__(self) -> None:
        object.__setattr__(self, "data_dir", Path(self.data_dir))
        check_speed(self.speed)
        if not 0 <= self.port <= 65_535:
            raise InputError(f"--port: expected 0 to 65535, not {self.port}")
        for flag, value in (("--keep-days", self.keep_days), ("--keep-mb", self.keep_mb)):
            if not 0 < value < 1e9:
                raise InputError(f"{flag}: expected a number above 0 and below 1e9, not {value}")
        for name, secret in (("TOKEN", self.token), ("INFLUX_TOKEN", self.influx_token)):
            if secret and not (secret.isascii() and secret.isprintable()):
                raise InputError(f"SOFTSENSE_{name}: may hold only printable ASCII characters")
        if self.influx_url is not None:
            _check_influx_url(self.influx_url)
        if self.influx_ca_file is not None:
            _check_ca_file(self.influx_ca_file, self.influx_url)

    @property
    def on_loopback(self) -> bool:
        return is_loopback(self.host)

    @property
    def influx_destination(self) -> str:
        """In the names of a journal's counters, and so a part of its format."""
        return f"{self.influx_url} {self.influx_org} {self.influx_bucket}"

    @property
    def token_path(self) -> Path:
        return self.data_dir / "token"

    def journal_path(self, rig: str) -> Path:
        return self.data_dir / f"{rig}.sqlite"


def check_speed(speed: float) -> None:
    if not 0.001 <= speed <= MAX_SPEED:
        raise InputError(f"--speed: expected 0.001 to {MAX_SPEED}, not {speed}")


def _check_influx_url(text: str) -> None:
    """The message never repeats the URL, which may hold a password."""
    try:
        url = urlsplit(text)
        plain = url.scheme in ("http", "https") and url.hostname and url.port != 0
    except ValueError:
        plain = False
    if not plain or any(mark in text for mark in "@?# "):
        raise InputError(
            "--influx-url: write it as http://HOST:PORT, and put secrets in SOFTSENSE_INFLUX_TOKEN"
        )


def _check_ca_file(path: Path, url: str | None) -> None:
    if urlsplit(url or "").scheme != "https":
        raise InputError("--influx-ca-file: has no use unless --influx-url begins with https://")
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(path)
    except ssl.SSLError:
        raise InputError(f"--influx-ca-file {path}: holds no certificate in PEM form") from None
    except OSError as error:
        raise InputError(f"--influx-ca-file {path}: cannot be read: {error.strerror}") from None
