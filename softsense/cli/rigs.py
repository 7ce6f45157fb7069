"""Commands on a rig, real or simulated."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

import softsense
from plant_configs.schema.errors import InputError
from softsense.cli import flags
from softsense.cli.flags import (
    Flags,
    Json,
    PlantName,
    Seed,
    Set,
    Speed,
    taking,
)
from softsense.cli.progress import progress_bar
from softsense.reports.terminal import print_json


@taking(flags.service_flags)
def demo(service: Flags, speed: Speed = 10, set_: Set = None) -> None:
    """Simulate two rigs and serve their estimates."""
    from softsense.cli.demo import run_demo

    owed = run_demo(softsense.Settings(speed=speed, **service), set_ or (), "data_dir" in service)
    raise Exit(1 if owed else 0)


@taking(flags.service_flags)
def run(
    service: Flags,
    plants: Annotated[list[str], Argument(metavar="PLANT...")],
    speed: Speed = 1,
    set_: Set = None,
) -> None:
    """Serve estimates of the rigs on the devices in their files. Exit 1 if one is left on."""
    from softsense.cli.serving import run_service

    owed = run_service(plants, set_ or (), service | {"speed": speed})
    raise Exit(1 if owed else 0)


def make_safe(
    data_dir: Annotated[str, Option(metavar="PATH", help="The service's.")] = "softsense-data",
) -> None:
    """Write the safe values that a killed service still owed. Exit 1 if any is left."""
    from softsense.cli.serving import until_stopped

    with until_stopped():
        if softsense.make_safe(data_dir):
            raise Exit(1)
        print("No safe value is owed.")


def sim(
    plant: PlantName,
    out: Annotated[Path | None, Option(help="Write a log at full speed instead.")] = None,
    duration: Annotated[float | None, Option(min=0, help="Seconds of plant time.")] = None,
    seed: Seed = None,
    speed: Speed = 1,
    listen: Annotated[str | None, Option(metavar="HOST", help="Bind sockets here.")] = None,
    truth: Annotated[Path | None, Option(help="While answering, write the truth as CSV.")] = None,
    set_: Set = None,
    json: Json = False,
) -> None:
    """Stand in for a rig on its serial line or socket, or write a log of it."""
    from softsense.cli.serving import run_simulator
    from softsense.workflows.files import check_target, write_csv

    loaded = softsense.load_plant(plant, set_ or ())
    check_target(out or truth, plant)
    if out is None:
        named = [plant, *(word for override in set_ or () for word in ("--set", override))]
        run_simulator(
            loaded, named, speed=speed, seed=seed, duration=duration, listen=listen, truth=truth
        )
        return
    if duration is None:
        raise InputError("--out: needs --duration, in seconds of plant time")
    with progress_bar("Simulating") as progress:
        columns = softsense.simulate(loaded, duration, seed, progress)
    write_csv(out, columns)
    if json:
        print_json({"rows": len(columns["time"]), "columns": list(columns)})


def probe(plant: PlantName, set_: Set = None, json: Json = False) -> None:
    """Read each channel once: raw registers, value and status. Exit 1 if any is not ok."""
    from softsense.reports.channels import show_channels

    reports = softsense.probe(softsense.load_plant(plant, set_ or ()))
    show_channels(reports, json)
    raise Exit(int(any(report.status != "ok" for report in reports)))


COMMANDS = (demo, run, make_safe, sim, probe)
