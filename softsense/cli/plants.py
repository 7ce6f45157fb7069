"""Commands on a plant file alone."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import softsense
from plant_configs.schema.errors import InputError
from softsense.cli import flags
from softsense.cli.flags import (
    Json,
    PlantName,
    Seed,
    Set,
)
from softsense.cli.progress import progress_bar


def new(
    path: Annotated[Path | None, Argument(metavar="FILE", help="Printed if left out.")] = None,
    like: Annotated[str | None, Option(metavar="PLANT", help="Copy this plant instead.")] = None,
) -> None:
    """Write a commented plant file to start from."""
    from plant_configs.schema.starter import starter_text
    from softsense.workflows.files import write_text

    text = starter_text(path.stem if path else "my_rig", like)
    if path is None:
        print(text, end="")
        return
    path = path if path.suffix else path.with_suffix(".toml")
    if path.exists():
        raise InputError(f"{path}: exists already; give another name")
    write_text(path, [text])
    print(f"Wrote {path}. Edit it, then run: softsense check {path}")


def check(
    plant: PlantName,
    place: Annotated[int | None, Option(metavar="N", help="Rank all sets of N sensors.")] = None,
    matrices: Annotated[bool, Option("--matrices", help="Print the linear model too.")] = False,
    set_: Set = None,
    json: Json = False,
) -> None:
    """Validate a plant file, and say what its sensors can see and how well."""
    from softsense.reports.design_summaries import show_analysis

    loaded = softsense.load_plant(plant, set_ or ())
    with progress_bar("Analysing") as progress:
        placements = None if place is None else softsense.place(loaded, place, progress)
    show_analysis(loaded, softsense.analyse(loaded), placements, matrices, json)


def compare(
    plant: PlantName,
    kinds: Annotated[
        list[str] | None, Option(metavar="KIND,...", help="Such as ekf,ukf,kf-stationary.")
    ] = None,
    runs: Annotated[int, Option(help="Simulated runs in each case.")] = 20,
    duration: Annotated[
        float | None, Option(help="Seconds of each; 500 periods by default.")
    ] = None,
    error: Annotated[
        float, Option(help="The parameters' relative error, if none of them has an sd.")
    ] = 0.02,
    seed: Seed = 0,
    plot: Annotated[Path | None, Option(help="Draw the table as .png, .svg or .pdf.")] = None,
    set_: Set = None,
    json: Json = False,
) -> None:
    """Try the kinds of estimator on the simulated plant, as written and with parameter errors."""
    from softsense.reports.design_summaries import show_comparison
    from softsense.workflows.files import check_picture

    loaded = softsense.load_plant(plant, set_ or ())
    check_picture(plot)
    with progress_bar("Comparing") as progress:
        result = softsense.compare(
            loaded,
            flags.names(kinds),
            runs=runs,
            duration=duration,
            error=error,
            seed=seed or 0,
            progress=progress,
        )
    if plot:
        result.plot(plot)
    show_comparison(result, json)


def dashboard(
    plant: PlantName,
    out: Annotated[Path | None, Option(help="Printed if left out.")] = None,
    datasource: Annotated[str, Option(help="The uid of Grafana's InfluxDB source.")] = "softsense",
    set_: Set = None,
) -> None:
    """Write a Grafana dashboard for a plant."""
    from softsense.workflows.files import check_target, write_text

    check_target(out, plant)
    text = softsense.dashboard(softsense.load_plant(plant, set_ or ()), datasource)
    if out:
        write_text(out, [text])
    else:
        print(text, end="")


COMMANDS = (new, check, compare, dashboard)
