"""What programs rely on may grow, but never shrink or change.

After adding to it, run `python -m tests.compatibility.test_interface` to record the additions.
Each release has its own file of them, which is never written again.
"""

import dataclasses
import inspect
import tempfile
from pathlib import Path

import typer

import softsense
from drivers.logs.log import Column
from drivers.probing import ChannelReport
from estimators.calibration.fit import Fitted
from estimators.calibration.lack_of_fit import LackOfFit
from estimators.calibration.scores import Innovations, Score
from estimators.calibration.tune import Setting
from estimators.comparison import Standing
from estimators.identification.validation import Validation
from estimators.runtime.records import Alarm, SensorReport, Value
from service.api.access import Access
from service.api.app import build_app
from service.supervisor import Supervisor
from softsense.cli.app import app
from tests.test_docs import SECTIONS

UNRELEASED = Path(__file__).with_name("interface_2.txt")
# `identify` now also tries other methods and dead times, and keeps the released choice unless one
# is clearly better. A call that gives a method or an order does what it did.
WIDENED_DEFAULTS = {
    "identify(method): keyword, 'subspace'": "identify(method): keyword, 'auto'",
    "identify(delay): keyword, 1": "identify(delay): keyword, None",
    "softsense identify --method: 'subspace'": "softsense identify --method: 'auto'",
    "softsense identify --delay: 1": "softsense identify --delay: None",
    # With no path it only gives the figure.
    "Comparison.plot(path): place 1, required": "Comparison.plot(path): place 1, None",
}
INSIDE_RESULTS = (
    *(Alarm, SensorReport, Value, Innovations, Score, ChannelReport, Column),
    *(Fitted, LackOfFit, Setting, Standing, Validation),
)


def arguments(name, function):
    yield name
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        where = "keyword" if each.kind is each.KEYWORD_ONLY else f"place {place}"
        plain = isinstance(each.default, bool | int | float | str | tuple | None)
        default = (
            "required"
            if each.default is each.empty
            else repr(each.default)
            if plain
            else "optional"
        )
        yield f"{name}({each.name}): {where}, {default}"


def fields(record):
    names = (field.name for field in dataclasses.fields(record))
    return [f"{record.__name__}.{name}" for name in names if not name.startswith("_")]


def python_api():
    for record in INSIDE_RESULTS:
        yield from fields(record)
    for name in softsense.__all__:
        found = getattr(softsense, name)
        if found in (softsense.Plant, softsense.InputError):
            yield name
            continue
        yield from arguments(name, found)
        yield from fields(found) if dataclasses.is_dataclass(found) else ()
        for member, value in inspect.getmembers(found) if inspect.isclass(found) else ():
            if not member.startswith("_"):
                yield from (
                    arguments(f"{name}.{member}", value)
                    if inspect.isfunction(value)
                    else [f"{name}.{member}"]
                )


def flags():
    for name, command in typer.main.get_command(app).commands.items():
        for option in command.params:
            default = "required" if option.required else repr(option.default)
            yield from (f"softsense {name} {flag}: {default}" for flag in option.opts)


def routes():
    with tempfile.TemporaryDirectory() as folder:
        settings = softsense.Settings(data_dir=folder)
        supervisor = Supervisor([softsense.load_plant("cstr")], settings)
        document = build_app(supervisor, None, Access(settings, "token")).openapi()
    for path, methods in document["paths"].items():
        for method, operation in methods.items():
            yield f"{method.upper()} {path}"
            yield from (
                f"{method.upper()} {path} {p['name']}" for p in operation.get("parameters", ())
            )
    for name, shape in document["components"]["schemas"].items():
        yield from (f"JSON {name}.{key}" for key in shape.get("properties", ()))


def interface():
    keys = (
        f"plant file, {title}: {key}"
        for title, tables in SECTIONS.items()
        for t in tables
        for key in t.model_fields
    )
    return {*python_api(), *flags(), *routes(), *keys}


def all_recorded():
    files = UNRELEASED.parent.glob("interface*.txt")
    lines = (line for file in files for line in file.read_text().splitlines())
    return {WIDENED_DEFAULTS.get(line, line) for line in lines}


def test_nothing_has_gone_and_all_that_is_new_is_recorded():
    recorded, present = all_recorded(), interface()
    assert recorded - present == set(), "this breaks programs that users have written"
    assert present - recorded == set(), "see this file's docstring"


if __name__ == "__main__":
    additions = sorted(interface() - all_recorded())
    with UNRELEASED.open("a") as file:
        file.writelines(f"{line}\n" for line in additions)
