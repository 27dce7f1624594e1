"""Try other forms for one curve without integrating: the readings are taken to be linear in that curve.

The constants and the other curves' hyperparameters stay as they are, so forms are compared on equal terms.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.candidates.rival import Rival, lead_run, with_form
from tvpfit.candidates.shrinkage import shrunk_curve
from tvpfit.inference.coordinates import Part
from tvpfit.inference.design import Design
from tvpfit.inference.evidence import Evidence
from tvpfit.inference.fit import log_evidence_of, summarised
from tvpfit.inference.hyperparameters import Scope
from tvpfit.inference.laplace import Approximation, Constants, laplace
from tvpfit.inference.linear_posterior import LinearPosterior, coordinates_at, linear_posterior
from tvpfit.inference.refine import with_first_roughness
from tvpfit.inference.regression import Regression, regression_on
from tvpfit.problem.curve import Form
from tvpfit.problem.hypothesis import Hypothesis, NoiseLevels

# Where errors grow, the linear model overflows unless it has some process noise. This is a share of the spread per row.
_ADDED_WHERE_ERRORS_GROW = 1e-3
# A regression costs cells × columns² products. So many take some tenths of a second.
_PRODUCTS = 3e9
_MOST_COLUMNS = 1_000
# Shrinkage and the noise take turns until the noise changes by less than this share.
_NOISE_SETTLED = 0.05
# Residuals of this many times the noise are more than a better period or change point will take away.
_FAR_OFF = 10


class Screen:
    """`base` is linearised about a fit of this curve, which has the log evidence `log_evidence`."""

    def __init__(self, base: Sequence[Regression], name: str, log_evidence: float) -> None:
        self.base = base
        self.name = name
        self.lead = lead_run([each.hypothesis for each in base], name)
        self.hypothesis = base[self.lead].hypothesis
        self.index = self.hypothesis.system.curves.index(name)
        self.form = self.hypothesis.form(self.index)
        self.record = self.hypothesis.record
        # The least log evidence that is still of interest. Candidates that cannot reach it are left rough.
        self.to_beat = -math.inf
        # What a form that was asked for needs more of than is affordable.
        self.limits: list[str] = []
        self._errors_grow = [each.linearisation.errors_grow() for each in base]
        # What the screen leaves out of every log evidence: the part of the constants and of the other curves.
        start = Evidence.at(base, Scope(curve=name), Part.ALL_BUT_CONSTANTS)
        self._offset = log_evidence - log_evidence_of(start)

    def most_columns(self, asked: bool) -> int:
        """A Gaussian process can stand in for a form that nobody asked for, so such a form gets a tenth of the work."""
        cells = sum(len(each.rows) for each in self.base)
        products = 10 * _PRODUCTS if asked else _PRODUCTS
        return int(min(math.sqrt(products / cells), _MOST_COLUMNS))

    def rival(
        self, form: Form, shape: Floats | None = None, noises: Sequence[NoiseLevels] | None = None
    ) -> Rival | None:
        approximation = self.approximation(form, shape, noises)
        return approximation and self.summarised(approximation)

    def summarised(self, approximation: Approximation) -> Rival:
        return Rival(summarised(approximation._replace(converged=True)).shifted(self._offset), self.name)

    def log_evidence(self, approximation: Approximation) -> float:
        return log_evidence_of(approximation.evidence) + self._offset

    def approximation(
        self,
        form: Form,
        shape: Floats | None = None,
        noises: Sequence[NoiseLevels] | None = None,
        fits_noise: bool = True,
        sparse: bool | None = None,
    ) -> Approximation | None:
        """The form at its best: shrunk if it may be, and with its shape polished from `shape`.

        The noise starts from `noises`, by run, or else from the base's. `sparse` is as for `shrunk_curve`.
        """
        hypotheses = self._posed(form, noises)
        points = [self._first_point(*each, shape) for each in zip(hypotheses, self.base, strict=True)]
        regressions = self._regressions(hypotheses, points)
        scope = Scope(noise=fits_noise, curve=self.name)
        approximation = None
        for _ in range(3):
            if regressions and form.curve.shrink:
                curve = shrunk_curve(regressions, self.name, sparse)
                shrunk = with_form([each.hypothesis for each in regressions], form._replace(curve=curve))
                shrunk = [self._keeping_process(*each) for each in zip(shrunk, regressions, strict=True)]
                regressions = [replace(each, hypothesis=own) for each, own in zip(regressions, shrunk, strict=True)]
            if regressions and form.curve.shape:
                regressions = self._with_best_coefficients(regressions)
            if regressions and form.curve.shape and fits_noise:
                regressions = [_with_noise_as_seen(each) for each in regressions]
            if not regressions:
                break
            before = regressions[self.lead]
            approximation = laplace(regressions, Constants.FIXED, scope)
            regressions = list(approximation.evidence.regressions)
            if not (form.curve.shrink and self._moved_much(before, regressions[self.lead])):
                break
        return approximation

    def _posed(self, form: Form, noises: Sequence[NoiseLevels] | None) -> list[Hypothesis]:
        hypotheses = with_form([each.hypothesis for each in self.base], form)
        for run, hypothesis in enumerate(hypotheses):
            if noises:
                hypotheses[run] = replace(hypothesis, noise=noises[run])
            elif self._errors_grow[run] and not hypothesis.has_random_states:
                hypotheses[run] = hypothesis.with_noise(added=_ADDED_WHERE_ERRORS_GROW)
        return hypotheses

    def _keeping_process(self, hypothesis: Hypothesis, regression: Regression) -> Hypothesis:
        """A trend has been tuned since the form was proposed."""
        return replace(hypothesis, processes=regression.hypothesis.processes)

    def _first_point(self, hypothesis: Hypothesis, base: Regression, shape: Floats | None) -> Floats:
        """That of the base, with this curve flat at the centre of its prior."""
        if self.name not in hypothesis.system.curves:
            return base.point.copy()
        index = hypothesis.system.curves.index(self.name)
        unknowns = hypothesis.unknowns
        own = unknowns.centre
        if shape is not None:
            values = unknowns.natural(own)
            values[unknowns.shape(index)] = shape
            own = unknowns.working(values)
        return base.hypothesis.unknowns.spliced(base.point, index, own[unknowns.places[index]])

    def _regressions(self, hypotheses: Sequence[Hypothesis], points: Sequence[Floats]) -> list[Regression] | None:
        regressions = []
        for base, hypothesis, point in zip(self.base, hypotheses, points, strict=True):
            regression = regression_on(Design(base.linearisation, hypothesis.unknowns, point), hypothesis)
            if regression is None:
                return None
            regressions.append(regression)
        return regressions

    def _with_best_coefficients(self, regressions: Sequence[Regression]) -> list[Regression] | None:
        """A flat curve has no derivative by its shape, so the coefficients are found first, and the shape stays."""
        points = solved(regressions).means
        for point, regression in zip(points, regressions, strict=True):
            for index in range(len(regression.hypothesis.curves)):
                shape = regression.hypothesis.unknowns.shape(index)
                point[shape] = regression.point[shape]
        return self._regressions([each.hypothesis for each in regressions], points)

    def _moved_much(self, before: Regression, after: Regression) -> bool:
        """Whether shrinkage would now choose otherwise: the noise has changed, or a new shape fits far better."""
        old = before.hypothesis.noise
        new = after.hypothesis.noise
        noise_changed = np.abs(new.sd / old.sd - 1).max() > _NOISE_SETTLED
        correlated_changed = not np.allclose(new.correlated_sd, old.correlated_sd, rtol=4 * _NOISE_SETTLED, atol=0)
        shape_gained = (
            after.point is not before.point
            and after.log_likelihood(after.point) > before.log_likelihood(before.point) + 2
        )
        return bool(noise_changed or correlated_changed or shape_gained)


def _with_noise_as_seen(regression: Regression) -> Regression:
    """A process may leave far less noise than a series does. The optimiser would take many steps to cross that."""
    hypothesis = regression.hypothesis
    if hypothesis.needs_kalman_filter or hypothesis.special:
        return regression
    innovations = regression.innovations(regression.point)
    misfits = np.array([np.sqrt(np.mean(innovations[block] ** 2)) for block in hypothesis.record.blocks])
    is_far_off = hypothesis.noise.estimates_sd & (misfits > _FAR_OFF)
    if not is_far_off.any():
        return regression
    sds = hypothesis.noise.sd * np.where(is_far_off, misfits, 1.0)
    return regression.under(hypothesis.with_noise(sd=sds)) or regression


def screened_log_evidence(base: Regression, hypothesis: Hypothesis, from_scratch: bool = False) -> float:
    """Of one run with the same unknowns, at its best hyperparameters. `from_scratch` if its roughness is a guess."""
    regression = regression_on(Design(base.linearisation, hypothesis.unknowns, base.point.copy()), hypothesis)
    if regression is None:
        return -math.inf
    if from_scratch:
        regression = with_first_roughness(regression)
    return log_evidence_of(laplace([regression], Constants.FIXED).evidence)


def solved(regressions: Sequence[Regression]) -> LinearPosterior:
    return linear_posterior(regressions, coordinates_at(regressions, Part.ALL_BUT_CONSTANTS))
