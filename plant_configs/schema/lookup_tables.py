"""The `[tables]` of a plant file: curves and maps that `interp` reads by name."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import AfterValidator, PlainSerializer, model_validator

from plant_configs.schema.errors import KeyProblem
from plant_configs.schema.expressions import Algebra, Expression
from plant_configs.schema.interpolation import MAX_POINTS, check_axis
from plant_configs.schema.value_types import Formula, Number, Table, Text


def _number_or_text(value: Expression) -> float | str:
    return value.text if value.number is None else value.number


_Value = Annotated[Formula, PlainSerializer(_number_or_text)]


class Lookup(Table):
    """`values` at the points `x`; or with `y`, `rows`: for each x, the values at each y."""

    x: Annotated[list[Number], AfterValidator(check_axis)]
    y: Annotated[list[Number], AfterValidator(check_axis)] | None = None
    values: list[_Value] | None = None
    rows: list[list[_Value]] | None = None
    unit: Text = ""
    about: Text = ""

    @property
    def axes(self) -> list[list[float]]:
        return [self.x] if self.y is None else [self.x, self.y]

    @property
    def entries(self) -> list[Expression]:
        """Row after row."""
        return self.values or [value for row in self.rows or () for value in row]

    def evaluate(self, scope: Mapping[str, Any], algebra: Algebra) -> tuple[Any, Any]:
        """The axes and the values, as `interpolate` takes them."""
        rows = self.rows or [self.entries]
        values = [[entry.evaluate(scope, algebra) for entry in row] for row in rows]
        return self.axes, values if self.rows else values[0]

    @model_validator(mode="before")
    @classmethod
    def _is_not_too_large(cls, data: Any) -> Any:
        """Before each value is parsed."""
        for key in ("values", "rows"):
            given = data.get(key) if isinstance(data, dict) else None
            rows = given if isinstance(given, list) else []
            count = sum(len(row) if isinstance(row, list) else 1 for row in rows)
            if count > MAX_POINTS:
                raise KeyProblem(key, f"{count} values are more than the limit of {MAX_POINTS}")
        return data

    @model_validator(mode="after")
    def _has_a_value_at_each_point(self) -> Self:
        if self.y is None:
            if self.rows is not None:
                raise KeyProblem("y", "missing; a table with `rows` needs it")
            if len(self.values or ()) != len(self.x):
                raise KeyProblem("values", f"expected {len(self.x)} of them, one for each x")
        elif self.values is not None:
            raise KeyProblem("values", "a table with `y` takes `rows`; of one variable, drop `y`")
        elif [len(row) for row in self.rows or ()] != [len(self.y)] * len(self.x):
            shape = f"{len(self.x)} rows of {len(self.y)} values"
            raise KeyProblem("rows", f"expected {shape}: a row for each x, a value for each y")
        return self
