"""One fully stated estimation problem. Searches make new ones with `dataclasses.replace`."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from tvpfit.arrays import Flags, Floats
from tvpfit.basis.walk import Walk
from tvpfit.model.system import System
from tvpfit.problem.borrowed import Borrowed
from tvpfit.problem.drivers import Drivers
from tvpfit.problem.priors import Curve, Scalar, links_of, natural
from tvpfit.problem.record import Record, Series
from tvpfit.problem.start import Start, at_rest, values_of
from tvpfit.solve.ensemble import Links
from tvpfit.solve.integrate import with_integrator
from tvpfit.solve.plant import LEAST, Lanes, Plant, lanes_for

# A drift's size and memory are each found to about a tenth of the range that was open to them.
_DRIFT_COST = 4.6
_PRIORS = ("scalars", "names", "places", "links", "unshifted_centre", "centre", "root")


@dataclass(frozen=True)
class NoiseLevels:
    observation: Floats  # by column
    relative: Floats  # by column: a further part in proportion to the value, beside an sd or a count's own
    floors: Floats  # below which that is not estimated
    pooled: Floats  # 2 × columns: the degrees of freedom and the sum of squares that other runs add to its estimate
    process: Floats  # absolute and relative, by state
    # Which of the above are to be estimated.
    open_observation: Flags
    open_relative: Flags
    open_process: Flags
    # Process noise that refinement adds, to keep a sensitive trajectory near the data.
    inflation: Floats
    # By column, a correlated error that a poor fit leaves: its sd in units of the noise, and how long it lasts.
    drift: Floats
    memory: Floats
    # The states that an sd depends on, at each row's time. They follow the fit only between descents.
    states: dict[str, Floats] = field(default_factory=dict)

    @property
    def is_open(self) -> bool:
        return bool(self.open_observation.any() or self.open_relative.any() or self.open_process.any())

    @cached_property
    def total_process(self) -> Floats:
        return np.hypot(self.process, self.inflation)


@dataclass(frozen=True)
class Problem:
    """The unknowns are the estimated initial states, the estimated constants, then each curve's parameters."""

    system: System
    record: Record
    drivers: Drivers
    changes: Floats  # the table of events
    known: dict[str, float]  # constants and initial states
    start: Start
    initial: dict[str, Scalar]
    constants: dict[str, Scalar]
    curves: tuple[Curve, ...]
    noise: NoiseLevels
    sizes: Floats  # a typical value of each state
    spreads: Floats  # and how much it varies
    # A shift of the constants' priors, in their sds, that stands for integrating the other unknowns out.
    marginal_shift: Floats | float = 0.0
    # Times, and the states at each, about which to linearise in place of the running estimate.
    reference: Series | None = None
    borrowed: Borrowed | None = None
    # A root of the covariance of constants that a calibration gave: constants × columns. Their priors have no width, so
    # the fit leaves them as they are, and only the bands take in their doubt.
    held: Floats | None = None
    bounds: dict[str, tuple[float, float]] = field(default_factory=dict)  # by curve

    def with_curve(self, index: int, curve: Curve) -> "Problem":
        return replace(self, curves=(*self.curves[:index], curve, *self.curves[index + 1 :]))

    def with_noise(self, **changes: Floats | Flags | dict[str, Floats]) -> "Problem":
        return self._sharing_priors(replace(self, noise=replace(self.noise, **changes)))  # type: ignore[arg-type]

    def with_walks(self, walks: Mapping[int, Walk]) -> "Problem":
        curves = tuple(replace(c, walk=walks[i]) if i in walks else c for i, c in enumerate(self.curves))
        return self._sharing_priors(replace(self, curves=curves))

    def _sharing_priors(self, other: "Problem") -> "Problem":
        """Tuning tries hundreds of levels, none of which alters the unknowns' priors."""
        other.__dict__.update({name: self.__dict__[name] for name in _PRIORS if name in self.__dict__})
        return other

    @cached_property
    def walks(self) -> dict[int, Walk]:
        """By curve."""
        return {index: curve.walk for index, curve in enumerate(self.curves) if curve.walk}

    @property
    def cost(self) -> float:
        """The log evidence that all choices cost."""
        return sum(curve.cost for curve in self.curves) + _DRIFT_COST * int(np.count_nonzero(self.noise.drift))

    @property
    def open_plain(self) -> Flags:
        """The columns whose one sd is tuned in the linear model."""
        opened = self.noise.open_observation.copy()
        opened[self.record.special] = False
        return opened

    @cached_property
    def is_stochastic(self) -> bool:
        """Whether anything random but the readings' own noise is left once the unknowns are given."""
        return bool(self.walks or self.noise.total_process.any() or self.noise.drift.any())

    @cached_property
    def scalars(self) -> list[Scalar]:
        return [*self.initial.values(), *self.constants.values(), *(s for curve in self.curves for s in curve.scalars)]

    @cached_property
    def names(self) -> list[str]:
        return [each.name for each in self.scalars]

    @property
    def constant_places(self) -> slice:
        """Among the unknowns, and among the columns of `root` too."""
        return slice(len(self.initial), len(self.initial) + len(self.constants))

    @cached_property
    def places(self) -> list[slice]:
        """Where each curve's parameters are among the unknowns."""
        start, places = len(self.initial) + len(self.constants), []
        for curve in self.curves:
            places.append(slice(start, start := start + len(curve.scalars)))
        return places

    def coefficients(self, index: int) -> slice:
        return slice(self.places[index].start, self.places[index].start + self.curves[index].basis.size)

    def shape(self, index: int) -> slice:
        """Where a curve's period or change points are among the unknowns."""
        return slice(self.coefficients(index).stop, self.places[index].stop)

    @cached_property
    def links(self) -> Links:
        rows = [-1] * len(self.initial) + [self.system.constants.index(name) for name in self.constants]
        first = len(self.system.parameters)
        return links_of(self.scalars, [*rows, *range(first, first + len(self.scalars) - len(rows))])

    @cached_property
    def unshifted_centre(self) -> Floats:
        centre = np.array([each.centre for each in self.scalars], dtype=np.float64)
        for index, curve in enumerate(self.curves):
            centre[self.coefficients(index)] = curve.centre
        return centre

    @cached_property
    def centre(self) -> Floats:
        centre = self.unshifted_centre.copy()
        centre[self.constant_places] += self.marginal_shift * np.array([each.sd for each in self.constants.values()])
        return centre

    @cached_property
    def root(self) -> Floats:
        """The unknowns are `centre + root @ normal`. Its columns are orthogonal, and may be fewer than its rows."""
        root = np.diag(np.array([each.sd for each in self.scalars], dtype=np.float64))
        for index, curve in enumerate(self.curves):
            block = root[self.coefficients(index), self.coefficients(index)]
            block[:] = 0
            block[:, : curve.root.shape[1]] = curve.root
        return root[:, root.any(axis=0)]

    def whitened(self, point: Floats) -> Floats:
        """The nearest point that the prior allows, in its standard normal coordinates."""
        return np.asarray((point - self.centre) @ self.root / (self.root**2).sum(axis=0))

    def at(self, position: Floats) -> Floats:
        """The inverse of `whitened`."""
        return self.centre + self.root @ position

    @property
    def typical_constants(self) -> dict[str, float]:
        values = natural(self.links, self.unshifted_centre)[self.constant_places]
        return self.known | dict(zip(self.constants, values.tolist(), strict=True))

    def starting_states(self, unknowns: Floats, walks: Mapping[int, Floats] = {}) -> Floats:
        """States × members at the origin, in working coordinates, from unknowns × members and the walks' values."""
        return self.started(*self.start_parts(natural(self.links, unknowns), walks))

    def start_parts(self, values: Floats, walks: Mapping[int, Floats]) -> tuple[Floats, Floats, Floats]:
        """What the start depends on, from the unknowns' values: initial states, constants, and curves at the origin."""
        curves = np.zeros((len(self.curves), values.shape[1]))
        for index, (curve, place) in enumerate(zip(self.curves, self.places, strict=True) if self.start.rest else ()):
            curves[index] = curve.basis.values(np.zeros(1), values[place])[0] + walks.get(index, 0)
        return values[: len(self.initial)], values[self.constant_places], curves

    def started(self, initial: Floats, estimated: Floats, curves: Floats) -> Floats:
        system, members = self.system, initial.shape[1]
        states, given = (
            np.zeros((len(system.states), members)),
            self.known | dict(zip(self.initial, initial, strict=True)),
        )
        if self.start:
            constants = {name: np.full(members, self.known.get(name, 0.0)) for name in system.constants}
            constants |= dict(zip(self.constants, estimated, strict=True))
            given |= values_of(self.start.expressions, constants, members)
            states = self._at_rest(constants, curves) if self.start.rest else states
        for row, state in enumerate(system.states):
            states[row] = given.get(state, states[row])
        return self.working_states(states)

    def _at_rest(self, constants: dict[str, Floats], curves: Floats) -> Floats:
        system, members, rest = self.system, curves.shape[1], self.start.rest
        assert rest
        states = self.working_states(np.array(list(values_of(rest.states, constants, members).values())))
        before = constants | values_of(rest.constants, constants, members)
        rows = [system.parameters.index(name) for name in (*before, *system.curves)]
        parameters = np.vstack([*before.values(), curves])
        plant = self.plant(rest.tolerance)._replace(most_steps=rest.most_steps)
        return self.natural_states(at_rest(plant, self.lanes(), rows, parameters, states, self.record.span))

    def working_states(self, states: Floats) -> Floats:
        result, logged = states.copy(), self.system.logged
        if self.system.positive:
            result[logged] = np.log(np.maximum(states[logged], LEAST * self.sizes[logged, None]))
        return result

    def natural_states(self, states: Floats) -> Floats:
        result = states.copy()
        result[self.system.logged] = np.exp(np.minimum(states[self.system.logged], 300))
        return result

    def noise_share(self) -> float:
        """The least ratio of noise to signal, which says how precisely to integrate.

        Of the data it uses only each column's first value, so that later rows do not change how earlier ones ran.
        """
        shares = []
        for index, (name, series) in enumerate(self.record.columns.items()):
            size = self.sizes[self.system.states.index(name)] if name in self.system.slopes else 0.0
            signal = 1.0 if self.record.cells.relative[index] else max(size, abs(series.values[0]), 1e-300)
            shares.append(self.noise.observation[index] / signal)
        return float(min(shares))

    def plant(self, tolerance: float) -> Plant:
        system, table, settings = self.system, [], [0.0]
        row = len(system.parameters)
        for curve in self.curves:
            address, own = curve.basis.callback()
            jumps = len(curve.shape) if curve.basis.jumps else 0
            table.append([address, len(settings), row, row + curve.basis.size, jumps])
            settings += own
            row += len(curve.scalars)
        plant = Plant(
            *system.addresses,
            integrator=0,
            origin=self.record.origin,
            first_input=len(system.constants),
            curves=np.array(table, dtype=np.int64).reshape(-1, 5),
            settings=np.array(settings, dtype=np.float64),
            knots=self.drivers.knots,
            inputs=self.drivers.values,
            input_slopes=self.drivers.slopes,
            tolerance=float(tolerance),
            sizes=self.sizes,
            logged=system.logged,
            counted=system.counted,
            rough=bool(system.jumps),
            stops=len(system.events),
            delayed=np.array([list(system.inputs).index(name) for name, _ in system.delays.values()], dtype=np.int64),
            first_delayed=len(system.parameters) - len(system.delays),
            jumps=self.drivers.jumps if system.delays else self.drivers.knots,
            changes=self.changes,
            frozen=False,
        )
        return with_integrator(plant)

    def probe_row(self, curve: int) -> int:
        """Where the parabola that is added to a curve begins among the plant's parameters."""
        return len(self.system.parameters) + sum(len(each.scalars) for each in self.curves) + 3 * curve

    def lanes(self, point: Floats | None = None) -> Lanes:
        """Working memory holding the known constants; with `point`, the unknowns too, and room for probes."""
        system, rows = self.system, self.links.rows
        parameters = np.zeros(self.probe_row(0))
        parameters[: len(system.constants)] = [self.known.get(name, 0.0) for name in system.constants]
        if point is not None:
            parameters[rows[rows >= 0]] = natural(self.links, point)[rows >= 0]
        probed = len(self.curves) if self.walks or point is not None else 0
        return lanes_for(
            len(system.states), len(system.observables), parameters, probed, len(system.extras), point is not None
        )
