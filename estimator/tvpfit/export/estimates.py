"""A result's numbers in words, for the command's summary and the report page."""

import math
from typing import NamedTuple

from tvpfit.spec.noise import Measurement
from tvpfit.spec.result import Band, Curve, Estimate, Population, Result, Roughness

_FORMS = {"fourier": ("Fourier series", "harmonic"), "spline": ("Spline", "piece"), "steps": ("Steps", "change point")}


class Line(NamedTuple):
    """One estimate, rounded to what its sd supports."""

    name: str
    mean: str
    sd: str
    interval: str


class ColumnLine(NamedTuple):
    name: str
    cells: str
    noise: str
    misfit: str
    autocorrelation: str


def with_unit(result: Result, name: str) -> str:
    return f"{name} ({result.units[name]})" if result.units.get(name) else name


def form_of(basis: str, terms: int, period: float | None = None, walk: Roughness | None = None) -> str:
    if walk and basis == "walk":
        return f"{'Walk' if walk.even else 'Uneven walk'} of order {walk.order}"
    title, term = _FORMS.get(basis, (basis, "term"))
    words = f"{title}, {terms} {term}{'s' * (terms != 1)}" if terms else "Constant"
    return words + (f", period {period:.4g}" if period else "") + ", on a trend" * bool(walk)


def line_of(name: str, estimate: Estimate) -> Line:
    size = max(abs(estimate.lower), abs(estimate.upper))
    # The place of the sd's second digit, but no finer than a float can tell.
    place = math.floor(math.log10(max(estimate.sd, 1e-12 * size) or 1)) - 1

    def shown(value: float) -> str:
        if -7 < place < 4:
            return f"{round(value, -place):z.{max(0, -place)}f}"
        return f"{value:.{max(0, math.floor(math.log10(abs(value) or 10.0**place)) - place)}e}"

    return Line(name, shown(estimate.mean), shown(estimate.sd), f"{shown(estimate.lower)} to {shown(estimate.upper)}")


def _lines(names: list[str], band: Band) -> list[Line]:
    parts = zip(names, band.mean, band.sd, band.lower, band.upper, strict=True)
    return [line_of(name, Estimate(mean=mean, sd=sd, lower=low, upper=high)) for name, mean, sd, low, high in parts]


def curves_of(result: Result) -> dict[str, Curve]:
    """A population has no curves but the common ones."""
    return result.population.varying if result.population else result.varying


def curve_lines(result: Result) -> dict[str, str]:
    """The form and range of each varying parameter, or of its common part."""
    return {
        name: f"{form_of(curve.basis, curve.terms, curve.period.mean if curve.period else None, curve.walk)}; "
        f"between {min(curve.mean):.3g} and {max(curve.mean):.3g} {result.units.get(name, '')}".rstrip()
        for name, curve in curves_of(result).items()
    }


def _sensitivity_in_words(run: Result, curve: str) -> str:
    """Of the two fixed constants that move the curve most.

    The shift is given in the curve's unit, for the reader to scale to their own doubt. It is compared with the band
    only where it is the larger: a small ratio would read as proof that the constants do not matter.
    """
    by_constant = {name: each[curve] for name, each in run.diagnostics.sensitivity.items() if curve in each}
    worst, *others = sorted(by_constant, key=lambda name: by_constant[name].shift, reverse=True)

    def shift(constant: str) -> str:
        rounded = float(f"{by_constant[constant].shift:.2g}")
        return f"{rounded:g} {run.units.get(curve, '')}".rstrip()

    words = f"The fit takes '{worst}' as exact: 5 % there moves '{curve}' by {shift(worst)}"
    if (bands := by_constant[worst].bands) >= 1:
        words += f", or {round(bands, 1):g} times the half-width of its band"
    if others:
        words += f". Next comes '{others[0]}', with {shift(others[0])}"
    return f"{words}. A larger error moves it further, and the band allows for none of this."


