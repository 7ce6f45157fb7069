"""A CasADi function, and all that it calls, as one module of LLVM's intermediate language."""

import casadi as ca

from estimators.runtime.machine_code.llvm import SCALAR
from estimators.runtime.machine_code.matrix_code import MatrixCode
from estimators.runtime.machine_code.memory import Memory
from estimators.runtime.machine_code.operations import Unsupported
from estimators.runtime.machine_code.scalar_code import scalar_code

_MOST_SCALAR_OPERATIONS = 200_000  # more would take over ten seconds to build


class Translation:
    """`@run` takes an array of pointers: to each argument, each result, the cells, the tables.

    Raises Unsupported.
    """

    def __init__(self, function: ca.Function) -> None:
        self.memory = Memory()
        self._definitions: set[str] = set()
        self._names: dict[int, str] = {}
        self._scalar_operations = 0

        pointers = _pointers(function)
        lines = []
        for i, pointer in enumerate(pointers):
            lines.append(f"%at{i} = getelementptr ptr, ptr %pointers, i64 {i}")
            lines.append(f"{pointer} = load ptr, ptr %at{i}")
        lines.append(self._call(function, pointers))
        entry = _definition("void @run(ptr %pointers)", lines)
        self.text = "\n".join([*sorted(self._definitions), entry])

    def _call(self, function: ca.Function, pointers: list[str]) -> str:
        arguments = ", ".join(f"ptr {pointer}" for pointer in pointers)
        return f"call void @{self._define(function)}({arguments})"

    def _define(self, function: ca.Function) -> str:
        identity = hash(function)  # the address of CasADi's object, which the caller keeps alive
        if identity not in self._names:
            name = self._names[identity] = f"function{len(self._names)}"
            parameters = ", ".join(f"ptr {pointer}" for pointer in _pointers(function))
            signature = f"internal void @{name}({parameters})"
            if function.class_name() == "SXFunction":
                signature += f" {SCALAR}"
            self._definitions.add(_definition(signature, self._body(function)))
        return self._names[identity]

    def _body(self, function: ca.Function) -> list[str]:
        match function.class_name():
            case "SXFunction":
                self._scalar_operations += function.n_instructions()
                if self._scalar_operations > _MOST_SCALAR_OPERATIONS:
                    raise Unsupported("it has too many operations")
                return scalar_code(function, self._definitions)
            case "MXFunction":
                return MatrixCode(self.memory, self._definitions, self._define).of(function)
            case "Switch":
                return self._if_else(function)
        raise Unsupported(f"it calls {function.class_name()}")

    def _if_else(self, switch: ca.Function) -> list[str]:
        """The first argument chooses which of two functions takes the others."""
        parts = switch.info()
        if len(parts["f"]) != 1 or parts["project_in"] or parts["project_out"]:
            raise Unsupported("a switch that is no plain if-else")
        others = _pointers(switch)[1:]
        return [
            "%choice = load double, ptr %in0",
            "%is_zero = fcmp oeq double %choice, 0.0",
            "br i1 %is_zero, label %if_false, label %if_true",
            "if_false:",
            self._call(parts["f"][0], others),
            "ret void",
            "if_true:",
            self._call(parts["f_def"], others),
        ]


def _pointers(function: ca.Function) -> list[str]:
    arguments = [f"%in{i}" for i in range(function.n_in())]
    results = [f"%out{i}" for i in range(function.n_out())]
    return [*arguments, *results, "%work", "%tables"]


def _definition(signature: str, lines: list[str]) -> str:
    return "\n".join([f"define {signature} nounwind {{", *lines, "ret void", "}"])
