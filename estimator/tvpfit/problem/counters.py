"""When each counter returns to 0: after every row, or only after the readings of the column that reports it."""

import numpy as np

from tvpfit.arrays import Flags, Floats
from tvpfit.problem.hypothesis import Hypothesis

# So many stretches of empty cells make a pattern, if this share of them come at one interval.
_LEAST_STRETCHES = 3
_REGULAR = 0.75


def counted_since_reading(hypothesis: Hypothesis) -> list[str]:
    """The columns whose counts cover all the time since their last reading, as stated or as found."""
    record = hypothesis.record
    each = zip(record.columns, record.measurements, hypothesis.noise.kinds, strict=True)
    return [name for name, how, kind in each if how.since == "reading" or kind.is_since_reading]


def restarts_at(hypothesis: Hypothesis, stops: Floats, rows: Floats | None = None) -> Flags:
    """Stops × states: whether the state returns to 0 after that stop. `rows` may go on past those of the record."""
    system = hypothesis.system
    record = hypothesis.record
    if not system.counters:
        return np.zeros((len(stops), len(system.states)), dtype=bool)
    if rows is None:
        rows = record.times
    restarts = np.outer(np.isin(stops, rows), system.counted)
    for name in counted_since_reading(hypothesis):
        read = _with_later_readings(record.counted_at[name], rows[rows > record.span], record.spacing)
        for counter in system.counters.intersection(system.in_reading[name]):
            restarts[:, system.states.index(counter)] = np.isin(stops, read)
    return restarts


def _with_later_readings(read: Floats, later_rows: Floats, spacing: float) -> Floats:
    """Past the record, the column is read as often as it usually was."""
    interval = np.median(np.diff(read, prepend=0.0)[read > 0])
    every = max(round(interval / spacing), 1)
    rows_since = np.rint((later_rows - read[-1]) / spacing)
    return np.append(read, later_rows[rows_since % every == 0])


def is_regularly_empty(hypothesis: Hypothesis, name: str) -> bool:
    """As a weekly count is in a daily table, or a daily one at weekends. Days that were lost come at random."""
    rows = np.searchsorted(hypothesis.record.times, hypothesis.record.counted_at[name])
    after_empty_cells = rows[np.diff(rows, prepend=0) > 1]
    if len(after_empty_cells) < _LEAST_STRETCHES:
        return False
    intervals = np.diff(after_empty_cells)
    # Months differ by a tenth of their length.
    return bool(np.mean(np.abs(intervals / np.median(intervals) - 1) < 0.11) >= _REGULAR)


def unexplained_counts(hypothesis: Hypothesis) -> list[str]:
    """The columns of counts with an empty cell before a reading, of which the request does not say what they cover."""
    record = hypothesis.record
    names = []
    for name, how in zip(record.columns, record.measurements, strict=True):
        if name in record.counted_at and not (how.since or how.cumulative):
            rows = np.searchsorted(record.times, record.counted_at[name])
            if (np.diff(rows, prepend=0) > 1).any():
                names.append(name)
    return names
