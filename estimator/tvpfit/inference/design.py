"""The design matrix of the linearised model: what each unknown adds to the states and to the readings.

Its last column is what is left for the unknowns to explain: the residuals, and the defects of the trajectory.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Floats, batches
from tvpfit.inference.linearise import Linearisation
from tvpfit.problem.unknowns import Unknowns

# A design of up to this many numbers is kept. A larger one is worked out again at each use, a batch at a time.
_KEPT_NUMBERS = 2**24


class Batch(NamedTuple):
    """The inputs b and d of `kalman.py` over a stretch of nodes, with a column for each unknown and one more."""

    first_node: int
    state_inputs: Floats  # nodes × states × columns
    cell_inputs: Floats  # cells × columns


@dataclass(frozen=True)
class Design:
    """`unknowns` and `point` need not be those of the linearisation. The model is then taken to be linear between them.

    That is how other forms of a curve are screened with no integration.
    """

    linearisation: Linearisation
    unknowns: Unknowns
    point: Floats

    @property
    def is_screening(self) -> bool:
        return self.point is not self.linearisation.point

    def __iter__(self) -> Iterator[Batch]:
        if self._kept:
            return iter(self._kept)
        return map(self._batch, self._stretches)

    @cached_property
    def _stretches(self) -> list[slice]:
        states = len(self.unknowns.run.system.states)
        return batches(len(self.linearisation.nodes), (4 + states) * (len(self.point) + 1))

    @cached_property
    def _kept(self) -> list[Batch]:
        sensitivities = self.linearisation.sensitivities
        numbers = (sensitivities.states.size + sensitivities.residuals.size) * (len(self.point) + 1)
        if numbers > _KEPT_NUMBERS:
            return []
        return [self._batch(nodes) for nodes in self._stretches]

    def observable(self) -> Iterator[Batch]:
        """For the linearisation's `observable_dynamics`."""
        if self._kept:
            return iter(self._kept_observable)
        return map(self._projected, self)

    @cached_property
    def _kept_observable(self) -> list[Batch]:
        return [self._projected(batch) for batch in self]

    def _projected(self, batch: Batch) -> Batch:
        return batch._replace(state_inputs=self.linearisation.observable_dynamics.projected(batch.state_inputs))

    def _batch(self, nodes: slice) -> Batch:
        linearisation = self.linearisation
        sensitivities = linearisation.sensitivities
        cells = slice(linearisation.cells.starts[nodes.start], linearisation.cells.starts[nodes.stop])
        states = sensitivities.states.shape[1]
        width = len(self.point) + 1
        state_inputs = np.zeros((nodes.stop - nodes.start, states, width))
        cell_inputs = np.zeros((cells.stop - cells.start, width))
        batch = Batch(nodes.start, state_inputs, cell_inputs)

        constants = self.unknowns.constants
        derivatives = linearisation.hypothesis.unknowns.derivatives(linearisation.point)
        if nodes.start == 0:
            state_inputs[0, :, : constants.start] = linearisation.initial_derivatives * derivatives[: constants.start]
        directions = slice(states, states + constants.stop - constants.start)
        state_inputs[:, :, constants] = sensitivities.transitions[nodes, :, directions] * derivatives[constants]
        cell_inputs[:, constants] = sensitivities.measurements[cells, directions] * derivatives[constants]

        cell_inputs[:, -1] = sensitivities.residuals[cells]
        if len(sensitivities.defects):
            state_inputs[:, :, -1] = -sensitivities.defects[nodes]
        for index in range(len(self.unknowns.curves)):
            self._add_curve(index, batch, nodes, cells)
        if self.is_screening:
            moved = self.point[: constants.stop] - linearisation.point[: constants.stop]
            state_inputs[:, :, -1] -= state_inputs[:, :, : constants.stop] @ moved
            cell_inputs[:, -1] -= cell_inputs[:, : constants.stop] @ moved
        return batch

    def _add_curve(self, index: int, batch: Batch, nodes: slice, cells: slice) -> None:
        linearisation = self.linearisation
        unknowns = self.unknowns
        basis = unknowns.curves[index].basis
        place = unknowns.places[index]
        values = unknowns.natural(self.point)
        moments = basis.moments(*linearisation.interval_ends(nodes), values[place])
        if basis.shape_names:
            moments[:, :, basis.size :] *= unknowns.derivatives(self.point)[unknowns.shape(index)]
        parts = [(place, moments)]

        # Whatever was integrated beyond this series is handed back to the residuals. A Gaussian process then counts
        # from 0, as its prior does.
        if self.is_screening:
            series = moments[:, :, : basis.size] @ values[unknowns.coefficients(index)]
            parts.append((slice(-1, None), (linearisation.curve_moments[nodes, index] - series)[:, :, None]))
        elif index in linearisation.hypothesis.processes:
            parts.append((slice(-1, None), linearisation.sensitivities.offsets[nodes, index, :, None]))

        on_states, on_cells = linearisation.curve_effects(index)
        for columns, part in parts:
            batch.state_inputs[:, :, columns] += on_states[nodes] @ part[:, :3]
            if on_cells.any():
                at_cells = part[linearisation.cell_nodes[cells] - nodes.start, 3]
                batch.cell_inputs[:, columns] += on_cells[cells, None] * at_cells
