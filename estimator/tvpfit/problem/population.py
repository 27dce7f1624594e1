"""Runs that differ from one another: the random effects of a mixed model (Pinheiro and Bates, 2000).

A constant with a spread has

    own value of run r = typical value + spread × w_r,   w_r ~ N(0, 1),

in the logarithm if the constant is positive. The own value is an ordinary unknown of its run, and the equations see
only that. The typical value is one more shared unknown. `inference/coordinates.py` ties the one to the other, and the
spread is a hyperparameter.

A curve that is partly shared is an ordinary shared curve. To it the equations add a hidden curve of the run's own, its
deviation: see `implied.py`. That is a Gaussian process, whose sd and timescale all runs have in common.
"""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

from tvpfit.problem.curve import Level
from tvpfit.problem.priors import Scalar, scalar
from tvpfit.solve.ensemble import LOGGED
from tvpfit.spec.parts import Between, Normal
from tvpfit.spec.population import Spread, WithSpread

_TYPICAL = ".typical"
_DEVIATION = "deviation of "
# Animals, patients and wells commonly differ by a tenth to a half. This prior puts 95 % between 0.016 and 5.7.
_USUAL_SPREAD = 0.3
_LOG_SD = 1.5
# On a linear scale a spread has units, and its size can only be guessed from that of the prior.
_LOG_SD_WITH_UNITS = 2.5


class SpreadPrior(NamedTuple):
    """Normal in the logarithm of the spread. The sd is 0 if the spread is given."""

    mean: float
    sd: float


def typical_of(name: str) -> str:
    return name + _TYPICAL


def is_typical(name: str) -> bool:
    return name.endswith(_TYPICAL)


def stated_name(name: str) -> str:
    """The name under which the request gives this unknown's prior."""
    return name.removesuffix(_TYPICAL)


def deviation_of(curve: str) -> str:
    return _DEVIATION + curve


def is_deviation(curve: str) -> bool:
    return curve.startswith(_DEVIATION)


def own_curve_of(curve: str) -> str:
    """The hidden output that is the common curve with the run's deviation."""
    return f"own {curve}"


def deviation_level(common: Level) -> Level:
    """A deviation swings about 0."""
    swing = _USUAL_SPREAD * common.swing
    return Level(0.0, 1e-6 * swing, swing)


def typical_prior(name: str, prior: Normal | Between, positive: bool) -> Scalar:
    """Normal on the scale of the spread, as the tie has to be linear. A range gives its mean and sd there."""
    if isinstance(prior, Between) and positive and prior.scale != "log":
        # As for a curve, a range that starts at 0 is taken to span two decades.
        prior = Between(low=prior.low or prior.high / 100, high=prior.high, scale="log")
    found = scalar(typical_of(name), prior, positive, bounded=False)
    return Scalar(found.name, found.centre, found.sd, found.kind)


def spread_prior(spread: Spread, typical: Scalar) -> SpreadPrior:
    if isinstance(spread, float):
        return SpreadPrior(math.log(spread), 0.0)
    if isinstance(spread, Normal | Between):
        given = typical_prior("", spread, positive=True)
        return SpreadPrior(given.centre, given.sd)
    if typical.kind == LOGGED:
        return SpreadPrior(math.log(_USUAL_SPREAD), _LOG_SD)
    size = max(abs(typical.centre), typical.sd)
    return SpreadPrior(math.log(_USUAL_SPREAD * size), _LOG_SD_WITH_UNITS)


def population_priors(
    stated: Mapping[str, WithSpread], positive: Collection[str]
) -> tuple[dict[str, Scalar], dict[str, SpreadPrior]]:
    """The priors of the typical and the own values, and those of the spreads. An own value's sd is the spread."""
    values = {}
    spreads = {}
    for name, prior in stated.items():
        typical = typical_prior(name, prior, name in positive)
        spreads[name] = spread_prior(prior.spread, typical)
        values[typical.name] = typical
        values[name] = typical._replace(name=name, sd=math.exp(spreads[name].mean))
    return values, spreads
