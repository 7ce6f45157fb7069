"""The `[validation]` table, in which `calibrate` records how the bands did on left-out runs."""

from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from plant_configs.schema.value_types import NonNegative, Table, Text

LEAST_COVERAGE = 0.85
"""Of a 95 % band. Errors are correlated in time, so even a right one often falls short of 95 %."""


class BandRecord(Table):
    """Means over the left-out runs."""

    rmse: NonNegative
    band: NonNegative
    coverage: Annotated[float, Field(ge=0, le=1)]
    interval_score: NonNegative


class BandStatus(NamedTuple):
    status: Literal["validated", "too narrow", "model"]
    note: str


class Validation(Table):
    method: Text
    fingerprint: Text
    references: list[Text] = []
    bands: dict[Text, BandRecord] = {}

    def status_of(self, name: str, fingerprint: str) -> BandStatus:
        record = self.bands.get(name)
        if record is None:
            return NEVER_JUDGED
        if fingerprint != self.fingerprint:
            return BandStatus("model", "rests on the model: the file has changed since calibration")
        evidence = f"covered {record.coverage:.0%} ({self.method})"
        if record.coverage < LEAST_COVERAGE:
            return BandStatus("too narrow", f"too narrow: {evidence}")
        return BandStatus("validated", f"validated: {evidence}")


NEVER_JUDGED = BandStatus("model", "rests on the model alone")
