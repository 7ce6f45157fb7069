"""Progress on standard error: a bar on a terminal, and elsewhere a line now and then."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

SECONDS_BETWEEN_LINES = 15.0


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], object]]:
    """Gives a function to call with the share that is done."""
    if not sys.stderr.isatty():
        with _progress_lines(label) as report:
            yield report
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, total=None)
        yield lambda share: bar.update(task, total=1, completed=share)


@contextmanager
def _progress_lines(label: str) -> Iterator[Callable[[float], object]]:
    """By a thread, as the work may not report for minutes."""
    began, finished, done = time.monotonic(), threading.Event(), ""

    def report(share: float) -> None:
        nonlocal done
        done = f", about {share:.0%} done"

    def write_lines() -> None:
        with suppress(OSError):  # nobody reads them any more
            while not finished.wait(SECONDS_BETWEEN_LINES):
                elapsed = time.monotonic() - began
                print(f"{label}: {elapsed:.0f} s{done}", file=sys.stderr, flush=True)

    writer = threading.Thread(target=write_lines, daemon=True)
    writer.start()
    try:
        yield report
    finally:
        finished.set()
        writer.join()
