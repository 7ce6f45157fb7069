"""An MX function, which is a list of matrix operations, as calls to loops and other functions.

Unrolled, the covariance of 80 states would be 200,000 instructions, slow to build and to fetch.
"""

from collections.abc import Callable

import casadi as ca
import numpy as np

from estimators.runtime.machine_code import loops
from estimators.runtime.machine_code.memory import ZERO, Cells, Memory
from estimators.runtime.machine_code.operations import LIBRARY_CALLS, Block, Unsupported
from estimators.runtime.machine_code.rearranging import in_full, rearranged, rows_and_columns

_MOST_SINGLE_COPIES = 4  # for more, a loop is quicker to build
_SHORTEST_RUN = 16  # cells in a row, on average, for block copies to beat a table


class MatrixCode:
    """It reads %in0, %in1, ... and writes %out0, %out1, ..., by way of the cells at %work."""

    def __init__(
        self, memory: Memory, definitions: set[str], define: Callable[[ca.Function], str]
    ) -> None:
        """`define` gives the name by which to call another function."""
        self._memory, self._definitions, self._define = memory, definitions, define
        self._block = Block(definitions)
        self._copies: dict[bytes, Cells] = {}

    def of(self, function: ca.Function) -> list[str]:
        registers: dict[int, Cells] = {}
        nothing = np.zeros(0, np.int64)
        for k in range(function.n_instructions()):
            node, operation = function.instruction_MX(k), function.instruction_id(k)
            targets = function.instruction_output(k)
            if operation == ca.OP_INPUT:
                registers[targets[0]] = self._read(node)
                continue
            operands = [registers.get(i, nothing) for i in function.instruction_input(k)]
            if operation == ca.OP_OUTPUT:
                where = node.info()
                self._copy(operands[0], f"%out{where['ind']}", where["offset"])
                continue
            results = rearranged(node, operands) or self._compute(node, operands)
            registers.update(
                (i, cells) for i, cells in zip(targets, results, strict=True) if i >= 0
            )
        return self._block.lines

    def _compute(self, node: ca.MX, operands: list[Cells]) -> list[Cells]:
        match node.op():
            case ca.OP_CONST:
                return [self._memory.constant(node.to_DM().nonzeros())]
            case ca.OP_CALL:
                return self._call(node.which_function(), operands)
            case ca.OP_MTIMES:
                return [self._multiply_and_add(node, *operands)]
            case ca.OP_DOT:
                return [self._dot(*operands)]
            case ca.OP_NORMF:
                return [self._elementwise(ca.OP_SQRT, [self._dot(operands[0], operands[0])], 1)]
        if node.is_unary() or node.is_binary():
            return [self._elementwise(node.op(), operands, node.nnz())]
        raise Unsupported(f"matrix operation {node.op()}")

    # Arithmetic

    def _elementwise(self, operation: int, operands: list[Cells], count: int) -> Cells:
        block, result = self._block, self._memory.new_cells(count)
        if count <= 1 or operation in LIBRARY_CALLS:
            for i in range(count):
                values = [block.load("%work", cells[i % len(cells)]) for cells in operands]
                block.store(block.apply(operation, *values), "%work", result[i])
            return result
        are_scalars = [len(cells) == 1 for cells in operands]
        loop = loops.elementwise(self._definitions, operation, are_scalars)
        to, x, y = map(self._pointer, (result, operands[0], operands[-1]))
        self._invoke(loop, to, x, y, f"i64 {count}")
        return result

    def _dot(self, x: Cells, y: Cells) -> Cells:
        return self._sum_products(1, np.array([ZERO]), np.array([len(x)]), x, y)

    def _multiply_and_add(self, node: ca.MX, z: Cells, x: Cells, y: Cells) -> Cells:
        """z + x y, on the pattern of z."""
        z_pattern, x_pattern, y_pattern = (node.dep(i).sparsity() for i in range(3))
        if not (len(z) and len(x) and len(y)):
            return z
        y_rows, y_columns = rows_and_columns(y_pattern)
        if z_pattern.is_dense() and x_pattern.is_dense():
            height = z_pattern.size1()
            z_columns, x_columns = self._columns(z, height), self._columns(x, height)
            ends = np.array(y_pattern.colind()[1:])
            return self._sum_products(height, z_columns, ends, x_columns[y_rows], y)

        # Each nonzero y[k, j] meets every nonzero x[i, k], and their product belongs to z[i, j].
        x_rows, _ = rows_and_columns(x_pattern)
        column_starts = np.array(x_pattern.colind())
        meetings = np.diff(column_starts)[y_rows]
        self._memory.require_room(2 * int(meetings.sum()))
        of_y = np.repeat(np.arange(len(y)), meetings)
        place_in_column = np.arange(len(of_y)) - (np.cumsum(meetings) - meetings)[of_y]
        of_x = column_starts[y_rows[of_y]] + place_in_column
        of_z = in_full(z_pattern, np.arange(len(z)), -1)[x_rows[of_x], y_columns[of_y]]
        order = np.argsort(of_z, kind="stable")
        order = order[of_z[order] >= 0]
        ends = np.cumsum(np.bincount(of_z[order], minlength=len(z)))
        return self._sum_products(1, z, ends, x[of_x[order]], y[of_y[order]])

    def _sum_products(
        self, height: int, first: Cells, ends: Cells, left: Cells, right: Cells
    ) -> Cells:
        result = self._memory.new_cells(height * len(first))
        tables = map(self._table, (first, ends, left, right))
        loop = loops.sum_products(self._definitions, height)
        self._invoke(loop, self._pointer(result), "ptr %work", f"i64 {len(first)}", *tables)
        return result

    def _columns(self, cells: Cells, height: int) -> Cells:
        """The first cell of each column, once each column's cells are in a row."""
        columns = cells.reshape(-1, height)
        if (columns == ZERO).all():
            return np.repeat(self._memory.new_cells(height)[0], len(columns))
        firsts = columns[:, 0].copy()
        scattered = (np.diff(columns) != 1).any(axis=1)
        firsts[scattered] = self._in_a_row(columns[scattered].ravel())[::height]
        return firsts

    # Calls

    def _call(self, function: ca.Function, arguments: list[Cells]) -> list[Cells]:
        if function.class_name() == "Map":
            once, times = function.info()["f"], function.info()["n"]
            parts = zip(*(np.split(cells, times) for cells in arguments), strict=True)
            calls = [self._call(once, list(part)) for part in parts]
            return [np.concatenate(cells) for cells in zip(*calls, strict=True)]
        results = [self._memory.new_cells(function.nnz_out(i)) for i in range(function.n_out())]
        pointers = map(self._pointer, arguments + results)
        self._invoke(self._define(function), *pointers, "ptr %work", "ptr %tables")
        return results

    def _invoke(self, name: str, *arguments: str) -> None:
        self._block.lines.append(f"call void @{name}({', '.join(arguments)})")

    def _pointer(self, cells: Cells) -> str:
        first = self._in_a_row(cells)[0] if len(cells) else ZERO
        return "ptr " + self._block.address("%work", first)

    def _table(self, entries: Cells) -> str:
        first = self._memory.table(entries)
        return "ptr " + self._block.emit(f"getelementptr i32, ptr %tables, i64 {first}")

    # Copies

    def _read(self, node: ca.MX) -> Cells:
        where, cells = node.info(), self._memory.new_cells(node.nnz())
        if len(cells):
            self._copy_run(f"%in{where['ind']}", where["offset"], "%work", cells[0], len(cells))
        return cells

    def _in_a_row(self, cells: Cells) -> Cells:
        if (np.diff(cells) == 1).all():
            return cells
        key = cells.tobytes()
        if key not in self._copies:
            self._copies[key] = self._memory.new_cells(len(cells))
            self._copy(cells, "%work", self._copies[key][0])
        return self._copies[key]

    def _copy(self, cells: Cells, to: str, offset: int) -> None:
        if not len(cells):
            return
        run_starts = np.flatnonzero(np.diff(cells, prepend=cells[0]) != 1)
        if len(run_starts) <= max(_MOST_SINGLE_COPIES, len(cells) // _SHORTEST_RUN):
            lengths = np.diff(run_starts, append=len(cells))
            for start, length in zip(run_starts.tolist(), lengths.tolist(), strict=True):
                self._copy_run("%work", cells[start], to, offset + start, length)
        else:
            target, count = "ptr " + self._block.address(to, offset), f"i64 {len(cells)}"
            loop = loops.gather(self._definitions)
            self._invoke(loop, target, "ptr %work", self._table(cells), count)

    def _copy_run(self, source: str, start: int, to: str, offset: int, length: int) -> None:
        self._definitions.add("declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)")
        places = self._block.address(to, offset), self._block.address(source, start)
        pointers = (f"ptr align 8 {place}" for place in places)
        self._invoke("llvm.memcpy.p0.p0.i64", *pointers, f"i64 {8 * length}", "i1 false")
