"""What steps a filter on packed rows. Engines nest, and each adds its memory to the state."""

from collections.abc import Callable
from typing import Protocol

from estimators.arrays import Array
from estimators.progress import Progress, silently

Late = Callable[[], bool] | None
"""Once it is true, an MHE settles for the EKF's answer."""


class Engine(Protocol):
    """Every state begins with the parts that `Layout.state` names."""

    initial: bytes

    def advance(self, state: bytes, sample: bytes, late: Late = None) -> tuple[bytes, bytes]:
        """The state after the sample, and the estimate."""

    def run(
        self,
        state: bytes,
        samples: Array,
        estimates: Array,
        states: Array | None = None,
        progress: Progress = silently,
    ) -> bytes:
        """Fill `estimates` with a row for each sample, and `states` with the innermost engine's."""

    def after_outage(self, state: bytes, seconds: float) -> bytes:
        """Widened for that time, which it has coasted through without seeing the inputs."""

    def is_state(self, data: bytes) -> bool:
        """Judged by its size."""
