"""Dates and clock times that the rows themselves speak against, where no other clock or label explains them."""

import numpy as np

from tvpfit.arrays import Ints
from tvpfit.tables.column import Column
from tvpfit.tables.grid import quoted, unsettled
from tvpfit.tables.grouping import Grouping

# A logger's clock that is set right falls back by a step or two at most.
_STEPS_BACK = 3
# With more falls than this, the rows are in no order at all.
_SHUFFLED = 0.3
# Enough ties for replicates not to look like a curve by chance.
_FEWEST_TIES = 20
# Von Neumann's ratio is about 1 for replicates. Along a line it is 0.3 for four readings, and less for more.
_SERIAL = 0.35


def _far_fall(runs: Grouping) -> int | None:
    """The first row at which a record that is otherwise in order goes far back."""
    order = runs.file_order
    in_one_run = np.diff(runs.groups[order]) == 0
    steps = np.diff(runs.times[order])[in_one_run]
    if (steps < 0).sum() > (steps > 0).sum():
        steps = -steps
    if not 0 < (steps < 0).sum() <= _SHUFFLED * np.count_nonzero(steps):
        return None
    far = order[1:][in_one_run][steps < -_STEPS_BACK * np.median(steps[steps > 0])]
    return int(far[0]) if len(far) else None


def _ties_follow_each_other(runs: Grouping) -> bool:
    """Replicates scatter about their mean. Readings that only share a stamp trace a curve, on into the next stamp."""
    order = runs.file_order
    readings = runs.readings[order]
    is_tie = (np.diff(runs.times[order]) == 0) & (np.diff(runs.groups[order]) == 0)
    if is_tie.sum() < _FEWEST_TIES or is_tie.all():
        return False
    stamp = np.cumsum(np.append(0, ~is_tie))
    means = np.bincount(stamp, readings) / np.bincount(stamp)
    changes = np.diff(readings) ** 2
    is_serial = changes[is_tie].sum() < _SERIAL * 2 * ((readings - means[stamp]) ** 2).sum()
    # Replicates that are listed by size are serial too, but jump back at the next time.
    return bool(is_serial and np.median(changes[~is_tie]) <= 4 * changes[is_tie].mean())


def require_sound_stamps(times: Column, runs: Grouping, rows: Ints) -> None:
    """`rows` has the table's row for each of those in `runs`."""
    if times.kind == "dates" and (fall := _far_fall(runs)) is not None:
        raise unsettled(
            "replicates",
            f"{times.at(rows[fall])}: the dates are in order until {quoted(times.cells[rows[fall]])}. Was the clock "
            "reset, is AM or PM missing, or are day and month swapped in some rows? Correct that, or set "
            "reading.replicates to take the rows in the order of their dates.",
        )
    if _ties_follow_each_other(runs):
        raise unsettled(
            "replicates",
            f"{quoted(times.heading)} is too coarse: readings with the same time follow each other along a curve. "
            "Export finer times, which a spreadsheet may have cut off, or set reading.replicates to pool those rows.",
        )
