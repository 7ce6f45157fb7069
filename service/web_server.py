"""The web server, in a thread of its own."""

import os
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import uvicorn
from fastapi import FastAPI

MAX_CONNECTIONS = 500


@contextmanager
def serving(app: FastAPI, listener: socket.socket) -> Iterator[None]:
    config = uvicorn.Config(
        app,
        lifespan="off",
        ws="none",
        log_config=None,
        log_level="warning",
        access_log=False,
        proxy_headers=False,
        limit_concurrency=MAX_CONNECTIONS,
        timeout_graceful_shutdown=2,
        headers=[
            ("X-Content-Type-Options", "nosniff"),
            ("X-Frame-Options", "DENY"),
            ("Cache-Control", "no-cache"),
        ],
    )
    server = uvicorn.Server(config)
    thread = threading.Thread(target=_run_at_low_priority, args=[server, listener], daemon=True)
    thread.start()
    try:
        yield
    finally:
        server.should_exit = True
        thread.join()


def _run_at_low_priority(server: uvicorn.Server, listener: socket.socket) -> None:
    """On Linux a thread has its own priority, so the web server can give way to the loop."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.nice(5)
    server.run([listener])
