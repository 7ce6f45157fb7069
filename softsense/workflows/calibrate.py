"""`calibrate`: from a guess and some logs to a finished plant, judged on what it has not seen."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from drivers.logs.log import LogOptions
from estimators.calibration.held_settings import held_settings
from estimators.calibration.left_out import (
    Stretch,
    Trace,
    Traces,
    folds_of,
    mean_scores,
)
from estimators.calibration.refinements import Aim
from estimators.calibration.scores import Score
from estimators.calibration.thinning import Thinning
from estimators.calibration.tune import require_readings
from estimators.progress import Progress, silently
from plant_configs.schema.errors import InputError
from plant_configs.schema.loader import overridden
from plant_configs.schema.name_lists import listed
from plant_configs.schema.tables import Plant
from softsense.workflows.calibration_verdict import calibration_verdict
from softsense.workflows.experiments import (
    Experiment,
    LogSource,
    as_references,
)
from softsense.workflows.fit import freed
from softsense.workflows.refinement_search import Refinement, RefinementSearch
from softsense.workflows.shown import Shown
from softsense.workflows.trials import Trials
from softsense.workflows.tune import bind_for_tuning
from softsense.workflows.workers import workers

MAX_FOLDS = 100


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
    widening: float = 1.0
    """The factor by which all noise was made larger than tuning had found."""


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
    aim = Aim(free, reference, listed(hold), listed(release))
    _, why_held = held_settings(plant, reference, hold, release)
    experiments, runs = bind_for_tuning(plant, logs, reference, hide_after, options)
    require_readings(plant, runs)

    thinning = Thinning.of(plant, [run.logged for run in runs], block)
    groups = folds_of(runs, folds)
    with workers(Trials(experiments, runs, aim, thinning).serve, len(groups) + 1) as share:
        search = RefinementSearch(share, groups, aim, progress)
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
        finished,
        free,
        method,
        search.refinements,
        before,
        after,
        left_out,
        verdict,
        notes,
        search.widening,
    )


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
