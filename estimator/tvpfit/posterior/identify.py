"""Which unknowns the data cannot determine, or cannot tell apart.

Such an unknown owes its band to the priors: make them all wider, and it widens too. That also holds for a constant that
the user simply knows better than the data do. So it is named only if other unknowns can stand in for it, and it is left
in real doubt. The bands include that doubt either way.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import filterfalse

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.inference.coordinates import Coordinates, Part, coordinates_of
from tvpfit.inference.fit import RunFit
from tvpfit.posterior.summary import Dependence
from tvpfit.problem.hypothesis import Hypothesis
from tvpfit.problem.population import is_typical

# The priors' variances are multiplied by the first figure. A variance that then grows by the second rests on them.
_WIDER = 1e3
_GROWS = 30
# An unknown is replaceable if it would be known this many times better in variance, were all the others known.
_REPLACEABLE = 100
# A constant that is known to this share of its value, or a curve to this share of its swing, is no trouble.
_KNOWN = 0.05
# An unknown that keeps this share of its prior's variance has learnt next to nothing.
_KEPT = 0.5
# A curve whose sd is over this share of its size has a band that is nearly as wide as the curve is high.
_IN_DOUBT = 0.2
_LOOKS = 200


def unreached(hypothesis: Hypothesis) -> list[str]:
    """Unknowns on which no observed column depends."""
    run = hypothesis.run
    reaching = run.system.reaching(run.record.columns) | run.start.names | run.record.names_in_noise
    return [name for name in (*run.constants, *run.system.curves) if name not in reaching]


def undetermined(
    hypotheses: Sequence[Hypothesis], means: Sequence[Floats], informations: Sequence[Floats]
) -> list[list[str]]:
    """By run, from what the linearised runs say together."""
    coordinates = coordinates_of(hypotheses, means, Part.ALL)
    narrow = _covariance_factors(coordinates, informations, np.ones(coordinates.size))
    precisions = np.full(coordinates.size, 1 / _WIDER)
    for run, hypothesis in enumerate(hypotheses):
        known = _known_constants(hypothesis, means[run], np.linalg.norm(narrow[run], axis=1))
        kept = coordinates.factors[run][known].any(axis=0)
        # A spread is no prior of the user's: the runs have shown it.
        for place, typical in hypothesis.unknowns.ties.items():
            kept |= coordinates.factors[run][place] != coordinates.factors[run][typical]
        for index in hypothesis.deviations.values():
            kept |= coordinates.factors[run][hypothesis.unknowns.places[index]].any(axis=0)
        precisions[coordinates.indices[run][kept]] = 1
    wide = _covariance_factors(coordinates, informations, precisions)
    each_run = zip(hypotheses, means, informations, coordinates.factors, narrow, wide, strict=True)
    return [_undetermined_in(*each) for each in each_run]


def _covariance_factors(coordinates: Coordinates, informations: Sequence[Floats], precisions: Floats) -> list[Floats]:
    # Information below this share of a coordinate's own is rounding error, and must not pass for knowledge.
    arrow = coordinates.information(informations, precisions)
    arrow = replace(arrow, blocks=[block + 1e-15 * np.diag(block.diagonal()) for block in arrow.blocks])
    information = arrow.factorised()
    return [factor @ information.covariance_factor(run) for run, factor in enumerate(coordinates.factors)]


def _known_constants(hypothesis: Hypothesis, mean: Floats, sds: Floats) -> list[int]:
    unknowns = hypothesis.unknowns
    known = sds * unknowns.derivatives(mean) < _KNOWN * np.abs(unknowns.natural(mean))
    return [place for place in range(unknowns.constants.start, unknowns.constants.stop) if known[place]]


def _undetermined_in(
    hypothesis: Hypothesis, mean: Floats, information: Floats, prior: Floats, narrow: Floats, wide: Floats
) -> list[str]:
    """`prior`, `narrow` and `wide` are covariance factors: a priori, a posteriori, and that under wider priors."""
    unknowns = hypothesis.unknowns
    identity = np.eye(unknowns.count)
    # For each name: a row that reads it off the unknowns, and a change of the unknowns that raises it by one.
    probes = {}
    for name in filterfalse(is_typical, hypothesis.free_constants):
        probes[name] = (identity[unknowns.names.index(name)], identity[unknowns.names.index(name)])
    designs = {}
    times = np.linspace(0, hypothesis.record.span, _LOOKS)
    for index, curve in enumerate(hypothesis.curves):
        coefficients = identity[unknowns.coefficients(index)]
        designs[curve.name] = curve.basis.design(times, unknowns.natural(mean)[unknowns.shape(index)]) @ coefficients
        probes[curve.name] = (designs[curve.name].mean(axis=0), curve.basis.level() @ coefficients)
    swings = {curve.name: curve.level.swing for curve in hypothesis.curves}
    # A Gaussian process has a mean of its own, which hides the level. That says nothing of how well the curve is known.
    series = [curve.name for index, curve in enumerate(hypothesis.curves) if not hypothesis.process_of(index)]

    found = []
    for name, (row, change) in probes.items():
        prior_variance, variance, wide_variance = (float(((row @ each) ** 2).sum()) for each in (prior, narrow, wide))
        alone = change @ information @ change
        replaceable = alone * wide_variance > _REPLACEABLE or alone * prior_variance < 1e-8
        known = name in swings and variance < (_KNOWN * swings[name]) ** 2
        rests_on_priors = wide_variance > _GROWS * variance and replaceable and not known
        if rests_on_priors or (name in series and not known and variance > 0.8 * prior_variance):
            found.append(name)

    # A curve that swings about 0 can scale with a constant and keep its mean.
    constants = [probes[name][0] @ wide for name in found if name not in designs]
    for name, design in designs.items():
        spread = design @ wide
        if any(((spread @ row) ** 2).sum() > 0.5 * (spread**2).sum() * (row @ row) for row in constants):
            found.append(name)
    return [name for name in probes if name in found]


def cancelling(hypothesis: Hypothesis, bands: Sequence[Floats]) -> list[str]:
    """Curves of free shape that outnumber the columns which they reach, and so can make up for each other.

    Only their smoothness tells them apart. They are named unless that has left them all well known.
    """
    system = hypothesis.system
    columns_of = {
        name: {column for column in hypothesis.record.columns if name in system.reaching([column])}
        for name, spec in hypothesis.run.request.varying.items()
        if not spec.limits_form
    }
    found = []
    for columns in columns_of.values():
        group = [other for other, own in columns_of.items() if own and own <= columns]
        own_bands = [bands[system.curves.index(other)] for other in group]
        is_in_doubt = any(np.linalg.norm(sd) > _IN_DOUBT * np.linalg.norm(mean) for mean, sd, _, _ in own_bands)
        if len(group) > len(columns) and is_in_doubt:
            found += group
    return found


def resting_on_priors(fit: RunFit) -> list[str]:
    """The constants that are in real doubt, and of which the data have said next to nothing."""
    hypothesis = fit.hypothesis
    unknowns = hypothesis.unknowns
    known = _known_constants(hypothesis, fit.mean, fit.sds)
    return [
        name
        for place, (name, prior) in enumerate(hypothesis.run.constants.items(), unknowns.constants.start)
        if name not in hypothesis.run.calibrated and place not in known and fit.sds[place] ** 2 > _KEPT * prior.sd**2
    ]


def scaling_with_curves(fit: RunFit, dependence: Sequence[Dependence], curve_sds: Sequence[float]) -> list[str]:
    """Constants that rest on their priors, with the curves that owe most of their bands to them.

    Widening the priors cannot show these where a curve's own size is a hyperparameter.
    """
    hypothesis = fit.hypothesis
    constants = [name for name in resting_on_priors(fit) if name not in hypothesis.held or hypothesis.apart]
    curves = [
        curve.name
        for curve, own, sd in zip(hypothesis.curves, dependence, curve_sds, strict=True)
        if own.on_estimated**2 > _KEPT * sd**2
    ]
    return constants + curves if constants and curves else []
