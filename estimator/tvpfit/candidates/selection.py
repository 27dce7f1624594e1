"""The forms of all curves of all runs, chosen one curve at a time.

Curves that the runs share are chosen with all runs in view. Each run then chooses its own curves apart from the others,
with what it shares held, so the cost is linear in the runs.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tvpfit.candidates.forms import Choice, choose_form, has_choice
from tvpfit.candidates.noise import with_best_noise
from tvpfit.candidates.rival import Rival, curves_of_all_runs, with_form
from tvpfit.inference.fit import JointFit, RunFit
from tvpfit.inference.linearise import Trajectory
from tvpfit.inference.refine import refine, refit
from tvpfit.odds import LEAST_WEIGHT
from tvpfit.progress import Progress
from tvpfit.spec.parts import Filter


class Chosen(NamedTuple):
    best: JointFit
    choices: list[Choice]


class Selection(NamedTuple):
    together: Chosen
    # By run, for a run that chose apart. The fits there have that one run, and start from `together.best`.
    apart: dict[int, Chosen]
    log_evidence: float

    def best(self, run: int) -> RunFit:
        if run in self.apart:
            return self.apart[run].best.runs[0]
        return self.together.best.runs[run]

    def of(self, run: int, name: str) -> Chosen:
        """Where this curve of a run got its form."""
        if run in self.apart and name not in curves_of_all_runs(self.together.best):
            return self.apart[run]
        return self.together

    def choices(self, run: int) -> list[Choice]:
        curves = self.best(run).hypothesis.system.curves
        choices = [each for each in self.together.choices if each.start.name in curves]
        if run in self.apart:
            choices += self.apart[run].choices
        return choices


def select_forms(fit: JointFit, wanted: Filter, progress: Progress) -> Selection | None:
    """None if some curve has no form that could be followed through the record."""
    names = curves_of_all_runs(fit)
    together = _chosen(fit, names, wanted, progress)
    if together is None:
        return None
    apart = {}
    log_evidence = together.best.log_evidence
    for run, own in enumerate(together.best.runs):
        alone = JointFit((own,), 0.0, True, fit.inner)
        own_names = [each.name for each in own.hypothesis.curves if each.name not in names]
        if not any(has_choice(alone, name) for name in own_names):
            continue
        start = _apart(own, progress)
        chosen = start and _chosen(start, own_names, wanted, progress)
        if not (start and chosen):
            return None
        apart[run] = chosen
        log_evidence += chosen.best.log_evidence - start.log_evidence
    return Selection(together, apart, log_evidence)


def _chosen(fit: JointFit, names: list[str], wanted: Filter, progress: Progress) -> Chosen | None:
    """Curves that the request says more of choose first, so that an open one does not take their part."""
    specs = {name: spec for each in fit.hypotheses for name, spec in each.run.settings.varying.items()}
    choices: list[Choice] = []
    for name in sorted(names, key=lambda name: not specs[name].limits_form):
        if has_choice(fit, name):
            if choices:
                # While the last curve had no form, it could hide what the noise is like.
                fit = with_best_noise(fit, progress)
            choice = choose_form(fit, name, wanted, progress)
            if choice is None:
                return None
            choices.append(choice)
            fit = choice.refined[0].fit
    return Chosen(fit, [_beside_later_choices(each, fit, progress) for each in choices])


def _beside_later_choices(choice: Choice, best: JointFit, progress: Progress) -> Choice:
    """A curve's rivals were fitted while the later curves had no form yet. Those of any weight are fitted again."""
    leader, *others = choice.refined
    if leader.fit is best:
        return choice
    again = {id(leader): Rival(best, leader.name)}
    weighty = [each for each in others if each.log_evidence > leader.log_evidence + math.log(LEAST_WEIGHT)]
    for rival in filter(None, [*weighty, choice.fallback]):
        if id(rival) not in again and (fit := _with_curve_of(rival, best, progress)):
            again[id(rival)] = Rival(fit, rival.name)

    # The others are only listed, and keep their distance from the leader.
    gain = best.log_evidence - leader.log_evidence
    light = [each for each in others if id(each) not in again and not any(each is other for other in weighty)]
    return choice._replace(
        refined=[again[id(each)] for each in choice.refined if id(each) in again],
        screened=[Rival(each.fit.shifted(gain), each.name) for each in (*light, *choice.screened)],
        fallback=again.get(id(choice.fallback)),
    )


def _with_curve_of(rival: Rival, best: JointFit, progress: Progress) -> JointFit | None:
    """The best fit, with this one curve as the rival has it."""
    starts = []
    for own, other in zip(best.runs, rival.fit.runs, strict=True):
        start = own.trajectory
        if rival.name in own.hypothesis.system.curves:
            index = own.hypothesis.system.curves.index(rival.name)
            parameters = other.mean[other.hypothesis.unknowns.places[index]]
            point = own.hypothesis.unknowns.spliced(own.mean, index, parameters)
            paths = {key: path for key, path in start.paths.items() if key != index}
            paths |= {key: path for key, path in other.trajectory.paths.items() if key == index}
            start = Trajectory(point, start.states or other.trajectory.states, paths, start.sizes)
        starts.append(start)
    return refine(with_form(best.hypotheses, rival.form), starts, progress, expected=-math.inf)


def _apart(fit: RunFit, progress: Progress) -> JointFit | None:
    """The run fitted alone. What it shares is held, with the doubt that all runs together leave of it."""
    unknowns = fit.hypothesis.unknowns
    common = fit.common_factor
    is_held = np.array([name in fit.hypothesis.held for name in unknowns.names], dtype=bool)
    held = {unknowns.names[place]: common[place] for place in np.flatnonzero(unknowns.shared | is_held)}
    return refit([replace(fit.hypothesis, held=held, apart=True)], [fit.trajectory], progress)
