"""A request with several runs or a calibration: first the runs in which the curves were logged, then the others.

The second stage sees the first only through its calibration, so sending that back later gives the same answer.
"""

import math
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.errors import EstimationError, shorten
from tvpfit.job import NO_TRAJECTORY, Job, Outcome, Starts, job_for
from tvpfit.posterior.form import Draws
from tvpfit.posterior.model_error import miss_of, ranges_of, with_model_error
from tvpfit.problem.borrowed import Borrowed
from tvpfit.problem.priors import Scalar, link_slopes, links_of, natural
from tvpfit.problem.record import Aside
from tvpfit.problem.resolve import Posed, pose, resolve
from tvpfit.progress import Progress
from tvpfit.search.held import holding, with_their_doubt
from tvpfit.search.search import Found
from tvpfit.search.several import started
from tvpfit.search.shared_curves import with_shared_curves
from tvpfit.search.together import Member, Together
from tvpfit.solve.ensemble import BOUNDED, LOGGED, PLAIN
from tvpfit.spec.calibration import CalibratedConstant, Calibration, Miss, Seen, digest_of
from tvpfit.spec.parts import Varying
from tvpfit.spec.request import Request
from tvpfit.spec.runs import MAIN, Run, alone, runs_of, shared_constants

# A calibrated constant's own prior is this many of its sds wide, so that it adds next to nothing to the calibration.
_VAGUE = 30


class Findings(NamedTuple):
    outcomes: dict[str, Outcome]  # by run
    calibration: Calibration | None
    log_evidence: float


class _RunJob(NamedTuple):
    job: Job
    posed: Posed
    held: dict[str, Scalar]
    root: Floats  # of the held constants' covariance


class _Fitted(NamedTuple):
    together: Together
    jobs: dict[str, _RunJob]


def _unsettled(found: Found) -> Found:
    return found.with_fits(partial(replace, converged=False))


def _priors_of(calibration: Calibration | None, names: Collection[str]) -> tuple[dict[str, Scalar], Floats]:
    """Vague priors about those of the constants that it holds, and a root of their covariance."""
    if calibration is None:
        return {}, np.empty((0, 0))
    scalars = {
        name: Scalar(name, math.log(each.value), min(_VAGUE * each.sd, max(each.sd, 3)), LOGGED)
        if each.scale == "log"
        else Scalar(name, each.value, _VAGUE * each.sd, PLAIN)
        for name, each in calibration.constants.items()
        if name in names
    }
    count, kept = len(calibration.constants), [name in names for name in calibration.constants]
    sds = np.array([each.sd for each in calibration.constants.values()])[kept, None]
    return scalars, sds * np.linalg.cholesky(np.reshape(calibration.correlations, (count, count))[np.ix_(kept, kept)])


