"""What a finished fit saves, so that predictions and later rows need no new one: named arrays in an npz file.

An array's name is `[RUN.][PART:]KEY`. The request's own rows have no run number, and the first part of a mixture has no
part number. Version 2 added walks and runs, and version 3 the further parts, the kinds of noise and populations.
"""

import io
import json
import zipfile
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.basis.matern import Matern, Path, Profile
from tvpfit.basis.spline import Spline
from tvpfit.errors import EstimationError
from tvpfit.inference.linearise import Trajectory
from tvpfit.noise.kind import NoiseKind
from tvpfit.posterior.members import Draws, Members
from tvpfit.problem.hypothesis import Hypothesis, NoiseLevels
from tvpfit.problem.pose import chosen_hypothesis
from tvpfit.problem.problem import Run
from tvpfit.problem.record import Aside, Series
from tvpfit.problem.resolve import with_curves_resting_on_zero
from tvpfit.problem.settings import Settings
from tvpfit.spec.runs import MAIN

FORMAT_VERSION = 3
_FILTER = "filter_"
_NOISE_LEVELS = ("sd", "correlated_sd", "correlation_time", "common")

Arrays = dict[str, Any]


@dataclass(frozen=True)
class SavedPart:
    """The members of one part of the mixture, in natural units, with a column for each."""

    choices: dict[str, Any]
    spans: Floats  # by curve: that of a spline's knots
    states: Floats
    unknowns: Floats
    process_states: Floats
    # Of a refined fit, by curve: each Gaussian process and its path; and the states that go with those.
    processes: dict[int, Matern]
    paths: dict[int, Path]
    reference: Series | None
    # What the choices cannot state of the noise, as fields of `NoiseLevels`. Empty if the noise is white and even.
    noise: dict[str, Any]
    resting_on_zero: list[str]  # as `Run.resting_on_zero`
    # In a population: the spreads, and by curve the order and timescale of its deviation.
    population: dict[str, Any]

    @classmethod
    def of(cls, members: Members, choices: Settings) -> "SavedPart":
        hypothesis = members.hypothesis
        trajectory = members.trajectory
        return cls(
            choices=choices.document(),
            spans=np.array([getattr(curve.basis, "span", 0.0) for curve in hypothesis.curves]),
            states=hypothesis.run.natural_states(members.states),
            unknowns=hypothesis.unknowns.natural(members.points),
            process_states=members.process_states,
            processes=dict(hypothesis.processes) if trajectory else {},
            paths=dict(trajectory.paths) if trajectory else {},
            reference=trajectory.states if trajectory else None,
            noise=_noise_fields(hypothesis.noise),
            resting_on_zero=hypothesis.run.resting_on_zero,
            population=_population_fields(hypothesis),
        )

    def hypothesis(self, run: Run) -> Hypothesis:
        """The one that `unknowns` belong to, over the record of `run`."""
        if self.resting_on_zero:
            run = with_curves_resting_on_zero(run, self.resting_on_zero)
        hypothesis = chosen_hypothesis(run, Settings.model_validate(self.choices), self.processes)
        if hypothesis.unknowns.count != len(self.unknowns):
            raise EstimationError("bad_checkpoint", "The checkpoint is of another model; fit the whole record anew.")
        for index, curve in enumerate(hypothesis.curves):
            if isinstance(curve.basis, Spline):
                basis = replace(curve.basis, span=float(self.spans[index]))
                hypothesis = hypothesis.with_curve(index, replace(curve, basis=basis))
        for index, deviation in hypothesis.deviations.items():
            order, timescale = self.population["deviations"][run.system.curves[index]]
            process = Matern(order, 1.0, timescale, estimated=())
            hypothesis = hypothesis.with_curve(deviation, replace(hypothesis.curves[deviation], process=process))
        return hypothesis.with_spreads(self.population.get("spreads", {}))

    def members(self, run: Run, continues: bool) -> Members:
        hypothesis = self.hypothesis(run)
        if self.noise:
            levels = {key: np.array(self.noise[key]) for key in _NOISE_LEVELS}
            hypothesis = hypothesis.with_noise(kinds=tuple(NoiseKind(**each) for each in self.noise["kinds"]), **levels)
        points = hypothesis.unknowns.working(self.unknowns)
        states = hypothesis.run.working_states(self.states)
        trajectory = Trajectory(points.mean(axis=1), self.reference, self.paths) if self.reference else None
        return Members(hypothesis, points, states, self.process_states, trajectory, continues)

    def arrays(self) -> Arrays:
        """Each entry of the archive costs a small job more time than its numbers do, so empty ones are left out."""
        arrays: Arrays = {
            "choices": json.dumps(self.choices),
            "spans": self.spans,
            "states": self.states,
            "unknowns": self.unknowns,
        }
        if len(self.process_states):
            arrays["walk_states"] = self.process_states
        if self.processes:
            levels = {i: [p.order, p.sd, p.timescale, p.onset, p.start_sd] for i, p in self.processes.items()}
            arrays["walks"] = json.dumps(levels)
        for index, process in self.processes.items():
            if process.profile:
                arrays[f"walk_{index}_profile"] = np.array([process.profile.knots, process.profile.logs])
        for index, path in self.paths.items():
            arrays[f"walk_{index}_path"] = np.array(path)
        if self.noise:
            arrays["noise"] = json.dumps(self.noise)
        if self.resting_on_zero:
            arrays["resting_on_zero"] = json.dumps(self.resting_on_zero)
        if self.population:
            arrays["population"] = json.dumps(self.population)
        if self.reference:
            arrays["reference_times"] = self.reference.times
            arrays["reference_states"] = self.reference.values
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "SavedPart":
        choices = json.loads(str(arrays["choices"]))
        processes = {}
        paths = {}
        for key, (order, sd, timescale, onset, start_sd) in json.loads(str(arrays.get("walks", "{}"))).items():
            profile = None
            if f"walk_{key}_profile" in arrays:
                # The process is no longer estimated, so the profile's prior plays no part.
                knots, logs = arrays[f"walk_{key}_profile"]
                profile = Profile(knots, logs, sd=1.0, correlation=0.0)
            processes[int(key)] = Matern(order, sd, timescale, onset, profile, start_sd, estimated=())
            if f"walk_{key}_path" in arrays:
                paths[int(key)] = Path(*arrays[f"walk_{key}_path"])
        reference = None
        if "reference_times" in arrays:
            reference = Series(arrays["reference_times"], arrays["reference_states"])
        # Version 1 has one span for all curves.
        spans = arrays["spans"] if "spans" in arrays else np.full(len(choices["varying"]), arrays["span"])
        process_states = arrays.get("walk_states", arrays["states"][:0])
        noise = json.loads(str(arrays.get("noise", "{}")))
        resting_on_zero = json.loads(str(arrays.get("resting_on_zero", "[]")))
        population = json.loads(str(arrays.get("population", "{}")))
        members = (arrays["states"], arrays["unknowns"], process_states)
        return cls(choices, spans, *members, processes, paths, reference, noise, resting_on_zero, population)


