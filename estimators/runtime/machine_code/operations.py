"""CasADi's scalar operations as LLVM instructions, on one number or on a vector of them."""

import struct
from typing import NamedTuple

import casadi as ca

_ARITHMETIC = {ca.OP_ADD: "fadd", ca.OP_SUB: "fsub", ca.OP_MUL: "fmul", ca.OP_DIV: "fdiv"}
# As in C, every comparison with NaN is false but for "not equal".
_COMPARISONS = {ca.OP_LT: "olt", ca.OP_LE: "ole", ca.OP_EQ: "oeq", ca.OP_NE: "une"}
_LOGIC = {ca.OP_AND: "and", ca.OP_OR: "or"}
_INTRINSICS = {
    ca.OP_SQRT: "sqrt",
    ca.OP_FABS: "fabs",
    ca.OP_FLOOR: "floor",
    ca.OP_CEIL: "ceil",
    ca.OP_COPYSIGN: "copysign",
    ca.OP_FMIN: "minnum",
    ca.OP_FMAX: "maxnum",
}
LIBRARY_CALLS = {
    ca.OP_POW: "pow",
    ca.OP_CONSTPOW: "pow",
    ca.OP_EXP: "exp",
    ca.OP_LOG: "log",
    ca.OP_SIN: "sin",
    ca.OP_COS: "cos",
    ca.OP_TAN: "tan",
    ca.OP_ASIN: "asin",
    ca.OP_ACOS: "acos",
    ca.OP_ATAN: "atan",
    ca.OP_ATAN2: "atan2",
    ca.OP_SINH: "sinh",
    ca.OP_COSH: "cosh",
    ca.OP_TANH: "tanh",
}


class Unsupported(Exception):
    """The function holds something that only the interpreter can run."""


class Operand(NamedTuple):
    name: str
    is_condition: bool = False
    """CasADi holds a condition as 1.0 or 0.0. It is kept as a bit until arithmetic needs it."""


class Block:
    """Straight-line code on values that are `lanes` numbers wide."""

    def __init__(self, declarations: set[str], lanes: int = 1) -> None:
        self.lines: list[str] = []
        self._declarations, self._lanes = declarations, lanes
        self.type = "double" if lanes == 1 else f"<{lanes} x double>"
        self._bits = "i1" if lanes == 1 else f"<{lanes} x i1>"
        self._zero, self._one = self.constant(0).name, self.constant(1).name

    def emit(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def constant(self, value: float) -> Operand:
        exact = "0x" + struct.pack(">d", value).hex()
        return Operand(exact if self._lanes == 1 else f"splat (double {exact})")

    def address(self, pointer: str, index: int | str) -> str:
        return self.emit(f"getelementptr double, ptr {pointer}, i64 {index}")

    def load(self, pointer: str, index: int | str) -> Operand:
        return Operand(self.emit(f"load {self.type}, ptr {self.address(pointer, index)}, align 8"))

    def load_into_all_lanes(self, pointer: str, index: int | str) -> Operand:
        number = self.emit(f"load double, ptr {self.address(pointer, index)}")
        first = f"{self.type} " + self.emit(
            f"insertelement {self.type} poison, double {number}, i32 0"
        )
        lanes = f"<{self._lanes} x i32> zeroinitializer"
        return Operand(self.emit(f"shufflevector {first}, {self.type} poison, {lanes}"))

    def store(self, value: Operand, pointer: str, index: int | str) -> None:
        number, address = self._number(value), self.address(pointer, index)
        self.lines.append(f"store {self.type} {number}, ptr {address}, align 8")

    def apply(self, operation: int, *operands: Operand) -> Operand:
        """Raises Unsupported."""
        x, y = operands[0], operands[-1]
        if operation in _ARITHMETIC:
            return self._binary(_ARITHMETIC[operation], self._number(x), self._number(y))
        if operation in _COMPARISONS:
            return self._compare(_COMPARISONS[operation], self._number(x), self._number(y))
        if operation in _LOGIC:
            both = f"{self._condition(x)}, {self._condition(y)}"
            return Operand(self.emit(f"{_LOGIC[operation]} {self._bits} {both}"), True)
        if operation in _INTRINSICS:
            suffix = "f64" if self._lanes == 1 else f"v{self._lanes}f64"
            return self._call(f"llvm.{_INTRINSICS[operation]}.{suffix}", operands)
        if operation in LIBRARY_CALLS and self._lanes == 1:
            return self._call(LIBRARY_CALLS[operation], operands)
        match operation:
            case ca.OP_ASSIGN:
                return x
            case ca.OP_NEG:
                return Operand(self.emit(f"fneg {self.type} {self._number(x)}"))
            case ca.OP_SQ:
                return self.apply(ca.OP_MUL, x, x)
            case ca.OP_TWICE:
                return self.apply(ca.OP_ADD, x, x)
            case ca.OP_INV:
                return self._binary("fdiv", self._one, self._number(x))
            case ca.OP_NOT:
                true = "true" if self._lanes == 1 else "splat (i1 true)"
                return Operand(self.emit(f"xor {self._bits} {self._condition(x)}, {true}"), True)
            case ca.OP_IF_ELSE_ZERO:
                return self._select(self._condition(x), self._number(y), self._zero)
            case ca.OP_SIGN:  # of zero or NaN, it is that number
                number = self._number(x)
                has_sign = self._compare("one", number, self._zero)
                unit = self.apply(ca.OP_COPYSIGN, Operand(self._one), Operand(number))
                return self._select(has_sign.name, unit.name, number)
        raise Unsupported(f"operation {operation}")

    def _number(self, value: Operand) -> str:
        if value.is_condition:
            return self._select(value.name, self._one, self._zero).name
        return value.name

    def _condition(self, value: Operand) -> str:
        if value.is_condition:
            return value.name
        return self._compare("une", value.name, self._zero).name

    def _binary(self, instruction: str, x: str, y: str) -> Operand:
        return Operand(self.emit(f"{instruction} {self.type} {x}, {y}"))

    def _compare(self, relation: str, x: str, y: str) -> Operand:
        return Operand(self.emit(f"fcmp {relation} {self.type} {x}, {y}"), True)

    def _select(self, condition: str, if_true: str, if_false: str) -> Operand:
        choices = f"{self.type} {if_true}, {self.type} {if_false}"
        return Operand(self.emit(f"select {self._bits} {condition}, {choices}"))

    def _call(self, name: str, operands: tuple[Operand, ...]) -> Operand:
        # `nobuiltin` keeps LLVM from trading pow(x, 0.5) for a root, which rounds otherwise.
        kind = "" if name.startswith("llvm.") else "nobuiltin nounwind willreturn memory(none)"
        types = ", ".join([self.type] * len(operands))
        self._declarations.add(f"declare {self.type} @{name}({types}) {kind}")
        arguments = ", ".join(f"{self.type} {self._number(each)}" for each in operands)
        return Operand(self.emit(f"call {self.type} @{name}({arguments})"))
