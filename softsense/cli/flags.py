"""The flags that several commands share, declared once."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

from plant_configs.schema.errors import InputError, quoted

PlantName = Annotated[str, Argument(metavar="PLANT", help="A plant file, or a shipped one's name.")]
LogPath = Annotated[
    Path, Argument(metavar="LOG", help="Text, Excel, LabVIEW, MAT, Parquet, or a journal.")
]
LogPaths = Annotated[list[Path], Argument(metavar="LOG...", help="One for each run.")]
PlantOut = Annotated[Path | None, Option(help="Write the plant file.")]
Report = Annotated[Path | None, Option(metavar="FILE.html", help="Write a page with plots.")]
Set = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Override a dotted key of the plant file."),
]
Json = Annotated[bool, Option("--json", help="Print one JSON object and nothing else.")]
Speed = Annotated[float, Option(help="Plant time passes this many times faster than the clock.")]
Seed = Annotated[int | None, Option(min=0, help="Makes the noise and the signals repeatable.")]
Hide = Annotated[
    list[str] | None,
    Option(metavar="NAME", help="Withhold a measurement, and score the estimate against it."),
]
HideAfter = Annotated[
    float | None,
    Option(min=0, metavar="SECONDS", help="Let the filter see it for this long first."),
]
Flags = dict[str, Any]


def service_flags(
    host: Annotated[str, Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, Option(help="0 takes a free one.")] = 8000,
    data_dir: Annotated[
        Path | None,
        Option(help="For journals and the token: softsense-data, or for demo a temporary folder."),
    ] = None,
    influx_url: Annotated[str | None, Option(help="Also write to this InfluxDB.")] = None,
    influx_org: Annotated[str, Option(help="Its organisation.")] = "softsense",
    influx_bucket: Annotated[str, Option(help="Its bucket.")] = "softsense",
    influx_ca_file: Annotated[
        Path | None, Option(help="The certificate of the private CA that signed its own, as PEM.")
    ] = None,
    keep_days: Annotated[float, Option(help="Days of running that a journal keeps.")] = 30,
    keep_mb: Annotated[float, Option(help="The size limit of each journal.")] = 2000,
    open_reads: Annotated[
        bool, Option("--open-reads", help="Off loopback, let anyone read without the token.")
    ] = False,
    allow_host: Annotated[
        list[str] | None, Option(metavar="NAME", help="Another name that clients know us by.")
    ] = None,
) -> Flags:
    """Fields of Settings."""
    given = locals() | {"allow_host": tuple(allow_host or ())}
    return {name: value for name, value in given.items() if value is not None}


def log_flags(
    map: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=COLUMN", help="Name a quantity's column, or `time`'s, or give its number."
        ),
    ] = None,
    unit: Annotated[
        list[str] | None, Option(metavar="NAME=UNIT", help="The unit of a column, or of `time`.")
    ] = None,
    period: Annotated[
        float | None, Option(help="Seconds between rows, in place of any time column.")
    ] = None,
    dates: Annotated[
        Literal["dmy", "mdy", "ymd"] | None, Option(help="Day, month or year first.")
    ] = None,
    backwards: Annotated[
        Literal["join", "sort"] | None, Option(help="What to do where time goes back.")
    ] = None,
    decimal: Annotated[Literal["point", "comma"] | None, Option(help="The decimal mark.")] = None,
    delimiter: Annotated[str | None, Option(help="A character, `tab` or `space`.")] = None,
    encoding: Annotated[str | None, Option(help="Such as cp1252 or shift_jis.")] = None,
    sheet: Annotated[
        str | None, Option(help="A sheet, TDMS group, struct, or one of several tables.")
    ] = None,
    skip_bad_rows: Annotated[
        bool, Option("--skip-bad-rows", help="Skip broken rows, and take stray text as empty.")
    ] = False,
    series: Annotated[
        str | None,
        Option(metavar="COLUMN", help="What tells the series of a long table apart, or `none`."),
    ] = None,
    keep_fault_codes: Annotated[
        bool, Option("--keep-fault-codes", help="Take -9999, -127 and the like as readings.")
    ] = False,
) -> Flags:
    """Fields of LogOptions."""
    return locals() | {"map": pairs("--map", map), "unit": pairs("--unit", unit)}


def pairs(flag: str, texts: list[str] | None) -> dict[str, str]:
    split = [text.partition("=") for text in texts or ()]
    for name, equals, _ in split:
        if not equals:
            raise InputError(f"{flag} {quoted(name)}: write it as NAME=VALUE")
    return {name.strip(): value.strip() for name, _, value in split}


def names(texts: list[str] | None) -> list[str]:
    """From a flag that may be repeated, or hold names with commas between."""
    found = (name.strip() for text in texts or () for name in text.split(","))
    return list(dict.fromkeys(filter(None, found)))


def taking(group: Callable[..., Flags]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command the flags of `group`. What that returns becomes its first argument."""
    shared = inspect.signature(group).parameters

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def wrapper(**given: Any) -> None:
            command(group(**{name: given.pop(name) for name in shared}), **given)

        own = list(inspect.signature(command).parameters.values())[1:]
        parameters = [*own, *shared.values()]
        wrapper.__dict__["__signature__"] = inspect.Signature(parameters)
        wrapper.__annotations__ = {p.name: p.annotation for p in parameters}
        return wrapper

    return decorate
