"""`--set dotted.key=value`: changing a plant file's content before it is checked."""

from collections.abc import Iterable, Mapping, Sequence
from copy import deepcopy
from typing import Any

from plant_configs.schema.errors import InputError, KeyProblem, quoted, unknown
from plant_configs.schema.name_lists import listed
from plant_configs.schema.toml_limits import MAX_NESTING, parse_toml

Overrides = Mapping[str, Any] | Iterable[str]
"""Values by dotted key, or strings `dotted.key=value` as `--set` takes them."""

_SHORTHAND = {"parameters": "value", "outputs": "equals"}  # the key that a bare value stands for
_FOR_ALL_RIGS = ("estimator", "simulation")


def parse_overrides(overrides: Overrides) -> dict[str, Any]:
    if isinstance(overrides, Mapping):
        return dict(overrides)
    parsed = {}
    for override in listed(overrides):
        key, equals, text = override.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {quoted(override)}: write it as dotted.key=value")
        try:
            parsed[key.strip()] = parse_toml(f"value = {text}", "--set")["value"]
        except (RecursionError, ValueError):  # text needs no quotes on a command line
            parsed[key.strip()] = text
    return parsed


def overrides_by_rig(files: Sequence[dict[str, Any]], overrides: Overrides) -> list[dict[str, Any]]:
    """An override is for all, unless it begins `RIG:` or goes into an entry that only some have."""
    shares: list[dict[str, Any]] = [{} for _ in files]
    for target, value in parse_overrides(overrides).items():
        rig, _, key = target.rpartition(":")
        if rig:
            addressed = [data.get("name") == rig for data in files]
            if not any(addressed):
                names = [str(data.get("name")) for data in files]
                raise InputError(f"--set: {unknown('rig', rig, names)}")
        else:
            addressed = [_has_entry(data, key) for data in files]
        for_all = not any(addressed)
        for share, is_addressed in zip(shares, addressed, strict=True):
            if is_addressed or for_all:
                share[key] = value
    return shares


def _has_entry(data: dict[str, Any], key: str) -> bool:
    table_name, _, rest = key.partition(".")
    entry, table = rest.partition(".")[0], data.get(table_name)
    return table_name not in _FOR_ALL_RIGS and isinstance(table, dict) and entry in table


def apply_override(data: dict[str, Any], key: str, value: Any) -> None:
    """Tables on the way to the key are made if they are missing. Raises KeyProblem."""
    parts = _resolve_shorthand(data, key, value)
    node: Any = data
    for depth, part in enumerate(parts, 1):
        if isinstance(node, list) and part in map(str, range(len(node))):
            slot: int | str = int(part)
        elif isinstance(node, dict) and depth <= MAX_NESTING:
            slot = part
            node.setdefault(slot, {})
        else:
            parent = ".".join(parts[: depth - 1])
            raise KeyProblem(key, f"cannot be set: {parent} has no {part!r}")
        if depth == len(parts):
            node[slot] = deepcopy(value)  # a later key may go into it, and it is the caller's
        node = node[slot]


def _resolve_shorthand(data: dict[str, Any], key: str, value: Any) -> list[str]:
    """The parts of the key in full, with the entry that it goes into written as a table.

    `k = 2` is short for `k = {value = 2}`, and either form may be overridden by the other.
    """
    parts = key.split(".")
    if len(parts) < 2 or parts[0] not in _SHORTHAND:
        return parts
    table_name, entry = parts[:2]
    table, main_key = data.get(table_name), _SHORTHAND[table_name]
    if isinstance(table, dict) and not isinstance(table.get(entry, {}), dict):
        table[entry] = {main_key: table[entry]}
    is_bare_value = len(parts) == 2 and not isinstance(value, dict)
    if not is_bare_value:
        return parts
    if table_name == "parameters" and isinstance(table, dict) and entry not in table:
        cure = f"(to add one, set {key}.value)"
        raise KeyProblem(key, f"{unknown('parameter', entry, table)} {cure}")
    return [*parts, main_key]
