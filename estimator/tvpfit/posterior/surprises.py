"""How far the readings that were set aside lie from a fit that did not see them."""

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.posterior.form import Draws, bands_of
from tvpfit.problem.measured import rough_sds
from tvpfit.problem.record import on_scale
from tvpfit.problem.times import Times
from tvpfit.progress import Progress
from tvpfit.refine.local import LocalPosterior

# Only the bands are wanted, and no ensemble.
_NO_ENSEMBLE = Draws(members=3, seed=0)


def surprises_of(fit: LocalPosterior, name: str, progress: Progress) -> Floats:
    """In sds of the fit and the noise together. The noise is that of the nearest cells."""
    problem, record = fit.problem, fit.problem.record
    (_, times, values), index = record.aside[name], list(record.columns).index(name)
    asked, how = Times.of((record.origin + times).tolist(), problem), record.measurements[index]
    mean, sd = bands_of(fit, asked, _NO_ENSEMBLE, progress).seen[
        :2, asked.order, problem.system.observables.index(name)
    ]
    noise = np.interp(times, record.columns[name].times, rough_sds(problem)[record.cells.columns == index])
    noise *= max(np.hypot(1, problem.noise.drift[index]), fit.verdicts[index].misfit)
    if record.cells.relative[index]:
        mean = mean.clip(1e-300)
        sd = sd / mean
    away = on_scale(values, how) - on_scale(mean, how)
    away = away - how.wrap * np.round(away / how.wrap) if how.wrap else away
    return np.asarray(np.abs(away) / np.hypot(sd, noise))
