"""Equations as data: parsed against a whitelist, never handed to `eval`."""

import ast
import math
import operator
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

from plant_configs.schema.errors import quoted, unknown

MAX_LENGTH = 10_000
MAX_DEPTH = 200

FUNCTIONS = ("sqrt", "exp", "log", "sin", "cos", "tanh", "abs", "min", "max")
_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_ALLOWED = f"use numbers, names, + - * / ** and {' '.join(FUNCTIONS)}"

Tree = float | str | tuple[Any, ...]
"""A number, a name, or an operation followed by its operands."""

Algebra = Mapping[str, Callable[..., Any]]
"""What each operation means for one kind of value; `number` makes a constant of that kind."""

STRICT_FLOATS: Algebra = {
    "number": float,
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "negate": operator.neg,
    "**": math.pow,
    "abs": abs,
    "min": min,
    "max": max,
    **{name: getattr(math, name) for name in ("sqrt", "exp", "log", "sin", "cos", "tanh")},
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

    def evaluate(self, scope: Mapping[str, Any], algebra: Algebra) -> Any:
        """The value, given a value for each of `names`."""
        return _evaluate(self.tree, scope, algebra)

    def substituted(self, texts: Mapping[str, str]) -> "Expression":
        """With each of these names replaced by its text."""
        if self.names.isdisjoint(texts):
            return self
        return parse(re.sub(r"(?<![\w.])[A-Za-z]\w*", lambda n: texts.get(n[0], n[0]), self.text))


def _evaluate(tree: Tree, scope: Mapping[str, Any], algebra: Algebra) -> Any:
    if isinstance(tree, str):
        return scope[tree]
    if isinstance(tree, tuple):
        return algebra[tree[0]](*[_evaluate(part, scope, algebra) for part in tree[1:]])
    return algebra["number"](tree)


def parse(text: str) -> Expression:
    """Raises ValueError, with cause and cure, for anything but arithmetic."""
    if len(text) > MAX_LENGTH:
        raise ValueError(f"longer than {MAX_LENGTH} characters; split it into [helpers]")
    # Python's ^ binds more loosely than +, so it must become ** before parsing.
    source = " ".join(text.replace("^", "**").replace("\N{MINUS SIGN}", "-").split())
    if stray := re.search(r"[^A-Za-z0-9_+\-*/().,\s]", source):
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
    names: set[str] = set()
    tree = _translate(body, source, names, depth=1)
    return Expression(text, tree, frozenset(names))


def _too_deep() -> ValueError:
    return ValueError(f"nested deeper than {MAX_DEPTH} operations; split it into [helpers]")


def _translate(node: ast.expr, source: str, names: set[str], depth: int) -> Tree:
    if depth > MAX_DEPTH:
        raise _too_deep()

    def below(child: ast.expr, levels: int = 1) -> Tree:
        return _translate(child, source, names, depth + levels)

    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            if abs(number) > 1e300:
                raise ValueError("a number is too large; keep it under 1e300")
            return float(number)
        case ast.Name(id="pi"):
            return math.pi
        case ast.Name(id=name):
            names.add(name)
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
            return reduce(lambda a, b: (name, a, b), [below(arg, len(args)) for arg in args])
        case ast.Call(func=ast.Name(id="at"), args=args, keywords=[]):
            match args:
                case [ast.Name(), ast.Constant(value=int() | float() as z)] if 0 <= z <= 1:
                    return ("at", below(args[0]), below(args[1]))  # `profiles` writes it out
            raise ValueError("write at(PROFILE, POSITION), with a position from 0 to 1")
        case ast.Call(func=ast.Name(id=name), args=args, keywords=[]):
            if name not in FUNCTIONS:
                raise ValueError(unknown("function", name, FUNCTIONS))
            if len(args) != 1:
                raise ValueError(f"{name} takes one argument, not {len(args)}")
            return (name, below(args[0]))
        case ast.Tuple():
            raise ValueError("a comma stands outside min or max; write decimals with a point")
    part = source[node.col_offset : node.end_col_offset]
    raise ValueError(f"{quoted(part)} is not allowed in an expression; {_ALLOWED}")
