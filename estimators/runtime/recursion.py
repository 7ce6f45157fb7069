"""Running any recursion on a model over a whole log, with the step size chosen row by row."""

from collections.abc import Callable, Mapping
from functools import partial

import casadi as ca
import numpy as np

from estimators.arrays import Array
from estimators.model.equations import Model
from estimators.model.integration import BDF
from estimators.model.symbols import Symbol, column
from estimators.runtime.step_size import StepSizeControl
from estimators.runtime.symbolic_rows import unrolled

Symbols = dict[str, Symbol]
Step = Callable[[int, Symbols, Symbols], tuple[Symbols, Symbol, Symbol]]
"""(integrator steps, the carried matrices, one row of a Series) -> the carried matrices after it,
an output matrix, and the integration error, which is at most 1 if all is well."""


class Series:
    """Named quantities with a value for each row of a log. One of them is the interval `dt`."""

    def __init__(self, **quantities: Array) -> None:
        blocks = {name: values.reshape(len(values), -1) for name, values in quantities.items()}
        self.shapes = {name: (block.shape[1], 1) for name, block in blocks.items()}
        self.rows = np.hstack(list(blocks.values()))
        self.typical_row = self.rows[np.argsort(quantities["dt"])[len(self.rows) // 2]]

    def __len__(self) -> int:
        return len(self.rows)


class _Diverged(Exception):
    pass


class Recursion:
    """`start` and `series` are examples, which fix the shapes and choose the integrators.

    `order` is the number of states that the step moves, by which it is unrolled or not.
    """

    def __init__(
        self,
        model: Model,
        step: Step,
        start: Mapping[str, Array],
        series: Series,
        output_shape: tuple[int, int],
        order: int,
    ) -> None:
        self._output_shape = output_shape
        carried = {name: (*matrix.shape, 1)[:2] for name, matrix in start.items()}
        build = partial(_packed_step, step, carried, series.shapes, order)
        self._step_size = StepSizeControl(model, build)
        self._step_size.drop_too_coarse(_pack(start), series.typical_row.tobytes(), b"")
        # A plant that is not stiff at the start gets no CVODES, which would be very slow.
        if len(self._step_size.integrators) > 2:
            self._step_size.integrators.remove(BDF)

    def prepare_for(self, steps: int) -> None:
        """Say that so many steps are to come, which may make it worth compiling them."""
        self._step_size.prepare_for(steps)

    def run(self, start: Mapping[str, Array], series: Series) -> Array | None:
        """The output of each row; None if no integrator can follow the model."""
        height, width = self._output_shape
        outputs = np.empty((len(series), height * width))
        try:
            self._step_size.scan(self._advance, _pack(start), series.rows, b"", outputs)
        except _Diverged:
            return None
        return outputs.reshape(len(series), height, width)

    def _advance(self, carry: bytes, row: bytes) -> tuple[bytes, bytes]:
        kernel = self._step_size.first_accurate(carry, row)
        if kernel is None:
            raise _Diverged
        return kernel.results[0].tobytes(), kernel.results[1].tobytes()


Shapes = Mapping[str, tuple[int, ...]]


def _pack(matrices: Mapping[str, Array]) -> bytes:
    """CasADi stores by columns."""
    return b"".join(matrix.tobytes("F") for matrix in matrices.values())


def _packed_symbols(label: str, shapes: Shapes) -> tuple[Symbol, Symbols]:
    """A packed row, and the matrices in it."""
    edges = np.cumsum([0, *(height * width for height, width in shapes.values())]).tolist()
    row = ca.MX.sym(label, edges[-1])
    pieces = zip(shapes, ca.vertsplit(row, edges), strict=True)
    return row, {name: ca.reshape(piece, *shapes[name]) for name, piece in pieces}


def _packed_step(step: Step, carried: Shapes, given: Shapes, order: int, steps: int) -> ca.Function:
    """The step in the form that the runtime runs: (carry, row, none) -> carry, output, trouble."""
    carry, before = _packed_symbols("carry", carried)
    row, values = _packed_symbols("row", given)
    after, output, error = step(steps, before, values)
    results = [
        column(ca.vec(after[name]) for name in carried),
        column([ca.vec(output.T)]),
        column([error, 0]),
    ]
    whole = ca.Function("recursion", [carry, row, ca.MX.sym("none", 0)], results)
    return unrolled(whole, order, steps)
