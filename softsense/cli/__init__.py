"""The commands. Each parses, calls the Python API and prints.

Imports are inside them, so that each loads only what it needs.
"""

import sys

from plant_configs.schema.errors import InputError
from softsense.reports.terminal import printable


def main() -> None:
    from softsense.cli.app import app

    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a unit such as °C must not crash an ASCII console
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="softsense")
    except InputError as error:
        print(printable(error), file=sys.stderr)
        sys.exit(2)
