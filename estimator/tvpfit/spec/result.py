"""What a job gives back: the result, the filter's history and the posterior sample."""

from typing import TYPE_CHECKING, Any

from pydantic import Field

from tvpfit.spec.calibration import Calibration
from tvpfit.spec.noise import Noise
from tvpfit.spec.output import Document, Output
from tvpfit.spec.warnings import Remedy, ResultWarning

if TYPE_CHECKING:
    from pandas import DataFrame


class Estimate(Output):
    """One number with its uncertainty."""

    mean: float
    """The posterior mean."""
    sd: float
    """The posterior standard deviation."""
    lower: float
    """The lower end of the central 95 % interval."""
    upper: float
    """The upper end of the central 95 % interval."""


class Answer(Output):
    """One summary. Its figures are of the draws in which it has a value, and are null if it has one in none."""

    mean: float | None
    """The posterior mean. For a comparison, the probability that it holds."""
    sd: float | None
    """The posterior standard deviation. For a probability, its error from the finite number of draws."""
    lower: float | None
    """The lower end of the central 95 % interval."""
    upper: float | None
    """The upper end of the central 95 % interval."""
    never: float = 0.0
    """The share of the draws in which it has no value, as when a level is never reached."""
    is_probability: bool = False
    """Whether the summary is a comparison."""


class Suspect(Output):
    """A constant that may not be one."""

    name: str
    """The constant."""
    log_bayes_factor: float
    """How much the log evidence gains if it varies with time, in the linearised model. A gain of 3 is strong."""


class Band(Output):
    """A sequence of numbers with their uncertainty."""

    mean: list[float]
    """The posterior means."""
    sd: list[float]
    """The posterior standard deviations."""
    lower: list[float]
    """The lower ends of the central 95 % intervals."""
    upper: list[float]
    """The upper ends of the central 95 % intervals."""


class Roughness(Output):
    """What kind of walk a curve or its trend is."""

    order: int
    """1 is as rough as Brownian motion, and each further order has one more derivative."""
    sd: float
    """How far it swings about its level; in the logarithm for a positive parameter."""
    timescale: float
    """The time over which it forgets its value."""
    even: bool
    """Whether it is equally rough throughout. If not, `sd` and `timescale` are only typical."""


class Shares(Output):
    """Where the variance of a band comes from, over the record. They add up to 1."""

    noise: float
    """The readings' noise, with all that the data leave open of the curve."""
    constants: float
    """The estimated constants."""
    model: float
    """The error of the model that calibration runs showed; 0 without any."""


class Sensitivity(Output):
    """What an error of 5 % in a fixed constant does to a curve, as a root mean square over the record."""

    shift: float
    """How far it moves, in its own units."""
    bands: float
    """The same, in half-widths of its band."""


class Curve(Band):
    """A time-varying parameter over the grid, and the series behind it."""

    basis: str
    """`fourier`, `spline`, `steps` or `walk`: that of the form with most weight."""
    origin: float
    """The series is in `t − origin`."""
    terms: int
    """Harmonics, spline pieces or change points."""
    frequencies: list[float]
    """The angular frequencies of a Fourier series; empty for other bases."""
    coefficients: Band
    """Fourier: constant, sin 1, cos 1, sin 2, … Spline: B-spline weights. Steps: the first level, then each jump.
    On the log scale for a positive parameter."""
    period: Estimate | None = None
    """The period, where the curve is periodic."""
    change_points: Band | None = None
    """The times of the jumps, for steps."""
    formula: str
    """Text in `t` that evaluates to the curve at the mean coefficients. For a walk, this, `terms` and `coefficients`
    are those of a spline of at most 100 pieces through it, which may smooth it."""
    walk: Roughness | None = None
    """For a walk, or for a wave with a trend."""
    probability_varies: float | None = None
    """That it changes with time at all, against a constant at even prior odds. The single pass does not say."""
    shares: Shares | None = None
    """Where the band's width comes from. The single pass does not say."""


class Prediction(Output):
    """The model run with the estimated curves."""

    grid: list[float]
    """The times."""
    states: dict[str, Band]
    """Each state and output."""
    varying: dict[str, Band]
    """Each varying parameter."""
    run: str | None = None
    """The run that it goes on from, if not the request's own rows."""
    subject: str = "same"
    """`same` for that run's own subject, or else `new` or `typical`."""


class Cell(Output):
    """One cell."""

    t: float
    """Its time."""
    value: float
    """Its value."""


class ColumnFit(Output):
    """How well one observed column is fitted."""

    count: int
    """The cells that were used."""
    misfit: float
    """The root mean square of the residuals, in units of their expected sd. Near 1 for a good fit."""
    autocorrelation: float
    """The correlation of each residual with the next. Near 0 for a good fit."""
    drift_sd: float | None = None
    """Where the fit is poor: the sd of the slow error that bands and evidence allow for, in units of the noise."""
    drift_time: float | None = None
    """The time over which that error stays correlated."""
    noise: list[str] = Field(default_factory=list)
    """What was found under `"auto"`, beyond white, normal noise of one size: any of `proportional`, `floor_and_share`,
    `counted`, `heavy_tails`, `correlated`, `averaged`, `common`, `rounded`, `copied` and `since_reading`.
    The result's `notes` give the sizes."""
    outliers: list[Cell] = Field(default_factory=list)
    """The wild readings that were set aside."""


