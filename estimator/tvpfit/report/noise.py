"""What was found of each column's noise: a keyword for programs, and a phrase for the reader."""

from collections.abc import Iterator

import numpy as np

from tvpfit.problem.events import times_of_event
from tvpfit.problem.hypothesis import Hypothesis
from tvpfit.problem.implied import SCATTER

# Rounding is worth telling of if it is over this share of the noise's sd, which is a tenth of its variance.
_VISIBLE = 0.3
# An sd from fewer events than this is not known to a factor of two.
_LEAST_EVENTS = 5


def noise_found(hypothesis: Hypothesis, index: int) -> dict[str, str]:
    """Empty for white, normal noise of one size, and for noise that the request describes."""
    return dict(_findings(hypothesis, index))


def noise_notes(hypothesis: Hypothesis) -> Iterator[str]:
    for index, name in enumerate(hypothesis.record.columns):
        if found := noise_found(hypothesis, index):
            yield f"The data show that '{name}' {', and '.join(found.values())}. The fit allows for that."
    for number, share in scatter_of(hypothesis).items():
        event = hypothesis.run.request.events[number]
        seen = np.count_nonzero(times_of_event(event, hypothesis.record) < hypothesis.record.span)
        if event.scatter == "auto" and seen >= _LEAST_EVENTS:
            yield f"The data show that the amounts of events.{number} scatter by {100 * share:.2g} %."
        elif event.scatter == "auto":
            yield f"Too few of events.{number} are in the record to show their scatter; {100 * share:.2g} % is a guess."


def scatter_of(hypothesis: Hypothesis) -> dict[int, float]:
    """By the event's place in the request."""
    by_name = {hypothesis.curves[index].name: process.sd for index, process in hypothesis.processes.items()}
    names = {number: f"{SCATTER} {number}" for number in range(len(hypothesis.run.request.events))}
    return {number: by_name[name] for number, name in names.items() if name in by_name}


def _findings(hypothesis: Hypothesis, index: int) -> Iterator[tuple[str, str]]:
    record = hypothesis.record
    noise = hypothesis.noise
    name = list(record.columns)[index]
    kind = noise.kinds[index]
    sd = noise.sd[index]
    if kind.is_since_reading:
        yield "since_reading", "holds all that was counted since its last reading"
    if name in record.copies:
        yield "copied", f"has {record.copies[name]} cells that only repeat or interpolate its readings"
    if name in record.roundings and record.roundings[name].white_sd > _VISIBLE * sd:
        yield "rounded", f"is rounded to steps of {record.roundings[name].step:.3g}"

    if kind.power == 1:
        share = sd / (kind.typical**2 + kind.floor**2) ** 0.5
        words = f"has noise of {100 * share:.2g} % of its value"
        if kind.floor:
            yield "floor_and_share", f"{words}, over a floor of {share * kind.floor:.2g}"
        else:
            yield "proportional", words
    elif kind.power:
        yield "counted", f"has noise like that of counts, each worth {sd**2 / kind.typical:.2g}"
    if kind.has_heavy_tails:
        yield "heavy_tails", "has large errors more often than normal noise would"
    if kind.window:
        yield "averaged", f"is a moving average over {kind.window} rows"
    elif kind.is_correlated:
        size = noise.correlated_sd[index]
        yield "correlated", f"has an error of {size:.2g} that lasts for a time of {noise.correlation_time[index]:.2g}"
    if noise.common[index]:
        yield "common", f"has an error of {abs(noise.common[index]):.2g} in common with other columns"
