"""The cycle into which repeated events settle: the start that `steady.every` asks for.

Let F(x) be the states one cycle after x. Repeating F takes hundreds of cycles for a drug that is cleared slowly, so
x = F(x) is solved by Newton's method, which is known as shooting. With J = dF/dx, all further cycles together add

    (I − J)⁻¹ (F(x) − x)

to x. That is exact where the equations are linear, so that one cycle finds the start and a second confirms it.
"""

from functools import cached_property

import numpy as np

from tvpfit.arrays import Flags, Floats
from tvpfit.compiled import LANES
from tvpfit.model.tree import names_in
from tvpfit.problem.priors import Scalar, links_of
from tvpfit.problem.problem import Run
from tvpfit.solve.ensemble import Links, trace
from tvpfit.solve.integrate import new_controls
from tvpfit.solve.plant import ADDS, STATE, WHEN, Lanes, Plant
from tvpfit.spec.experiment import is_in_first_cycle

# J is taken from a change of each state by this share. It is large, so that rounding leaves J twelve digits.
_NUDGE = 1e-4
# Once a step is below this share of each state, the error that it leaves is smaller again by about `_NUDGE`.
_SETTLED = 1e-5
# What loses less than this share in a cycle counts as conserved. It lies far above the rounding in J.
_CONSERVED = 1e-7
# Newton's method needs a few cycles. The rest are for growth from a small seed, which is followed cycle by cycle.
_MOST_CYCLES = 200


class Cycle:
    """The first `length` of a run, over and over. Events, inputs and `t` repeat, and curves are held.

    States are in their own units, as states × members. Parameters are for these `rows` of the plant's, and stand in
    for its curves too.
    """

    def __init__(self, run: Run, plant: Plant, lanes: Lanes, rows: list[int], length: float) -> None:
        self.run = run
        self.lanes = lanes
        self.length = length
        self.links: Links = links_of([Scalar("", 0.0, 1.0)] * len(rows), rows)
        changes = plant.changes[is_in_first_cycle(plant.changes[:, WHEN], length)]
        self.plant = plant._replace(curves=plant.curves[:0], changes=changes)

    @cached_property
    def _totals(self) -> Flags:
        """The states that only add up, as an area under a curve does. They never settle, and so keep their seeds."""
        system = self.run.system
        read = {name for names in system.in_slope.values() for name in names}
        read.update(name for amount in system.amounts for name in names_in(amount))
        totals = np.array([state not in read for state in system.states])
        changes = self.plant.changes
        totals[changes[changes[:, ADDS] == 0, STATE].astype(int)] = False
        return np.asarray(totals | system.counted)

    def settled(self, seeds: Floats, parameters: Floats) -> Floats:
        """The states at the start of the cycle that is reached from `seeds`. NaN for a member that never settles."""
        found = np.full(seeds.shape, np.nan)
        members = np.arange(seeds.shape[1])
        sizes = self.run.sizes[:, None]
        positive = self.run.system.logged[:, None]
        states = seeds
        for number in range(_MOST_CYCLES):
            after, jacobians = self._linearised(states, parameters[:, members])
            gain = after - states
            is_lost = ~np.isfinite(jacobians).all(axis=(1, 2))
            jacobians[is_lost] = 0
            if number == 0:
                # Fixed from here on, since beside a state that grows without end any gain would come to look small.
                first_scales = sizes + np.abs(after)

            # Newton's method would also find a cycle that the model runs away from, such as a sterile culture.
            attracts = np.abs(np.linalg.eigvals(jacobians)).max(axis=1) < 1 + _CONSERVED
            jacobians[~attracts] = 0
            leapt = after + _still_to_come(jacobians, gain)
            overshoots = (positive & (leapt < -_SETTLED * sizes)).any(axis=0)
            following = np.where(overshoots, after, leapt)

            scales = np.abs(after) + attracts * sizes
            is_still = np.abs(leapt - states) <= _SETTLED * scales
            is_closed = np.abs(gain) <= _SETTLED * first_scales[:, members] + self.plant.tolerance * scales
            is_settled = (is_still & is_closed).all(axis=0) & ~is_lost
            found[:, members[is_settled]] = following[:, is_settled]
            goes_on = ~(is_settled | is_lost)
            if not goes_on.any():
                break
            members = members[goes_on]
            states = following[:, goes_on]
        return found

    def _linearised(self, states: Floats, parameters: Floats) -> tuple[Floats, Floats]:
        """F as states × members, and J as members × states × states."""
        count, members = states.shape
        # Each member has a lane of its own and one for each state. A power of two keeps them within one block of
        # lanes, whose shared steps make their differences smooth.
        width = 1 << count.bit_length()
        nudges = _NUDGE * (np.abs(states) + self.run.sizes[:, None])
        starts = states[:, :, None] + nudges[:, :, None] * np.eye(count, width, 1)[:, None, :]
        ends = self._once(starts.reshape(count, -1), parameters.repeat(width, axis=1)).reshape(count, members, width)
        after = ends[:, :, 0]
        jacobians = (ends[:, :, 1 : count + 1] - after[:, :, None]) / nudges.T
        after[self._totals] = states[self._totals]
        jacobians[self._totals] *= 0
        return after, jacobians.transpose(1, 0, 2)

    def _once(self, states: Floats, parameters: Floats) -> Floats:
        lanes = states.shape[1]
        controls = new_controls(-(-lanes // LANES))
        arguments = (self.plant, self.lanes, self.links, self.run.working_states(states), parameters, controls)
        no_noise = np.zeros((2, len(states)))
        none = np.empty((1, 0, lanes))
        seen = np.empty((1, len(states), lanes))
        trace(*arguments, no_noise, none, none, 0.0, np.array([self.length]), self.plant.counted[None], seen)
        return np.asarray(seen[0])


def _still_to_come(jacobians: Floats, gain: Floats) -> Floats:
    """What all later cycles add after one that added `gain`: J A⁻¹ gain, where A = I − J.

    A is singular where a total is conserved. So A⁻¹ is taken as A (A + εI)⁻², which leaves such a total as it is.
    """
    identity = np.eye(len(gain))
    losses = identity - jacobians
    damped = np.linalg.inv(losses + 2 * _CONSERVED * identity)
    # In this order, A removes the rounding that the two inverses have magnified.
    steps = jacobians @ (losses @ (damped @ (damped @ gain.T[:, :, None])))
    return np.asarray(steps[:, :, 0].T)
