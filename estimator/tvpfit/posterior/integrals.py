"""Integrals of quantities that are given in *thirds*: at the start, middle and end of the interval before each node."""

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.basis.matern import TO_LEGENDRE, middles_of


def times_of_thirds(nodes: Floats) -> Floats:
    """Nodes × 3. The first interval is empty."""
    return np.column_stack([np.append(nodes[0], nodes[:-1]), middles_of(nodes), nodes])


def integrals(nodes: Floats, thirds: Floats, times: Floats) -> Floats:
    """From the first node to `times`, which are any number × members, or × 1. `thirds` are nodes × 3 × members.

    On each interval the quantity is a parabola in u from −1 to 1, where ∫P₀ = u + 1, ∫P₁ = (u² − 1)/2 and
    ∫P₂ = (u³ − u)/2. Over whole intervals that is Simpson's rule.
    """
    legendre = TO_LEGENDRE @ thirds
    widths = np.diff(nodes, prepend=nodes[0])
    up_to_nodes = np.cumsum(widths[:, None] * legendre[:, 0], axis=0)
    after = np.searchsorted(nodes, times).clip(1, len(nodes) - 1)
    u = 2 * (times - nodes[after - 1]) / widths[after] - 1
    members = np.arange(thirds.shape[2])
    within = sum(legendre[after, k, members] * each for k, each in enumerate([u + 1, (u**2 - 1) / 2, (u**3 - u) / 2]))
    return np.asarray(up_to_nodes[after - 1, members] + widths[after] / 2 * within)


def averages(nodes: Floats, thirds: Floats, starts: Floats, stops: Floats) -> Floats:
    """Over these stretches, which are laid out as the times of `integrals` are."""
    return (integrals(nodes, thirds, stops) - integrals(nodes, thirds, starts)) / (stops - starts)


def centred_windows(times: Floats, resolution: float, span: float) -> tuple[Floats, Floats]:
    """Times × 1: starts and stops. They end with the record, and past it open again as fast as the time runs on."""
    # One that is lost in the rounding of its time would be empty.
    reach = max(resolution, 1e-7 * max(span, times.max())) / 2
    stops = np.minimum(times + reach, np.maximum(span, 2 * times - span))
    return np.maximum(times - reach, 0)[:, None], stops[:, None]
