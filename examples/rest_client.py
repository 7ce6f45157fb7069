"""All that control code needs to talk to softsense, with the standard library alone."""

import argparse
import json
import os
from collections.abc import Iterator
from typing import Any
from urllib.error import HTTPError
from urllib.request import Request, urlopen


class Rig:
    def __init__(self, url: str, name: str) -> None:
        self._base = f"{url}/api/v1/rigs/{name}"

    def estimates(self) -> Iterator[dict[str, Any]]:
        """Each new estimate, as soon as it is made."""
        seq = 0
        while True:
            estimate = self._call("GET", f"estimate?after={seq}")
            if estimate["seq"] > seq:
                seq = estimate["seq"]
                yield estimate

    def write(self, inputs: dict[str, float]) -> None:
        self._call("PUT", "inputs", json.dumps(inputs).encode())

    def _call(self, method: str, route: str, body: bytes | None = None) -> dict[str, Any]:
        token = os.environ.get("SOFTSENSE_TOKEN", "")
        headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
        try:
            with urlopen(Request(f"{self._base}/{route}", body, headers, method=method)) as reply:
                return dict(json.load(reply))
        except HTTPError as error:
            # Stopping is safe: the service writes the safe values once we have gone quiet.
            raise SystemExit(f"{error.code}: {error.read().decode()}") from None


def common_arguments(description: str | None, rig: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--url", default="http://127.0.0.1:8000")
    parser.add_argument("--rig", default=rig)
    parser.add_argument("--ticks", type=int, help="stop after this many estimates")
    return parser
