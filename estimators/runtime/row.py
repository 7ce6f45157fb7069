"""A packed row that can be read and changed by the names of its parts."""

import numpy as np
from numpy.typing import ArrayLike

from estimators.arrays import Array
from estimators.model.triangles import fold, unfold
from estimators.runtime.records import NOTICES, QUALITIES, Notice, width


class Row:
    """A copy of `data`, or zeros. Each part is a view, so writing to it changes the row."""

    def __init__(self, parts: dict[str, slice], data: bytes | memoryview | None = None) -> None:
        self._parts = parts
        self.numbers: Array = np.zeros(width(parts)) if data is None else np.frombuffer(data).copy()

    def __getitem__(self, name: str) -> Array:
        return self.numbers[self._parts[name]]

    def __setitem__(self, name: str, values: ArrayLike) -> None:
        self.numbers[self._parts[name]] = values

    def __bytes__(self) -> bytes:
        return self.numbers.tobytes()


class StateRow(Row):
    @property
    def P(self) -> Array:
        return unfold(self["covariance"], len(self["mean"]))

    @P.setter
    def P(self, covariance: Array) -> None:
        self["covariance"] = fold(covariance)


class EstimateRow(Row):
    @property
    def notice(self) -> Notice | None:
        return NOTICES[int(self["notice"][0])]

    @notice.setter
    def notice(self, notice: Notice) -> None:
        self["notice"] = NOTICES.index(notice)

    def degrade(self, notice: Notice) -> None:
        """Say why this is not `good`; but a reopened gate or a reset is the bigger news."""
        if self.notice not in ("reopened", "reset"):
            self.notice = notice
        self["quality"] = np.maximum(self["quality"], QUALITIES.index("degraded"))
