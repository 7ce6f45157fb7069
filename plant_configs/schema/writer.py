"""A plant as the text of a plant file, keeping the comments of the file that it came from."""

import tomllib
from collections.abc import MutableMapping
from contextlib import suppress
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import InlineTable

from plant_configs.schema.tables import Plant

_SHORT = {"value", "equals"}
_LINE = 90


def plant_text(plant: Plant, like: str = "") -> str:
    """`like` is the text to start from. Only what differs from it is touched."""
    wanted = _content(plant.written)
    with suppress(ValueError, TOMLKitError):  # an odd layout costs its comments, never its content
        before = tomllib.loads(like)
        with suppress(ValueError):
            before = _content(Plant.model_validate(before))
        _update(document := tomlkit.parse(like), before, wanted, ())
        if _content(Plant.model_validate(tomllib.loads(text := tomlkit.dumps(document)))) == wanted:
            return text
    _update(document := tomlkit.document(), {}, wanted, ())
    return tomlkit.dumps(document)


def _content(plant: Plant) -> dict[str, Any]:
    return plant.model_dump(exclude_unset=True)


def _update(
    table: MutableMapping[str, Any], old: dict[str, Any], new: dict[str, Any], path: tuple[str, ...]
) -> None:
    for key in old.keys() - new.keys():
        del table[key]
    for key, value in new.items():
        if key in old and old[key] == value:
            continue
        if isinstance(value, dict) and isinstance(table.get(key), dict):
            _update(table[key], old[key], value, (*path, key))
        elif isinstance(value, dict) and key in table and len(value) == 1 and value.keys() < _SHORT:
            (table[key],) = value.values()
        elif (
            isinstance(value, dict)
            and path in ((), ("covariance",), ("devices",))
            and not isinstance(table, InlineTable)
        ):
            _update(
                fresh := tomlkit.table(key in ("covariance", "devices")), {}, value, (*path, key)
            )
            table[key] = fresh
        else:
            table[key] = _inline(value)


def _inline(value: Any) -> Any:
    if isinstance(value, dict):
        table = tomlkit.inline_table()
        table.update({key: _inline(each) for key, each in value.items()})
        return table
    if isinstance(value, list):
        array = tomlkit.array()
        array.extend(map(_inline, value))
        return array.multiline(len(str(value)) > _LINE and isinstance(value[0], list | dict))
    return False if value is None else value
