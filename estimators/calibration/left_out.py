"""Which rows each fold leaves out, and how the bands did on them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from estimators.arrays import Array, Mask
from estimators.calibration.scores import Score, score
from estimators.calibration.thinning import Thinning
from estimators.calibration.tune import Run
from estimators.runtime.tables import split_samples
from plant_configs.schema.tables import Plant

# A run's errors are so correlated that it is worth only about this many independent readings.
_READINGS_IN_A_RUN = 30


@dataclass(frozen=True)
class Stretch:
    """Of one run: from the time `start`, to before `end`."""

    run: int
    start: float = -math.inf
    end: float = math.inf

    @property
    def is_whole(self) -> bool:
        return self.start == -math.inf and self.end == math.inf

    def holds(self, times: Array) -> Mask:
        return np.asarray((self.start <= times) & (times < self.end))


Fold = Sequence[Stretch]


def folds_of(runs: Sequence[Run], count: int) -> list[Fold]:
    """Whole runs, dealt out in turn; or blocks of equal length, if there is only one."""
    if len(runs) > 1:
        count = min(count, len(runs))
        return [[Stretch(run) for run in range(first, len(runs), count)] for first in range(count)]
    times = runs[0].samples[:, 0]
    edges = [-math.inf, *np.linspace(times[0], times[-1], count + 1)[1:-1].tolist(), math.inf]
    return [[Stretch(0, edges[k], edges[k + 1])] for k in range(count)]


def to_learn_from(plant: Plant, runs: Sequence[Run], fold: Fold, thinning: Thinning) -> list[Run]:
    """All but the fold, in blocks. A stretch of a run keeps its inputs, and loses its readings."""
    kept = []
    for index, run in enumerate(runs):
        stretch = next((each for each in fold if each.run == index), None)
        if stretch and stretch.is_whole:
            continue
        samples = run.samples.copy()
        times, _, readings = split_samples(plant, samples)
        unseen = stretch.holds(times) if stretch else np.zeros(len(times), bool)
        readings[unseen] = np.nan
        hidden = {}
        for name in run.hidden:
            values = run.reference(name)
            values[unseen] = np.nan
            wrap = plant.measurements[name].wrap if name in plant.measurements else None
            hidden[name] = thinning.readings(times, values, wrap)
        thinned = thinning.samples(plant, samples)
        rows_read = len(thinned) if thinning.count == 1 else len(thinned) / 2
        weight = min(_READINGS_IN_A_RUN / rows_read, 1) if hidden else 1
        all_logged, scatter = np.ones(len(thinned), bool), thinning.scatter(plant, samples)
        kept.append(Run(thinned, hidden, thinned, all_logged, weight, scatter))
    return kept


@dataclass(frozen=True)
class Trace:
    """An estimate beside its reference, over a stretch that was left out."""

    time: Array
    value: Array
    sd: Array
    reference: Array

    @property
    def score(self) -> Score | None:
        return score(self.value, self.sd, self.reference)


Traces = Mapping[Stretch, Mapping[str, Trace]]
"""For each stretch, by the reference's name."""


def mean_scores(traces: Traces) -> dict[str, Score]:
    """By reference. Each stretch counts alike, however long it is."""
    scores: dict[str, list[Score]] = {}
    for of_stretch in traces.values():
        for name, trace in of_stretch.items():
            if found := trace.score:
                scores.setdefault(name, []).append(found)
    return {name: mean_score(each) for name, each in scores.items()}


def overall(traces: Traces, figure: str = "interval_score") -> float:
    """The geometric mean over the references, so that their units do not matter."""
    scores: list[float] = [getattr(each, figure) for each in mean_scores(traces).values()]
    return math.prod(each ** (1 / len(scores)) for each in scores) if scores else math.inf


def mean_score(scores: Sequence[Score]) -> Score:
    fields = ("rmse", "bias", "coverage", "band", "interval_score")
    means = {name: float(np.mean([getattr(each, name) for each in scores])) for name in fields}
    return Score(rows=sum(each.rows for each in scores), **means)
