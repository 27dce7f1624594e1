"""A run's unknowns as one vector: the estimated initial states, the estimated constants, then each curve's parameters.

The vector is in *working coordinates*, in which its prior is normal: `centre + factor @ w`, with standard normal w.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tvpfit.arrays import Flags, Floats
from tvpfit.problem.curve import Curve
from tvpfit.problem.cycle import Cycle
from tvpfit.problem.implied import is_hidden
from tvpfit.problem.population import is_deviation, typical_of
from tvpfit.problem.priors import Scalar, link_derivatives, links_of, natural, working
from tvpfit.problem.problem import Run
from tvpfit.problem.start import at_rest, values_of
from tvpfit.solve.ensemble import BOUNDED, Links
from tvpfit.solve.integrate import with_integrator
from tvpfit.solve.plant import Lanes, Plant, lanes_for
from tvpfit.spec.experiment import cycle_length
from tvpfit.spec.parts import Between


@dataclass(frozen=True)
class Unknowns:
    run: Run
    curves: tuple[Curve, ...]

    @cached_property
    def scalars(self) -> list[Scalar]:
        scalars = [*self.run.initial.values(), *self.run.constants.values()]
        for curve in self.curves:
            scalars += curve.scalars
        return scalars

    @cached_property
    def names(self) -> list[str]:
        return [each.name for each in self.scalars]

    @property
    def count(self) -> int:
        return len(self.scalars)

    @cached_property
    def constants(self) -> slice:
        first = len(self.run.initial)
        return slice(first, first + len(self.run.constants))

    @cached_property
    def places(self) -> list[slice]:
        """Where each curve's parameters are: its coefficients, then its shape."""
        places = []
        first = self.constants.stop
        for curve in self.curves:
            places.append(slice(first, first + len(curve.scalars)))
            first = places[-1].stop
        return places

    def coefficients(self, curve: int) -> slice:
        first = self.places[curve].start
        return slice(first, first + self.curves[curve].basis.size)

    def shape(self, curve: int) -> slice:
        return slice(self.coefficients(curve).stop, self.places[curve].stop)

    def spliced(self, point: Floats, curve: int, parameters: Floats) -> Floats:
        """A point of these unknowns, with one curve's parameters replaced by those of another form."""
        place = self.places[curve]
        return np.concatenate([point[: place.start], parameters, point[place.stop :]])

    @cached_property
    def shared(self) -> Flags:
        """Which unknowns the run has in common with the other runs."""
        shared = np.zeros(self.count, dtype=bool)
        shared[self.constants] = [name in self.run.shared for name in self.run.constants]
        for curve, place in zip(self.curves, self.places, strict=True):
            shared[place] = curve.shared
        return shared

    @cached_property
    def ties(self) -> dict[int, int]:
        """The place of each constant that has a spread → that of its typical value."""
        return {self.names.index(name): self.names.index(typical_of(name)) for name in self.run.population}

    @cached_property
    def bounded(self) -> Flags:
        return self.links.kinds >= BOUNDED

    @cached_property
    def centre(self) -> Floats:
        centre = np.array([each.centre for each in self.scalars], dtype=np.float64)
        for index, curve in enumerate(self.curves):
            centre[self.coefficients(index)] = curve.centre
        return centre

    @cached_property
    def factor(self) -> Floats:
        """Block diagonal, in the order of the unknowns. A curve's block need not be square."""
        scalar_sds = [each.sd for each in self.scalars[: self.constants.stop]]
        blocks = [np.diag(np.array(scalar_sds, dtype=np.float64))]
        for curve in self.curves:
            blocks.append(curve.factor)
            blocks.append(np.diag(np.array([each.sd for each in curve.shape], dtype=np.float64)))
        factor = np.zeros((self.count, sum(block.shape[1] for block in blocks)))
        row = column = 0
        for block in blocks:
            factor[row : row + len(block), column : column + block.shape[1]] = block
            row += len(block)
            column += block.shape[1]
        return factor

    @cached_property
    def links(self) -> Links:
        system = self.run.system
        rows = [-1] * len(self.run.initial) + [system.constants.index(name) for name in self.run.constants]
        first = len(system.parameters)
        rows += range(first, first + self.count - len(rows))
        return links_of(self.scalars, rows)

    def natural(self, point: Floats) -> Floats:
        """The unknowns (on the first axis) in their own units."""
        return natural(self.links, point)

    def working(self, values: Floats) -> Floats:
        return working(self.links, values)

    def derivatives(self, point: Floats) -> Floats:
        """Of each value by its working coordinate."""
        return link_derivatives(self.links, point)

    def constants_at(self, point: Floats) -> dict[str, float]:
        """The known constants and the estimated ones, by name."""
        values = self.natural(point)[self.constants].tolist()
        return self.run.known | dict(zip(self.run.constants, values, strict=True))

    def outside_ranges(self, values: Floats) -> dict[str, float]:
        """The typical values, among these in natural units, that lie outside the range that the request gives them."""
        outside = {}
        for place, typical in self.ties.items():
            prior = self.run.request.constants[self.names[place]]
            if isinstance(prior, Between) and not prior.low <= values[typical] <= prior.high:
                outside[self.names[place]] = float(values[typical])
        return outside

    def starting_states(
        self, points: Floats, process_values: Mapping[int, Floats] = {}, changed: Mapping[str, Floats] = {}
    ) -> Floats:
        """States × members at the origin, in working coordinates, from unknowns × members and `changed` constants."""
        values = self.natural(points)
        curves = self.curves_at_origin(values, process_values)
        return self.states_from(values[: self.constants.start], values[self.constants], curves, changed)

    def curves_at_origin(self, values: Floats, process_values: Mapping[int, Floats]) -> Floats:
        """Curves × members. Only a start at rest depends on them."""
        curves = np.zeros((len(self.curves), values.shape[1]))
        if self.run.start.rest:
            for index, curve in enumerate(self.curves):
                series = curve.basis.values(np.zeros(1), values[self.places[index]])[0]
                curves[index] = series + process_values.get(index, 0)
        return curves

    def states_from(
        self, initial: Floats, estimated: Floats, curves: Floats, changed: Mapping[str, Floats] = {}
    ) -> Floats:
        """The starting states, from the values of the estimated initial states, the constants and the curves."""
        run = self.run
        members = initial.shape[1]
        states = np.zeros((len(run.system.states), members))
        given = run.known | dict(zip(run.initial, initial, strict=True))
        if run.start:
            constants = {name: np.full(members, run.known.get(name, 0.0)) for name in run.system.constants}
            constants |= dict(zip(run.constants, estimated, strict=True))
            constants.update(changed)
            given |= values_of(run.start.expressions, constants, members)
            if run.start.rest:
                states = self._at_rest(constants, curves)
        for row, state in enumerate(run.system.states):
            if state in given:
                states[row] = given[state]
        return run.working_states(states)

    def _at_rest(self, constants: dict[str, Floats], curves: Floats) -> Floats:
        run = self.run
        rest = run.start.rest
        assert rest
        members = curves.shape[1]
        seeds = np.array(list(values_of(rest.states, constants, members).values()))
        earlier = constants | values_of(rest.constants, constants, members)
        rows = [run.system.parameters.index(name) for name in (*earlier, *run.system.curves)]
        plant = self.plant._replace(tolerance=rest.tolerance, most_steps=rest.most_steps)
        if every := cycle_length(run.request.steady):
            # The error of one dose, or of an input in one gap, was not repeated in every cycle. A run's deviation was.
            curves = curves.copy()
            curves[[is_hidden(name) and not is_deviation(name) for name in run.system.curves]] = 0
            cycle = Cycle(run, plant, self.lanes(), rows, every)
            return cycle.settled(seeds, np.vstack([*earlier.values(), curves]))
        parameters = np.vstack([*earlier.values(), curves])
        rested = at_rest(plant, self.lanes(), rows, parameters, run.working_states(seeds), run.record.span)
        return run.natural_states(rested)

    @cached_property
    def plant(self) -> Plant:
        """The equations and curves as kernels see them. Each user sets the tolerance that it needs."""
        run = self.run
        system = run.system
        table = []
        settings = [0.0]
        row = len(system.parameters)
        for curve in self.curves:
            address, own_settings = curve.basis.callback()
            jumps = len(curve.shape) if curve.basis.jumps else 0
            table.append([address, len(settings), row, row + curve.basis.size, jumps])
            settings += own_settings
            row += len(curve.scalars)
        delayed = [list(system.inputs).index(name) for name, _ in system.delays.values()]
        plant = Plant(
            *system.addresses,
            sparsity=system.sparsity,
            integrator=0,
            origin=run.record.origin,
            first_input=len(system.constants),
            curves=np.array(table, dtype=np.int64).reshape(-1, 5),
            settings=np.array(settings, dtype=np.float64),
            knots=run.drivers.knots,
            inputs=run.drivers.values,
            input_slopes=run.drivers.slopes,
            tolerance=1e-7,
            sizes=run.sizes,
            logged=system.logged,
            counted=system.counted,
            rough=bool(system.jumps),
            stops=len(system.events),
            delayed=np.array(delayed, dtype=np.int64),
            first_delayed=len(system.parameters) - len(system.delays),
            jumps=run.drivers.jumps if system.delays else run.drivers.knots,
            changes=run.changes,
            event_lags=len(system.lags),
            frozen=False,
        )
        return with_integrator(plant)

    def parabola_row(self, curve: int) -> int:
        """Where the parabola that is added to a curve begins among the plant's parameters."""
        return len(self.run.system.parameters) + self.count - int(self.constants.stop) + 3 * curve

    def lanes(self, values: Floats | None = None, parabolas: bool = False) -> Lanes:
        """Working memory that holds the known constants. With `values`, every lane has these unknowns too."""
        system = self.run.system
        parameters = np.zeros(self.parabola_row(0))
        parameters[: len(system.constants)] = [self.run.known.get(name, 0.0) for name in system.constants]
        if values is not None:
            first = self.constants.start
            parameters[self.links.rows[first:]] = values[first:]
        return lanes_for(
            system.sparsity,
            len(system.observables),
            parameters,
            probed_curves=len(self.curves) if parabolas else 0,
            events=len(system.extras),
            shared=values is not None,
        )