class Candidate(Output):
    """One form of a curve that was compared with others."""

    varying: str
    """The varying parameter."""
    basis: str
    """Its basis."""
    terms: int
    """Its number of terms; for a walk, the degrees of freedom that it used."""
    period: float | None = None
    """Its period, where it is periodic."""
    log_evidence: float
    """The log probability of the data under this form. A lead of 3 is strong."""
    chosen: bool
    """Whether it has most weight, and so gives `basis`, `coefficients` and the predictions."""
    weight: float | None = None
    """Its share in the bands."""
    walk: Roughness | None = None
    """For a walk, or for a wave with a trend."""


class Diagnostics(Output):
    """The evidence on which to judge a fit."""

    residuals: dict[str, ColumnFit]
    """Misfit and autocorrelation by column."""
    log_evidence: float
    """The log probability of the data under the model and its priors."""
    candidates: list[Candidate]
    """The forms that were compared, best first for each parameter."""
    members_lost: int
    """How many times a member of the ensemble blew up and was replaced."""
    sensitivity: dict[str, dict[str, Sensitivity]] = Field(default_factory=dict)
    """By constant that was given as a number other than 0, and by curve. The bands take these constants as exact."""
    suspects: list[Suspect] = Field(default_factory=list)
    """After a poor fit: the constants whose varying in time would explain it, the best first."""
    scatter: dict[int, float] = Field(default_factory=dict)
    """By the event's place in the list, counted from 0: the share by which its amounts scatter, given or found."""
    log_likelihood: float | None = None
    """At the best fit: the log density of all values measured, without the priors. A single pass has none, and nor has
    a fit with process noise."""


class Values(Output):
    """Best-fitting values."""

    constants: dict[str, float]
    """Each estimated constant."""
    initial: dict[str, float]
    """Each estimated initial state."""


class Solution(Values):
    """One optimum that the data allow."""

    weight: float
    """Its share of the posterior."""
    log_likelihood: float | None
    """As in the diagnostics."""
    runs: dict[str, Values] = Field(default_factory=dict)
    """The values of each further run."""


class Provenance(Output):
    """How the result was made."""

    version: str
    """The version of tvpfit."""
    seed: int
    """The seed, given or drawn."""
    seconds: float
    """The time that the estimation took."""
    method: str
    """`refined`, or `filter` for the single pass."""
    solver: str
    """`explicit`, or `implicit` where the system was stiff."""
    choices: dict[str, Any]
    """The settings as they were used, in the form of a request's keys: lay them over the request to send it back."""
    posterior: str | None = None
    """What the bands of a refined job are from: `normal`, an approximation about each optimum, or `sampled`."""
    effective_sample_size: float | None = None
    """Where it was sampled: how many independent draws that was worth, for the worst unknown."""


class Population(Output):
    """How the runs differ from one another."""

    spread: dict[str, Estimate]
    """By constant or curve: the sd of the runs about the typical one. On the log scale it is that of the logarithm, so
    0.2 means about 20 %."""
    log_scale: list[str] = Field(default_factory=list)
    """The names whose spread is that of their logarithm."""
    grid: list[float] = Field(default_factory=list)
    """The times of the common curves."""
    varying: dict[str, Curve] = Field(default_factory=dict)
    """The common part of each curve that is partly shared."""


class RunResult(Output):
    """One further run. Its keys are as in the result."""

    grid: list[float]
    """The times of its curves."""
    epoch: str | None = None
    """The date that its time 0 stands for, where `t` held dates."""
    varying: dict[str, Curve]
    """Each time-varying parameter that was not recorded."""
    constants: dict[str, Estimate]
    """Each estimated constant, its own and the shared ones."""
    initial: dict[str, Estimate]
    """Each estimated initial state."""
    states: dict[str, Band]
    """Each state and output."""
    noise: Noise
    """The noise that was used."""
    residuals: dict[str, ColumnFit]
    """Misfit and autocorrelation by column."""
    candidates: list[Candidate]
    """The forms that were compared."""
    sensitivity: dict[str, dict[str, Sensitivity]]
    """By fixed constant and by curve."""
    summaries: dict[str, Answer] = Field(default_factory=dict)
    """Each of the request's summaries, for this run."""
    typical: dict[str, list[float]] = Field(default_factory=dict)
    """In a population: each observed column and partly shared curve of the typical subject, under this run's
    conditions and on its grid."""


_DIAGNOSTICS = ("residuals", "candidates", "sensitivity")


