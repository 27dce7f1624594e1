"""All that the report needs of one run, in one shape whichever method made it."""

from dataclasses import dataclass, field
from typing import NamedTuple

from tvpfit.arrays import Floats
from tvpfit.noise.residuals import Verdict
from tvpfit.posterior.members import Draws
from tvpfit.problem.hypothesis import Hypothesis
from tvpfit.problem.times import Times
from tvpfit.spec.result import Candidate, Suspect


class Outline(NamedTuple):
    """A Gaussian process over the record, in working coordinates: with its level, unless it is the trend of a wave."""

    times: Floats
    mean: Floats
    sd: Floats
    freedom: float = 0.0  # if it is known


class Loss(NamedTuple):
    """So many of the members blew up in a run with no data, up to this time."""

    lost: int
    members: int
    until: float


class Dependence(NamedTuple):
    """Of one curve, as a root mean square over the record, in its own units."""

    on_estimated: float  # the sd that the estimated constants give it
    on_fixed: dict[str, float]  # how far an error in each moves it


class Mode(NamedTuple):
    """One optimum."""

    weight: float
    log_likelihood: float | None
    values: Floats  # of the initial states and constants, in their own units


class Ambiguity(NamedTuple):
    """A period that is in doubt. With no rivals, the curve shows no clear period at all."""

    curve: str
    period: float
    rivals: list[float]


@dataclass(frozen=True)
class Doubts:
    """What the method saw that the user should hear of. Each default is the sound case."""

    stopped_short: bool = False
    still_moving: list[str] = field(default_factory=list)
    undetermined: list[str] = field(default_factory=list)
    priors_kept: list[str] = field(default_factory=list)
    noise_unknown: list[str] = field(default_factory=list)
    ambiguities: list[Ambiguity] = field(default_factory=list)
    limits: dict[str, list[str]] = field(default_factory=dict)  # by curve, what it needs more of than it got
    outside_calibration: list[str] = field(default_factory=list)
    past_bounds: list[str] = field(default_factory=list)
    at_bound: list[str] = field(default_factory=list)
    shared: list[str] = field(default_factory=list)  # unknowns that other runs have a say in, if this one has none
    search_cut_short: bool = False
    few_draws: bool = False
    thin_calibration: bool = False
    too_few_members: bool = False
    collapsed: bool = False
    replaced: int = 0  # members that blew up in the pass that gave the answer
    forecast: Loss | None = None


@dataclass(frozen=True)
class Summary:
    """Bands are in natural units, with mean, sd, lower and upper on their first axis."""

    hypothesis: Hypothesis  # the one with most weight
    times: Times
    unknowns: Floats  # band × that hypothesis's unknowns
    curves: list[Floats]  # band × times
    outlines: dict[int, Outline]  # by curve
    seen: Floats  # band × times × observables
    draws: Draws  # that hypothesis's come first
    residuals: list[Floats]
    verdicts: list[Verdict]
    log_evidence: float
    candidates: list[Candidate]
    doubts: Doubts
    method: str
    stiff: bool
    dependence: list[Dependence] | None = None  # by curve; the single pass does not find it
    model_errors: dict[int, Floats] = field(default_factory=dict)  # by curve: the sd that is in its band for that
    probabilities_of_varying: dict[str, float] = field(default_factory=dict)  # by curve
    suspects: list[Suspect] = field(default_factory=list)
    modes: list[Mode] = field(default_factory=list)  # the best first; the single pass seeks none
    effective_size: float | None = None  # where it was sampled, how many independent draws that was worth
    # In a population. Times × observables: the typical subject, under this run's conditions.
    typical: Floats | None = None
    common_curves: dict[int, Floats] = field(default_factory=dict)  # the bands of those that are partly shared
