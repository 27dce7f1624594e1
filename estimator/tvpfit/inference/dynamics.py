"""The linearised model as a Kalman filter takes it: whole, or reduced to what the readings can tell apart.

A filter costs the cube of its states, but a few probes see only a few combinations of a hundred. Those span the
leading eigenvectors of the observability Gramian, G = Σ Φᵀ Hᵀ R⁻¹ H Φ (Moore, 1981). A filter over them alone has the
same innovations, whatever drives the model, and so the same likelihood. Only the states themselves need the whole.
"""

from dataclasses import dataclass

import numpy as np

from tvpfit.arrays import Floats, Ints

# With fewer states, the filter is a small part of a fit.
LEAST_REDUCED = 16
# An eigenvalue of the Gramian, as a share of the largest. What is dropped changes a reading by some 3e-7 of what one
# state does. Much below this, the eigenvalues are rounding.
_NEGLIGIBLE = 1e-13
# A reduction that keeps more of the states than this share saves less than it costs.
_MOST_KEPT = 0.75


@dataclass(frozen=True)
class Dynamics:
    """A and H may have more columns than there are states; those are ignored."""

    transitions: Floats  # A: nodes × states × states
    measurements: Floats  # H: cells × states
    projection: Floats | None = None  # states × the model's own states; None if they are the same

    @property
    def states(self) -> int:
        return int(self.transitions.shape[1])

    def projected(self, effects: Floats) -> Floats:
        """Effects on the model's own states (… × those × columns) as effects on these. Further rows are kept."""
        if self.projection is None:
            return effects
        own = self.projection.shape[1]
        if effects.shape[-2] == own:
            return self.projection @ effects
        return np.concatenate([self.projection @ effects[..., :own, :], effects[..., own:, :]], axis=-2)


def observable_part(whole: Dynamics, first_cells: Ints, noise_sds: Floats) -> Dynamics:
    """`first_cells` are by node, and one more; `noise_sds` are by cell. Errors in the states must not grow much."""
    states = whole.states
    transitions = whole.transitions[:, :, :states]
    measurements = whole.measurements[:, :states]
    gramian = _gramian(transitions, measurements / noise_sds[:, None], first_cells)
    if not (np.isfinite(gramian).all() and gramian.any()):
        return whole

    # Each state is measured by its own effect on the readings, so that its unit does not matter.
    effects = np.sqrt(np.diagonal(gramian).clip(0))
    scales = np.divide(1, effects, out=np.zeros(states), where=effects > 0)
    eigenvalues, directions = np.linalg.eigh(scales[:, None] * gramian * scales)
    kept = directions[:, eigenvalues > _NEGLIGIBLE * eigenvalues[-1]]
    if kept.shape[1] > _MOST_KEPT * states:
        return whole
    projection = kept.T * effects
    lift = scales[:, None] * kept
    return Dynamics(projection @ transitions @ lift, measurements @ lift, projection)


def _gramian(transitions: Floats, measurements: Floats, first_cells: Ints) -> Floats:
    """The sum over the nodes of G_k = A_(k+1)ᵀ G_(k+1) A_(k+1) + H_kᵀ H_k."""
    total = np.zeros(transitions.shape[1:])
    gramian = np.zeros(transitions.shape[1:])
    for node in reversed(range(len(transitions))):
        rows = measurements[first_cells[node] : first_cells[node + 1]]
        gramian += rows.T @ rows
        total += gramian
        gramian = transitions[node].T @ gramian @ transitions[node]
    return total
