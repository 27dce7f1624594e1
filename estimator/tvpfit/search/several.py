"""A search from each of several starts, and the distinct optima that it reaches, weighed by their evidence."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import softmax

from tvpfit.arrays import Floats
from tvpfit.basis.walk import Path
from tvpfit.problem.priors import natural, working
from tvpfit.problem.problem import Problem
from tvpfit.problem.record import Series
from tvpfit.problem.settings import Settings
from tvpfit.progress import Progress
from tvpfit.refine.linearise import follow
from tvpfit.refine.local import LocalPosterior
from tvpfit.search.held import holding, overruled, with_normal_priors, with_their_doubt
from tvpfit.search.search import Earlier, Form, Found, first_fit, located, weigh_forms
from tvpfit.search.select import NEGLIGIBLE, SIMPLE
from tvpfit.spec.parts import Filter

# Two fits are different optima if a constant differs by this many of its sds.
_APART = 5.0


def _is_apart(one: LocalPosterior, other: LocalPosterior) -> bool:
    places = one.problem.constant_places
    sds = np.hypot(*(np.linalg.norm(fit.root[places], axis=1) for fit in (one, other)))
    return bool((np.abs(one.mean[places] - other.mean[places]) > _APART * sds).any())


def started(problem: Problem, earlier: Earlier | None, progress: Progress) -> tuple[Problem, Floats | None]:
    """A problem and a point to start from. Its walks take on the earlier curves, and the states that go with them."""
    if earlier is None:
        return problem, None
    point, old = located(problem, earlier), earlier.problem
    if not (problem.walks and (track := follow(old, working(old.links, earlier.values), progress))):
        return problem, point
    times, values, walks = track.cells.times, natural(problem.links, point), dict(problem.walks)
    both = np.append(times, (times + np.append(times[0], times[:-1])) / 2)
    for index, walk in walks.items():
        wanted = old.curves[index].basis.values(both, earlier.values[old.places[index], None])
        left = wanted - problem.curves[index].basis.values(both, values[problem.places[index], None])
        walks[index] = replace(walk, path=Path(times, *np.split(left[:, 0], 2)))
    return replace(problem.with_walks(walks), reference=Series(times, track.tape.path)), point


def search_from(
    settings: Settings, starts: Sequence[tuple[Problem, Floats | None]], wanted: Filter, progress: Progress
) -> Found | None:
    """None if no trajectory could be followed from any."""
    fits = sorted(
        filter(None, (first_fit(settings, *start, progress) for start in starts)), key=lambda f: -f.log_evidence
    )
    if not fits:
        return None
    # A simple form may yet determine the constants, so that is looked for first.
    rough = any(walk.freedom >= SIMPLE for walk in fits[0].problem.walks.values())
    if not (far := overruled(fits[0]) if wanted.refine and rough else {}):
        found = _among_optima(settings, fits, wanted, progress)
        if not (far := overruled(found.heaviest) if wanted.refine and found else {}):
            return found
    return _with_priors_kept(settings, starts[-1][0], far, wanted, progress)


def _with_priors_kept(
    settings: Settings, problem: Problem, far: dict[str, float], wanted: Filter, progress: Progress
) -> Found | None:
    held = with_normal_priors(problem)
    fit = first_fit(settings, holding(problem, held), None, progress)
    if fit is None or (found := weigh_forms(settings, fit, wanted, progress)) is None:
        return None
    root = np.diag([each.sd for each in held.values()])
    return found.with_fits(partial(with_their_doubt, held=held, root=root))._replace(overruled=tuple(far.items()))


def _among_optima(settings: Settings, fits: list[LocalPosterior], wanted: Filter, progress: Progress) -> Found | None:
    kept = fits[:1]
    for fit in fits[1:]:
        near = fit.converged and fit.log_evidence > kept[0].log_evidence - NEGLIGIBLE
        kept += [fit] * (near and all(_is_apart(fit, other) for other in kept))
    each = list(filter(None, (weigh_forms(settings, fit, wanted, progress) for fit in kept)))
    if len(each) < 2:
        return next(iter(each), None)
    each.sort(key=lambda found: -found.heaviest.log_evidence)
    shares = softmax([found.heaviest.log_evidence for found in each]).tolist()
    weighed = list(zip(each, shares, strict=True))
    return each[0]._replace(
        forms=[Form(fit, share * weight) for found, share in weighed for fit, weight in found.forms],
        optima=tuple(Form(found.heaviest, share) for found, share in weighed),
    )
