"""The documents of several runs, joined into one."""

from functools import partial, reduce

import numpy as np

from tvpfit.errors import shorten
from tvpfit.report.population import of_all_runs, of_one_run
from tvpfit.report.remedies import merged, placed_in_run
from tvpfit.report.solutions import joined_solutions
from tvpfit.spec.calibration import Calibration
from tvpfit.spec.request import Request
from tvpfit.spec.result import Diagnostics, Ensemble, Estimate, History, Result, RunResult
from tvpfit.spec.runs import MAIN, Run, runs_of, shared_constants
from tvpfit.spec.warnings import ResultWarning

_ABOUT_ALL = ("thin_calibration", "several_solutions", "few_draws", "search_cut_short")
_OF_SHARED = ("at_bound", "confounded", "priors_kept", "stopped_short")
_MOST_NAMED = 3


def joined_warnings(by_run: dict[str, list[ResultWarning]]) -> list[ResultWarning]:
    """Where many runs have the same trouble, it is told once."""
    joined = list(by_run.get(MAIN, []))
    by_reason: dict[str | None, list[tuple[str, ResultWarning]]] = {}
    for name, warnings in by_run.items():
        if name != MAIN:
            for each in warnings:
                by_reason.setdefault(each.reason, []).append((name, each))

    for reason, found in by_reason.items():
        _, first = found[0]
        messages = [[each.message for each in own] for own in by_run.values()]
        every_run_has_it = len(by_run) > 1 and all(first.message in own for own in messages)
        for_all = _with_remedies_of(first, [each for _, each in found])
        if reason in _ABOUT_ALL:
            if all(each.reason != reason for each in joined):
                joined.append(for_all)
        elif reason in _OF_SHARED and every_run_has_it:
            joined.append(for_all)
        elif len(found) > _MOST_NAMED:
            joined.append(_in_runs(for_all, [name for name, _ in found]))
        else:
            joined += [_in_runs(each, [name]) for name, each in found]
    return joined


def _with_remedies_of(first: ResultWarning, alike: list[ResultWarning]) -> ResultWarning:
    """Each of its remedies changes every run that is offered the same."""
    joined = []
    for remedy in first.remedies:
        patches = [
            other.patch for each in alike for other in each.remedies if other.patch and other.words == remedy.words
        ]
        joined.append(remedy.model_copy(update={"patch": reduce(merged, patches)}) if patches else remedy)
    return first.model_copy(update={"remedies": joined})


def _placed(warnings: list[ResultWarning], name: str, run: Run) -> list[ResultWarning]:
    return [
        each.model_copy(update={"remedies": [placed_in_run(remedy, name, run) for remedy in each.remedies]})
        for each in warnings
    ]


def _in_runs(warning: ResultWarning, runs: list[str]) -> ResultWarning:
    names = list(dict.fromkeys(runs))
    where = f"In the run '{shorten(names[0])}'"
    if len(names) > 1:
        where += f" and {len(names) - 1} more"
    return warning.model_copy(update={"message": f"{where}: {warning.message}", "runs": names})


def joined_result(
    request: Request, results: dict[str, Result], calibration: Calibration | None, log_evidence: float
) -> Result:
    runs = runs_of(request)
    # The logged runs are fitted first, so the others have the last word on the shared constants.
    order = sorted(results, key=lambda name: bool(runs[name].recorded))
    constants: dict[str, Estimate] = {}
    for name in order[::-1]:
        constants |= of_all_runs(results[name].constants, shared_constants(request, name))
    by_run = {name: results[name].solutions for name in order}
    solutions = joined_solutions(by_run, MAIN, partial(shared_constants, request))

    own = results.get(MAIN) or _without_rows(results[order[0]])
    provenance = own.provenance
    if request.runs:
        # Any other choice of one run would be inherited by all.
        choices = {key: results[order[0]].provenance.choices[key] for key in ("filter", "seed")}
        provenance = provenance.model_copy(update={"choices": choices})
    overall = {"log_evidence": log_evidence, "log_likelihood": solutions[0].log_likelihood if solutions else None}
    changes = {
        "solutions": solutions,
        # It would be that of one run alone.
        "advice": [],
        "constants": dict(sorted(constants.items())),
        "diagnostics": own.diagnostics.model_copy(update=overall),
        "warnings": joined_warnings({name: _placed(each.warnings, name, runs[name]) for name, each in results.items()}),
        "provenance": provenance,
        "runs": {name: _as_run(result) for name, result in results.items() if name != MAIN},
        "calibration": calibration,
        "notes": _joined_notes({name: result.notes for name, result in results.items()}),
    }
    return own.model_copy(update=changes)


def _joined_notes(by_run: dict[str, list[str]]) -> list[str]:
    """Those that every run has are told once. Of the others, the first few are told."""
    of_all = [note for note in next(iter(by_run.values())) if all(note in own for own in by_run.values())]
    others = [
        note if name == MAIN else f"In the run '{shorten(name)}': {note}"
        for name, own in by_run.items()
        for note in own
        if note not in of_all
    ]
    return of_all + others[:_MOST_NAMED]


def _as_run(result: Result) -> RunResult:
    return result.as_run().model_copy(update={"constants": of_one_run(result.constants)})


def _without_rows(result: Result) -> Result:
    """The frame of the result of a request that has only named runs."""
    diagnostics = Diagnostics(residuals={}, log_evidence=0, candidates=[], members_lost=0)
    empty: dict[str, object] = {"grid": [], "epoch": None, "varying": {}, "initial": {}, "states": {}, "typical": {}}
    return result.model_copy(update=empty | {"diagnostics": diagnostics})


def joined_history(histories: dict[str, History]) -> History:
    own = histories.pop(MAIN, None) or History(t=[], mean={}, sd={}, rows=0, thinned=False)
    return own.model_copy(update={"runs": histories})


def joined_ensemble(ensembles: dict[str, Ensemble], shared: list[str]) -> Ensemble:
    """With no rows of its own, the request's sample is of the shared constants that its first run has."""
    if (own := ensembles.pop(MAIN, None)) is None:
        first = next(iter(ensembles.values()))
        places = {name: place for place, name in enumerate(first.names)}
        named = of_all_runs(places, [name for name in shared if name in places])
        kept = list(named.values())
        own = Ensemble(
            t=first.t,
            names=list(named),
            members=np.array(first.members)[:, kept].tolist(),
            mean=[first.mean[place] for place in kept],
            covariance=np.array(first.covariance)[np.ix_(kept, kept)].tolist(),
        )
    return own.model_copy(update={"runs": ensembles})
