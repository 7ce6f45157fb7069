"""The whole service, started and stopped as one."""

import logging
import socket
from collections import Counter
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from filelock import FileLock

from drivers.network_addresses import listening_socket
from drivers.wiring import check_wiring
from estimators.analysis.check import vet
from plant_configs.schema.errors import InputError
from plant_configs.schema.tables import Plant
from service.api.access import Access, load_token
from service.api.app import build_app
from service.api.web_server import serving
from service.data_folder import claim_folder, network_share
from service.influx.writer import InfluxWriter
from service.loop.safe_values.owed_in_old_journals import import_from_journals
from service.loop.safe_values.owed_records import OwedRecords
from service.settings import Settings
from service.supervisor import Supervisor
from service.windows_endings import before_windows_ends_us

MAX_RIGS = 200  # each has a thread and an open journal in the one loop process

log = logging.getLogger(__name__)


class Service:
    """Polls the plants' devices and serves their estimates for as long as its `with` block runs."""

    def __init__(self, plants: Iterable[Plant], settings: Settings | None = None) -> None:
        self._plants = list(plants)
        self.settings = settings or Settings()
        _check_plants(self._plants)
        self._cleanup = ExitStack()
        self._supervisor: Supervisor | None = None
        self.url = ""
        self.token = ""

    def __enter__(self) -> Self:
        settings = self.settings
        with ExitStack() as cleanup:
            cleanup.callback(_claim_folder(settings.data_dir).release)
            import_from_journals(OwedRecords(settings.data_dir))
            self.token = load_token(settings)
            listener = cleanup.enter_context(_listen(settings))
            self.url = _url(settings.host, port=listener.getsockname()[1])
            self._supervisor = Supervisor(self._plants, settings)
            self.rigs = self._supervisor.rigs
            self._writer = (
                InfluxWriter(self.rigs.values(), settings) if settings.influx_url else None
            )
            if self._writer:
                self._writer.start()
                cleanup.callback(self._writer.stop)
            # Last in, first out: the loop stops first, so that safe values wait for nothing.
            web = cleanup.enter_context(ExitStack())
            cleanup.enter_context(before_windows_ends_us(self._supervisor.stop))
            self._supervisor.start()
            cleanup.callback(self._supervisor.stop)
            app = build_app(self._supervisor, self._writer, Access(settings, self.token))
            web.enter_context(serving(app, listener))
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    @property
    def owed(self) -> list[str]:
        """A sentence for each safe value that is due and not in place. Check it after the block."""
        return self._supervisor.owed if self._supervisor else []


def _check_plants(plants: list[Plant]) -> None:
    if not 1 <= len(plants) <= MAX_RIGS:
        raise InputError(f"a service takes 1 to {MAX_RIGS} plants, not {len(plants)}")
    # A name is also a file's, and some file systems ignore case.
    name, uses = Counter(plant.name.lower() for plant in plants).most_common(1)[0]
    if uses > 1:
        raise InputError(f"{name}: name: {uses} plants have it; give each its own")
    check_wiring(plants)
    for plant in plants:
        for note in vet(plant):  # a design must be refused here, not again and again in the loop
            log.warning("%s: not observable: %s", plant.name, note)
        for name in plant.inputs.keys() - plant.channels.keys():
            log.warning("%s: input %s has no channel, and stays at its nominal", plant.name, name)
        for name, sensor in plant.measurements.items():
            if name not in plant.channels and not sensor.manual:
                log.warning(
                    "%s: measurement %s has no channel, and stays missing", plant.name, name
                )


def _claim_folder(folder: Path) -> FileLock:
    try:
        lock = claim_folder(folder)
    except OSError as error:
        raise InputError(f"--data-dir {folder}: cannot be used: {error.strerror}") from None
    if kind := network_share(folder):
        log.warning(
            "--data-dir %s: is on a shared file system (%s), where SQLite can damage a journal; "
            "use a local disk",
            folder,
            kind,
        )
    return lock


def _url(listening_on: str, port: int) -> str:
    """Where a client on this computer reaches the service."""
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(listening_on, listening_on)
    is_ipv6 = ":" in host
    return f"http://[{host}]:{port}" if is_ipv6 else f"http://{host}:{port}"


def _listen(settings: Settings) -> socket.socket:
    try:
        listener = listening_socket(settings.host, settings.port)
    except (OSError, TypeError) as error:
        cause = f"cannot listen here: {error}; give another --host or --port"
        raise InputError(f"{settings.host}:{settings.port}: {cause}") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # its clients inherit this
    return listener