def _population_fields(hypothesis: Hypothesis) -> dict[str, Any]:
    deviations = {
        hypothesis.curves[index].name: [process.order, process.timescale]
        for index, deviation in hypothesis.deviations.items()
        if (process := hypothesis.process_of(deviation))
    }
    return {"spreads": hypothesis.spreads, "deviations": deviations} if hypothesis.spreads else {}


def _noise_fields(noise: NoiseLevels) -> dict[str, Any]:
    if not (noise.correlated_sd.any() or noise.common.any() or any(kind != NoiseKind() for kind in noise.kinds)):
        return {}
    return {key: getattr(noise, key).tolist() for key in _NOISE_LEVELS} | {"kinds": list(map(asdict, noise.kinds))}


@dataclass(frozen=True)
class Checkpoint:
    """Of one run."""

    parts: list[SavedPart]  # the heaviest first
    # Those of the result's warnings that are about the fit, not about its predictions, come first: so many.
    fit_warnings: int
    filter: Arrays  # of a single pass, all that it needs to go on
    aside: Aside

    @property
    def seed(self) -> int:
        return int(self.parts[0].choices["seed"])

    @property
    def curves(self) -> list[str]:
        return list(self.parts[0].choices["varying"])

    def draws(self, run: Run) -> Draws:
        return [part.members(run, continues=not self.filter) for part in self.parts]

    def start_for(self, hypothesis: Hypothesis) -> Trajectory:
        """The point nearest to the saved answer, whose curves may be in other bases."""
        part = self.parts[0]
        old = part.hypothesis(hypothesis.run).unknowns
        old_values = part.unknowns.mean(axis=1)
        new = hypothesis.unknowns
        by_name = dict(zip(old.names, old_values, strict=True))
        values = np.array([by_name.get(*each) for each in zip(new.names, new.natural(new.centre), strict=True)])
        for index, curve in enumerate(new.curves):
            times = np.linspace(0, hypothesis.record.span, 4 * curve.basis.size + 100)
            wanted = old.curves[index].basis.values(times, old_values[old.places[index], None])
            if index in part.paths:
                wanted += part.paths[index].at(times)[:, None]
            values[new.coefficients(index)] = curve.nearest_coefficients(times, wanted, values[new.shape(index)])[:, 0]
        return Trajectory(new.working(values))

    def arrays(self) -> Arrays:
        arrays = self.parts[0].arrays() | {"fit_warnings": self.fit_warnings}
        for number, part in enumerate(self.parts[1:], 1):
            arrays |= {f"{number}:{key}": value for key, value in part.arrays().items()}
        arrays |= {_FILTER + name: value for name, value in self.filter.items()}
        if self.aside:
            arrays["aside"] = json.dumps(self.aside)
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Checkpoint":
        parts = _grouped(arrays, ":")
        return cls(
            parts=[SavedPart.from_arrays(parts[number]) for number in sorted(parts, key=lambda key: int(key or 0))],
            fit_warnings=int(arrays["fit_warnings"]),
            filter={name.removeprefix(_FILTER): value for name, value in arrays.items() if name.startswith(_FILTER)},
            aside=json.loads(str(arrays.get("aside", "{}"))),
        )