class Study(NamedTuple):
    request: Request
    seed: int
    progress: Progress
    aside: dict[str, Aside]  # by run, where a fit has settled it
    starts: dict[str, Starts]  # by run. Runs have to agree on one optimum, so only the first counts.

    def run(self) -> Findings:
        runs, given = runs_of(self.request), self.request.calibration
        logged = {name: run for name, run in runs.items() if run.recorded}
        others = {name: run for name, run in runs.items() if not run.recorded}
        outcomes, calibration, log_evidence = {}, given if isinstance(given, Calibration) else None, 0.0
        if logged:
            self.progress.stage(0.3)
            fitted = self._fitted(logged, calibration)
            outcomes, log_evidence = self._outcomes(fitted), fitted.together.log_evidence()
            self.progress.stage(0.6 if others else 0.9)
            calibration = self._calibration(logged, fitted.together, outcomes, calibration)
        if others:
            self.progress.stage(0.85)
            fitted = self._fitted(others, calibration)
            log_evidence += fitted.together.log_evidence()
            for name, outcome in self._outcomes(fitted).items():
                posterior = with_model_error(outcome.posterior, calibration) if calibration else outcome.posterior
                outcomes[name] = outcome._replace(posterior=posterior)
        return Findings({name: outcomes[name] for name in runs}, calibration, log_evidence)

    def _fitted(self, runs: dict[str, Run], calibration: Calibration | None, **changes: object) -> _Fitted:
        """Runs with no logged curve and some unknown one hold the calibration's constants. Others improve on them."""
        request, jobs, members = self.request.model_copy(update={"calibration": calibration} | changes), {}, []
        names = {name: shared_constants(request, name) for name in runs}
        holds = bool(request.varying) and not any(run.recorded for run in runs.values())
        for name, run in runs.items():
            own = alone(request, name, run)
            # What was found with all runs in view holds neither beside a calibration nor with a curve withheld.
            starts = () if calibration else self.starts.get(name, ())[:1]
            job = job_for(own, self.seed, self.aside.get(name), self.progress)._replace(starts=starts)
            posed, (given, root) = pose(job.experiment, job.settings), _priors_of(calibration, names[name])
            jobs[name], held = _RunJob(job, posed, given if holds else {}, root), given if holds else {}
            problem = holding(replace(posed.problem, constants=posed.problem.constants | given), held)
            problem, start = started(problem, next(iter(starts), None), self.progress)
            members.append(Member(job.settings, problem, [key for key in names[name] if key not in held], start))
        given, root = _priors_of(calibration, {key for member in members for key in member.shared})
        centres = np.array([each.centre for each in given.values()])
        lent = Borrowed(list(given), centres, np.linalg.inv(root).astype(np.float64), 0 * centres)
        together = Together(with_shared_curves(members, self.progress), lent, self.progress)
        if not together.fit():
            name = list(runs)[together.lost]
            raise EstimationError("diverged", f"In the run '{shorten(name)}': " * (name != MAIN) + NO_TRAJECTORY)
        return _Fitted(together, jobs)

    def _outcomes(self, fitted: _Fitted) -> dict[str, Outcome]:
        """A member of the ensemble has the same shared unknowns in every run."""
        outcomes, drawn, runs = (
            {},
            dict[str, Floats](),
            list(zip(fitted.jobs.items(), fitted.together.members, strict=True)),
        )
        size = max(run.job.members(member.fit.problem) for (_, run), member in runs)
        for number, ((name, (job, posed, held, root)), member) in enumerate(runs):
            assert member.found
            found = member.found.with_fits(partial(with_their_doubt, held=held, root=root)) if held else member.found
            shared = [*member.shared, *held]
            draws = Draws(size, self.seed + number, {key: drawn[key] for key in shared if key in drawn})
            outcomes[name] = job.refined_outcome(
                posed, found if fitted.together.agreed else _unsettled(found), None, draws
            )
            sample = outcomes[name].posterior.members
            drawn = {key: sample.unknowns[sample.problem.names.index(key)] for key in shared} | drawn
        return outcomes

    def _calibration(
        self, runs: dict[str, Run], together: Together, outcomes: dict[str, Outcome], earlier: Calibration | None
    ) -> Calibration:
        """Each run's curves are estimated as if they had not been logged, under the constants of the other runs."""
        count, (mean, root, means) = len(runs), together.typical_run()
        means = [mean] if count == 1 and earlier is None else means
        misses = {name: list(each) for name, each in earlier.misses.items()} if earlier else {}
        for (name, run), others in zip(runs.items(), means, strict=True):
            for curve, miss in self._misses(name, run, self._summary(together, others, 1e-6 * root)).items():
                misses.setdefault(curve, []).append(miss)
        seen = dict(earlier.seen) if earlier else {}
        for outcome in outcomes.values():
            for name, (low, high) in ranges_of(outcome.posterior).items():
                before = seen.get(name, Seen(low=low, high=high))
                seen[name] = Seen(low=min(low, before.low), high=max(high, before.high))
        changes = {"runs": count + (earlier.runs if earlier else 0), "misses": misses, "seen": seen}
        changes["time_unit"] = self.request.time_unit or (earlier and earlier.time_unit)
        return self._summary(together, mean, root).model_copy(update=changes)

    def _summary(self, together: Together, mean: Floats, root: Floats) -> Calibration:
        """Of the constants alone. One that stays above 0 is given in its logarithm, where ridges are straighter."""
        scalars = {
            name: s
            for member in together.members
            for name, s in member.problem.constants.items()
            if name in member.shared
        }
        names = [name for name in together.shared.names if name in scalars]
        places, links = together.shared.places(names), links_of([scalars[name] for name in names], [-1] * len(names))
        values, logged = (
            natural(links, mean[places]),
            (links.kinds != PLAIN) & ((links.kinds != BOUNDED) | (links.lows >= 0)),
        )
        root = root[places] * (link_slopes(links, mean[places]) / np.where(logged, values, 1))[:, None]
        sds = np.linalg.norm(root, axis=1).clip(1e-150)
        # A trace of independence keeps the matrix positive through JSON.
        correlations = (1 - 1e-12) * (root / sds[:, None]) @ (root / sds[:, None]).T + 1e-12 * np.eye(len(sds))
        constants = {
            name: CalibratedConstant(value=value, sd=sd, scale="log" if in_log else "linear")
            for name, value, sd, in_log in zip(names, values, sds, logged, strict=True)
        }
        digest = digest_of(self.request.system)
        return Calibration(
            equations=digest, runs=1, constants=constants, correlations=correlations.tolist(), misses={}, seen={}
        )

    def _misses(self, name: str, run: Run, calibration: Calibration) -> dict[str, Miss]:
        """The form that the request gives a curve may not be that of this run, so it is left open."""
        rows = {key: column for key, column in run.observations.items() if key not in run.recorded}
        blind = run.model_copy(update={"observations": rows, "recorded": {}, "grid": None})
        varying = {
            key: Varying(range=spec.likely_range) if key in run.recorded else spec
            for key, spec in self.request.varying.items()
        }
        posterior = self._outcomes(self._fitted({name: blind}, calibration, varying=varying))[name].posterior
        record = resolve(alone(self.request, name, run)).record
        times, found = posterior.times.local, {}
        for curve, band in zip(posterior.problem.curves, posterior.curves, strict=True):
            if curve.name in run.recorded:
                found[curve.name] = miss_of(name, band, np.interp(times, *record.inputs[curve.name]))
        return found
