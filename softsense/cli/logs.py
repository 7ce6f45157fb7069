"""Commands on logs."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import softsense
from softsense.cli import flags
from softsense.cli.flags import (
    Flags,
    Hide,
    HideAfter,
    Json,
    LogPath,
    PlantName,
    Report,
    Set,
    taking,
)
from softsense.cli.progress import progress_bar


@taking(flags.log_flags)
def inspect(reading: Flags, log: LogPath, json: Json = False) -> None:
    """Say how a log was understood."""
    from softsense.reports.summaries import show_log

    with progress_bar("Reading"):
        read = softsense.read_log(log, softsense.LogOptions(**reading))
    show_log(read, json)


@taking(flags.log_flags)
def replay(
    reading: Flags,
    plant: PlantName,
    log: LogPath,
    out: Annotated[Path | None, Option(help="Write the estimates as CSV.")] = None,
    hide: Hide = None,
    hide_after: HideAfter = None,
    smooth: Annotated[bool, Option("--smooth", help="Use later readings too.")] = False,
    report: Report = None,
    set_: Set = None,
    json: Json = False,
) -> None:
    """Estimate from a log or a journal."""
    from softsense.reports.summaries import show_replay
    from softsense.workflows.files import check_target
    from softsense.workflows.replay_summary import ReplaySummary
    from softsense.workflows.streaming import stream_replay

    loaded = softsense.load_plant(plant, set_ or ())
    options = softsense.LogOptions(**reading)
    check_target(out, plant, log)
    check_target(report, plant, log)
    asked: Flags = {"hide": flags.names(hide), "hide_after": hide_after, "options": options}
    with progress_bar("Replaying") as progress:
        if smooth or report:  # these need every row at once
            result = softsense.replay(loaded, log, smooth=smooth, progress=progress, **asked)
            if out:
                result.write(out)
            if report:
                softsense.report(result, report)
            summary = ReplaySummary(result)
        else:
            summary = stream_replay(loaded, log, out, progress=progress, **asked)
    show_replay(summary, json)


def export(
    journal: Annotated[Path, Argument(help="DATA_DIR/RIG.sqlite; the service may be running.")],
    out: Annotated[Path, Option(help="The CSV file to write.")],
) -> None:
    """Write a journal as CSV."""
    with progress_bar("Exporting"):
        softsense.export(journal, out)


COMMANDS = (inspect, replay, export)
