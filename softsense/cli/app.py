"""The table of commands."""

from typing import Annotated

from typer import Exit, Option, Typer

from softsense.cli import logs, models, plants, rigs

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


for command in (*rigs.COMMANDS, *plants.COMMANDS, *logs.COMMANDS, *models.COMMANDS):
    app.command()(command)
