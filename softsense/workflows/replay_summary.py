"""What `softsense replay` prints, gathered from a whole replay or from its parts in turn."""

from collections import Counter, defaultdict

import numpy as np

from estimators.calibration.scores import Score, ScoreSums
from estimators.runtime.records import STATUSES, Status, Value
from softsense.workflows.replay import Replay

_USUALLY_REFUSED = 0.02  # of a sensor's readings; spikes seldom explain more


class ReplaySummary:
    def __init__(self, first: Replay) -> None:
        self.rows = 0
        self.sensors: defaultdict[str, Counter[Status]] = defaultdict(Counter)
        """How many rows had each status, for the sensors that were not hidden."""
        self._sums: defaultdict[str, ScoreSums] = defaultdict(ScoreSums)
        self.add(first)

    def add(self, part: Replay) -> None:
        self.rows += len(part)
        self._latest = part
        for key, (name, truth) in part.references.items():
            self._sums[key].add(part.value(name), part.sd(name), truth)
        for name, codes in zip(part.layout.sensors, part.part("status").T, strict=True):
            if name not in part.references:
                counts = np.bincount(codes.astype(int), minlength=len(STATUSES)).tolist()
                self.sensors[name].update(dict(zip(STATUSES, counts, strict=True)))

    @property
    def scores(self) -> dict[str, Score]:
        return {key: found for key, sums in self._sums.items() if (found := sums.score())}

    @property
    def final(self) -> dict[str, Value]:
        values, published = self._latest[-1].values, self._latest.plant.published
        return {name: value for name, value in values.items() if name in published}

    @property
    def notes(self) -> list[str]:
        notes = list(self._latest.notes)
        for name, counts in self.sensors.items():
            lost = counts["rejected"] + counts["failed"]
            too_many = lost > _USUALLY_REFUSED * (counts["fused"] + lost)
            if too_many and self._latest.plant.estimator.kind != "open-loop":
                notes.append(
                    f"{lost} readings of {name} were not believed; check its unit and noise"
                )
        if resets := self._latest[-1].resets:
            notes.append(f"the filter broke down and started again {resets} times")
        return notes