def _grouped(arrays: Arrays, separator: str) -> dict[str, Arrays]:
    """By the number before the separator; under "" those that have none."""
    groups: dict[str, Arrays] = {}
    for key, value in arrays.items():
        number, _, own = key.rpartition(separator)
        groups.setdefault(number, {})[own] = value
    return groups


def to_bytes(runs: dict[str, Checkpoint]) -> bytes:
    further = [name for name in runs if name != MAIN]
    arrays = runs[MAIN].arrays() if MAIN in runs else {}
    if further:
        arrays["runs"] = json.dumps(further)
    for number, name in enumerate(further):
        arrays |= {f"{number}.{key}": value for key, value in runs[name].arrays().items()}
    file = io.BytesIO()
    np.savez(file, allow_pickle=False, format_version=FORMAT_VERSION, **arrays)
    return file.getvalue()


def from_bytes(data: bytes) -> dict[str, Checkpoint]:
    """By run."""
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as file:
            arrays = dict(file)
        version = int(arrays["format_version"])
    except (ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
        raise EstimationError("bad_checkpoint", "This is no checkpoint of tvpfit; fit the whole record anew.") from None
    if version > FORMAT_VERSION:
        raise EstimationError("bad_checkpoint", f"This checkpoint has the newer format {version}; upgrade tvpfit.")
    groups = _grouped(arrays, ".")
    runs = {MAIN: groups[""]} if "choices" in arrays else {}
    for number, name in enumerate(json.loads(str(arrays.get("runs", "[]")))):
        runs[name] = groups[str(number)]
    return {name: Checkpoint.from_arrays(own) for name, own in runs.items()}
