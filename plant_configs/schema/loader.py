"""From a path or a shipped name, and overrides, to a checked Plant or one clear message."""

import copy
import os
import re
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from plant_configs.schema.devices import DRIVERS
from plant_configs.schema.errors import InputError, KeyProblem, quoted, unknown
from plant_configs.schema.references import checked
from plant_configs.schema.tables import FORMAT, Plant
from plant_configs.schema.text import decode, read_bytes

MAX_BYTES = 2**20
MAX_NESTING = 16
_LONGEST_INTEGER = 1024  # bits; no float is larger, and Python refuses to print far longer ones
_LONGEST_KEY_SHOWN = 200

Overrides = Mapping[str, Any] | Iterable[str]
"""Values by dotted key, or strings `dotted.key=value` as `--set` takes them."""

# A closing quote is optional, so that each character is looked at once even in a broken file.
_STRING_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]|\\.|"(?!""))*+"{0,5}'
    r"|'''(?:[^']|'(?!''))*+'{0,5}"
    r'|"(?:[^"\\\n]|\\.)*+"?'
    r"|'[^'\n]*+'?"
    r"|#[^\n]*+",
    re.DOTALL,
)
_TOO_MANY_DOTS = re.compile(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{MAX_NESTING}}}")

_SHORTHAND = {"parameters": "value", "outputs": "equals"}
_FOR_ALL = ("estimator", "simulation")
_EXPECTED = {
    "float_type": "a number",
    "finite_number": "a finite number",
    "int_type": "a whole number",
    "string_type": "text in quotes",
    "bool_type": "true or false",
    "list_type": "a list in [ ]",
    "dict_type": "a table",
    "model_type": "a table",
    "model_attributes_type": "a table",
    "literal_error": "{expected}",
    "greater_than": "a number above {gt:g}",
    "greater_than_equal": "a number of at least {ge:g}",
    "less_than_equal": "a number of at most {le:g}",
    "too_short": "at least {min_length} entries",
    "too_long": "at most {max_length} entries",
    "string_too_long": "at most {max_length} characters",
    "string_pattern_mismatch": "text that matches {pattern}",
}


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


def load_plants(sources: Sequence[str], overrides: Overrides) -> list[Plant]:
    """An override is for all, unless it begins `RIG:` or goes into an entry that only some have."""
    files = [(source, _parse(source)) for source in sources]
    chosen: list[dict[str, Any]] = [{} for _ in files]
    for target, value in parse_overrides(overrides).items():
        rig, _, key = target.rpartition(":")
        table, entry = [*key.split("."), ""][:2]
        if rig:
            takers = [data.get("name") == rig for _, data in files]
        else:
            takers = [
                isinstance(t := data.get(table), dict) and entry in t and table not in _FOR_ALL
                for _, data in files
            ]
        if rig and not any(takers):
            raise InputError(
                f"--set: {unknown('rig', rig, [str(d.get('name')) for _, d in files])}"
            )
        for own, takes in zip(chosen, takers, strict=True):
            if takes or not any(takers):
                own[key] = value
    return [build_plant(data, place, own) for (place, data), own in zip(files, chosen, strict=True)]


def load_plant(source: str | os.PathLike[str], overrides: Overrides = ()) -> Plant:
    """Load a plant file by path, or a shipped one by name. Raises InputError."""
    return build_plant(_parse(source), os.fspath(source), overrides)


def _parse(source: str | os.PathLike[str]) -> dict[str, Any]:
    place = os.fspath(source)
    try:
        return _parse_toml(read_plant_text(source), place)
    except tomllib.TOMLDecodeError as error:
        cure = "use decimal points, straight quotes, plain spaces, and / in Windows paths"
        raise InputError(f"{place}: not valid TOML: {error}; {cure}") from None
    except InputError:
        raise
    except (RecursionError, ValueError):
        raise InputError(f"{place}: a value is nested too deeply or is too long") from None


def _parse_toml(text: str, place: str) -> dict[str, Any]:
    """tomllib's time and memory grow with the square of a dotted key's length, so look first."""
    bare = _STRING_OR_COMMENT.sub(lambda found: "_" + "\n" * found[0].count("\n"), text)
    if found := _TOO_MANY_DOTS.search(bare):
        line = bare.count("\n", 0, found.start()) + 1
        raise InputError(f"{place}: line {line}: a key is nested deeper than {MAX_NESTING} levels")
    return tomllib.loads(text)


