"""The commands that run until they are stopped: run, sim and demo."""

import logging
import shlex
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING

from plant_configs.schema.errors import InputError
from plant_configs.schema.overrides import Overrides
from plant_configs.schema.tables import Plant
from service.loop.messages import LOG_FORMAT
from service.nonblocking_output import spool_output
from service.settings import Settings, check_speed
from softsense.cli.flags import Flags
from softsense.workflows.files import StrPath
from softsense.workflows.plants import load_plants

if TYPE_CHECKING:
    from service.server import Service


@contextmanager
def until_stopped() -> Iterator[Callable[[float], bool]]:
    """Gives `running(seconds)`, which waits that long and is False after Ctrl-C or SIGTERM."""
    spool_output()
    logging.basicConfig(level=logging.INFO, format=LOG_FORMAT)
    caught: list[int] = []

    def running(seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        while not caught and (left := deadline - time.monotonic()) > 0:
            time.sleep(min(left, 0.05))
        return not caught

    with ExitStack() as restore:
        for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
            number = getattr(signal, name, None)
            if number and not (name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN):
                before = signal.signal(number, lambda number, _: caught.append(number))
                restore.callback(signal.signal, number, before)
        yield running


def announce(service: "Service") -> None:
    lines = [f"softsense is serving on {service.url} (open it in a browser)"]
    lines += [f"  curl {service.url}/api/v1/rigs/{name}/estimate" for name in service.rigs]
    lines.append(f"  API reference: {service.url}/docs")
    if not service.settings.token:
        lines.append(f"  token: in {service.settings.token_path}")
    print("\n".join([*lines, "Ctrl-C stops it."]))


def run_service(sources: list[str], overrides: Overrides, settings: Flags) -> list[str]:
    """Gives the safe values that are still owed at the end."""
    with until_stopped() as running, ExitStack() as stack:
        try:
            from service.server import Service

            plants = load_plants(sources, overrides)
            service = stack.enter_context(Service(plants, Settings(**settings)))
        except Exception:  # a start that fails must not leave on what a killed service left on
            from service.loop.safe_values.make_safe_command import make_safe

            with suppress(InputError):
                make_safe(settings.get("data_dir", Settings.data_dir))
            raise
        announce(service)
        while running(60):
            pass
    return service.owed


def run_simulator(
    plant: Plant,
    invocation: list[str],
    *,
    speed: float,
    seed: int | None,
    duration: float | None,
    listen: str | None,
    truth: StrPath | None,
) -> None:
    """`invocation` is how the plant was named, for the command that is suggested."""
    from simulator.bench import Bench

    check_speed(speed)
    with until_stopped() as running, ExitStack() as stack:
        watch = _truth_file(truth, plant, stack) if truth else lambda *_: None
        bench = stack.enter_context(
            Bench(plant, speed=speed, seed=seed, listen=listen, watch=watch)
        )
        command = ["softsense", "run", *invocation]
        if speed != 1:
            command += ["--speed", f"{speed:g}"]
        for key, address in bench.moved.items():
            command += ["--set", f"{key}={address}"]
        lines = [
            f"{plant.name}: {label} answers on {place}" for label, place in bench.places.items()
        ]
        print(
            "\n".join([*lines, f"To estimate from it: {shlex.join(command)}", "Ctrl-C stops it."])
        )
        end = time.monotonic() + (duration or float("inf")) / speed
        while running(0.1) and time.monotonic() < end:
            bench.check()


def _truth_file(path: StrPath, plant: Plant, stack: ExitStack) -> Callable[..., None]:
    from drivers.logs.csv_writer import csv_header, csv_rows

    try:
        file = stack.enter_context(open(path, "w", buffering=1))  # noqa: SIM115
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    names = ["time", "unix_time", *plant.inputs, *(f"{name}_true" for name in plant.published)]
    file.write(csv_header(names))

    def write(plant_time: float, truth: dict[str, float]) -> None:
        row = [plant_time, time.time(), *truth.values()]
        file.write(csv_rows([[cell] for cell in row]))

    return write