class Result(Document):
    """The estimated curves, constants and states."""

    label: str | None = None
    """The request's label."""
    grid: list[float]
    """The times of the curves."""
    epoch: str | None = None
    """The date that time 0 stands for, where `t` held dates."""
    time_unit: str | None = None
    """The request's unit of time."""
    varying: dict[str, Curve]
    """Each time-varying parameter."""
    constants: dict[str, Estimate]
    """Each estimated constant."""
    initial: dict[str, Estimate]
    """Each estimated initial state."""
    states: dict[str, Band]
    """Each state and output: smoothed with `refine`, else the filter's running estimate."""
    predictions: list[Prediction]
    """One for each of the request's predictions."""
    noise: Noise
    """The noise that was used, given or estimated."""
    diagnostics: Diagnostics
    """Residuals, evidence and candidates."""
    warnings: list[ResultWarning]
    """Read these first. A well-posed job has none."""
    provenance: Provenance
    """Version, seed, time taken and the settings chosen."""
    solutions: list[Solution] = Field(default_factory=list)
    """Each optimum that the data allow, with the best fit first. The bands span them all. A single pass lists none."""
    summaries: dict[str, Answer] = Field(default_factory=dict)
    """Each of the request's summaries, with its interval."""
    advice: list[Remedy] = Field(default_factory=list)
    """What to try against a fault that no warning can show, as a wrong constant beside a curve is."""
    notes: list[str] = Field(default_factory=list)
    """What was assumed where the request is silent."""
    units: dict[str, str] = Field(default_factory=dict)
    """The model's."""
    runs: dict[str, RunResult] = Field(default_factory=dict)
    """Each further run. If the request had no rows of its own, the keys above hold only the shared constants."""
    calibration: Calibration | None = None
    """What the calibration runs showed. A later request takes it in their place."""
    population: Population | None = None
    """Where a constant has a `spread` or a curve is partly shared. `constants` then holds the typical values."""
    typical: dict[str, list[float]] = Field(default_factory=dict)
    """That of a run, in the result that `of_run` gives. Otherwise it is empty."""

    # `export` is built on this module, and so is imported late.
    def to_frame(self) -> "DataFrame":
        """The curves and states over the grid, as in `result.csv`. Needs pandas."""
        from tvpfit.export.frames import curve_frame

        return curve_frame(self)

    def summary(self) -> "DataFrame":
        """Every single number with its interval, one to a row. Needs pandas."""
        from tvpfit.export.frames import summary_frame

        return summary_frame(self)

    def __repr__(self) -> str:
        from tvpfit.export.glance import as_text

        return as_text(self)

    __str__ = __repr__

    def _repr_html_(self) -> str:
        from tvpfit.export.glance import as_html

        return as_html(self)

    def as_run(self) -> RunResult:
        own = {key: getattr(self.diagnostics if key in _DIAGNOSTICS else self, key) for key in RunResult.model_fields}
        return RunResult.model_construct(**own)

    def of_run(self, name: str) -> "Result":
        """One of `runs`, in the shape of a whole result."""
        own = dict(self.runs[name])
        own["diagnostics"] = self.diagnostics.model_copy(update={key: own.pop(key) for key in _DIAGNOSTICS})
        own["warnings"] = [each for each in self.warnings if name in each.runs]
        own["solutions"] = [each.model_copy(update=dict(each.runs[name]) | {"runs": {}}) for each in self.solutions]
        own["predictions"] = [each for each in self.predictions if each.run == name]
        return self.model_copy(update=own | {"runs": {}, "population": None})


class Residuals(Output):
    """One observed column beside the fit."""

    t: list[float]
    """The times of its cells."""
    observed: list[float]
    """The values measured."""
    standardised: list[float]
    """Observed less predicted, in units of the expected sd."""


class History(Document):
    """The filter's mean and sd of every state and unknown after each row."""

    t: list[float]
    """The times of the rows kept."""
    mean: dict[str, list[float]]
    """By name: states and constants under their own, `x.initial`, and `force.c0`, `force.period` or `force.change1`."""
    sd: dict[str, list[float]]
    """The standard deviations, under the same names."""
    rows: int
    """The number of rows in the record."""
    thinned: bool
    """Whether only every so many rows and residuals are kept, as on a long record."""
    residuals: dict[str, Residuals] = Field(default_factory=dict)
    """The residuals of the final fit, by column."""
    runs: dict[str, "History"] = Field(default_factory=dict)
    """Each further run's, from its own rows alone."""


class Ensemble(Document):
    """A sample of the posterior."""

    t: float
    """The time of the states in the sample: that of the last row."""
    names: list[str]
    """The quantities, named as in the history."""
    members: list[list[float]]
    """One list for each member, in the order of `names`."""
    mean: list[float]
    """The sample mean."""
    covariance: list[list[float]]
    """The sample covariance."""
    runs: dict[str, "Ensemble"] = Field(default_factory=dict)
    """Each further run's. A member has the same shared unknowns in all runs that were fitted together."""