def build_plant(data: dict[str, Any], place: str, overrides: Overrides = ()) -> Plant:
    """Check the content of a plant file. Messages begin with `place`."""
    try:
        _check_limits(data)
        data = copy.deepcopy(data)
        for key, value in parse_overrides(overrides).items():
            _check_limits({key: value})
            _override(data, key, value)
        if isinstance(version := data.get("format"), int) and version > FORMAT:
            raise KeyProblem("format", f"this softsense reads format {FORMAT}; upgrade it")
        return checked(Plant.model_validate(data))
    except ValidationError as error:
        key, cause = _explain(error.errors()[0])
    except KeyProblem as problem:
        key, cause = problem.key, str(problem)
    readable = key.isprintable() and len(key) <= _LONGEST_KEY_SHOWN
    raise InputError(f"{place}: {key if readable else quoted(key)}: {cause}")


def overridden(plant: Plant, overrides: Overrides) -> Plant:
    """The plant as if it had been loaded with these overrides too."""
    return build_plant(plant.written.model_dump(exclude_unset=True), plant.name, overrides)


def parse_overrides(overrides: Overrides) -> dict[str, Any]:
    if isinstance(overrides, Mapping):
        return dict(overrides)
    parsed = {}
    for override in [overrides] if isinstance(overrides, str) else overrides:
        key, equals, text = override.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {quoted(override)}: write it as dotted.key=value")
        try:
            parsed[key.strip()] = _parse_toml(f"value = {text}", "--set")["value"]
        except (RecursionError, ValueError):
            parsed[key.strip()] = text
    return parsed


def _check_limits(data: dict[str, Any]) -> None:
    for key, top in data.items():
        level = [top]
        for _ in range(MAX_NESTING):
            if any(isinstance(n, int) and n.bit_length() > _LONGEST_INTEGER for n in level):
                raise KeyProblem(key, "holds a whole number that is too large")
            level = [
                child
                for node in level
                if isinstance(node, dict | list)
                for child in (node.values() if isinstance(node, dict) else node)
            ]
        if level:
            raise KeyProblem(key, f"nested deeper than {MAX_NESTING} levels")


def _override(data: dict[str, Any], key: str, value: Any) -> None:
    parts = key.split(".")
    if len(parts) > 1 and (inner := _SHORTHAND.get(parts[0])):
        # `k = 2` is short for `k = {value = 2}`: either form may be overridden by the other.
        table = data.get(parts[0])
        if isinstance(table, dict) and not isinstance(table.get(parts[1], {}), dict):
            table[parts[1]] = {inner: table[parts[1]]}
        if len(parts) == 2 and not isinstance(value, dict):
            if parts[0] == "parameters" and isinstance(table, dict) and parts[1] not in table:
                cure = f"(to add one, set {key}.value)"
                raise KeyProblem(key, f"{unknown('parameter', parts[1], table)} {cure}")
            parts.append(inner)
    node: Any = data
    for depth, part in enumerate(parts, 1):
        if isinstance(node, list) and part in map(str, range(len(node))):
            slot: int | str = int(part)
        elif isinstance(node, dict) and depth <= MAX_NESTING:
            slot = part
            node.setdefault(slot, {})
        else:
            raise KeyProblem(key, f"cannot be set: {'.'.join(parts[: depth - 1])} has no {part!r}")
        if depth == len(parts):
            node[slot] = value
        node = node[slot]


def _explain(error: ErrorDetails) -> tuple[str, str]:
    path = [str(part) for part in error["loc"] if part not in (*DRIVERS, "[key]", "int", "float")]
    context, kind = error.get("ctx", {}), error["type"]
    if isinstance(problem := context.get("error"), ValueError):
        path += [problem.key] if isinstance(problem, KeyProblem) else []
        cause = str(problem)
    elif kind == "missing":
        cause = f"missing; add {'format = 1' if path == ['format'] else 'it'}"
    elif kind == "union_tag_not_found":
        path.append("driver")
        cause = f"missing; choose from {', '.join(DRIVERS)}"
    elif kind == "union_tag_invalid":
        path.append("driver")
        cause = unknown("driver", context["tag"], DRIVERS)
    elif kind in _EXPECTED:
        cause = f"expected {_EXPECTED[kind].format(**context)}, found {quoted(error['input'])}"
    else:
        cause = error["msg"]
    return ".".join(path), cause
