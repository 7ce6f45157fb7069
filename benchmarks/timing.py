"""What the speed benchmarks share."""

import time
from collections.abc import Callable, Iterator, Mapping

Row = tuple[str, str, str, bool]
"""The work, its target, what was measured, and whether that meets it."""
Rows = Iterator[Row]


def fastest(contenders: Mapping[str, Callable[[], object]], rounds: int = 9) -> dict[str, float]:
    """Seconds. The contenders take turns, so that a busy moment hits all alike."""
    best = dict.fromkeys(contenders, float("inf"))
    for _ in range(rounds):
        for name, work in contenders.items():
            began = time.perf_counter()
            work()
            best[name] = min(best[name], time.perf_counter() - began)
    return best
