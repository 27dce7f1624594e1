"""A run's likelihood of the unknowns that it shares, taken as normal: its *site*."""

from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.problem.borrowed import Borrowed
from tvpfit.problem.problem import Problem
from tvpfit.refine.local import LocalPosterior
from tvpfit.refine.regression import Spectrum

# Below this share of the strongest, a direction's information is rounding error.
_RESOLVED = 1e-13


class Site(NamedTuple):
    """Of all shared unknowns: log likelihood = pulls @ d − d @ information @ d / 2, at d from their centre."""

    information: Floats
    pulls: Floats

    def plus(self, other: "Site", sign: float = 1) -> "Site":
        return Site(self.information + sign * other.information, self.pulls + sign * other.pulls)

    def blurred(self, root: Floats) -> "Site":
        """For a run whose own values lie about the shared ones, with this root of their covariance."""
        seen = root.T @ self.information
        share = np.linalg.solve(np.eye(len(seen)) + seen @ root, seen).T
        return Site(self.information - share @ seen, self.pulls - share @ (self.pulls @ root))


class Shared(NamedTuple):
    """The unknowns that runs share, and their prior, in working coordinates."""

    names: list[str]
    centre: Floats
    root: Floats

    @classmethod
    def of(cls, problems: list[Problem], names: list[list[str]]) -> "Shared":
        """Each problem shares its own `names`. The first that has an unknown gives its prior."""
        every, centre, blocks = list[str](), list[float](), []
        for problem, own in zip(problems, names, strict=True):
            places = [problem.names.index(name) for name in own if name not in every]
            every += [problem.names[place] for place in places]
            centre += problem.unshifted_centre[places].tolist()
            blocks.append(_root_of(problem, places))
        root, row, column = np.zeros((len(every), sum(block.shape[1] for block in blocks))), 0, 0
        for block in blocks:
            root[row : (row := row + len(block)), column : (column := column + block.shape[1])] = block
        return cls(every, np.array(centre), root)

    @property
    def nothing(self) -> Site:
        return Site(np.zeros((len(self.names), len(self.names))), np.zeros(len(self.names)))

    def places(self, names: list[str]) -> list[int]:
        return [self.names.index(name) for name in names]

    def posterior(self, site: Site) -> tuple[Floats, Floats, float]:
        """Its mean, a root of its covariance, and the logarithm of the site's integral under the prior."""
        strengths, directions = np.linalg.eigh(self.root.T @ site.information @ self.root)
        root = self.root @ directions / np.sqrt(1 + strengths.clip(0))
        pulls = site.pulls @ root
        return self.centre + root @ pulls, root, float(pulls @ pulls - np.log1p(strengths.clip(0)).sum()) / 2

    def spectrum(self, site: Site, position: Floats) -> Spectrum:
        information = self.root.T @ site.information @ self.root
        strengths, vectors = np.linalg.eigh(information)
        pulls = site.pulls @ self.root - information @ position - position
        return Spectrum(position, vectors, 1 + strengths.clip(0), pulls @ vectors)

    def pinning(self, site: Site, tightness: float) -> Site:
        """With so much smaller sds than the posterior has."""
        inverse = (self.root / (self.root**2).sum(axis=0)).T
        return Site(tightness**2 * (site.information + inverse.T @ inverse), 0 * site.pulls)

    def lent(self, site: Site, names: list[str]) -> Borrowed:
        """To a run that has these of the unknowns. The rest are integrated out."""
        own = self.places(names)
        rest = [place for place in range(len(self.names)) if place not in own]
        root = self.root[rest][:, self.root[rest].any(axis=0)]
        crossed = root.T @ site.information[np.ix_(rest, own)]
        share = np.linalg.solve(np.eye(root.shape[1]) + root.T @ site.information[np.ix_(rest, rest)] @ root, crossed)
        information = site.information[np.ix_(own, own)] - crossed.T @ share
        pulls = site.pulls[own] - site.pulls[rest] @ root @ share
        # Where no run has spoken of an unknown yet, its own rounding must not set the scale.
        norms = np.sqrt(np.diag(information).clip(0) + 1e-6 / (self.root[own] ** 2).sum(axis=1).clip(1e-200))
        strengths, directions = np.linalg.eigh(information / norms / norms[:, None])
        kept = strengths > _RESOLVED
        lengths, directions = np.sqrt(strengths[kept]), directions[:, kept].T
        return Borrowed(
            names, self.centre[own], lengths[:, None] * directions * norms, directions @ (pulls / norms) / lengths
        )

    def site_of_lent(self, borrowed: Borrowed) -> Site:
        site, own = self.nothing, self.places(borrowed.names)
        readings = borrowed.readings + borrowed.rows @ (borrowed.reference - self.centre[own])
        site.information[np.ix_(own, own)], site.pulls[own] = borrowed.rows.T @ borrowed.rows, readings @ borrowed.rows
        return site

    def site_of(self, fit: LocalPosterior, names: list[str]) -> Site:
        """With the run's own unknowns integrated out."""
        problem, (point, gram), own = fit.problem, fit.likelihood, self.places(names)
        places = [problem.names.index(name) for name in names]
        rest = np.delete(np.arange(len(point)), places).tolist()
        root, centre = _root_of(problem, rest), problem.unshifted_centre.copy()
        centre[places], count = self.centre[own], root.shape[1]
        # From (the rest in their prior's standard coordinates, d, 1) to the regression's step.
        change = np.zeros((len(point) + 1, count + len(places) + 1))
        change[rest, :count], change[places, count:-1] = -root, -np.eye(len(places))
        change[:, -1] = np.append(point - centre, 1)
        joint = change.T @ gram @ change
        left = joint[count:, count:] - joint[count:, :count] @ np.linalg.solve(
            np.eye(count) + joint[:count, :count], joint[:count, count:]
        )
        site, marginal = self.nothing, (problem.centre - problem.unshifted_centre) / [s.sd**2 for s in problem.scalars]
        site.information[np.ix_(own, own)], site.pulls[own] = left[:-1, :-1], marginal[places] - left[:-1, -1]
        return site


def _root_of(problem: Problem, places: list[int]) -> Floats:
    rows = problem.root[places]
    return rows[:, rows.any(axis=0)]
