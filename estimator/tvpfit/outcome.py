"""All that a job knows of one run, whichever method fitted it."""

from collections.abc import Callable
from typing import NamedTuple

from tvpfit.checkpoint import Checkpoint, SavedPart
from tvpfit.filter.ensemble_filter import EnsembleFilter
from tvpfit.posterior.members import Draws
from tvpfit.posterior.summary import Summary
from tvpfit.problem.settings import Settings
from tvpfit.progress import Progress


class Outcome(NamedTuple):
    summary: Summary
    # The members without the states that the derivative form adds, and for each part the settings that it has.
    draws: Draws
    choices: list[Settings]
    history_pass: Callable[[Progress], EnsembleFilter]  # which may have yet to run

    def with_history(self, progress: Progress) -> "Outcome":
        finished = self.history_pass(progress)
        return self._replace(history_pass=lambda _: finished)

    def checkpoint(self, fit_warnings: int) -> Checkpoint:
        record = self.summary.hypothesis.record
        is_single_pass = self.summary.method == "filter"
        return Checkpoint(
            parts=[SavedPart.of(*each) for each in zip(self.draws, self.choices, strict=True)],
            fit_warnings=fit_warnings,
            filter=self.history_pass(Progress()).saved() if is_single_pass else {},
            aside={name: cells.rows.tolist() for name, cells in record.aside.items()},
        )
