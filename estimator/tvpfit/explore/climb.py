"""Many starts climb at once, by Fisher scoring in a trust region, inside the priors' bounds."""

import numpy as np

from tvpfit.arrays import Flags, Floats, Ints
from tvpfit.explore.landscape import ROUGH, Landscape, Slopes

_FIRST_RADIUS, _LEAST_RADIUS = 1.5, 1e-6
# A start is judged by its gain over this many steps. It is dropped if so many times that would not bring it into play.
_WINDOW, _PATIENCE = 8, 15


def _steps(gradients: Floats, curvatures: Floats, radii: Floats) -> Floats:
    """Levenberg and Marquardt's, no longer than about the radii."""
    strengths, directions = np.linalg.eigh(curvatures)
    strengths, pulls = strengths.clip(0), (gradients[:, None] @ directions)[:, 0]
    damping = 1e-15 * strengths.max(axis=1, keepdims=True) + 1e-9
    for _ in range(12):
        steps = pulls / (strengths + damping)
        lengths = np.linalg.norm(steps, axis=1, keepdims=True) + 1e-300
        bends = ((steps / lengths) ** 2 / (strengths + damping)).sum(axis=1, keepdims=True) + 1e-300
        damping += (lengths / radii[:, None] - 1).clip(0) / bends
    return np.asarray((directions @ steps[:, :, None])[:, :, 0])


def _moves(
    landscape: Landscape, here: Slopes, radii: Floats, across: Floats, held: Flags | bool
) -> tuple[Floats, Floats]:
    """The next points, and the gain that each promises. An unknown that would cross its bound stops there."""
    box, points = landscape.coordinates, here.points
    curvatures = here.information + np.diag(box.sds**-2)
    free = ~(held | ((points <= box.low) & (here.gradients < 0)) | ((points >= box.high) & (here.gradients > 0)))
    moves = np.zeros(points.shape)
    for _ in range(2):
        normal = across * free / (np.linalg.norm(across * free, axis=1, keepdims=True) + 1e-300)
        allowed = np.eye(landscape.size) * free[:, None] - normal[:, None] * normal[:, :, None]
        pulls = np.matvec(allowed, here.gradients - np.matvec(curvatures, moves * ~free))
        wanted = points + moves * ~free + np.matvec(allowed, _steps(pulls, allowed @ curvatures @ allowed, radii))
        reached = wanted.clip(box.low, box.high)
        moves, free = reached - points, free & (reached == wanted)
        if (reached == wanted).all():
            break
    return reached, np.vecdot(moves, here.gradients - np.matvec(curvatures, moves) / 2)


def _regain_ridge(
    landscape: Landscape,
    there: Slopes,
    hoped: Floats,
    radii: Floats,
    across: Floats,
    held: Flags | bool,
    tolerance: float,
) -> None:
    """A straight step falls off a curved ridge. Where a short second one promises to make up for that, it is taken."""
    if len(rows := np.flatnonzero(np.isfinite(there.heights) & (there.heights < hoped) & (radii > 0))):
        points, promised = _moves(landscape, Slopes(*(part[rows] for part in there)), radii[rows], across[rows], held)
        if (worth := there.heights[rows] + 1.05 * promised > hoped[rows]).any():
            _keep_better(there, rows[worth], landscape.slopes(points[worth], tolerance))


def _keep_better(kept: Slopes, rows: Ints, trials: Slopes) -> None:
    better = trials.heights > kept.heights[rows]
    for part, new in zip(kept, trials, strict=True):
        part[rows[better]] = new[better]


def climb(
    landscape: Landscape,
    starts: Floats,
    *,
    most: int,
    enough: float,
    lead: float = np.inf,
    best: float = -np.inf,
    tolerance: float = ROUGH,
    across: Floats | None = None,
    held: Flags | bool = False,
) -> Slopes:
    """Where each ended.

    A start stops on gaining less than `enough`, or when it cannot hope to come within `lead` of the `best`. It may
    move only at right angles to its row of `across`, and not in the unknowns that are `held`.
    """
    here = landscape.slopes(starts, tolerance)
    going, radii, past = np.isfinite(here.heights), np.full(len(starts), _FIRST_RADIUS), [here.heights.copy()]
    across = np.zeros(starts.shape) if across is None else across
    while going.any() and len(past) <= most and landscape.size:
        rows = np.flatnonzero(going)
        points, promised = _moves(landscape, Slopes(*(part[rows] for part in here)), radii[rows], across[rows], held)
        there, lengths = landscape.slopes(points, tolerance), np.linalg.norm(points - here.points[rows], axis=1)
        _regain_ridge(landscape, there, here.heights[rows] + promised / 2, lengths / 2, across[rows], held, tolerance)
        gains = there.heights - here.heights[rows]
        ratios = np.where(promised > 0, gains / promised, np.sign(gains))
        arrived = (np.abs(promised) < enough / 100) & (gains < enough / 100)
        grown = np.where(ratios > 0.7, np.maximum(radii[rows], 2 * lengths), np.minimum(radii[rows], lengths))
        radii[rows] = np.where(ratios > 0.2, grown, np.minimum(radii[rows], lengths) / 3)
        _keep_better(here, rows, there)
        going[rows[arrived]] = False
        going &= radii > _LEAST_RADIUS
        past.append(here.heights.copy())
        if len(past) > _WINDOW:
            gained = here.heights - past[-_WINDOW - 1]
            going &= (gained > enough) & (here.heights + _PATIENCE * gained > max(best, here.heights.max()) - lead)
    return here
