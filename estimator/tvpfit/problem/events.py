"""Sudden changes of the states, as a table that the integrator reads."""

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.model.parser import parse
from tvpfit.model.tree import Node
from tvpfit.problem.record import Record
from tvpfit.spec.expansion import written_out
from tvpfit.spec.experiment import Event
from tvpfit.spec.parts import Model, grid_times

# An event that rows see comes earlier by this share of its time: more than rounding, and less than any solver's error.
_HAIR = 1e-12


def amounts_of(events: list[Event], model: Model) -> dict[str, Node]:
    """The distinct expressions, which are compiled with the model."""
    texts = (amount for event in events for amount in (event.add | event.set).values() if isinstance(amount, str))
    return {text: parse(written_out(text, model)) for text in texts}


def changes_of(events: list[Event], model: Model, record: Record) -> Floats:
    """In order of time, a row for each state that changes, with the columns that `solve.plant` names."""
    if not events:
        return np.empty((0, 6))
    amounts = amounts_of(events, model)
    states = list(model.equations)
    rows = []
    for number, event in enumerate(events):
        times = np.unique(record.local(grid_times(event.at)))
        if event.rows_see == "after":
            times = times - _HAIR * np.abs(times)
        for state, amount in (event.add | event.set).items():
            given = (list(amounts).index(amount), 0.0) if isinstance(amount, str) else (-1, amount)
            rows.append(
                np.column_stack(np.broadcast_arrays(times, number, states.index(state), state in event.add, *given))
            )
    table = np.vstack(rows)
    return np.ascontiguousarray(table[table[:, 0].argsort(kind="stable")])
