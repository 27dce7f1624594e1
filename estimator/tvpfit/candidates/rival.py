"""A fit, seen as one form of one curve among others."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.basis.fourier import Fourier
from tvpfit.basis.matern import Matern
from tvpfit.inference.fit import JointFit, RunFit
from tvpfit.problem.curve import Curve, Form
from tvpfit.problem.hypothesis import Hypothesis
from tvpfit.spec.parts import Varying

# The χ² of a harmonic's two coefficients that leaves no doubt of it: one chance in a thousand.
_CERTAIN = 13.8


def lead_run(hypotheses: Sequence[Hypothesis], name: str) -> int:
    """The longest of the runs that have this curve."""
    having = [run for run, each in enumerate(hypotheses) if name in each.system.curves]
    return max(having, key=lambda run: (hypotheses[run].record.span, hypotheses[run].record.rows))


def curves_of_all_runs(fit: JointFit) -> list[str]:
    """Those whose forms are compared with every run in view: the shared ones, and all those of a lone run."""
    is_lone = len(fit.runs) == 1
    return list({curve.name: None for each in fit.hypotheses for curve in each.curves if curve.shared or is_lone})


def with_form(hypotheses: Sequence[Hypothesis], form: Form) -> list[Hypothesis]:
    """In every run that has the curve."""
    name = form.curve.name
    return [
        each.with_form(each.system.curves.index(name), form) if name in each.system.curves else each
        for each in hypotheses
    ]


@dataclass(frozen=True)
class Rival:
    fit: JointFit
    name: str  # of the curve

    @property
    def log_evidence(self) -> float:
        return self.fit.log_evidence

    @cached_property
    def lead(self) -> RunFit:
        return self.fit.runs[lead_run(self.fit.hypotheses, self.name)]

    @property
    def index(self) -> int:
        """Of the curve, in the lead run."""
        return self.lead.hypothesis.system.curves.index(self.name)

    @property
    def spec(self) -> Varying:
        return self.lead.hypothesis.run.settings.varying[self.name]

    @property
    def form(self) -> Form:
        return self.lead.hypothesis.form(self.index)

    @property
    def curve(self) -> Curve:
        return self.form.curve

    @property
    def process(self) -> Matern | None:
        return self.lead.hypothesis.process_of(self.index)

    @property
    def is_process(self) -> bool:
        """Whether it is a Gaussian process alone, and not the trend of a wave."""
        return bool(self.curve.process) or self.curve.basis.name == "walk"

    @property
    def is_rigid(self) -> bool:
        """Whether it carries on through a stretch that the data do not see, with no repetition to go by."""
        return not (self.process or self.period)

    @cached_property
    def freedom(self) -> float:
        """The curve's effective degrees of freedom. Each run that shares it counts its part of them."""
        return sum(
            each.curve_freedom[each.hypothesis.system.curves.index(self.name)]
            for each in self.fit.runs
            if self.name in each.hypothesis.system.curves
        )

    @property
    def drifts(self) -> bool:
        return any(verdict.drifts for verdict in self.fit.verdicts)

    @property
    def has_drift(self) -> bool:
        return any(each.noise.drift_sd.any() for each in self.fit.hypotheses)

    def curve_at(self, times: Floats) -> Floats:
        return self.lead.curve_at(self.index, times)

    @cached_property
    def period(self) -> float | None:
        basis = self.curve.basis
        if not isinstance(basis, Fourier):
            return None
        return float(self.lead.shape(self.index)[0]) if basis.shape_names else basis.period

    @cached_property
    def certain_harmonics(self) -> list[int]:
        """Judged as if the constants were known: a doubtful mass makes a force's size doubtful, not its presence."""
        place = self.lead.hypothesis.unknowns.coefficients(self.index)
        factor = self.lead.conditional_factor
        means = self.lead.mean[place][1:].reshape(-1, 2)
        factors = factor[place][1:].reshape(-1, 2, factor.shape[1])
        chi_squares = np.vecdot(means, np.matvec(np.linalg.pinv(factors @ factors.mT), means))
        return (np.flatnonzero(chi_squares > _CERTAIN) + 1).tolist()

    def shorter_period(self, shortest: float) -> float | None:
        """Several true periods in a row are a period too. If this is such a fit, the period that it repeats."""
        if not (self.period and self.curve.shape):
            return None
        common = reduce(math.gcd, self.certain_harmonics, 0)
        for divisor in range(common, 1, -1):
            if common % divisor == 0 and self.period / divisor >= shortest:
                return self.period / divisor
        return None


def best_first(rivals: Sequence[Rival]) -> list[Rival]:
    return sorted(rivals, key=lambda each: -each.log_evidence)


def same_period(one: float, other: float, span: float) -> bool:
    """Whether they drift apart by less than a twentieth of a cycle over `span`."""
    return abs(1 / one - 1 / other) * span < 0.05


def is_multiple(period: float, shorter: float) -> bool:
    """To within 1 %."""
    times = round(period / shorter)
    return times > 1 and abs(period / shorter / times - 1) < 0.01
