"""A result's summaries in words, and what it says of whether a parameter varies."""

import math

from tvpfit.export.estimates import Line, line_of
from tvpfit.spec.result import Answer, Estimate, Result

# The rest are in the result.
_MOST_SUSPECTS = 3


def chance_in_words(share: float) -> str:
    """Neither a sample nor an approximation can show that something is certain."""
    if share > 0.99:
        return "over 99 %"
    if share < 0.01:
        return "under 1 %"
    return f"{100 * share:.0f} %"


def answer_line(name: str, answer: Answer) -> Line:
    if answer.mean is None or answer.sd is None or answer.lower is None or answer.upper is None:
        return Line(name, "never", "", "")
    if answer.is_probability:
        line = Line(name, chance_in_words(answer.mean), "", "")
    elif math.isclose(answer.lower, answer.upper) and math.isclose(answer.mean, answer.upper):
        # As for the total of a recorded curve. There is no sd to round it by.
        value = f"{answer.mean:.6g}"
        line = Line(name, value, "0", f"{value} to {value}")
    else:
        line = line_of(name, Estimate(mean=answer.mean, sd=answer.sd, lower=answer.lower, upper=answer.upper))
    if answer.never:
        never = f"never in {chance_in_words(answer.never)} of draws"
        return line._replace(interval="; ".join(filter(None, [line.interval, never])))
    return line


def answer_lines(result: Result) -> list[Line]:
    return [answer_line(name, answer) for name, answer in result.summaries.items()]


def in_one_cell(answer: Answer) -> str:
    line = answer_line("", answer)
    return f"{line.mean} ({line.interval})" if line.interval else line.mean


def answer_rows(result: Result) -> list[tuple[str, str, str]]:
    """The name, value and interval of each summary, and whether each curve varies; then the same of further runs."""
    rows = [(line.name, line.mean, line.interval) for line in answer_lines(result)]
    for name, curve in result.varying.items():
        if curve.probability_varies is not None:
            rows.append((f"Probability that {name} varies", chance_in_words(curve.probability_varies), ""))
    for run in result.runs:
        rows += [(f"{run}: {name}", value, interval) for name, value, interval in answer_rows(result.of_run(run))]
    return rows


def suspects_in_words(result: Result) -> str:
    """Empty where there is none."""
    suspects = result.diagnostics.suspects[:_MOST_SUSPECTS]
    listed = ", ".join(f"'{each.name}' (log Bayes factor {each.log_bayes_factor:.0f})" for each in suspects)
    return listed and f"Constants that would explain the misfit if they varied, the best first: {listed}."
