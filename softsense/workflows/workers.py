"""Sharing out a list of tasks over the cores."""

import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

from plant_configs.schema.errors import InputError
from service.loop.child_process import claim_stdout, python_module

_MAX_WORKERS = 16


Serve = Callable[[Iterator[Any]], Iterator[Any]]
"""Each worker calls it once, and it yields an answer for each task."""
Share = Callable[[Sequence[Any], Callable[[float], object]], list[Any]]
"""(tasks, progress) -> the answers, in order"""


@contextmanager
def workers(serve: Serve, most: int) -> Iterator[Share]:
    """Processes that stay for several lists of tasks."""
    count = min(os.cpu_count() or 1, most, _MAX_WORKERS)
    with ThreadPoolExecutor(count) as threads, ExitStack() as stack:
        started = [python_module("softsense.workflows.workers") for _ in range(count)]
        for worker in started:
            stack.callback(worker.wait)
            stack.callback(worker.kill)
        for worker in started:
            assert worker.stdin
            pickle.dump(serve, worker.stdin)
        yield partial(_share, threads, started)


def in_parallel(
    serve: Serve, tasks: Sequence[Any], progress: Callable[[float], object]
) -> list[Any]:
    with workers(serve, len(tasks)) as share:
        return share(tasks, progress)


def _share(
    threads: ThreadPoolExecutor,
    started: list[subprocess.Popen[bytes]],
    tasks: Sequence[Any],
    progress: Callable[[float], object],
) -> list[Any]:
    answers: dict[int, Any] = {}
    waiting = iter(list(enumerate(tasks)))

    def feed(worker: subprocess.Popen[bytes]) -> None:
        assert worker.stdin and worker.stdout
        for index, task in waiting:
            pickle.dump(task, worker.stdin)
            worker.stdin.flush()
            answers[index] = pickle.load(worker.stdout)
            if isinstance(answers[index], InputError):
                list(waiting)  # leaves nothing for the others
                raise answers[index]
            progress(len(answers) / len(tasks))

    list(threads.map(feed, started))
    return [answers[index] for index in range(len(tasks))]


def _work() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends us
    pipe, serve = claim_stdout(), pickle.load(sys.stdin.buffer)
    try:
        for answer in serve(iter(lambda: pickle.load(sys.stdin.buffer), None)):
            pickle.dump(answer, pipe)
            pipe.flush()
    except InputError as error:
        pickle.dump(error, pipe)
        pipe.flush()


if __name__ == "__main__":
    with suppress(EOFError, BrokenPipeError):
        _work()
