"""One run's doses and resets as the keys of a request: `events`, `start` and `steady`.

An infusion needs no more than events. Its rate is a further state, which they raise and lower.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import cached_property
from typing import Any, NamedTuple

from tvpfit.errors import refusal, shorten
from tvpfit.model.tree import names_in
from tvpfit.spec.experiment import is_in_first_cycle
from tvpfit.spec.observations import SECONDS, holds_dates, model_time
from tvpfit.spec.parts import Model
from tvpfit.tables.dosing_rows import Dose, DosingRows
from tvpfit.tables.dosing_terms import Term

# A reading that follows a dose at the same time is later by this share of the times. That is a thousand times what a
# record takes for rounding, and far below the solver's error.
_MOMENT = 1e-9


def infusion_into(state: str) -> str:
    return f"{state}_infusion"


def with_infusions(written: Model, states: Collection[str]) -> dict[str, Any]:
    """The model as data, with a rate of infusion for each of these states."""
    equations = dict(written.equations)
    for state in states:
        rate = infusion_into(state)
        if state not in equations or not rate.isidentifier() or rate in equations:
            problem = (
                f"an infusion into '{state}' needs a plain first-order equation for it, and the name '{rate}' free."
            )
            raise refusal(("reading", "doses"), f"{problem} Rewrite the model so.")
        equations[state] = f"{equations[state]} + {rate}"
        equations[rate] = "0"
    return written.model_dump(exclude_defaults=True) | {"equations": equations}


class Stated(NamedTuple):
    """What the request itself says of a run."""

    start: Any
    steady: Any
    initial: Mapping[str, Any]

    def start_of(self, state: str) -> Any:
        """The bare name of a row of states stands for each of them."""
        return self.initial.get(state, self.initial.get(state.partition("[")[0]))


@dataclass
class Regimen:
    """Rows are those of the whole table."""

    source: DosingRows
    model: Model
    stated: Stated
    # By row of this run, in the file's order: its time as a request gives it.
    stamps: dict[int, Any]
    time_unit: str | None
    doses: list[Dose] = field(default_factory=list)
    resets: list[int] = field(default_factory=list)

    @cached_property
    def times(self) -> dict[int, float]:
        """By row, as numbers. Dates count from the run's start."""
        stamps = list(self.stamps.values())
        if holds_dates(stamps) and isinstance(self.stated.start, str):
            stamps.append(self.stated.start)
        return dict(zip(self.stamps, model_time(stamps, self.time_unit)[0].tolist(), strict=False))

    @cached_property
    def first_row(self) -> int:
        return min(self.times, key=self.times.__getitem__)

    @cached_property
    def _later_resets(self) -> list[int]:
        """One in the run's first row has nothing to undo."""
        return [row for row in self.resets if row != next(iter(self.stamps))]

    def reading_times(self, rows: list[int], measured: Collection[str]) -> list[Any]:
        """Rows at one time happen in the order of the file. A request's rows see the states before any event."""
        model = self.model
        seen = {name for column in measured for name in names_in(model.tree(model.outputs.get(column, column)))}
        sudden = [dose.row for dose in self.doses if dose.route.state in seen and not dose.duration]
        first_change: dict[float, int] = {}
        for row in sorted([*sudden, *self._later_resets]):
            first_change.setdefault(self.times[row], row)
        moment = _MOMENT * max(map(abs, self.times.values()))
        stamps = []
        for row in rows:
            stamp = self.stamps[row]
            if row > first_change.get(self.times[row], row):
                stamp = self._later(stamp, moment)
            stamps.append(stamp)
        return stamps

    def _later(self, stamp: Any, moment: float) -> Any:
        if not isinstance(stamp, str):
            return stamp + moment
        assert self.time_unit
        step = max(timedelta(seconds=moment * SECONDS[self.time_unit]), timedelta.resolution)
        return (datetime.fromisoformat(stamp) + step).isoformat()

    def keys(self) -> dict[str, Any]:
        self._require_one_occasion()
        keys: dict[str, Any] = {"events": [*self._reset_events(), *self._dose_events()]}
        if self.stated.start is None:
            keys["start"] = self.stamps[self.first_row]
        if every := self._cycle():
            keys["steady"] = {"every": every}
        return keys

    def _end_of(self, dose: Dose) -> float:
        return self.times[dose.row] + dose.repeats * dose.interval + dose.duration

    def _require_one_occasion(self) -> None:
        """NONMEM lets time start again with a reset, or where an ID comes again. Here the doses would be pooled."""
        changing = {*(dose.row for dose in self.doses), *self.resets}
        last_change = -float("inf")
        latest = -float("inf")
        for row, time in self.times.items():
            if row in changing:
                if time < latest and (time <= last_change or row in self.resets):
                    column = next(iter(self.source.amounts.values()))
                    raise refusal(
                        ("reading", "runs"),
                        f"time starts again with the dose or reset on {column.place} {column.lines[row]}. Name here a "
                        "column that tells the subjects or occasions apart, or let each run's times go on in order.",
                    )
                last_change = time
            latest = max(latest, time)

    def _reset_events(self) -> list[dict[str, Any]]:
        if not self._later_resets:
            return []
        starts = {state: self.stated.start_of(state) for state in self.model.equations}
        starts = {state: value for state, value in starts.items() if state not in self.model.counters}
        for row in self._later_resets:
            for state, value in starts.items():
                if not isinstance(value, int | float | str):
                    problem = f"resets the states, so give '{shorten(state)}' a number or an expression in 'initial'."
                    raise self.source.fault(Term.EVENT, row, problem)
            for dose in self.doses:
                is_cut_short = self._end_of(dose) >= self.times[row] and (dose.repeats or dose.duration)
                if dose.row < row and (is_cut_short or self.times[dose.row] == self.times[row]):
                    problem = "resets the states before an earlier row's doses are over. Let those end before it."
                    raise self.source.fault(Term.EVENT, row, problem)
        return [{"at": [self.times[row] for row in self._later_resets], "set": starts}]

    def _dose_events(self) -> list[dict[str, Any]]:
        events: list[dict[str, Any]] = []
        for dose, times in self._grouped():
            lag = {} if dose.route.after is None else {"after": dose.route.after}
            changes = [(0.0, dose.route.state, dose.amount)]
            if dose.duration:
                state = infusion_into(dose.route.state)
                rate = dose.amount / dose.duration
                changes = [(0.0, state, rate), (dose.duration, state, -rate)]
            for offset, state, amount in changes:
                at: Any = [time + offset for time in times]
                if dose.repeats:
                    at = {"start": at[0], "stop": at[0] + dose.repeats * dose.interval, "step": dose.interval}
                events.append({"at": at, "add": {state: amount}} | lag)
        return events

    def _grouped(self) -> list[tuple[Dose, list[float]]]:
        """Like doses with their times. An event happens only once at each time, so two at one time stay apart."""
        groups: list[tuple[Dose, list[float]]] = []
        open_groups: dict[tuple[object, ...], list[float]] = {}
        for dose in self.doses:
            time = self.times[dose.row]
            kind = (dose.route.state, dose.route.after, dose.amount, dose.duration)
            if dose.repeats:
                groups.append((dose, [time]))
            elif kind in open_groups and open_groups[kind][-1] < time:
                open_groups[kind].append(time)
            else:
                open_groups[kind] = [time]
                groups.append((dose, open_groups[kind]))
        return groups

    def _cycle(self) -> float | None:
        """The time between the doses with which the run begins in a steady state, if it does."""
        steady = [dose for dose in self.doses if dose.is_steady]
        if not steady:
            return None
        first = self.times[self.first_row]
        every = steady[0].interval
        instead = "List the doses that came before it with ADDL instead."
        for dose in steady:
            if self.times[dose.row] > first or dose.interval != every:
                problem = f"is supported only for the doses at a run's first time, with one interval. {instead}"
            elif dose.duration and (dose.route.after is not None or not is_in_first_cycle(dose.duration, every)):
                problem = f"is supported for an infusion only if it has no lag, and ends before the next. {instead}"
            elif self.stated.steady or self.stated.start not in (None, self.stamps[self.first_row]):
                problem = "says how the run began, and so does the request. Leave out its 'steady' and 'start'."
            else:
                continue
            raise self.source.fault(Term.STEADY, dose.row, problem)
        for dose in self.doses:
            if not dose.is_steady and is_in_first_cycle(self.times[dose.row] - first, every):
                problem = f"is supported only if no other dose follows within its interval. {instead}"
                raise self.source.fault(Term.STEADY, steady[0].row, problem)
        return every
