"""Child processes that talk over their standard streams.

Unlike `multiprocessing` this imports nothing of the caller's script, and starts no helper.
"""

import os
import subprocess
import sys
from pathlib import Path
from typing import BinaryIO


def python_module(name: str, detached: bool = False) -> subprocess.Popen[bytes]:
    """One of our modules, run with pipes on stdin and stdout, and without our secrets.

    One that is `detached` gets none of the terminal's signals, so Ctrl-Z does not suspend it.
    """
    environment = {name: text for name, text in os.environ.items() if not name.endswith("_TOKEN")}
    environment["OPENBLAS_NUM_THREADS"] = "1"
    search = [str(Path(__file__).parents[2])]
    if os.environ.get("PYTHONPATH"):
        search.append(os.environ["PYTHONPATH"])
    environment["PYTHONPATH"] = os.pathsep.join(search)
    # -P: a user's own `service` or `drivers` in the working folder must not be imported.
    command = [sys.executable, "-P", "-m", name]
    return subprocess.Popen(
        command,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=environment,
        start_new_session=detached,
    )


def claim_stdout() -> BinaryIO:
    """In the child: the pipe, which whatever a library prints then no longer reaches."""
    pipe = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    return pipe
