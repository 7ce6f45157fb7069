"""The command line's entry point."""

import sys
from typing import Annotated

from typer import Exit, Option, Typer

from plant_configs.errors import InputError
from softsense.commands import logs, plants, rigs
from softsense.console import printable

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


for command in (*rigs.COMMANDS, *plants.COMMANDS, *logs.COMMANDS):
    app.command()(command)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a unit such as °C must not crash an ASCII console
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="softsense")
    except InputError as error:
        print(printable(error), file=sys.stderr)
        sys.exit(2)
