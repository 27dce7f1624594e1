"""The documents of several runs, joined into one."""

import numpy as np

from tvpfit.errors import shorten
from tvpfit.report.solutions import joined_solutions
from tvpfit.spec.calibration import Calibration
from tvpfit.spec.request import Request
from tvpfit.spec.result import Diagnostics, Ensemble, History, Result
from tvpfit.spec.runs import MAIN, runs_of, shared_constants
from tvpfit.spec.warnings import ResultWarning

# What a calibration run's residuals show of the model is measured, and put into the other runs' bands.
_MEASURED = ("correlated_residuals", "large_residuals", "uneven_noise")
_ABOUT_ALL = ("thin_calibration", "several_solutions", "few_draws", "search_cut_short")
_OF_SHARED = ("at_bound", "confounded")
_MOST_NAMED = 3


def joined_warnings(by_run: dict[str, list[ResultWarning]]) -> list[ResultWarning]:
    """Where many runs have the same trouble, it is told once."""
    joined = list(by_run.get(MAIN, []))
    alike: dict[str | None, list[tuple[str, ResultWarning]]] = {}
    for name, warnings in by_run.items():
        for each in warnings if name != MAIN else ():
            alike.setdefault(each.reason, []).append((name, each))
    for reason, found in alike.items():
        if reason in _ABOUT_ALL:
            joined += [found[0][1]] * all(each.reason != reason for each in joined)
            continue
        if (
            len(by_run) > 1
            and sum(each == found[0][1] for own in by_run.values() for each in own) == len(by_run)
            and reason in _OF_SHARED
        ):
            joined.append(found[0][1])
            continue
        for group in [found] if len(found) > _MOST_NAMED else [[each] for each in found]:
            names, first = list(dict.fromkeys(name for name, _ in group)), group[0][1]
            where = f"In the run '{shorten(names[0])}'" + f" and {len(names) - 1} more" * (len(names) > 1)
            joined.append(first.model_copy(update={"message": f"{where}: {first.message}", "runs": names}))
    return joined


def joined_result(
    request: Request, results: dict[str, Result], calibration: Calibration | None, log_evidence: float
) -> Result:
    runs = runs_of(request)
    # Those runs come first that have the last word on the shared constants.
    order = sorted(results, key=lambda name: bool(runs[name].recorded))
    constants = {key: results[name].constants[key] for name in order[::-1] for key in shared_constants(request, name)}
    first = results[order[0]]
    none = Diagnostics(residuals={}, log_evidence=0, candidates=[], members_lost=0)
    empty: dict[str, object] = {
        "grid": [],
        "epoch": None,
        "varying": {},
        "initial": {},
        "states": {},
        "diagnostics": none,
    }
    own = results[MAIN] if MAIN in results else first.model_copy(update=empty)
    warnings = {
        name: [each for each in result.warnings if not (runs[name].recorded and each.reason in _MEASURED)]
        for name, result in results.items()
    }
    # What one run chose would be inherited by all.
    choices = {key: first.provenance.choices[key] for key in ("filter", "seed")}
    solutions = joined_solutions({name: results[name].solutions for name in order}, MAIN, set(constants))
    overall = {"log_evidence": log_evidence, "log_likelihood": solutions[0].log_likelihood if solutions else None}
    changes = {
        "solutions": solutions,
        "constants": dict(sorted(constants.items())),
        "diagnostics": own.diagnostics.model_copy(update=overall),
        "warnings": joined_warnings(warnings),
        "provenance": own.provenance.model_copy(update={"choices": choices}) if request.runs else own.provenance,
        "runs": {name: result.as_run() for name, result in results.items() if name != MAIN},
        "calibration": calibration,
        "notes": [f"In the run '{shorten(n)}': " * (n != MAIN) + note for n, r in results.items() for note in r.notes][
            :_MOST_NAMED
        ],
    }
    return own.model_copy(update=changes)


def joined_history(histories: dict[str, History]) -> History:
    own = histories.pop(MAIN, None) or History(t=[], mean={}, sd={}, rows=0, thinned=False)
    return own.model_copy(update={"runs": histories})


def joined_ensemble(ensembles: dict[str, Ensemble], shared: list[str]) -> Ensemble:
    """With no rows of its own, the request's sample is of the shared constants that its first run has."""
    if (own := ensembles.pop(MAIN, None)) is None:
        first = next(iter(ensembles.values()))
        kept = [place for place, name in enumerate(first.names) if name in shared]
        own = Ensemble(
            t=first.t,
            names=[first.names[place] for place in kept],
            members=np.array(first.members)[:, kept].tolist(),
            mean=[first.mean[place] for place in kept],
            covariance=np.array(first.covariance)[np.ix_(kept, kept)].tolist(),
        )
    return own.model_copy(update={"runs": ensembles})
