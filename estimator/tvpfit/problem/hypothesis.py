"""One account of a run: a form for each curve, and a size for each kind of noise.

Given a hypothesis, all that is left to infer are the unknowns and the paths of the random processes.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from tvpfit.arrays import Flags, Floats
from tvpfit.basis.matern import Matern
from tvpfit.model.system import System
from tvpfit.noise.kind import LONGEST_MEMORY, NoiseKind
from tvpfit.problem.curve import Curve, Form, Level
from tvpfit.problem.population import deviation_level, deviation_of
from tvpfit.problem.problem import Run
from tvpfit.problem.record import Record
from tvpfit.problem.unknowns import Unknowns
from tvpfit.solve.ensemble import ABSOLUTE, RELATIVE


@dataclass(frozen=True)
class NoiseLevels:
    # By column: the sd of a reading, a further part in proportion to the value, and the least sd that is estimated.
    sd: Floats
    relative: Floats
    floors: Floats
    # 2 × states: the sd of the absolute and of the relative process noise, per square root of time.
    process: Floats

    # Which of these are estimated.
    estimates_sd: Flags
    estimates_relative: Flags
    estimates_process: Flags

    # By column, the sd and the correlation time of an AR(1) error beside the white noise.
    correlated_sd: Floats
    correlation_time: Floats
    # By column, its part in a white error that all columns have in common at each row. It may be negative.
    common: Floats
    kinds: tuple[NoiseKind, ...]  # by column
    # Process noise that the engine adds to keep a trajectory near the data: a share of each state's spread, per row.
    added: float = 0.0
    # The states that an sd depends on, at each row. They follow the fit from one round to the next.
    states: dict[str, Floats] = field(default_factory=dict)

    @property
    def is_estimated(self) -> bool:
        return bool(self.estimates_sd.any() or self.estimates_relative.any() or self.estimates_process.any())

    @property
    def drift_sd(self) -> Floats:
        """By column, that of an AR(1) error which is put down to the model and not to the sensor."""
        return np.where([kind.is_correlated for kind in self.kinds], 0.0, self.correlated_sd)

    @property
    def sensor_sd(self) -> Floats:
        """By column, that of all the noise in a typical reading."""
        return np.sqrt(self.sd**2 + (self.correlated_sd - self.drift_sd) ** 2 + self.common**2)

    def without_drift(self) -> "NoiseLevels":
        return replace(self, correlated_sd=self.correlated_sd - self.drift_sd)


@dataclass(frozen=True)
class Hypothesis:
    unknowns: Unknowns
    processes: Mapping[int, Matern]  # by curve: the Gaussian processes that are states of the Kalman filter
    noise: NoiseLevels
    # Unknowns that are not estimated but held where they are, each with its row of a factor of their covariance.
    # Only the bands take in that doubt.
    held: Mapping[str, Floats] = field(default_factory=dict)
    # Whether the run is fitted apart from others that it belongs with. The noise that they pool is then held too.
    apart: bool = False

    @property
    def run(self) -> Run:
        return self.unknowns.run

    @property
    def system(self) -> System:
        return self.unknowns.run.system

    @property
    def record(self) -> Record:
        return self.unknowns.run.record

    @property
    def curves(self) -> tuple[Curve, ...]:
        return self.unknowns.curves

    @property
    def free_constants(self) -> list[str]:
        """Those that are estimated and not held."""
        return [name for name in self.run.constants if name not in self.held]

    @property
    def outlasting(self) -> list[str]:
        """The columns whose correlated error lasts as long as a sensor's may. The model is then likelier at fault."""
        columns = zip(self.record.columns.items(), self.noise.kinds, self.noise.correlation_time, strict=True)
        return [
            name
            for (name, series), kind, time in columns
            if kind.is_correlated and not kind.window and time > 0.99 * LONGEST_MEMORY * series.spacing
        ]

    def form(self, index: int) -> Form:
        return Form(self.curves[index], self.processes.get(index))

    def process_of(self, index: int) -> Matern | None:
        """A curve's Gaussian process, whether the Kalman filter carries it or a spline."""
        return self.processes.get(index) or self.curves[index].process

    def with_form(self, index: int, form: Form) -> "Hypothesis":
        unknowns = self.unknowns
        if form.curve is not self.curves[index]:
            unknowns = Unknowns(self.run, (*self.curves[:index], form.curve, *self.curves[index + 1 :]))
        processes = {**self.processes, index: form.process}
        in_order = {key: process for key, process in sorted(processes.items()) if process}
        return replace(self, unknowns=unknowns, processes=in_order)

    def with_curve(self, index: int, curve: Curve) -> "Hypothesis":
        return self.with_form(index, Form(curve, self.processes.get(index)))

    def with_process(self, index: int, process: Matern) -> "Hypothesis":
        curve = self.curves[index]
        if curve.process:
            return self.with_form(index, Form(replace(curve, process=process)))
        return self.with_form(index, Form(curve, process))

    def with_noise(self, **changes: Any) -> "Hypothesis":
        return replace(self, noise=replace(self.noise, **changes))

    def with_kind(self, column: str, **changes: Any) -> "Hypothesis":
        """With another kind of noise in a column, if the run has it."""
        kinds = zip(self.record.columns, self.noise.kinds, strict=True)
        return self.with_noise(
            kinds=tuple(replace(kind, **changes) if name == column else kind for name, kind in kinds)
        )

    def with_run(self, **changes: Any) -> "Hypothesis":
        return replace(self, unknowns=Unknowns(replace(self.run, **changes), self.curves))

    def with_level(self, index: int, level: Level) -> "Hypothesis":
        """The expected size of a deviation follows that of its common curve."""
        hypothesis = self.with_curve(index, replace(self.curves[index], level=level))
        if index in self.deviations:
            return hypothesis.with_level(self.deviations[index], deviation_level(level))
        return hypothesis

    @cached_property
    def deviations(self) -> dict[int, int]:
        """Each curve that is partly shared → the curve that is this run's deviation from it."""
        curves = self.system.curves
        return {
            index: curves.index(deviation_of(name)) for index, name in enumerate(curves) if deviation_of(name) in curves
        }

    @property
    def spreads(self) -> dict[str, float]:
        """The sd between the runs of each constant that has one, and of each curve that is partly shared."""
        spreads = {name: self.run.constants[name].sd for name in self.run.population}
        for index, deviation in self.deviations.items():
            if process := self.curves[deviation].process:
                spreads[self.curves[index].name] = process.sd
        return spreads

    def with_spreads(self, spreads: Mapping[str, float]) -> "Hypothesis":
        """Names that have no spread in this run are passed over."""
        hypothesis = self
        constants = self.run.constants
        changed = {name: constants[name]._replace(sd=sd) for name, sd in spreads.items() if name in self.run.population}
        if changed:
            hypothesis = hypothesis.with_run(constants=constants | changed)
        for index, deviation in self.deviations.items():
            process = self.curves[deviation].process
            if process and (sd := spreads.get(self.curves[index].name)):
                hypothesis = hypothesis.with_process(deviation, replace(process, sd=sd))
        return hypothesis

    @cached_property
    def process_noise(self) -> Floats:
        """2 × states: the stated or estimated process noise, together with any that was added."""
        process = self.noise.process
        if not self.noise.added:
            return process
        # What is added is of the kind that the state has already.
        relative = np.where(process.any(axis=0), process[RELATIVE] > 0, self.system.logged)
        added = np.zeros_like(process)
        added[RELATIVE] = relative
        added[ABSOLUTE] = ~relative * self.run.spreads
        added *= ~self.system.counted * self.noise.added / math.sqrt(self.record.spacing)
        return np.hypot(process, added)

    @cached_property
    def has_random_states(self) -> bool:
        """Whether the states are still uncertain once the unknowns are given."""
        return bool(self.processes or self.process_noise.any())

    @cached_property
    def needs_kalman_filter(self) -> bool:
        """Whether the readings are still correlated once the unknowns are given."""
        return self.has_random_states or bool(self.noise.correlated_sd.any() or self.noise.common.any())

    @cached_property
    def special(self) -> list[int]:
        """The columns whose noise is not plainly normal, of one sd on their scale."""
        chosen = [index for index, kind in enumerate(self.noise.kinds) if kind.power or kind.has_heavy_tails]
        return sorted({*self.record.special, *chosen})

    @cached_property
    def names_in_noise(self) -> frozenset[str]:
        """The constants, states and columns that any sd depends on."""
        kinds = zip(self.record.columns, self.noise.kinds, strict=True)
        return self.record.names_in_noise | {name for name, kind in kinds if kind.power}

    @property
    def cost(self) -> float:
        """Minus the log prior probability of the forms that are the run's own."""
        return sum(curve.search_cost + curve.shrink_cost for curve in self.curves if not curve.shared)

    def noise_to_signal(self) -> float:
        """The least such ratio among the columns, which says how precisely to integrate.

        Of the data it uses only each column's first value, so that later rows do not change how earlier ones ran.
        """
        ratios = []
        for index, (name, series) in enumerate(self.record.columns.items()):
            signal = max(abs(series.values[0]), 1e-300)
            if name in self.system.slopes:
                signal = max(signal, self.run.sizes[self.system.states.index(name)])
            if self.record.cells.relative[index]:
                signal = 1.0
            ratios.append(self.noise.sd[index] / signal)
        return float(min(ratios))
