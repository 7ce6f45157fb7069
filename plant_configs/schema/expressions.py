"""Equations as data: parsed against a whitelist, never handed to `eval`."""

import ast
import math
import operator
import re
import warnings
from collections import ChainMap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any

from plant_configs.schema.errors import quoted, unknown
from plant_configs.schema.interpolation import check_axis, interpolate

MAX_LENGTH = 10_000
MAX_DEPTH = 200

RESERVED_FUNCTIONS = ("sqrt", "exp", "log", "sin", "cos", "tanh", "abs", "min", "max")
"""No quantity may have these names. It may have that of any other function."""
ELEMENTARY = (
    *("exp", "log", "log10", "sin", "cos", "tan"),
    *("asin", "acos", "atan", "sinh", "cosh", "tanh"),
)
"""Functions of one argument that `math` and CasADi both have under this name."""
_ARGUMENT_COUNTS = dict.fromkeys(("sqrt", *ELEMENTARY, "abs", "sign", "floor"), 1) | {"atan2": 2}
FUNCTIONS = (*_ARGUMENT_COUNTS, "min", "max", "where", "interp", "delay")
_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_ALLOWED = f"use numbers, names, + - * / ** and {' '.join(FUNCTIONS)}"

Tree = float | str | tuple[Any, ...]
"""A number, a name, or an operation followed by its operands."""

Algebra = Mapping[str, Callable[..., Any]]
"""What each operation means for one kind of value; `number` makes a constant of that kind.

`where` is given a condition and, as functions to call, its two choices.
"""

STRICT_FLOATS: Algebra = {
    "number": float,
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "negate": operator.neg,
    "**": math.pow,
    ">": operator.gt,
    ">=": operator.ge,
    "where": lambda condition, if_true, if_false: if_true() if condition else if_false(),
    "abs": abs,
    "sign": lambda x: float((x > 0) - (x < 0)),
    "floor": lambda x: float(math.floor(x)),
    "min": min,
    "max": max,
    **{name: getattr(math, name) for name in ("sqrt", "atan2", *ELEMENTARY)},
}

# Between its steps an integrator may look just below the floor of an empty tank.
FLOATS: Algebra = {
    **STRICT_FLOATS,
    "sqrt": lambda x: math.sqrt(max(x, 0.0)),
    "**": lambda x, p: math.pow(x if p % 1 == 0 else max(x, 0.0), p),
}


@dataclass(frozen=True)
class Expression:
    text: str
    tree: Tree = field(repr=False)
    names: frozenset[str] = field(repr=False)
    """Of the quantities in it."""
    calls: tuple[tuple[Any, ...], ...] = field(default=(), repr=False)
    """The tree of each call of a function."""

    def evaluate(self, scope: Mapping[str, Any], algebra: Algebra) -> Any:
        """The value, given one for each of `names`, and the axes and values of each table."""
        return _evaluate(self.tree, scope, algebra)

    @property
    def number(self) -> float | None:
        """Its value, if it is a bare number."""
        return _as_number(self.tree)

    def calls_of(self, function: str) -> list[tuple[Any, ...]]:
        """The operands of each."""
        return [call[1:] for call in self.calls if call[0] == function]

    def substituted(self, texts: Mapping[str, str]) -> "Expression":
        """With each of these names replaced by its text. A function may have the same name."""
        if self.names.isdisjoint(texts):
            return self
        name = r"(?<![\w.])[A-Za-z]\w*+(?!\s*\()"
        return parse(re.sub(name, lambda found: texts.get(found[0], found[0]), self.text))


def _evaluate(tree: Tree, scope: Mapping[str, Any], algebra: Algebra) -> Any:
    if isinstance(tree, str):
        return scope[tree]
    if not isinstance(tree, tuple):
        return algebra["number"](tree)
    value_of = partial(_evaluate, scope=scope, algebra=algebra)
    match tree:
        case ("where", condition, if_true, if_false):
            choices = partial(value_of, if_true), partial(value_of, if_false)
            return algebra["where"](value_of(condition), *choices)
        case ("interp", x, points, values):
            return interpolate([value_of(x)], [points], [value_of(each) for each in values])
        case ("table", name, *arguments):
            return interpolate([value_of(each) for each in arguments], *scope[name])
        case ("delay", delayed, time, names):
            # Whatever the scope has no past of, it takes to have been as it is now.
            past = {name: scope.get(delayed_name(name, time), scope[name]) for name in names}
            return _evaluate(delayed, ChainMap(past, scope), algebra)  # type: ignore[arg-type]
    return algebra[tree[0]](*[_evaluate(part, scope, algebra) for part in tree[1:]])


def delayed_name(name: str, time: str) -> str:
    """In a scope, that of an input as it was so long ago."""
    return f"delay({name}, {time})"


def _as_number(tree: Tree) -> float | None:
    match tree:
        case float():
            return tree
        case ("negate", float() as size):
            return -size
    return None


