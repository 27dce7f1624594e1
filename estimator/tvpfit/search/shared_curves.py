"""One curve for several runs. Its coefficients are shared unknowns, so it needs a basis of fixed size."""

import math
from dataclasses import replace

from tvpfit.basis.fourier import Fourier
from tvpfit.basis.spline import Spline
from tvpfit.problem.priors import Curve
from tvpfit.progress import Progress
from tvpfit.search.periodic import HARMONICS
from tvpfit.search.search import located_in
from tvpfit.search.several import search_from
from tvpfit.search.together import Member

# Shrinkage takes seconds over more pieces than this, in every run.
_MOST_PIECES = 160


def _for_all(curve: Curve, terms_are_open: bool, runs: int, span: float) -> Curve:
    """Together the runs resolve more detail than the one that the form was chosen from."""
    if curve.walk:
        waves = 2 * curve.basis.terms * span / (getattr(curve.basis, "period", None) or span)
        pieces = math.ceil(2 * (curve.walk.freedom + waves) * runs**0.25) + 20
        curve = curve.on(Spline(min(pieces, _MOST_PIECES), span), shrink=True)
    elif isinstance(curve.basis, Fourier) and curve.shrink and terms_are_open:
        basis = replace(curve.basis, terms=max(curve.basis.terms, HARMONICS))
        curve = curve.on(basis, curve.shape, shrink=True, search_cost=curve.search_cost)
    return replace(curve, shared=True)


def with_shared_curves(members: list[Member], progress: Progress) -> list[Member]:
    """The form of each is that which the longest run chooses alone."""
    names = [name for name, spec in members[0].settings.varying.items() if spec.shared]
    names = [name for name in names if all(name in member.settings.varying for member in members)]
    if len(members) < 2 or not names:
        return members
    longest = max(members, key=lambda member: (member.problem.record.span, member.problem.record.rows))
    if (
        found := search_from(longest.settings, [(longest.problem, longest.start)], longest.settings.filter, progress)
    ) is None:
        return members
    for curve in (curve for curve in found.heaviest.problem.curves if curve.name in names):
        is_open = longest.settings.varying[curve.name].terms is None
        shared = _for_all(curve, is_open, len(members), longest.problem.record.span)
        for member in members:
            member.problem = member.problem.with_curve(member.problem.system.curves.index(curve.name), shared)
            member.problem, member.start = replace(member.problem, reference=None), None
            member.shared = member.shared + [each.name for each in shared.scalars]
    longest.start = located_in(longest.problem, found.heaviest)
    return members
