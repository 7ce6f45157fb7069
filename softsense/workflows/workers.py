"""Sharing out a list of tasks over the cores."""

import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from typing import Any

from plant_configs.schema.errors import InputError
from service.loop.child_process import claim_stdout, python_module

_MAX_WORKERS = 16


def in_parallel(
    serve: Callable[[Iterator[Any]], Iterator[Any]],
    tasks: Sequence[Any],
    progress: Callable[[float], object],
) -> list[Any]:
    """The answers, in order. Each worker calls `serve` once, which yields an answer per task."""
    answers: dict[int, Any] = {}
    waiting = iter(list(enumerate(tasks)))

    def feed(worker: subprocess.Popen[bytes]) -> None:
        assert worker.stdin and worker.stdout
        pickle.dump(serve, worker.stdin)
        for index, task in waiting:
            pickle.dump(task, worker.stdin)
            worker.stdin.flush()
            answers[index] = pickle.load(worker.stdout)
            if isinstance(answers[index], InputError):
                list(waiting)  # leaves nothing for the others
                raise answers[index]
            progress(len(answers) / len(tasks))

    count = min(os.cpu_count() or 1, len(tasks), _MAX_WORKERS)
    with ThreadPoolExecutor(count) as threads, ExitStack() as stack:
        workers = [python_module("softsense.workflows.workers") for _ in range(count)]
        for worker in workers:
            stack.callback(worker.wait)
            stack.callback(worker.kill)
        list(threads.map(feed, workers))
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
