"""Warnings of what a record leaves unsaid: what a count covers, an input in a gap, a start that is a reading."""

from collections.abc import Iterator

from tvpfit.posterior.summary import Summary
from tvpfit.problem.counters import counted_since_reading, is_regularly_empty, unexplained_counts
from tvpfit.problem.hypothesis import Hypothesis
from tvpfit.problem.measured import rough_sds
from tvpfit.report.remedies import change_noise, estimate_start
from tvpfit.spec.warnings import ResultWarning, warning

# A column with less noise than this share of its sd is as good as exact.
_EXACT = 1e-3


def unsaid_warnings(summary: Summary) -> Iterator[ResultWarning]:
    yield from _counting_intervals(summary.hypothesis)
    yield from _missing_inputs(summary.hypothesis)
    yield from _starts_that_are_readings(summary.hypothesis)


def _counting_intervals(hypothesis: Hypothesis) -> Iterator[ResultWarning]:
    for name in unexplained_counts(hypothesis):
        if is_regularly_empty(hypothesis, name):
            since = "its last reading" if name in counted_since_reading(hypothesis) else "the row before it"
            yield warning(
                "counting_interval",
                f"'{name}' is empty at regular intervals, and each count was taken to cover the time since {since}. "
                'Say which is right: give its noise "since": "reading" if a count holds the empty rows before it, '
                'or "since": "row" if those were lost.',
                change_noise("Each count of {} holds the empty rows before it", hypothesis.run, name, since="reading"),
                change_noise("The empty rows of {} were lost", hypothesis.run, name, since="row"),
            )


def _missing_inputs(hypothesis: Hypothesis) -> Iterator[ResultWarning]:
    record = hypothesis.record
    for name, gaps in record.gaps.items():
        start, stop = record.origin + max(gaps.stretches, key=lambda ends: ends[1] - ends[0])
        where = f"from t = {start:.10g} to {stop:.10g}"
        if len(gaps.stretches) > 1:
            where += f" and in {len(gaps.stretches) - 1} more stretch(es)"
        effect = "It is unknown there, and the bands allow for that"
        if not hypothesis.run.request.filter.refine:
            effect = "The single pass bridges it as if it were known, so the bands are too narrow there"
        yield warning(
            "input_missing", f"'{name}' was not recorded {where}. {effect}. If you know its values there, fill them in."
        )


def _starts_that_are_readings(hypothesis: Hypothesis) -> Iterator[ResultWarning]:
    record = hypothesis.record
    for index, (name, series) in enumerate(record.columns.items()):
        start = hypothesis.run.known.get(name) if name in hypothesis.system.states else None
        if not (start and series.times[0] == 0 and series.values[0] == start):
            continue
        sd = rough_sds(hypothesis)[record.cells.columns == index][0]
        if sd > _EXACT * record.readings(index).std():
            yield warning(
                "start_is_a_reading",
                f"The start of '{name}' is given as exactly {start:.10g}, which is its first reading. A reading has "
                f"noise, and taking it as exact biases the fit. Unless you know the start, leave '{name}' out of "
                "'initial', or give it a prior.",
                estimate_start(name),
            )
