"""Which readings to set aside. Suspects are left out of a first fit, and that fit has the last word on them."""

import numpy as np

from tvpfit.job import Outcome
from tvpfit.noise.outliers import stands_alone
from tvpfit.problem.record import Aside

# A reading is wild beyond this many sds of what the fit without it expects.
_WILD = 4.5
# A curve that follows nearly every row may as well have made that one, so then it has to be this far out.
_WILD_BESIDE_ROUGH = 20.0
# Wild readings are rare. If there seem to be more than this share, the model is at fault.
_MOST = 0.1


def reconsidered(outcome: Outcome, settled: Aside) -> Aside | None:
    """The rows to set aside after this outcome, by column; None if it stands. `settled` rows are known to be sound."""
    posterior = outcome.posterior
    record, aside, changed = posterior.problem.record, {}, False
    for index, (name, how) in enumerate(zip(record.columns, record.measurements, strict=True)):
        if not how.outliers:
            continue
        rough, rows = posterior.rough[index], []
        if name in record.aside:
            wild = outcome.surprises(name) > (_WILD_BESIDE_ROUGH if rough else _WILD)
            rows, changed = record.aside[name].rows[wild].tolist(), changed or not wild.all()
            settled.setdefault(name, []).extend(record.aside[name].rows[~wild].tolist())
        cell = posterior.verdicts[index].outlier
        if cell is not None and not rough and stands_alone(posterior.residuals[index], cell):
            row = int(record.rows_of[name][cell])
            if row not in settled.get(name, []) and len(rows) < max(_MOST * record.counts[index], 1):
                rows, changed = [*rows, row], True
        aside[name] = np.sort(rows).astype(int).tolist()
    return aside if changed else None
