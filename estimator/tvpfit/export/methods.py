"""How a result was made, in a paragraph that a paper's methods could start from."""

from collections.abc import Iterable

from tvpfit.export.estimates import form_of
from tvpfit.spec.noise import Measurement
from tvpfit.spec.result import Population, Result

_PAPER = "Fitzpatrick, Folino and Arnold (arXiv:2101.08872)"


def _listed(words: Iterable[str]) -> str:
    *first, last = list(words) or [""]
    return " and ".join(filter(None, [", ".join(first), last]))


def _family(how: Measurement) -> str:
    if how.counts:
        return "overdispersed Poisson" if how.relative else "Poisson"
    family = "log-normal" if how.is_log_normal else "wrapped normal" if how.wrap else "normal"
    return family + ", censored at its limits" * bool(how.limits)


def _data(result: Result, runs: list[Result]) -> list[str]:
    fits = [(name, fit) for run in runs for name, fit in run.diagnostics.residuals.items()]
    noise = {name: run.noise.of(name) for run in runs for name in run.diagnostics.residuals}
    spread = f" in {len(runs):,} runs" * (len(runs) > 1)
    sentences = [
        f"The model was fitted to {sum(fit.count for _, fit in fits):,} readings of {_listed(noise)}{spread} with "
        f"tvpfit {result.provenance.version} (seed {result.provenance.seed}).",
        f"The noise was taken as {_listed(f'{_family(how)} for {name}' for name, how in noise.items())}.",
    ]
    if drifting := dict.fromkeys(name for name, fit in fits if fit.drift_sd):
        sentences.append(f"Error that is correlated in time was allowed for in {_listed(drifting)}.")
    if wild := sum(len(fit.outliers) for _, fit in fits):
        sentences.append(f"{wild:,} reading{'s were' if wild > 1 else ' was'} set aside as wild.")
    if any(run.noise.process for run in runs):
        sentences.append("The states were given process noise.")
    return sentences


def _curves(runs: list[Result]) -> Iterable[str]:
    first_with = {name: each for each in reversed(runs) for name in each.varying}
    for name, run in first_with.items():
        curve = run.varying[name]
        form = form_of(curve.basis, curve.terms, curve.period.mean if curve.period else None, curve.walk)
        form = form if form.startswith("Fourier") else form[0].lower() + form[1:]
        form += " (a Gaussian process)" * (curve.basis == "walk") + " in the first run" * (len(runs) > 1)
        compared = sum(candidate.varying == name for candidate in run.diagnostics.candidates)
        if compared > 1:
            yield f"For {name}(t), {compared} forms were weighed by their evidence; the heaviest was: {form}."
        else:
            yield f"The form of {name}(t) was: {form}."


def _constants(result: Result) -> Iterable[str]:
    calibrated = list(result.calibration.constants) if result.calibration else []
    if calibrated:
        yield f"{_listed(calibrated)} {'were' if len(calibrated) > 1 else 'was'} calibrated on runs with a known curve."
    if others := [name for name in result.constants if name not in calibrated]:
        yield f"{_listed(others)} {'were' if len(others) > 1 else 'was'} estimated too."


def _population(population: Population) -> Iterable[str]:
    names = {name: f"log {name}" if name in population.log_scale else name for name in population.spread}
    if constants := [words for name, words in names.items() if name not in population.varying]:
        yield f"Each run had independent, normal random effects on {_listed(constants)}."
    for name in population.varying:
        yield f"Each run's {names[name]}(t) was a common curve plus a smooth Gaussian process of its own."


def methods(result: Result) -> str:
    runs = [run for run in (result, *map(result.of_run, result.runs)) if run.grid]
    sentences = [*_data(result, runs), *_curves(runs)]
    sentences += _constants(result)
    if result.population:
        sentences += _population(result.population)
    if result.provenance.method == "filter":
        sentences.append(f"The estimates are from one pass of the ensemble Kalman filter of {_PAPER}.")
    else:
        how = "sampled" if result.provenance.posterior == "sampled" else "taken as normal about each optimum"
        sentences.append(f"The posterior, given the whole record, was {how}; the method builds on that of {_PAPER}.")
    calibrated = any(curve.shares and curve.shares.model for run in runs for curve in run.varying.values())
    covers = "include the model's error as calibration runs showed it" if calibrated else "take the equations as exact"
    return " ".join([*sentences, f"Bands are central 95 % intervals at each time, and {covers}."])
