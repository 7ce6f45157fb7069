"""`calibrate`: from a guess and some logs to a finished plant, judged on what it has not seen."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from drivers.logs.log import LogOptions
from estimators.calibration.held_settings import held_settings
from estimators.calibration.left_out import (
    Fold,
    Stretch,
    Trace,
    Traces,
    at_best_width,
    best_widening,
    folds_of,
    mean_scores,
    overall,
)
from estimators.calibration.refinements import Aim, refinements, widened
from estimators.calibration.scores import Score
from estimators.calibration.thinning import Thinning
from estimators.calibration.tune import Run, require_readings
from estimators.progress import Progress, silently
from plant_configs.schema.errors import InputError
from plant_configs.schema.loader import overridden
from plant_configs.schema.tables import Plant
from softsense.workflows.calibration_verdict import calibration_verdict
from softsense.workflows.experiments import (
    Experiment,
    LogSource,
    as_references,
    bind_all,
    started_known,
)
from softsense.workflows.fit import freed
from softsense.workflows.shown import Shown
from softsense.workflows.trials import Outcome, Task, Trials
from softsense.workflows.workers import Share, workers

MAX_FOLDS = 100
_FOLDS_AT_A_TIME = 4  # of many; a refinement that has not gained so far is tried on no more
_TOLERATED_RMSE = 1.25  # times that before; a better band does not make up for more
_WORTH_KEEPING = 0.99  # of the score before; a smaller gain is not worth a more complicated file


@dataclass(frozen=True)
class Refinement:
    name: str
    score: float | None
    """The left-out interval score, with the bands widened as far as that helps.

    Of several references it is their geometric mean. It is None if the refinement failed, or was
    dropped before all folds were tried.
    """
    kept: bool


@dataclass(frozen=True)
class LeftOut:
    """One reference on one run, or on one block of the only run."""

    run: str
    name: str
    before: Score
    after: Score
    traces: tuple[Trace, Trace] = field(repr=False)
    """Before and after."""


@dataclass(frozen=True, repr=False)
class Calibration(Shown):
    plant: Plant = field(repr=False)
    """It has learnt from all the logs. The scores are those of plants that each lacked some."""
    free: list[str]
    method: str
    refinements: list[Refinement]
    before: dict[str, Score]
    """By reference: the means over what was left out."""
    after: dict[str, Score]
    left_out: list[LeftOut]
    verdict: list[str]
    notes: list[str]


def calibrate(
    plant: Plant,
    logs: LogSource | Sequence[LogSource],
    free: Collection[str] = (),
    *,
    reference: Collection[str] = (),
    hide_after: float | None = None,
    hold: Collection[str] = (),
    release: Collection[str] = (),
    folds: int = 5,
    block: float | None = None,
    options: LogOptions | None = None,
    progress: Progress = silently,
) -> Calibration:
    """Fit the `free` parameters and tune the noise, on all cores. Raises InputError.

    The logs are dealt into `folds`. Each refinement is made once without each fold, and kept only
    if the bands then score better on the folds that were left out. It learns from means over
    `block` seconds, and is judged on every row. The other arguments are those of `tune`.
    """
    if not 2 <= folds <= MAX_FOLDS:
        raise InputError(f"--folds: expected 2 to {MAX_FOLDS}, not {folds}")
    if block is not None and not 0 <= block < float("inf"):
        raise InputError(f"--block: expected 0 or more seconds, not {block}")
    plant, free = freed(plant, free)
    reference, options = as_references(plant, reference, options)
    aim = Aim(free, reference, _listed(hold), _listed(release))
    _, why_held = held_settings(plant, reference, hold, release)
    bound = bind_all(plant, logs, reference, options)
    experiments = [started_known(plant, experiment, hide_after) for experiment in bound]
    runs = [Run(each.samples, each.hidden, *each.undelayed()) for each in experiments]
    require_readings(plant, runs)

    thinning = Thinning.of(plant, [run.logged for run in runs], block)
    groups = folds_of(runs, folds)
    with workers(Trials(experiments, runs, aim, thinning).serve, len(groups) + 1) as share:
        search = _Search(share, [*groups, ()], aim, progress)
        search.run(plant)

    method = _method(len(runs), len(groups), hide_after if reference else None)
    before, after = mean_scores(search.before), mean_scores(search.traces)
    finished = _with_record(search.plants[-1], method, reference, after)
    left_out = _left_out(experiments, search.before, search.traces)
    notes = [note for experiment in experiments for note in experiment.log.notes]
    if thinning.count > 1:
        notes.append(
            f"fitted and tuned on means over {thinning.seconds:.3g} s; judged on every row"
        )
    changed = search.traces is not search.before
    verdict = calibration_verdict(finished, reference, before, after, changed, len(runs))
    verdict += why_held + search.remarks
    return Calibration(
        finished, free, method, search.refinements, before, after, left_out, verdict, notes
    )


class _Search:
    """`plants` has one for each fold, and last the one that leaves nothing out."""

    def __init__(self, share: Share, folds: list[Fold], aim: Aim, progress: Progress) -> None:
        self._share, self._folds, self._aim, self._progress = share, folds, aim, progress
        self.plants: list[Plant] = []
        self.traces: Traces = {}
        self.refinements: list[Refinement] = []
        self.remarks: list[str] = []

    def run(self, given: Plant) -> None:
        steps = refinements(given, self._aim)
        self._stages = len(steps) + 2
        self._try("as given", [Task(given, fold, None) for fold in self._folds])
        self.before = self.traces
        if missing := set(self._aim.references) - mean_scores(self.before).keys():
            raise InputError(
                f"--reference {min(missing)}: the logs have no value of it to judge by"
            )
        for step in steps:
            starts = [given] * len(self._folds) if step.from_the_guess else self.plants
            pairs = zip(starts, self._folds, strict=True)
            tasks = [Task(plant, fold, step.refine) for plant, fold in pairs]
            self._try(step.name, tasks, may_drop_early=step is not steps[0])
        if self._aim.references:
            self._try_widening()

    def _try_widening(self) -> None:
        """Noise that is tuned on a fit's own runs is too small for any other.

        Each fold's factor comes from the other folds, so it too is judged on what it has not seen.
        Those scores do not decide on it: they are worst just when one bad day shows it is needed.
        """
        if at_best_width(self.traces) >= _WORTH_KEEPING * overall(self.traces):
            return
        factors = [
            best_widening({key: each for key, each in self.traces.items() if key not in fold})
            for fold in self._folds
        ]
        tasks = [
            Task(widened(plant, factor, self._aim), fold, None)
            for plant, factor, fold in zip(self.plants, factors, self._folds, strict=True)
        ]
        outcomes = self._outcomes(tasks, slice(0, len(tasks)))
        self.plants, self.traces = [each.plant for each in outcomes], _traces(outcomes)
        self.remarks.append(
            f"All noise was made {factors[-1]:.2f} times as large as tuning had found, for the "
            "bands to hold on what was left out."
        )

    def _try(self, name: str, tasks: list[Task], may_drop_early: bool = False) -> None:
        has_many_folds = len(tasks) > _FOLDS_AT_A_TIME + 2
        batch = _FOLDS_AT_A_TIME if may_drop_early and has_many_folds else len(tasks)
        outcomes: list[Outcome] = []
        while len(outcomes) < len(tasks) and (not outcomes or self._gains(outcomes)):
            outcomes += self._outcomes(tasks, slice(len(outcomes), len(outcomes) + batch))
        problem = next((each.problem for each in outcomes if each.problem), "")
        if problem:
            self.remarks.append(f"Could not {name}: {problem}.")
        if problem or len(outcomes) < len(tasks):
            self.refinements.append(Refinement(name, None, kept=False))
            return
        kept = not self.plants or self._gains(outcomes)
        if kept:
            self.plants, self.traces = [each.plant for each in outcomes], _traces(outcomes)
        self.refinements.append(Refinement(name, self._score(_traces(outcomes)), kept))

    def _outcomes(self, tasks: list[Task], part: slice) -> list[Outcome]:
        def report(share: float) -> None:
            done = (part.start + share * len(tasks[part])) / len(tasks)
            self._progress((len(self.refinements) + done) / self._stages)

        return self._share(tasks[part], report)

    def _gains(self, outcomes: list[Outcome]) -> bool:
        """Over the best plants so far, on the same left-out stretches."""
        traces = _traces(outcomes)
        so_far = {stretch: self.traces[stretch] for stretch in traces}
        is_accurate = overall(traces, "rmse") <= _TOLERATED_RMSE * overall(so_far, "rmse")
        return is_accurate and self._score(traces) < _WORTH_KEEPING * self._score(so_far)

    def _score(self, traces: Traces) -> float:
        """With no reference the bands will not be widened."""
        return at_best_width(traces) if self._aim.references else overall(traces)


def _traces(outcomes: list[Outcome]) -> Traces:
    return {stretch: each for outcome in outcomes for stretch, each in outcome.traces.items()}


def _listed(names: Collection[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _method(runs: int, folds: int, hide_after: float | None) -> str:
    if runs == 1:
        method = f"one run, left out in {folds} blocks"
    else:
        method = f"{runs} runs, left out " + ("in turn" if folds == runs else f"in {folds} groups")
    return method if hide_after is None else f"{method}; start known for {hide_after:g} s"


def _with_record(
    plant: Plant, method: str, references: list[str], after: dict[str, Score]
) -> Plant:
    bands = {}
    for name in references:
        equation = plant.written.sensor_equations.get(name)
        quantity = equation.text if equation and equation.text in plant.published else name
        fields = ("rmse", "band", "coverage", "interval_score")
        if quantity in plant.published:
            bands[quantity] = {key: float(f"{getattr(after[name], key):.3g}") for key in fields}
    record = {
        "method": method,
        "references": references,
        "fingerprint": plant.fingerprint_without(references),
        "bands": bands,
    }
    return overridden(plant, {"validation": record})


def _left_out(experiments: list[Experiment], before: Traces, after: Traces) -> list[LeftOut]:
    found = []
    for stretch in sorted(after, key=lambda each: (each.run, each.start)):
        for name, trace in after[stretch].items():
            pair = before[stretch][name], trace
            was, now = (each.score for each in pair)
            if was and now:
                found.append(LeftOut(_label(experiments, stretch, trace), name, was, now, pair))
    return found


def _label(experiments: list[Experiment], stretch: Stretch, trace: Trace) -> str:
    names = [Path(experiment.log.source).name for experiment in experiments]
    name = names[stretch.run]
    if not stretch.is_whole:
        return f"{name}, {trace.time[0]:.0f} to {trace.time[-1]:.0f} s"
    return name if names.count(name) == 1 else f"{name} (log {stretch.run + 1})"
