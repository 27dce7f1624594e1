"""Several runs that share unknowns.

Each run is an ordinary problem, and gives a normal likelihood of the shared unknowns with its own integrated out. Their
sum steers Gauss-Newton steps, during which every run is pinned to the same values: likelihoods taken at different
places on a ridge would cross, and seem to determine it. At the optimum each run borrows what the others say. So the
cost is linear in the runs. The noise of a column is pooled in the same way.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.problem.borrowed import Borrowed
from tvpfit.problem.problem import Problem
from tvpfit.problem.settings import Settings
from tvpfit.progress import Progress
from tvpfit.refine.descend import trust_step
from tvpfit.refine.local import LocalPosterior, local_posterior
from tvpfit.refine.refine import refine
from tvpfit.refine.sweeper import Sweeper
from tvpfit.search.search import Form, Found, first_fit, weigh_forms
from tvpfit.search.select import MOST_REFINED
from tvpfit.search.sites import Shared, Site

_MOST_ROUNDS = 30
# With more runs than this, each has only its three best forms refined, which halves the time of a plate.
_MANY = 12
# Runs agree if they have the shared unknowns within this many sds, and the noise within this share.
_MOVED, _NOISE_MOVED = 0.2, 0.03
# A pinned run is held this many times more tightly than all the data would hold it.
_PIN = 100.0
# Runs tune their noise and curves anew in each round, so a step may lose this much log evidence and still be sound.
_SLACK = 1.0
# Over many runs that jitter adds up and never settles, so they stop after this many rounds near the optimum.
_LAST_ROUNDS = 3


@dataclass
class Member:
    """One run."""

    settings: Settings
    problem: Problem
    shared: list[str]
    start: Floats | None = None
    found: Found | None = None
    site: Site | None = None
    scale: float = 0.0  # the logarithm of the constant factor that the site leaves out
    # By column: the degrees of freedom and the sum of squares that it adds to the noise's estimate.
    noise: dict[str, Floats] = field(default_factory=dict)

    @property
    def fit(self) -> LocalPosterior:
        assert self.found
        return self.found.heaviest


class Together:
    """`given` is what a calibration says."""

    def __init__(self, members: list[Member], given: Borrowed | None, progress: Progress) -> None:
        self.members, self.progress, self.lost = members, progress, 0
        self.shared = Shared.of([each.problem for each in members], [each.shared for each in members])
        self.given = self.total = self.shared.site_of_lent(given) if given else self.shared.nothing
        self.noise: dict[str, Floats] = {}
        self.agreed = True

    def fit(self) -> bool:
        """False if no trajectory could be followed through the run `lost`."""
        if not self._round(self._first):
            return False
        self._settle_shared_curves()
        self._agree()
        if not self._round(self._weighed):
            return False
        if any(member.found and member.found.rivals for member in self.members):
            self._agree()
        return True

    def without(self, member: Member) -> Site:
        return self.total.plus(member.site, -1) if member.site else self.total

    def typical_run(self) -> tuple[Floats, Floats, list[Floats]]:
        """The mean of the shared unknowns, a root of its covariance, and the mean with each run left out.

        Real runs disagree by more than their noise. The jackknife shows by how much, and no run is then believed more
        closely than that, as in a meta-analysis with random effects.
        """
        shared, count = self.shared, len(self.members)
        partial = np.array([shared.posterior(self.without(member))[0] for member in self.members])
        between = (partial - partial.mean(axis=0)).T * np.sqrt(count - 1)
        sites, total = [member.site.blurred(between) for member in self.members if member.site], self.given
        for site in sites:
            total = total.plus(site)
        return *shared.posterior(total)[:2], [shared.posterior(total.plus(site, -1))[0] for site in sites]

    def log_evidence(self) -> float:
        repeated = sum(curve.cost for member in self.members[1:] for curve in member.fit.problem.curves if curve.shared)
        integrals = self.shared.posterior(self.total)[2] - self.shared.posterior(self.given)[2]
        return sum(member.scale for member in self.members) + integrals + repeated

    def _borrowing(self, member: Member, problem: Problem, borrowed: Borrowed | None = None) -> Problem:
        none = np.zeros(2)
        pooled = np.array(
            [self.noise.get(name, none) - member.noise.get(name, none) for name in problem.record.columns]
        )
        problem = problem.with_noise(pooled=pooled.T.clip(0))
        return replace(problem, borrowed=borrowed or self.shared.lent(self.without(member), member.shared))

    def _round(self, step: Callable[[Member], Found | None]) -> bool:
        for number, member in enumerate(self.members):
            if (found := step(member)) is None:
                self.lost = number
                return False
            self._take(member, found)
        return True

    def _take(self, member: Member, found: Found) -> None:
        fit, noise = found.heaviest, found.heaviest.problem.noise
        site = self.shared.site_of(fit, member.shared)
        self.total, member.site, member.found = self.without(member).plus(site), site, found
        # The run's log evidence is its site's integral beside what it borrowed, and this constant.
        lent = fit.problem.borrowed
        assert lent
        had = self.shared.posterior(self.shared.site_of_lent(lent).plus(site))[2]
        surprises = lent.readings + lent.rows @ (lent.reference - self.shared.centre[self.shared.places(lent.names)])
        member.scale = fit.log_evidence - had + float(surprises @ surprises) / 2
        # The squares are those with which the pooled estimate comes out as it did.
        squares = (noise.observation**2 * (fit.freedom + noise.pooled[0]) - noise.pooled[1]).clip(0)
        for name, own in zip(fit.problem.record.columns, np.array([fit.freedom.clip(0), squares]).T, strict=True):
            self.noise[name] = self.noise.get(name, 0) + own - member.noise.get(name, 0)
            member.noise[name] = own

    def _first(self, member: Member) -> Found | None:
        problem, start = self._borrowing(member, member.problem), member.start
        if start is None and self.total.information.any():
            start, mean = problem.centre.copy(), self.shared.posterior(self.total)[0]
            start[[problem.names.index(name) for name in member.shared]] = mean[self.shared.places(member.shared)]
        fit = first_fit(member.settings, problem, start, self.progress)
        return Found([Form(fit, 1.0)], {}, {}, {}) if fit else None

    def _weighed(self, member: Member) -> Found | None:
        most = MOST_REFINED if len(self.members) <= _MANY else MOST_REFINED // 2
        return weigh_forms(member.settings, member.fit, member.settings.filter, self.progress, most)

    def _settle_shared_curves(self) -> None:
        """The last run was fitted with all that is known, so what shrinkage kept there holds for every run."""
        curves = {c.name: replace(c, shrink=False) for c in self.members[-1].fit.problem.curves if c.shared}

        def settled(fit: LocalPosterior) -> LocalPosterior:
            own = tuple(curves.get(curve.name, curve) for curve in fit.problem.curves)
            return replace(fit, problem=replace(fit.problem, curves=own))

        for member in self.members if curves else ():
            assert member.found
            member.found = member.found.with_fits(settled)
        self.shared = Shared.of([each.fit.problem for each in self.members], [each.shared for each in self.members])

    def _pinned(self, member: Member, fit: LocalPosterior, point: Floats, tight: Site) -> LocalPosterior | None:
        pin = self.shared.lent(tight, member.shared)
        pin = pin._replace(reference=point[self.shared.places(member.shared)], tightness=_PIN)
        # The run's own unknowns follow as far as they are correlated with the shared ones.
        places = [fit.problem.names.index(name) for name in pin.names]
        way = np.linalg.lstsq(pin.rows @ fit.root[places], pin.rows @ (pin.reference - fit.mean[places]), rcond=1e-6)[0]
        return refine(self._borrowing(member, fit.problem, pin), fit.mean + fit.root @ way, self.progress, -np.inf)

    def _released(self, member: Member, fit: LocalPosterior, point: Floats, tight: Site) -> LocalPosterior:
        """With what the others say in place of the pin. It must not move, or it would slide along their ridges."""
        fit = fit if fit is member.fit else self._pinned(member, fit, point, tight) or fit
        here = Sweeper(self.progress)(self._borrowing(member, fit.problem), fit.mean)
        return replace(local_posterior(here, converged=False), converged=fit.converged) if here else fit

    def _has_other_noise(self, member: Member) -> bool:
        problem = member.fit.problem
        freedom, squares = np.array([self.noise[name] for name in problem.record.columns]).T
        ratios = np.sqrt(squares / freedom.clip(1e-9)) / problem.noise.observation
        return bool((problem.noise.open_observation & (np.abs(ratios - 1) > _NOISE_MOVED) & (freedom > 1)).any())

    def _pinned_at(self, position: Floats) -> float:
        """Fit every run with the shared unknowns there, in standard coordinates. Gives the log posterior."""
        point, tight = self.shared.centre + self.shared.root @ position, self.shared.pinning(self.total, _PIN)

        def pinned(member: Member) -> Found | None:
            fit = self._pinned(member, member.fit, point, tight)
            return member.found.with_heaviest(fit) if fit and member.found else None

        if not self._round(pinned):
            return -np.inf
        away = point - self.shared.centre
        misfit = away @ self.total.information @ away + position @ position
        return float(sum(member.scale for member in self.members) + self.total.pulls @ away - misfit / 2)

    def _agree(self) -> None:
        if len(self.members) < 2:
            return
        spectrum = self.shared.spectrum(self.total, np.zeros(self.shared.root.shape[1]))
        position = spectrum.vectors @ (spectrum.pulls / spectrum.curvatures)
        height, radius, self.agreed = self._pinned_at(position), 2 + np.sqrt(len(position)), False
        near = 0
        for _ in range(_MOST_ROUNDS):
            spectrum = self.shared.spectrum(self.total, position)
            near += len(self.members) > _MANY and spectrum.decrement < 1
            if near >= _LAST_ROUNDS:
                break
            if spectrum.decrement < _MOVED**2 and not any(map(self._has_other_noise, self.members)):
                self.agreed = True
                break
            step = trust_step(spectrum, radius)
            before = (
                self.total,
                dict(self.noise),
                [replace(member, noise=dict(member.noise)) for member in self.members],
            )
            reached = self._pinned_at(position + spectrum.vectors @ step)
            if reached > height - _SLACK:
                radius = max(radius, 2 * np.linalg.norm(step)) if reached > height else np.linalg.norm(step) / 2
                position, height = position + spectrum.vectors @ step, reached
            else:
                (self.total, self.noise, self.members), radius = before, np.linalg.norm(step) / 4
        self.agreed |= self.shared.spectrum(self.total, position).decrement < 1
        point, tight = self.shared.centre + self.shared.root @ position, self.shared.pinning(self.total, _PIN)
        for member in self.members:
            assert member.found
            member.found = member.found.with_fits(partial(self._released, member, point=point, tight=tight))
