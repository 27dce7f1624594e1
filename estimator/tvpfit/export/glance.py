"""A result at a glance, as Python and a notebook show it: short however large the job, and with the warnings first."""

import re
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined

from tvpfit.errors import shorten
from tvpfit.export.answers import answer_lines, chance_in_words, in_one_cell, suspects_in_words
from tvpfit.export.estimates import assumption_lines, column_lines, curve_lines, curves_of, estimate_lines, run_lines
from tvpfit.spec.result import Result
from tvpfit.spec.warnings import ResultWarning

# Of any one list, so that the whole stays near one screen.
_MOST_SHOWN = 12
_WIDTH = 100
# Of the summaries of runs, as many as that width has room for.
_MOST_ABREAST = 3
# A label or a unit must not steer a terminal, nor fail to be encoded.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


class Section(NamedTuple):
    """A table; or with no headings, lines of one cell each."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    # What was left out, and where to find it.
    rest: str


class Glance(NamedTuple):
    warnings: Section
    title: str
    sections: list[Section]
    notes: Section
    hint: str


def _printable(text: str) -> str:
    return _UNPRINTABLE.sub(" ", text)


def _section(headings: Sequence[str], rows: Sequence[Sequence[str]], home: str) -> Section:
    shown = [[_printable(cell) for cell in row] for row in rows[:_MOST_SHOWN]]
    left_out = len(rows) - len(shown)
    return Section(headings, shown, f"… and {left_out:,} more in {home}." if left_out else "")


def _lines(lines: Sequence[str], home: str) -> Section:
    return _section((), [[line] for line in lines], home)


def _warning_line(warning: ResultWarning) -> str:
    title = warning.title[:1].lower() + warning.title[1:]
    return f"Warning ({title}): {warning.message}"


def _warnings(warnings: Sequence[ResultWarning], home: str) -> Section:
    """The first of each kind goes ahead, so that many of one kind cannot crowd out another."""
    kinds = [each.reason or each.code for each in warnings]
    order = sorted(range(len(warnings)), key=lambda index: kinds.index(kinds[index]) < index)
    return _lines([_warning_line(warnings[index]) for index in order], home)


def _curves(result: Result) -> list[str]:
    lines = []
    for name, words in curve_lines(result).items():
        line = f"{name}(t): {words}."
        if (chance := curves_of(result)[name].probability_varies) is not None:
            line += f" Probability that it varies: {chance_in_words(chance)}."
        lines.append(line)
    return lines


def _runs(result: Result, home: str) -> Section:
    """Their summaries side by side, as those are what was asked for; or else their curves and constants."""
    names = list(dict.fromkeys(name for run in result.runs.values() for name in run.summaries))
    if not names:
        lines = [" · ".join([f"Run {name}", *parts]) for name, parts in run_lines(result).items()]
        return _lines([shorten(line, 3 * _WIDTH) for line in lines], f"{home}.runs")
    shown = names[:_MOST_ABREAST]
    rows = []
    for title, run in result.runs.items():
        rows.append([title, *(in_one_cell(run.summaries[name]) for name in shown)])
    section = _section(["Run", *map(_printable, shown)], rows, ".summary()")
    if len(names) > len(shown):
        return section._replace(rest="… and more in .summary().")
    return section


def _glance(result: Result, is_fit: bool) -> Glance:
    home = ".result" if is_fit else ""
    provenance = result.provenance
    title = "Fit" if is_fit else "Result"
    if result.label:
        title += f": {shorten(_printable(result.label))}"
    title += f" ({provenance.seconds:.1f} s, seed {provenance.seed})"
    suspects = suspects_in_words(result)
    sections = [
        _lines([suspects] if suspects else [], f"{home}.diagnostics"),
        _lines(_curves(result), f"{home}.varying"),
        _section(("Summary", "mean", "sd", "95 % interval"), answer_lines(result), ".summary()"),
        _section(("Estimate", "mean", "sd", "95 % interval"), estimate_lines(result), ".summary()"),
        _section(
            ("Column", "cells", "noise", "misfit", "autocorrelation"), column_lines(result), f"{home}.diagnostics"
        ),
        _runs(result, home),
    ]
    hint = "For the numbers: .summary() and .to_frame(). For figures: tvpfit.plot(…)."
    if result.predictions:
        hint += f" The predictions are in {home}.predictions."
    return Glance(
        _warnings(result.warnings, f"{home}.warnings"),
        title,
        [section for section in sections if section.rows],
        _lines(assumption_lines(result), f"{home}.notes"),
        hint,
    )


def _as_text(section: Section) -> str:
    if section.headings:
        table = [section.headings, *section.rows]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = ["   ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]) for name, *cells in table]
    else:
        lines = [textwrap.fill(line, _WIDTH, subsequent_indent="  ") for (line,) in section.rows]
    return "\n".join([*map(str.rstrip, lines), section.rest]).rstrip()


def as_text(result: Result, *, is_fit: bool = False) -> str:
    glance = _glance(result, is_fit)
    blocks = [
        _as_text(glance.warnings) or "No warnings.",
        glance.title,
        *map(_as_text, glance.sections),
        _as_text(glance.notes),
        textwrap.fill(glance.hint, _WIDTH),
    ]
    return "\n\n".join(filter(None, blocks))


def as_html(result: Result, *, is_fit: bool = False) -> str:
    templates = Environment(loader=PackageLoader("tvpfit.export"), autoescape=True, undefined=StrictUndefined)
    return templates.get_template("glance.html").render(glance=_glance(result, is_fit))
