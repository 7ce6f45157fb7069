"""The building blocks of the schema: a strict table, and the kinds of value in it."""

import keyword
import re
from typing import Annotated, Any, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    model_validator,
)

from plant_configs.schema.errors import KeyProblem, quoted, unknown
from plant_configs.schema.expressions import RESERVED_FUNCTIONS, Expression, parse

RESERVED = ("pi", "time", "seq", "quality", "rig", *RESERVED_FUNCTIONS)
"""Names that mean something else in an expression, a log or an InfluxDB point."""


class Table(BaseModel):
    """A TOML table that takes no unknown key and converts no type."""

    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys_only(cls, data: Any) -> Any:
        for key in data if isinstance(data, dict) else ():
            if key not in cls.model_fields:
                raise KeyProblem(key, unknown("key", key, cls.model_fields))
        return data

    def changed(self, **fields: Any) -> Self:
        """A copy with other fields, unchecked. Unlike `model_copy` it keeps nothing cached."""
        kept = {name: getattr(self, name) for name in self.model_fields_set}
        return self.model_construct(**kept | fields)

    def __getstate__(self) -> dict[Any, Any]:
        """Another thread may add a cached property while this is being sent to a process."""
        return super().__getstate__() | {"__dict__": self.__dict__.copy()}


def check_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,63}", name):
        raise ValueError("a name is a letter and then up to 63 ASCII letters, digits or _")
    if name in RESERVED or keyword.iskeyword(name):
        raise ValueError(f"the name {name!r} is reserved; call it {name + '_'!r}")
    if name.endswith(("_sd", "_true")):
        raise ValueError("the endings _sd and _true are reserved for columns; rename it")
    return name


def _label(label: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_][A-Za-z0-9_-]{0,63}", label):
        raise ValueError(f"{quoted(label)} will not do; use up to 64 letters, digits, _ or -")
    return label


def _formula(value: object) -> Expression:
    if isinstance(value, Expression):
        return value
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError(f"expected an expression in quotes, found {quoted(value)}")
    return parse(str(value))


def _ordered(pair: list[float]) -> list[float]:
    if pair[0] > pair[1]:
        raise ValueError(f"{pair[0]:g} is above {pair[1]:g}; give the lower one first")
    return pair


def _off(value: object) -> object:
    if value is True:
        raise ValueError("expected a number or false; leave the key out for the default")
    return None if value is False else value


def shorthand(key: str) -> BeforeValidator:
    """Let a bare value stand for the table `{key = value}`."""
    return BeforeValidator(lambda v: v if isinstance(v, dict | BaseModel) else {key: v})


T = TypeVar("T")
Name = Annotated[str, AfterValidator(check_name)]
Label = Annotated[str, AfterValidator(_label)]
Text = Annotated[str, Field(max_length=500)]
Number = Annotated[float, Field(ge=-1e100, le=1e100)]
NonNegative = Annotated[float, Field(ge=0, le=1e100)]
Positive = Annotated[float, Field(gt=0, le=1e100)]
Pair = Annotated[list[T], Field(min_length=2, max_length=2)]
Interval = Annotated[Pair[T], AfterValidator(_ordered)]
OrFalse = Annotated[T | None, BeforeValidator(_off)]
Formula = Annotated[Expression, PlainValidator(_formula), PlainSerializer(lambda e: e.text)]


class Quantity(Table):
    """Anything with a unit and a range."""

    unit: Text = ""
    about: Text = ""
    min: Number | None = None
    max: Number | None = None

    @property
    def bounds(self) -> tuple[float, float]:
        return (
            -float("inf") if self.min is None else self.min,
            float("inf") if self.max is None else self.max,
        )

    def clip(self, value: float) -> float:
        low, high = self.bounds
        return min(max(value, low), high)

    def require_inside(self, key: str, value: float) -> None:
        if self.clip(value) != value:
            low, high = self.bounds
            raise KeyProblem(key, f"{value:g} is not between min and max ({low:g} to {high:g})")

    @model_validator(mode="after")
    def _range_is_not_empty(self) -> Self:
        low, high = self.bounds
        if low >= high:
            raise KeyProblem("min", f"{low:g} must be below max, which is {high:g}")
        return self
