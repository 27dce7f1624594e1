"""Sudden changes of the states, as a table that the integrator reads."""

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.model.tree import Name, Node, Number, call
from tvpfit.problem.record import Record
from tvpfit.solve.plant import ADDS, AMOUNT, EVENT, LAG, NUMBER, STATE, WHEN
from tvpfit.spec.expansion import tree_of
from tvpfit.spec.experiment import Event, is_in_first_cycle
from tvpfit.spec.parts import Model, grid_times

# An event that rows see comes earlier by this share of its time: more than rounding, and less than any solver's error.
_HAIR = 1e-12
# With `steady.every`, the events of so many earlier cycles may still be on their way. Real lags are below one or two.
_CYCLES_OF_LAG = 10


def _amount(events: list[Event], number: int, given: float | str, model: Model, scatter: str) -> Node | None:
    """None for a plain number. An event that scatters has a factor, whose logarithm is named "`scatter` `number`"."""
    node = tree_of(given, model) if isinstance(given, str) else None
    if events[number].scatter:
        return call("*", node or Number(float(given)), call("exp", Name(f"{scatter} {number}")))
    return node


def _lag(event: Event, model: Model) -> Node | None:
    return tree_of(event.after, model) if isinstance(event.after, str) else None


def amounts_of(events: list[Event], model: Model, scatter: str) -> tuple[Node, ...]:
    """The distinct expressions, which are compiled with the model."""
    amounts = (
        _amount(events, number, given, model, scatter)
        for number, event in enumerate(events)
        for given in (event.add | event.set).values()
    )
    return tuple(dict.fromkeys(amount for amount in amounts if amount is not None))


def lags_of(events: list[Event], model: Model) -> tuple[Node, ...]:
    lags = (_lag(event, model) for event in events)
    return tuple(dict.fromkeys(lag for lag in lags if lag is not None))


def times_of_event(event: Event, record: Record) -> Floats:
    """Since the origin, and with any lag that is a number."""
    times = grid_times(event.at)
    if isinstance(event.after, float):
        times = times + event.after
    times = np.unique(record.local(times))
    if event.rows_see == "after":
        times = times - _HAIR * np.abs(times)
    return times


def changes_of(events: list[Event], model: Model, record: Record, scatter: str) -> Floats:
    """In order of time, a row for each state that changes, with the columns that `solve.plant` names."""
    amounts = amounts_of(events, model, scatter)
    lags = lags_of(events, model)
    states = list(model.equations)
    tables = [np.empty((0, LAG + 1))]
    for number, event in enumerate(events):
        times = times_of_event(event, record)
        lag = _lag(event, model)
        for state, given in (event.add | event.set).items():
            amount = _amount(events, number, given, model, scatter)
            table = np.empty((len(times), LAG + 1))
            table[:, WHEN] = times
            table[:, EVENT] = number
            table[:, STATE] = states.index(state)
            table[:, ADDS] = state in event.add
            table[:, AMOUNT] = -1 if amount is None else amounts.index(amount)
            table[:, NUMBER] = 0.0 if isinstance(given, str) else given
            table[:, LAG] = -1 if lag is None else len(amounts) + lags.index(lag)
            tables.append(table)
    table = np.vstack(tables)
    return np.ascontiguousarray(table[table[:, WHEN].argsort(kind="stable")])


def with_earlier_cycles(events: list[Event], record: Record, every: float | None) -> list[Event]:
    """An event of an earlier cycle that has a lag may take effect after the start, so its times are added."""
    if every is None:
        return events
    extended = []
    for event in events:
        times = grid_times(event.at)
        repeated = times[is_in_first_cycle(times - record.origin, every)]
        if event.after is not None:
            earlier = np.subtract.outer(repeated, every * np.arange(1, _CYCLES_OF_LAG + 1))
            times = np.append(earlier, times)
        extended.append(event.model_copy(update={"at": times.tolist()}))
    return extended


def scattered_times(events: list[Event], record: Record) -> Floats:
    times = [times_of_event(event, record) for event in events if event.scatter]
    distinct = np.unique(np.concatenate([np.empty(0), *times]))
    return distinct[distinct >= 0]
