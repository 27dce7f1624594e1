"""Checks of a request's summaries: each is one number, made of the model's names, inside the record."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from tvpfit.errors import refusal, shorten, suggest
from tvpfit.model.catalogue import usual_summaries
from tvpfit.model.indices import rows_of, stem_of
from tvpfit.model.parser import EquationError
from tvpfit.model.summaries import REDUCTIONS, parse_summary
from tvpfit.model.tree import Call, Name, Node, evaluate, names_in, substitute, walk
from tvpfit.spec.experiment_checks import outside_row
from tvpfit.spec.observations import model_time
from tvpfit.spec.parts import Model

if TYPE_CHECKING:
    from tvpfit.spec.request import Request


def summary_tree(text: str, model: Model) -> Node:
    """With the model's definitions written out."""
    node = parse_summary(text, model.lookups)
    defined = [name for name in names_in(node) if name in model.definitions]
    return substitute(node, {name: model.tree(model.definitions[name]) for name in defined})


def summary_trees(request: Request) -> dict[str, Node]:
    trees = {}
    for name, text in (request.summaries or usual_summaries(request.model, request.filter.refine)).items():
        try:
            trees[name] = summary_tree(text, request.system)
        except EquationError as error:
            raise refusal(("summaries", name), str(error)) from None
    return trees


def check_summaries(runs: list[Request]) -> None:
    """Of a request's runs, which all have its summaries. A time has to be inside one record at least."""
    if not runs[0].summaries:
        return
    times = [model_time(run.rows["t"], run.time_unit)[0] for run in runs]
    first = min(float(each.min()) for each in times)
    last = max(float(each.max()) for each in times)
    for name, node in summary_trees(runs[0]).items():
        for run in runs:
            for fault in _faults(node, run, is_over_time=False):
                raise refusal(("summaries", name), fault)
        for fault in _faults_of_times(node, first, last):
            raise refusal(("summaries", name), fault)


def _faults(node: Node, request: Request, is_over_time: bool) -> Iterator[str]:
    """`is_over_time` says whether the node stands where a quantity may change with time."""
    if isinstance(node, Name) and node.name not in request.constants:
        model = request.system
        changing = ["t", *model.equations, *model.outputs, *model.inputs, *request.varying]
        if node.name not in changing:
            known = [*request.constants, *changing]
            if row := rows_of(known).get(stem_of(node.name)):
                yield outside_row(node.name, row)
            yield f"'{shorten(node.name)}' is not a name in the model. {suggest(node.name, known)}"
        elif not is_over_time:
            yield f"'{node.name}' changes with time; write such as average({node.name}) or at({node.name}, time)."
    if not isinstance(node, Call):
        return
    if node.function == "delay":
        yield "'delay' belongs in the equations and outputs."
    for place, argument in enumerate(node.arguments):
        own = place == 0 if node.function in REDUCTIONS else is_over_time
        yield from _faults(argument, request, own)


def _faults_of_times(node: Node, first: float, last: float) -> Iterator[str]:
    """Only times that are plain numbers can be checked before the fit."""
    slack = 1e-9 * (last - first)
    for part in walk(node):
        if not (isinstance(part, Call) and part.function in REDUCTIONS):
            continue
        times = [float(evaluate(each, {})) for each in part.arguments[1:] if _is_a_number(each)]
        for time in times:
            if not first - slack <= time <= last + slack:
                yield (
                    f"the time {time:.10g} is outside the record, which runs from {first:.10g} to {last:.10g}; "
                    "give one inside it. For later times, ask for 'predictions'."
                )
        if len(times) == 2 and times[0] >= times[1]:
            yield f"in {part.function}(x, from, to), 'from' has to be before 'to'."


def _is_a_number(node: Node) -> bool:
    reduces = any(isinstance(part, Call) and part.function in REDUCTIONS for part in walk(node))
    return not (reduces or names_in(node))
