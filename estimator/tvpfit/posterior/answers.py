"""A request's summaries. Each is worked out on every whole trajectory, so its interval is that of the number itself."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.draws import generator
from tvpfit.model.summaries import REDUCTIONS, is_probability
from tvpfit.model.tree import NUMPY, Call, Name, Node, evaluate
from tvpfit.posterior.bands import normal_band, sample_band
from tvpfit.posterior.integrals import averages, centred_windows, integrals, times_of_thirds
from tvpfit.posterior.members import Draws, for_quantiles
from tvpfit.posterior.model_error import drawn_errors
from tvpfit.posterior.trajectories import Trajectories, dense_nodes, drawn_trajectories
from tvpfit.posterior.values import constants_of, named_values
from tvpfit.problem.hypothesis import Hypothesis
from tvpfit.progress import Progress
from tvpfit.spec.calibration import Calibration, Miss
from tvpfit.spec.result import Answer


def answers_of(
    trees: Mapping[str, Node], draws: Draws, calibration: Calibration | None, seed: int, progress: Progress
) -> dict[str, Answer]:
    """With a `calibration`, each drawn curve is also off by as much as the calibration runs were missed."""
    if not trees:
        return {}
    rng = generator(seed, 9)
    misses = calibration.misses if calibration else {}
    if misses or any(each.hypothesis.has_random_states for each in draws):
        draws = for_quantiles(draws, 3 * len(dense_nodes(draws[0].hypothesis.run)))
    samples: dict[str, list[Floats]] = {name: [] for name in trees}
    for members in draws:
        for trajectories in drawn_trajectories(members, rng, progress):
            evaluator = _Evaluator(members.hypothesis, _as_reported(members.hypothesis, trajectories, misses, rng))
            for name, tree in trees.items():
                samples[name].append(evaluator.by_member(tree))
    return {name: _answer(np.concatenate(samples[name]), is_probability(tree)) for name, tree in trees.items()}


def _as_reported(
    hypothesis: Hypothesis, drawn: Trajectories, misses: Mapping[str, list[Miss]], rng: np.random.Generator
) -> Trajectories:
    """With each curve averaged to its resolution, and with the error of the model."""
    times = times_of_thirds(drawn.nodes)
    span = hypothesis.record.span
    curves = dict(drawn.curves)
    for name, spec in hypothesis.run.request.varying.items():
        if spec.resolution:
            windows = centred_windows(times.ravel(), spec.resolution, span)
            curves[name] = averages(drawn.nodes, curves[name], *windows).reshape(curves[name].shape)
        if misses.get(name):
            curves[name] = curves[name] + drawn_errors(misses[name], curves[name], times / span, rng)
    return drawn._replace(curves=curves)


def _answer(samples: Floats, is_comparison: bool) -> Answer:
    known = samples[np.abs(samples) < 1e150]
    never = 1 - len(known) / len(samples)
    if not len(known):
        return Answer(mean=None, sd=None, lower=None, upper=None, never=never, is_probability=is_comparison)
    if is_comparison:
        # Two draws are added on each side, so that a share of 0 or 1 keeps an error (Agresti and Coull, 1998).
        adjusted = (known.sum() + 2) / (len(known) + 4)
        band = normal_band(known.mean(), np.sqrt(adjusted * (1 - adjusted) / (len(known) + 4))).clip(0, 1)
    else:
        band = sample_band(known)
    mean, sd, lower, upper = band.tolist()
    return Answer(mean=mean, sd=sd, lower=lower, upper=upper, never=never, is_probability=is_comparison)


class _Evaluator:
    """A value that does not exist is NaN, and a time that never comes is infinite."""

    def __init__(self, hypothesis: Hypothesis, drawn: Trajectories) -> None:
        self.hypothesis = hypothesis
        self.drawn = drawn
        self.origin = hypothesis.record.origin
        self.members = drawn.points.shape[1]
        self.times = times_of_thirds(drawn.nodes).ravel()
        self.constants = constants_of(hypothesis, drawn.points)

    @cached_property
    def changing(self) -> dict[str, Any]:
        """Every name's values, which broadcast to times × members."""
        run = self.hypothesis.run
        shape = (len(self.times), self.members)
        curves = {
            name: values.reshape(shape).clip(*run.bounds.get(name, (-np.inf, np.inf)))
            for name, values in self.drawn.curves.items()
        }
        states = self.drawn.states.reshape(-1, *shape)
        by_name = dict(zip(self.hypothesis.system.states, states, strict=True))
        values = named_values(self.hypothesis, self.times, self.drawn.points, by_name, curves)
        return values | {name: evaluate(output, values) for name, output in run.system.outputs.items()}

    def by_member(self, node: Node) -> Floats:
        return np.asarray(self._value(node, self.constants) + np.zeros(self.members))

    def _over_time(self, node: Node) -> Floats:
        return np.asarray(self._value(node, self.changing) + np.zeros((len(self.times), self.members)))

    def _value(self, node: Node, names: Mapping[str, Any]) -> Any:
        if not isinstance(node, Call):
            return evaluate(node, names)
        if node.function in REDUCTIONS:
            return self._reduced(node)
        arguments = [self._value(argument, names) for argument in node.arguments]
        value = node.operation(*arguments)
        if is_probability(node):
            return np.where(np.isnan(arguments[0]) | np.isnan(arguments[1]), np.nan, value)
        return value

    def _reduced(self, node: Call) -> Floats:
        quantity, *limits = node.arguments
        span = self.drawn.nodes[-1]
        ends = [self.by_member(limit) - self.origin for limit in limits] or [np.zeros(1), np.full(1, span)]
        start, stop, _ = np.broadcast_arrays(ends[0], ends[-1], np.empty(self.members))
        is_inside = (start >= -1e-9 * span) & (start <= stop) & (stop <= (1 + 1e-9) * span)
        start = np.where(is_inside, start, 0).clip(0, span)
        stop = np.where(is_inside, stop, span).clip(0, span)

        match node.function:
            case "at":
                found = self._at(self._over_time(quantity), start)
            case "total":
                found = self._total(quantity, start, stop)
            case "average":
                found = self._total(quantity, start, stop) / (stop - start)
            case "first_time":
                found = self.origin + self._first_time(quantity, start, stop)
            case _:
                times, values = self._between(self._over_time(quantity), start, stop)
                # The first of several equal extremes.
                places = values.argmax(axis=0) if node.function.endswith("peak") else values.argmin(axis=0)
                wanted = self.origin + times if node.function.startswith("time_of") else values
                found = np.where(np.isnan(values).any(axis=0), np.nan, wanted[places, np.arange(self.members)])
        return np.where(is_inside, found, np.nan)

    def _at(self, values: Floats, times: Floats) -> Floats:
        """By member, each at a time of its own. At a jump it is the value before."""
        after = np.searchsorted(self.times, times).clip(1, len(self.times) - 1)
        share = (times - self.times[after - 1]) / (self.times[after] - self.times[after - 1]).clip(1e-300)
        members = np.arange(self.members)
        return np.asarray((1 - share) * values[after - 1, members] + share * values[after, members])

    def _between(self, values: Floats, start: Floats, stop: Floats) -> tuple[Floats, Floats]:
        """Times × members, twice: the times and the values, with all outside the stretch moved to its ends."""
        times = self.times[:, None]
        values = np.where(times < start, self._at(values, start), values)
        return times.clip(start, stop), np.where(times > stop, self._at(values, stop), values)

    def _total(self, quantity: Node, start: Floats, stop: Floats) -> Floats:
        bounds = self.hypothesis.run.bounds
        if isinstance(quantity, Name) and quantity.name in bounds:
            # Noise to either side of a bound has to cancel first, or every dry hour would add some rain.
            thirds = self.drawn.curves[quantity.name]
            low, high = bounds[quantity.name]
        else:
            thirds = self._over_time(quantity).reshape(-1, 3, self.members)
            low = -np.inf
            high = np.inf
        before, after = integrals(self.drawn.nodes, thirds, np.array([start, stop]))
        length = (stop - start).clip(1e-300)
        return np.asarray((after - before).clip(low * length, high * length))

    def _first_time(self, comparison: Node, start: Floats, stop: Floats) -> Floats:
        """Between two times at which it is known, the difference of the two sides is taken to run straight."""
        assert isinstance(comparison, Call)
        left, right = map(self._over_time, comparison.arguments)
        times, differences = self._between(left - right, start, stop)
        if comparison.function == "==":
            holds = differences * np.sign(differences[0]) <= 0
        else:
            holds = NUMPY[comparison.function](differences, 0)
        members = np.arange(self.members)
        after = holds.argmax(axis=0)
        before = np.maximum(after - 1, 0)
        share = np.nan_to_num(
            differences[before, members] / (differences[before, members] - differences[after, members])
        )
        found = times[before, members] + share.clip(0, 1) * (times[after, members] - times[before, members])
        return np.where(holds.any(axis=0), found, np.inf)
