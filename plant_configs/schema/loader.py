"""From a path or a shipped name, and overrides, to a checked Plant or one clear message.

`drivers` is the table of drivers, handed down by the caller; `devices` says why.
"""

import copy
import os
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from plant_configs.schema.cross_checks import checked
from plant_configs.schema.devices import Drivers
from plant_configs.schema.errors import InputError, KeyProblem, quoted, unknown
from plant_configs.schema.overrides import (
    Overrides,
    apply_override,
    overrides_by_rig,
    parse_overrides,
)
from plant_configs.schema.tables import FORMAT, Plant
from plant_configs.schema.text_encoding import decode, read_bytes
from plant_configs.schema.toml_limits import check_limits, odd_space, parse_toml
from plant_configs.schema.validation_messages import explain

MAX_BYTES = 2**20
_LONGEST_KEY_SHOWN = 200


def shipped() -> dict[str, Path]:
    return {path.stem: path for path in sorted(Path(__file__).parent.parent.glob("*.toml"))}


def locate(source: str | os.PathLike[str]) -> Path:
    """A file of that name wins over the shipped one."""
    name = os.fspath(source)
    if os.path.exists(name) and not os.path.isdir(name):
        return Path(name)
    if path := shipped().get(name.removesuffix(".toml")):
        return path
    raise InputError(f"{name}: no such file, and an {unknown('shipped plant', name, shipped())}")


def read_plant_text(source: str | os.PathLike[str]) -> str:
    return decode(read_bytes(locate(source), MAX_BYTES), os.fspath(source))


def read_plant(source: str | os.PathLike[str], overrides: Overrides, *, drivers: Drivers) -> Plant:
    """By path or shipped name. Raises InputError."""
    return build_plant(_parse(source), os.fspath(source), overrides, drivers=drivers)


def read_plants(sources: Sequence[str], overrides: Overrides, *, drivers: Drivers) -> list[Plant]:
    """Each with the overrides that concern it."""
    files = [_parse(source) for source in sources]
    shares = overrides_by_rig(files, overrides)
    return [
        build_plant(data, source, share, drivers=drivers)
        for data, source, share in zip(files, sources, shares, strict=True)
    ]


def _parse(source: str | os.PathLike[str]) -> dict[str, Any]:
    place = os.fspath(source)
    text = read_plant_text(source)
    try:
        return parse_toml(text, place)
    except tomllib.TOMLDecodeError as error:
        if cause := odd_space(text):
            raise InputError(f"{place}: not valid TOML: {cause}") from None
        cure = "use decimal points, straight quotes, and / in Windows paths"
        raise InputError(f"{place}: not valid TOML: {error}; {cure}") from None
    except InputError:
        raise
    except (RecursionError, ValueError):
        raise InputError(f"{place}: a value is nested too deeply or is too long") from None


def build_plant(
    data: dict[str, Any], place: str, overrides: Overrides = (), *, drivers: Drivers
) -> Plant:
    """Check the content of a plant file. Messages begin with `place`."""
    try:
        check_limits(data)
        data = copy.deepcopy(data)
        for key, value in parse_overrides(overrides).items():
            check_limits({key: value})
            apply_override(data, key, value)
        version = data.get("format")
        if isinstance(version, int) and version > FORMAT:
            raise KeyProblem("format", f"this softsense reads format {FORMAT}; upgrade it")
        return checked(Plant.model_validate(data, context=drivers))
    except ValidationError as error:
        key, cause = explain(error.errors()[0])
    except KeyProblem as problem:
        key, cause = problem.key, str(problem)
    readable = key.isprintable() and len(key) <= _LONGEST_KEY_SHOWN
    raise InputError(f"{place}: {key if readable else quoted(key)}: {cause}")


def overridden(plant: Plant, overrides: Overrides) -> Plant:
    """The plant as if it had been loaded with these overrides too. They can add no new driver."""
    drivers = {device.driver: type(device) for device in plant.devices.values()}
    content = plant.written.model_dump(exclude_unset=True)
    return build_plant(content, plant.name, overrides, drivers=drivers)
