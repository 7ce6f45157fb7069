"""Trying the refinements of `calibrate` in turn, and keeping those that score better left out."""

from dataclasses import dataclass

from estimators.calibration.left_out import Fold, Traces, mean_scores, overall
from estimators.calibration.refinements import Aim, refinements, widened
from estimators.calibration.widening import at_best_width, needed_widening
from estimators.progress import Progress
from plant_configs.schema.errors import InputError
from plant_configs.schema.tables import Plant
from softsense.workflows.trials import Outcome, Task
from softsense.workflows.workers import Share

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


class RefinementSearch:
    """`plants` has one for each fold, and last the one that leaves nothing out."""

    def __init__(self, share: Share, folds: list[Fold], aim: Aim, progress: Progress) -> None:
        self._share, self._folds, self._aim, self._progress = share, [*folds, ()], aim, progress
        self.plants: list[Plant] = []
        self.traces: Traces = {}
        self.refinements: list[Refinement] = []
        self.remarks: list[str] = []
        self.widening = 1.0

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
            self._widen()

    def _widen(self) -> None:
        """Each fold's factor comes from the others, so it too is judged on what it has not seen.

        Those scores do not decide on it: they are worst just when one bad day shows it is needed.
        """
        factors = [
            needed_widening({key: each for key, each in self.traces.items() if key not in fold})
            for fold in self._folds
        ]
        self.widening = factors[-1]
        if self.widening == 1:
            return
        tasks = [
            Task(widened(plant, factor, self._aim), fold, None)
            for plant, factor, fold in zip(self.plants, factors, self._folds, strict=True)
        ]
        self._keep(self._outcomes(tasks, slice(0, len(tasks))))
        self.remarks.append(
            f"All noise was then made {self.widening:.2f} times as large, for the bands to hold on "
            "other runs."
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
            self._keep(outcomes)
        self.refinements.append(Refinement(name, self._score(_traces(outcomes)), kept))

    def _keep(self, outcomes: list[Outcome]) -> None:
        self.plants, self.traces = [each.plant for each in outcomes], _traces(outcomes)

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
