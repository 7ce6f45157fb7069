"""Noise settings by maximum likelihood of the innovations, and of a reference if there is one.

With innovations e and their covariance S, the cost is the negative log-likelihood

    1/2 sum over rows of (e' S^-1 e + log det S)

(Schweppe, IEEE Trans. Information Theory 11, 1965). A reference r of an estimate x adds the same
terms with e = r - x, and S the sum of their two variances.
"""

from dataclasses import dataclass
from itertools import count

import numpy as np

from estimators.arrays import Array, Mask
from estimators.calibration.noise_settings import NoiseModel
from estimators.calibration.search import Evaluation, minimise
from estimators.model.angles import shortest
from estimators.progress import Progress
from estimators.runtime.over_runs import FilterOverRuns
from estimators.runtime.tables import EstimateTable, split_samples
from plant_configs.schema.tables import Plant

_MAX_MOVE = 12.0  # of the logarithm of a setting: five decades either way
# Settings that the data leaves open are drawn by a prior with this sd, in logarithms, towards noise
# that is the same share of each quantity's initial sd. So a wrong start leaves no trace.
_PRIOR_SD = 1.5
_READINGS_WEIGHT = 0.2  # beside a reference, which is what the sensor is wanted for
_BROKEN_DOWN = 1e300  # a cost above any other, on which a minimiser can still do arithmetic
_NO_LOWER_LIMIT = 1e-300  # stands for 0, which has no logarithm
# A change in cost that is not worth pursuing. The cost, and its roughness, grow with the rows.
_TOLERANCE, _TOLERANCE_PER_ROW = 0.003, 3e-5
_ROWS_FOR_INFORMATION = 20_000  # it only steers the search, so a sample of the rows will do
_HALFWAY_EVALUATIONS = 10  # for each setting; only the progress bar depends on it

_Errors = tuple[Array, Array, float | Array]
"""Prediction errors, their sd, and their weight."""


@dataclass(frozen=True)
class Reference:
    values: Array
    """One for each sample, NaN for none."""
    noise: float
    wrap: float | None = None


@dataclass(frozen=True)
class TuningData:
    samples: Array
    references: dict[str, Reference]
    """By the published name of the quantity."""
    weight: float = 1.0
    """Of each row."""


class Likelihood:
    def __init__(self, plant: Plant, runs: list[TuningData], noise: NoiseModel) -> None:
        self._plant, self._runs, self._noise = plant, runs, noise
        self._rows = sum(len(run.samples) for run in runs)
        self._filter = FilterOverRuns(plant, [run.samples for run in runs])

    def evaluate(self, squares: Array) -> Evaluation:
        """The negative log-likelihood, given the square of each setting."""
        total, stride = 0.0, 1 + self._rows // _ROWS_FOR_INFORMATION
        errors: list[_Errors] = []
        for run, estimates in zip(self._runs, self._filtered(squares), strict=True):
            weight = run.weight * (_READINGS_WEIGHT if run.references else 1)
            total -= weight * estimates.log_likelihood
            total += len(run.samples) * estimates.resets  # or starting afresh could pay
            innovation, sd = (estimates.part(name) for name in ("innovation", "innovation_sd"))
            errors.append((innovation[::stride].ravel(), sd[::stride].ravel(), weight * stride))
            for name, reference in run.references.items():
                error = shortest(reference.values - estimates.value(name), reference.wrap)
                variance = estimates.sd(name) ** 2 + reference.noise**2
                total += run.weight * np.nansum(error**2 / variance + np.log(variance)) / 2
                errors.append((error[::stride], np.sqrt(variance[::stride]), run.weight * stride))
        return _evaluation(float(total) if np.isfinite(total) else _BROKEN_DOWN, errors)

    def maximise(self, progress: Progress) -> tuple[Array, Array]:
        """The best settings; and how far the log-likelihood falls at a third of each."""
        settings, evaluations = self._noise.settings, count(1)
        with_prior = [i for i, setting in enumerate(settings) if setting.initial_sd]
        log_initial_sd = np.log([settings[i].initial_sd for i in with_prior])
        anchored = [i for i, setting in enumerate(settings) if setting.anchored]
        start = np.log([setting.start for setting in settings])

        def evaluate(logs: Array) -> Evaluation:
            progress(1 - 0.5 ** (next(evaluations) / (_HALFWAY_EVALUATIONS * len(settings))))
            found = self.evaluate(np.exp(2 * logs))
            shares = logs[with_prior] - log_initial_sd
            unequal = shares - shares.mean() if with_prior else shares
            surprise = np.concatenate([unequal, (logs - start)[anchored]]) / _PRIOR_SD
            of_prior = (surprise, np.ones(len(surprise)), 1.0)
            cost = found.cost + float(surprise @ surprise) / 2
            return _evaluation(cost, [(found.errors, found.sd, found.weights), of_prior])

        lowest = np.log([max(setting.lowest, _NO_LOWER_LIMIT) for setting in settings])
        low, high = np.maximum(start - _MAX_MOVE, lowest), start + _MAX_MOVE
        all_process_noise = np.array([0.0 if setting.of_sensor else 1.0 for setting in settings])
        tolerance = _TOLERANCE + _TOLERANCE_PER_ROW * self._rows
        logs = minimise(evaluate, np.maximum(start, low), low, high, all_process_noise, tolerance)
        least = evaluate(logs).cost
        falls = [evaluate(logs - np.log(3) * axis).cost - least for axis in np.eye(len(logs))]
        return np.exp(logs), np.array(falls)

    def drop_spikes(self, squares: Array, gate: float) -> int:
        """Empty the lone readings that a gate would reject; how many there were."""
        dropped = 0
        for run, estimates in zip(self._runs, self._filtered(squares), strict=True):
            _, _, readings = split_samples(self._plant, run.samples)
            outside_gate = abs(estimates.normalised_innovations()) > gate
            # One that was rejected for its jump goes too: under other noise it might be fused.
            spikes = _lone(readings) & outside_gate & ~estimates.has_status("failed")
            readings[spikes] = np.nan
            dropped += int(spikes.sum())
        return dropped

    def _filtered(self, squares: Array) -> list[EstimateTable]:
        return self._filter.run(self._noise.variances(squares))


def _evaluation(cost: float, parts: list[_Errors]) -> Evaluation:
    errors, sd, weights = np.hstack([np.broadcast_arrays(*part) for part in parts])
    return Evaluation(cost, errors, sd, weights)


def _lone(readings: Array) -> Mask:
    """Those more than twice as far from both neighbours as these are from each other."""
    padded = np.pad(readings, ((1, 1), (0, 0)), "edge")
    before, after = padded[:-2], padded[2:]
    to_nearer = np.minimum(abs(readings - before), abs(readings - after))
    return np.asarray(to_nearer > 2 * abs(after - before))
