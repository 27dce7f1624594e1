"""What a finished fit saves, so that predictions and later rows need no new one: named arrays in an npz file."""

import io
import json
import zipfile
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.basis.spline import Spline
from tvpfit.basis.walk import Path, Profile, Walk
from tvpfit.errors import EstimationError
from tvpfit.posterior.posterior import Members
from tvpfit.problem.priors import working
from tvpfit.problem.problem import Problem
from tvpfit.problem.record import Aside, Series
from tvpfit.problem.resolve import Experiment, pose_settled
from tvpfit.problem.settings import Settings
from tvpfit.spec.runs import MAIN

# Version 2 added walks and runs.
FORMAT_VERSION = 2
_FILTER = "filter_"


@dataclass(frozen=True)
class Checkpoint:
    choices: dict[str, Any]
    spans: Floats  # by curve: that of a spline's knots
    # The ensemble in natural units, with a column for each member.
    states: Floats
    unknowns: Floats
    # Those of the result's warnings that are about the fit, not about its predictions, come first: so many.
    fit_warnings: int
    # Of a single pass, all that it needs to go on.
    filter: dict[str, Any]
    aside: Aside
    # The members' walks at the last row. Of a refined fit also each walk by curve, and the states that go with it.
    walk_states: Floats
    walks: dict[int, Walk]
    reference: Series | None

    def arrays(self) -> dict[str, Any]:
        own = {"choices": json.dumps(self.choices), "spans": self.spans, "fit_warnings": self.fit_warnings}
        arrays: dict[str, Any] = own | {"states": self.states, "unknowns": self.unknowns}
        arrays |= {_FILTER + name: value for name, value in self.filter.items()}
        # Each entry of the archive costs a small job more time than its numbers do, so empty ones are left out.
        arrays |= {"walk_states": self.walk_states} if len(self.walk_states) else {}
        arrays |= {"aside": json.dumps(self.aside)} if self.aside else {}
        arrays |= _walk_arrays(self.walks) if self.walks else {}
        if self.reference:
            arrays |= {"reference_times": self.reference.times, "reference_states": self.reference.values}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any]) -> "Checkpoint":
        choices = json.loads(str(arrays["choices"]))
        return cls(
            choices=choices,
            spans=arrays["spans"] if "spans" in arrays else np.full(len(choices["varying"]), arrays["span"]),
            states=arrays["states"],
            unknowns=arrays["unknowns"],
            fit_warnings=int(arrays["fit_warnings"]),
            filter={name.removeprefix(_FILTER): value for name, value in arrays.items() if name.startswith(_FILTER)},
            aside=json.loads(str(arrays.get("aside", "{}"))),
            walk_states=arrays.get("walk_states", arrays["states"][:0]),
            walks=_walks_from(arrays),
            reference=Series(arrays["reference_times"], arrays["reference_states"])
            if "reference_times" in arrays
            else None,
        )

    def problem(self, experiment: Experiment) -> Problem:
        """The problem that `unknowns` belong to, over the record of `experiment`."""
        problem = pose_settled(experiment, Settings.model_validate(self.choices), self.walks)
        if len(problem.names) != len(self.unknowns):
            raise EstimationError("bad_checkpoint", "The checkpoint is of another model; fit the whole record anew.")
        for index, curve in enumerate(problem.curves):
            if isinstance(curve.basis, Spline):
                problem = problem.with_curve(
                    index, replace(curve, basis=replace(curve.basis, span=float(self.spans[index])))
                )
        return replace(problem, reference=self.reference)

    def members(self, experiment: Experiment) -> Members:
        problem = self.problem(experiment)
        return Members(
            problem, problem.working_states(self.states), working(problem.links, self.unknowns), self.walk_states
        )


def to_bytes(runs: dict[str, Checkpoint]) -> bytes:
    """The arrays of the further runs follow their number."""
    further = [name for name in runs if name != MAIN]
    arrays = runs[MAIN].arrays() if MAIN in runs else {}
    arrays |= {"runs": json.dumps(further)} if further else {}
    for number, name in enumerate(further):
        arrays |= {f"{number}.{key}": value for key, value in runs[name].arrays().items()}
    np.savez(file := io.BytesIO(), allow_pickle=False, format_version=FORMAT_VERSION, **arrays)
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
    further: dict[str, dict[str, Any]] = {}
    for key, value in arrays.items():
        number, _, own = key.rpartition(".")
        further.setdefault(number, {})[own] = value
    runs = {MAIN: arrays} if "choices" in arrays else {}
    runs |= {name: further[str(number)] for number, name in enumerate(json.loads(str(arrays.get("runs", "[]"))))}
    return {name: Checkpoint.from_arrays(own) for name, own in runs.items()}


def _walk_arrays(walks: dict[int, Walk]) -> dict[str, Any]:
    levels = {index: [walk.order, walk.sd, walk.timescale, walk.onset, walk.start_sd] for index, walk in walks.items()}
    arrays: dict[str, Any] = {"walks": json.dumps(levels)}
    for index, walk in walks.items():
        if walk.path:
            arrays[f"walk_{index}_path"] = np.array([walk.path.times, walk.path.values, walk.path.middles])
        if walk.profile:
            arrays[f"walk_{index}_profile"] = np.array([walk.profile.knots, walk.profile.logs])
    return arrays


def _walks_from(arrays: dict[str, Any]) -> dict[int, Walk]:
    walks = {}
    for index, (order, sd, timescale, onset, start_sd) in json.loads(str(arrays.get("walks", "{}"))).items():
        path, profile = arrays.get(f"walk_{index}_path"), arrays.get(f"walk_{index}_profile")
        walks[int(index)] = Walk(
            order,
            sd,
            timescale,
            onset,
            # Its levels are closed, so the profile's prior plays no part.
            profile=None if profile is None else Profile(profile[0], profile[1], sd=1.0, correlation=0.0),
            start_sd=start_sd,
            open=False,
            path=None if path is None else Path(*path),
        )
    return walks
