"""The command line. A command parses, calls the Python API and prints.

Imports are inside the commands, so that each loads only what it needs.
"""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option, Typer

import softsense
from plant_configs.errors import InputError
from softsense import flags
from softsense.console import print_json, print_table, printable, progress_bar
from softsense.flags import Flags, Hide, Json, LogPath, PlantName, Seed, Set, Speed, taking

app = Typer(
    help="Estimates of what no sensor measures, for lab rigs described in one text file.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print("softsense", version("softsense"))
        raise Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_print_version, help="Print it.")
    ] = False,
) -> None:
    pass


@app.command()
@taking(flags.service_flags)
def demo(service: Flags, speed: Speed = 10, set_: Set = None) -> None:
    """Simulate two rigs and serve their estimates."""
    from softsense.demo import run_demo

    run_demo(softsense.Settings(speed=speed, **service), set_ or (), "data_dir" in service)


@app.command()
@taking(flags.service_flags)
def run(
    service: Flags,
    plants: Annotated[list[str], Argument(metavar="PLANT...")],
    speed: Speed = 1,
    set_: Set = None,
) -> None:
    """Serve estimates of the rigs on the devices in their files."""
    from plant_configs.loader import load_plants
    from softsense.serving import run_service

    run_service(load_plants(plants, set_ or ()), softsense.Settings(speed=speed, **service))


@app.command()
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
    from softsense.files import check_target, write_csv
    from softsense.serving import run_simulator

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


@app.command()
@taking(flags.log_flags)
def replay(
    reading: Flags,
    plant: PlantName,
    log: LogPath,
    out: Annotated[Path | None, Option(help="Write the estimates as CSV.")] = None,
    hide: Hide = None,
    smooth: Annotated[bool, Option("--smooth", help="Use later readings too.")] = False,
    set_: Set = None,
    json: Json = False,
) -> None:
    """Estimate from a log or a journal."""
    from softsense.files import check_target
    from softsense.summaries import show_replay

    loaded, options = softsense.load_plant(plant, set_ or ()), softsense.LogOptions(**reading)
    check_target(out, plant, log)
    with progress_bar("Replaying") as progress:
        result = softsense.replay(
            loaded, log, hide=flags.names(hide), options=options, smooth=smooth, progress=progress
        )
        if out:
            result.write(out)
    show_replay(result, json)


@app.command()
def check(
    plant: PlantName,
    place: Annotated[int | None, Option(metavar="N", help="Rank all sets of N sensors.")] = None,
    matrices: Annotated[bool, Option("--matrices", help="Print the linear model too.")] = False,
    set_: Set = None,
    json: Json = False,
) -> None:
    """Validate a plant file, and say what its sensors can see and how well."""
    from softsense.design_summaries import show_analysis

    loaded = softsense.load_plant(plant, set_ or ())
    with progress_bar("Analysing") as progress:
        placements = None if place is None else softsense.place(loaded, place, progress)
    show_analysis(loaded, softsense.analyse(loaded), placements, matrices, json)


@app.command()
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
    from softsense.design_summaries import show_comparison
    from softsense.files import check_picture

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


@app.command()
def probe(plant: PlantName, set_: Set = None, json: Json = False) -> None:
    """Read each channel once: raw registers, value and status. Exit 1 if any is not ok."""
    reports = softsense.probe(softsense.load_plant(plant, set_ or ()))
    if json:
        print_json({"channels": {report.name: report for report in reports}})
    else:
        raws = [
            " ".join(f"0x{w:04X}" for w in r.raw) if isinstance(r.raw, tuple) else r.raw
            for r in reports
        ]
        rows = [
            (r.device, r.name, raw, r.value, r.unit, r.status)
            for r, raw in zip(reports, raws, strict=True)
        ]
        print_table(("device", "channel", "raw", "value", "unit", "status"), rows)
        for report in reports:
            for remark in filter(None, [report.problem, *report.hints]):
                print(f"{report.name}: {printable(remark)}")
    raise Exit(int(any(report.status != "ok" for report in reports)))


@app.command()
def new(
    path: Annotated[Path | None, Argument(metavar="FILE", help="Printed if left out.")] = None,
    like: Annotated[str | None, Option(metavar="PLANT", help="Copy this plant instead.")] = None,
) -> None:
    """Write a commented plant file to start from."""
    from plant_configs.template import starter_text
    from softsense.files import write_text

    text = starter_text(path.stem if path else "my_rig", like)
    if path is None:
        print(text, end="")
        return
    path = path if path.suffix else path.with_suffix(".toml")
    if path.exists():
        raise InputError(f"{path}: exists already; give another name")
    write_text(path, [text])
    print(f"Wrote {path}. Edit it, then run: softsense check {path}")


@app.command()
@taking(flags.log_flags)
def inspect(reading: Flags, log: LogPath, json: Json = False) -> None:
    """Say how a log was understood."""
    from softsense.summaries import show_log

    with progress_bar("Reading"):
        read = softsense.read_log(log, softsense.LogOptions(**reading))
    show_log(read, json)


@app.command()
def export(
    journal: Annotated[Path, Argument(help="DATA_DIR/RIG.sqlite; the service may be running.")],
    out: Annotated[Path, Option(help="The CSV file to write.")],
) -> None:
    """Write a journal as CSV."""
    with progress_bar("Exporting"):
        softsense.export(journal, out)


@app.command()
def dashboard(
    plant: PlantName,
    out: Annotated[Path | None, Option(help="Printed if left out.")] = None,
    datasource: Annotated[str, Option(help="The uid of Grafana's InfluxDB source.")] = "softsense",
    set_: Set = None,
) -> None:
    """Write a Grafana dashboard for a plant."""
    from softsense.files import check_target, write_text

    check_target(out, plant)
    text = softsense.dashboard(softsense.load_plant(plant, set_ or ()), datasource)
    if out:
        write_text(out, [text])
    else:
        print(text, end="")


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a unit such as °C must not crash an ASCII console
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="softsense")
    except InputError as error:
        print(printable(error), file=sys.stderr)
        sys.exit(2)
