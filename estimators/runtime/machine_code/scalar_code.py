"""An SX function, which is a list of scalar operations, as straight-line code."""

import casadi as ca

from estimators.runtime.machine_code.operations import Block, Operand


def scalar_code(function: ca.Function, declarations: set[str]) -> list[str]:
    """It reads %in0, %in1, ... and writes %out0, %out1, ..."""
    block = Block(declarations)
    registers: dict[int, Operand] = {}
    for k in range(function.n_instructions()):
        operation = function.instruction_id(k)
        sources, targets = function.instruction_input(k), function.instruction_output(k)
        if operation == ca.OP_INPUT:
            registers[targets[0]] = block.load(f"%in{sources[0]}", sources[1])
        elif operation == ca.OP_OUTPUT:
            block.store(registers[sources[0]], f"%out{targets[0]}", targets[1])
        elif operation == ca.OP_CONST:
            registers[targets[0]] = block.constant(function.instruction_constant(k))
        else:
            registers[targets[0]] = block.apply(operation, *(registers[i] for i in sources))
    return block.lines