def parse(text: str) -> Expression:
    """Raises ValueError, with cause and cure, for anything but arithmetic."""
    if len(text) > MAX_LENGTH:
        raise ValueError(f"longer than {MAX_LENGTH} characters; split it into [helpers]")
    # Python's ^ binds more loosely than +, so it must become ** before parsing.
    source = " ".join(text.replace("^", "**").replace("\N{MINUS SIGN}", "-").split())
    if stray := re.search(r"[^A-Za-z0-9_+\-*/().,<>=\[\]\s]", source):
        raise ValueError(f"{stray[0]!r} is not allowed in an expression; {_ALLOWED}")
    try:
        with warnings.catch_warnings(action="ignore"):
            body = ast.parse(source, mode="eval").body
    except SyntaxError as error:
        near = source[max((error.offset or 1) - 10, 0) :][:30]
        raise ValueError(
            f"cannot read the expression near {near!r}; check its brackets, "
            "and write every product with *"
        ) from None
    except (RecursionError, MemoryError):
        raise _too_deep() from None
    translation = _Translation(source)
    tree = translation.tree(body, depth=1)
    return Expression(text, tree, frozenset(translation.names), tuple(translation.calls))


def _too_deep() -> ValueError:
    return ValueError(f"nested deeper than {MAX_DEPTH} operations; split it into [helpers]")


class _Translation:
    """From Python's syntax tree to ours, noting the names and calls on the way."""

    def __init__(self, source: str) -> None:
        self._source = source
        self.names: set[str] = set()
        self.calls: list[tuple[Any, ...]] = []

    def tree(self, node: ast.expr, depth: int) -> Tree:
        if depth > MAX_DEPTH:
            raise _too_deep()
        below = partial(self.tree, depth=depth + 1)
        match node:
            case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
                if abs(number) > 1e300:
                    raise ValueError("a number is too large; keep it under 1e300")
                return float(number)
            case ast.Name(id="pi"):
                return math.pi
            case ast.Name(id=name):
                self.names.add(name)
                return name
            case ast.UnaryOp(op=ast.UAdd()):
                return below(node.operand)
            case ast.UnaryOp(op=ast.USub()):
                return ("negate", below(node.operand))
            case ast.BinOp() if type(node.op) in _OPERATORS:
                return (_OPERATORS[type(node.op)], below(node.left), below(node.right))
            case ast.Call(func=ast.Name(id="min" | "max" as name), args=args, keywords=[]):
                if len(args) < 2:
                    raise ValueError(f"{name} takes two or more arguments")
                operands = [self.tree(arg, depth + len(args)) for arg in args]
                return reduce(lambda a, b: (name, a, b), operands)
            case ast.Call(func=ast.Name(id=name), args=args, keywords=[]):
                call = self._call(name, args, below)
                self.calls.append(call)
                return call
            case ast.Compare():
                raise ValueError("a comparison can only begin a choice, as in where(h > 0.3, a, b)")
            case ast.Tuple():
                raise ValueError("a comma stands outside a function; write decimals with a point")
        part = self._source[node.col_offset : node.end_col_offset]
        raise ValueError(f"{quoted(part)} is not allowed in an expression; {_ALLOWED}")

    def _call(
        self, name: str, args: list[ast.expr], below: Callable[[ast.expr], Tree]
    ) -> tuple[Any, ...]:
        match name, args:
            case "at", [ast.Name(), ast.Constant(value=int() | float() as z)] if 0 <= z <= 1:
                return ("at", below(args[0]), below(args[1]))  # `profiles` writes it out
            case "where", [ast.Compare(left, [relation], [right]), if_true, if_false] if isinstance(
                relation, ast.Gt | ast.GtE | ast.Lt | ast.LtE
            ):
                if isinstance(relation, ast.Lt | ast.LtE):
                    left, right = right, left
                sign = ">" if isinstance(relation, ast.Gt | ast.Lt) else ">="
                return ("where", (sign, below(left), below(right)), below(if_true), below(if_false))
            case "interp", [x, ast.List(points), ast.List(values)]:
                axis = _axis([below(point) for point in points], len(values))
                return ("interp", below(x), axis, tuple(map(below, values)))
            case "interp", [*arguments, ast.Name(id=table)] if len(arguments) in (1, 2):
                return ("table", table, *map(below, arguments))
            case "delay", [delayed, time]:
                calls_before = len(self.calls)
                tree, _ = below(delayed), below(time)
                if any(call[0] == "delay" for call in self.calls[calls_before:]):
                    raise ValueError("one delay stands inside another; add their times")
                names = parse(ast.unparse(delayed)).names
                return ("delay", tree, ast.unparse(time), tuple(sorted(names)))
        if name in _USAGE:
            raise ValueError(f"write {_USAGE[name]}")
        if name not in _ARGUMENT_COUNTS:
            raise ValueError(unknown("function", name, FUNCTIONS))
        if len(args) != _ARGUMENT_COUNTS[name]:
            expected = "one argument" if _ARGUMENT_COUNTS[name] == 1 else "two arguments"
            raise ValueError(f"{name} takes {expected}, not {len(args)}")
        return (name, *map(below, args))


_USAGE = {
    "at": "at(PROFILE, POSITION), with a position from 0 to 1",
    "delay": "delay(INPUT, TIME)",
    "where": "where(h > 0.3, a, b), with one of < <= > >=; for two conditions, nest two",
    "interp": "interp(x, [POINTS], [VALUES]); or interp(x, TABLE) or interp(x, y, TABLE)",
}


def _axis(points: list[Tree], value_count: int) -> tuple[float, ...]:
    numbers = [number for number in map(_as_number, points) if number is not None]
    if len(numbers) < len(points):
        raise ValueError("the first list of interp must hold plain numbers")
    if len(points) != value_count:
        raise ValueError(f"interp has {len(points)} points but {value_count} values")
    return tuple(check_axis(numbers))
