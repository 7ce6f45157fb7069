"""Commands that make a plant file from logs."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Option

import softsense
from plant_configs.schema.errors import InputError
from softsense.cli import flags
from softsense.cli.flags import (
    Flags,
    HideAfter,
    Json,
    LogPath,
    LogPaths,
    PlantName,
    PlantOut,
    Report,
    Set,
    taking,
)
from softsense.cli.progress import progress_bar

Free = Annotated[list[str] | None, Option(metavar="NAME,...", help="The parameters to fit.")]
Reference = Annotated[
    list[str] | None,
    Option("--reference", "--hide", metavar="NAME", help="Logged only to calibrate against."),
]
Hold = Annotated[
    list[str] | None, Option(metavar="NAME,...", help="Leave the noise of these as it is.")
]
Release = Annotated[
    list[str] | None, Option(metavar="NAME,...", help="Tune these, which no reference checks.")
]


@taking(flags.log_flags)
def calibrate(
    reading: Flags,
    plant: PlantName,
    logs: LogPaths,
    free: Free = None,
    reference: Reference = None,
    hide_after: HideAfter = None,
    hold: Hold = None,
    release: Release = None,
    folds: Annotated[int, Option(help="Groups of logs that are left out in turn.")] = 5,
    block: Annotated[
        float | None,
        Option(metavar="SECONDS", help="Learn from means over so long; 0 for every row."),
    ] = None,
    out: PlantOut = None,
    report: Report = None,
    set_: Set = None,
    json: Json = False,
) -> None:
    """Fit, tune, and judge the bands on logs that were left out."""
    loaded = softsense.load_plant(plant, set_ or ())
    _check_targets(out, report, plant, logs)
    with progress_bar("Calibrating") as progress:
        result = softsense.calibrate(
            loaded,
            logs,
            flags.names(free),
            reference=flags.names(reference),
            hide_after=hide_after,
            hold=flags.names(hold),
            release=flags.names(release),
            folds=folds,
            block=block,
            options=softsense.LogOptions(**reading),
            progress=progress,
        )
    _deliver(result, out, report, json, like=plant)


@taking(flags.log_flags)
def fit(
    reading: Flags,
    plant: PlantName,
    logs: LogPaths,
    free: Free = None,
    method: Annotated[
        Literal["simulation", "filter"] | None,
        Option(help="Fit a free run, or one-step predictions; the latter if a parameter drifts."),
    ] = None,
    starts: Annotated[int, Option(help="Starting points to try at most.")] = 4,
    keep_initial: Annotated[
        bool, Option("--keep-initial", help="Write the first log's initial state too.")
    ] = False,
    hide: Annotated[list[str] | None, Option(metavar="NAME", help="Leave a sensor out.")] = None,
    out: PlantOut = None,
    report: Report = None,
    set_: Set = None,
    json: Json = False,
) -> None:
    """Fit parameters, and each log's initial state, with confidence intervals."""
    loaded = softsense.load_plant(plant, set_ or ())
    _check_targets(out, report, plant, logs)
    with progress_bar("Fitting") as progress:
        result = softsense.fit(
            loaded,
            logs,
            flags.names(free),
            method=method,
            starts=starts,
            keep_initial=keep_initial,
            hide=flags.names(hide),
            options=softsense.LogOptions(**reading),
            progress=progress,
        )
    _deliver(result, out, report, json, like=plant)


@taking(flags.log_flags)
def tune(
    reading: Flags,
    plant: PlantName,
    logs: LogPaths,
    reference: Reference = None,
    hide_after: HideAfter = None,
    trust_only: Annotated[bool, Option("--trust-only", help="Tune that one factor alone.")] = False,
    hold: Hold = None,
    release: Release = None,
    out: PlantOut = None,
    report: Report = None,
    set_: Set = None,
    json: Json = False,
) -> None:
    """Find the noise settings under which the logs are most likely."""
    loaded = softsense.load_plant(plant, set_ or ())
    _check_targets(out, report, plant, logs)
    with progress_bar("Tuning") as progress:
        result = softsense.tune(
            loaded,
            logs,
            reference=flags.names(reference),
            hide_after=hide_after,
            trust_only=trust_only,
            hold=flags.names(hold),
            release=flags.names(release),
            options=softsense.LogOptions(**reading),
            progress=progress,
        )
    _deliver(result, out, report, json, like=plant)


@taking(flags.log_flags)
def identify(
    reading: Flags,
    log: LogPath,
    inputs: Annotated[list[str], Option(metavar="COLUMN,...")],
    outputs: Annotated[list[str], Option(metavar="COLUMN,...")],
    method: Annotated[
        str,
        Option(
            help="The best of the quick ones; or subspace, arx, armax, bj, ridge, pcr, pls, nn."
        ),
    ] = "auto",
    order: Annotated[int | None, Option(help="States, degree, components or hidden units.")] = None,
    degree: Annotated[
        list[str] | None, Option(metavar="LETTER=N", help="Of one polynomial: a, b, c, d or f.")
    ] = None,
    delay: Annotated[
        int | None, Option(help="Steps before an input acts; auto and ridge find it.")
    ] = None,
    lags: Annotated[
        int | None, Option(help="Past steps of each input, for ridge, pcr, pls and nn.")
    ] = None,
    every: Annotated[float | None, Option(help="The model's period; by default the log's.")] = None,
    holdout: Annotated[float, Option(help="The share at the end to validate on.")] = 0.3,
    unmeasured: Annotated[
        list[str] | None, Option(metavar="NAME", help="An output that will have no sensor.")
    ] = None,
    like: Annotated[str | None, Option(metavar="PLANT", help="Take the devices from it.")] = None,
    out: PlantOut = None,
    report: Report = None,
    json: Json = False,
) -> None:
    """Make a plant file from a log alone."""
    from plant_configs.schema.starter import as_label

    _check_targets(out, report, like or "", [log])
    degrees = flags.pairs("--degree", flags.names(degree))
    if not all(map(str.isdecimal, degrees.values())):
        raise InputError("--degree: write it as a=2, with a whole number")
    digits = 9  # more are out of range all the same, and `int` refuses thousands
    with progress_bar("Identifying"):
        result = softsense.identify(
            log,
            flags.names(inputs),
            flags.names(outputs),
            method=method,
            order=order,
            degrees={letter.lower(): int(n[:digits]) for letter, n in degrees.items()},
            delay=delay,
            lags=lags,
            every=every,
            holdout=holdout,
            unmeasured=flags.names(unmeasured),
            like=softsense.load_plant(like) if like else None,
            name=as_label(out.stem if out else "identified"),
            options=softsense.LogOptions(**reading),
        )
    _deliver(result, out, report, json)


def _check_targets(out: Path | None, report: Path | None, plant: str, logs: list[Path]) -> None:
    """A plant file may be rewritten in place, as its comments are kept."""
    from softsense.workflows.files import check_target

    check_target(out, *logs)
    check_target(report, plant, *logs)


def _deliver(
    result: "softsense.Calibration | softsense.Fit | softsense.Tuning | softsense.Identification",
    out: Path | None,
    report: Path | None,
    json: bool,
    like: str | None = None,
) -> None:
    from softsense.reports.findings import show

    show(result, json)
    if out:
        softsense.save_plant(result.plant, out, like)
    if report:
        softsense.report(result, report)


COMMANDS = (calibrate, fit, tune, identify)
