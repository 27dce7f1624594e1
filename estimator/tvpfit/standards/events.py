"""SBML's events, as far as the clock alone triggers them."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from tvpfit.errors import shorten
from tvpfit.model.parser import parse
from tvpfit.model.tree import evaluate
from tvpfit.standards.document import libsbml
from tvpfit.standards.mathml import Translator, unsupported
from tvpfit.standards.system import System, amount, names_in

_REMEDY = "Trigger it by time >= a number."


class TimedEvent(NamedTuple):
    """An event whose trigger is `time <comparison> threshold`."""

    where: str
    comparison: str  # ">=", ">" or "=="
    threshold: str
    delay: str | None
    changes: dict[str, str]
    armed: bool  # whether the trigger counts as false before the start
    uses_trigger_values: bool  # whether its formulas see the states before any event of that time


def _trigger(event: Any, where: str) -> tuple[str, Any]:
    """The comparison, with the time on its left, and the node on its right."""
    sbml = libsbml()
    node = event.getTrigger().getMath() if event.isSetTrigger() else None
    if node is not None and node.getNumChildren() == 2:
        left = node.getChild(0)
        right = node.getChild(1)
        if left.getType() == sbml.AST_NAME_TIME:
            rising = {sbml.AST_RELATIONAL_GEQ: ">=", sbml.AST_RELATIONAL_GT: ">", sbml.AST_RELATIONAL_EQ: "=="}
            if node.getType() in rising:
                return rising[node.getType()], right
        elif right.getType() == sbml.AST_NAME_TIME:
            rising = {sbml.AST_RELATIONAL_LEQ: ">=", sbml.AST_RELATIONAL_LT: ">", sbml.AST_RELATIONAL_EQ: "=="}
            if node.getType() in rising:
                return rising[node.getType()], left
    raise unsupported(f"{where} is triggered by a state, or by more than a time", _REMEDY)


def read_event(event: Any, text: Translator, rename: Callable[[str], str]) -> TimedEvent:
    where = f"the event '{shorten(event.getId() or event.getName() or str(event.getLine()))}'"
    comparison, threshold = _trigger(event, where)
    if event.isSetPriority() or (event.isSetDelay() and event.getUseValuesFromTriggerTime()):
        raise unsupported(f"{where} has a priority, or a delay with the values from before it")
    if event.isSetDelay() and comparison == "==" and not event.getTrigger().getPersistent():
        raise unsupported(f"{where} has a delay that outlasts its trigger", _REMEDY)
    assignments = event.getListOfEventAssignments()
    return TimedEvent(
        where=where,
        comparison=comparison,
        threshold=text(threshold, where).text,
        delay=text(event.getDelay().getMath(), where).text if event.isSetDelay() else None,
        changes={rename(each.getVariable()): text(each.getMath(), where).text for each in assignments},
        armed=not event.getTrigger().getInitialValue(),
        uses_trigger_values=event.getUseValuesFromTriggerTime(),
    )


def _time_of(text: str, event: TimedEvent, system: System) -> float:
    if system.changes_with_time(text):
        raise unsupported(f"{event.where} is triggered by a state", _REMEDY)
    system.in_event_times |= system.reached_at_start(names_in(text))
    with np.errstate(all="ignore"):
        value = float(evaluate(parse(system.at_start(text, kept=())), {}))
    if not math.isfinite(value):
        raise unsupported(f"{event.where} has the time or delay {value}", "Give a finite one.")
    return value


class _Moment(NamedTuple):
    time: float
    # A trigger `time > c` is still false at c itself, so its event follows a row at c.
    follows_rows: bool


def _moment_of(event: TimedEvent, system: System) -> _Moment | None:
    """None for an event that never fires: a trigger has to turn from false to true."""
    threshold = _time_of(event.threshold, event, system)
    delay = _time_of(event.delay, event, system) if event.delay else 0.0
    holds_at_start = {">=": threshold <= 0, ">": threshold < 0, "==": threshold == 0}[event.comparison]
    if holds_at_start:
        return _Moment(delay, follows_rows=False) if event.armed else None
    if threshold < 0:
        return None
    return _Moment(threshold + delay, follows_rows=event.comparison == ">" and delay == 0)


def schedule(events: Iterable[TimedEvent], system: System) -> None:
    """Give the system its events. It has all its equations by now, so that it is known what changes with time."""
    steps: dict[_Moment, list[dict[str, str]]] = {}
    for event in events:
        moment = _moment_of(event, system)
        if moment is None or not event.changes:
            continue
        # The first step of a moment gathers the events that all see the states before it.
        at_this_moment = steps.setdefault(moment, [{}])
        if event.uses_trigger_values:
            at_this_moment[0] |= event.changes
        else:
            at_this_moment.append(event.changes)
    for moment in sorted(steps):
        for changes in filter(None, steps[moment]):
            _add(system, moment, changes)


def _add(system: System, moment: _Moment, changes: dict[str, str]) -> None:
    if moment == _Moment(0, follows_rows=False):
        system.opening.append(changes)
        return
    amounts = {}
    for name, text in changes.items():
        # An event that rows see comes a hair early, where a formula that jumps at its time would not have jumped.
        timed = "t" in system.reached(names_in(text))
        amounts[name] = amount(system.at_time(text, moment.time) if timed else text)
    event: dict[str, Any] = {"at": moment.time, "set": amounts}
    if not moment.follows_rows:
        event["rows_see"] = "after"
    system.events.append(event)