def assumption_lines(result: Result) -> list[str]:
    """What the bands take as exact, and where their width comes from."""
    runs = [result, *map(result.of_run, result.runs)]
    curves = {name: curve for run in reversed(runs) for name, curve in run.varying.items()}
    moves = [
        (each.bands, run, curve)
        for run in runs
        for by_curve in run.diagnostics.sensitivity.values()
        for curve, each in by_curve.items()
    ]
    lines = list(result.notes)
    if curves and not result.calibration:
        lines.append("The bands take the equations, and every number in them, as exact.")
    if moves:
        _, run, curve = max(moves, key=lambda move: move[0])
        lines.append(_sensitivity_in_words(run, curve))
    for name, band in curves.items():
        if (shares := band.shares) and shares.noise < 0.995:
            lines.append(
                f"Of the variance in the band of '{name}', {shares.noise:.0%} is from noise, {shares.constants:.0%} "
                f"from the estimated constants and {shares.model:.0%} from the model's measured error."
            )
    return lines


def _is_own(constant: str, result: Result) -> bool:
    return constant not in result.constants or (result.population is not None and constant in result.population.spread)


def run_lines(result: Result) -> dict[str, list[str]]:
    """By further run: its curves, and the estimates that are its own."""
    lines = {}
    for name in result.runs:
        run = result.of_run(name)
        own = [line_of(key, value) for key, value in run.constants.items() if _is_own(key, result)]
        lines[name] = [f"{curve}: {words}" for curve, words in curve_lines(run).items()]
        lines[name] += [f"{each.name} = {each.mean} ± {each.sd}" for each in own]
    return lines


def estimate_lines(result: Result) -> list[Line]:
    """Periods and change points, constants, spreads and initial states: those that were estimated."""
    lines = []
    for name, curve in curves_of(result).items():
        if curve.period and curve.period.sd > 1e-12 * curve.period.mean:
            lines.append(line_of(f"{name}: period", curve.period))
        if points := curve.change_points:
            lines += _lines([f"{name}: change point {n + 1}" for n in range(len(points.mean))], points)
    population = result.population or Population(spread={})
    for name, estimate in result.constants.items():
        lines.append(line_of(with_unit(result, name) + ", typical" * (name in population.spread), estimate))
    for name, estimate in population.spread.items():
        subject = f"log {name}" if name in population.log_scale else with_unit(result, name)
        lines.append(line_of(f"{subject}: sd between runs", estimate))
    return lines + [
        line_of(f"{with_unit(result, name)} at the start", estimate) for name, estimate in result.initial.items()
    ]


def solution_table(result: Result) -> tuple[list[str], list[list[str]]]:
    """Headings and rows of the best-fitting values. None where the means say the same."""
    each = result.solutions
    if not each or (len(each) < 2 and result.provenance.posterior != "sampled"):
        return [], []
    rows = [[with_unit(result, name), *(f"{one.constants[name]:.4g}" for one in each)] for name in each[0].constants]
    rows += [[f"{name} at the start", *(f"{one.initial[name]:.4g}" for one in each)] for name in each[0].initial]
    rows.append(
        ["Log likelihood", *("" if one.log_likelihood is None else f"{one.log_likelihood:.2f}" for one in each)]
    )
    if len(each) == 1:
        return ["Best fit", "value"], rows
    return ["Solution", *(f"{n} ({one.weight:.0%})" for n, one in enumerate(each, start=1))], rows


def coefficient_lines(result: Result, name: str) -> list[Line]:
    curve = curves_of(result)[name]
    names = [f"c{index}" for index in range(len(curve.coefficients.mean))]
    waves = ["constant", *(f"{wave} {frequency:.4g} t" for frequency in curve.frequencies for wave in ("sin", "cos"))]
    if curve.frequencies and len(waves) == len(names):
        names = [f"{short}: {wave}" for short, wave in zip(names, waves, strict=True)]
    return _lines(names, curve.coefficients)


def _noise_in_words(how: Measurement) -> str:
    sd = f"{how.sd:.3g}" if isinstance(how.sd, float) else how.sd
    share = f"{100 * how.relative:.3g} %" if isinstance(how.relative, float) else how.relative
    return " and ".join(filter(None, [how.counts and "Poisson", sd, share]))


def column_lines(result: Result) -> list[ColumnLine]:
    """How well each observed column is fitted."""
    lines = []
    for name, fit in result.diagnostics.residuals.items():
        noise = _noise_in_words(result.noise.of(name)) if name in result.noise.observation else ""
        lines.append(ColumnLine(name, f"{fit.count:,}", noise, f"{fit.misfit:.2f}", f"{fit.autocorrelation:z.2f}"))
    return lines
