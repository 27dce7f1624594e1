"""What a request asks. Nothing here changes while it is fitted: all that a fit chooses is in a `Hypothesis`."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.model.system import System
from tvpfit.problem.curve import Level
from tvpfit.problem.drivers import Drivers
from tvpfit.problem.population import SpreadPrior
from tvpfit.problem.priors import Scalar
from tvpfit.problem.record import Record
from tvpfit.problem.settings import Settings
from tvpfit.problem.start import Start
from tvpfit.solve.plant import LEAST
from tvpfit.spec.experiment import Initial
from tvpfit.spec.request import Request


@dataclass(frozen=True)
class Run:
    """One experiment: its equations, its record, and the priors of its initial states and constants."""

    name: str
    request: Request  # the run as a request of its own
    settings: Settings
    system: System
    record: Record
    drivers: Drivers
    changes: Floats  # the table of events
    scattered_times: Floats  # of the events whose amounts scatter

    known: dict[str, float]  # the constants and initial states that are numbers
    start: Start
    initial: dict[str, Scalar]
    constants: dict[str, Scalar]
    levels: dict[str, Level]  # by curve
    bounds: dict[str, tuple[float, float]]  # by curve

    sizes: Floats  # a typical value of each state
    spreads: Floats  # how much each state varies
    stated_initial: dict[str, Initial]  # as the request gives them, with the defaults
    unscaled: list[str]  # the states and curves whose size nothing revealed
    # The constants that are drawn about a typical value, each with the prior of its spread.
    population: dict[str, SpreadPrior]

    # How many runs are fitted together, with this one.
    one_of: int = 1
    # Whether a curve was recorded in it, which makes it a calibration run.
    is_calibration_run: bool = False
    # The constants that it has in common with the other runs.
    shared: frozenset[str] = frozenset()
    # The constants that a calibration gives, each with its row of a factor of their joint covariance.
    calibrated: Mapping[str, Floats] = field(default_factory=dict)
    # Constants that are drawn anew for each interval, with their sds: the scatter of events that are yet to happen.
    redrawn: Mapping[str, float] = field(default_factory=dict)

    @property
    def resting_on_zero(self) -> list[str]:
        """The curves that are declared positive, but are fitted as they are since they rest on 0."""
        return [
            name for name in self.bounds if name in self.request.system.positive and name not in self.system.positive
        ]

    def working_states(self, states: Floats) -> Floats:
        """States × members, with the positive states as their logarithms."""
        result = states.copy()
        if self.system.positive:
            logged = self.system.logged
            result[logged] = np.log(np.maximum(states[logged], LEAST * self.sizes[logged, None]))
        return result

    def natural_states(self, states: Floats) -> Floats:
        """The inverse of `working_states`."""
        result = states.copy()
        if self.system.positive:
            logged = self.system.logged
            result[logged] = np.exp(np.minimum(states[logged], 300))
        return result


@dataclass(frozen=True)
class Problem:
    """Runs that are fitted together. A request with one record is a problem with one run."""

    runs: tuple[Run, ...]
    seed: int
    # Whether the calibrated constants are taken as they are given, and not estimated further.
    holds_calibration: bool = False
