"""Which of the three queues a job joins, so that a quick one does not wait behind long ones."""

from typing import get_args

from tvpfit.model.tree import Call, walk
from tvpfit.spec.parts import Model, grid_size
from tvpfit.spec.request import Request
from tvpfit.spec.sizes import default_members
from tvpfit_store.records import Lane

LANES: tuple[Lane, ...] = get_args(Lane)

# Seconds on one core. Only their order of magnitude matters, and a worker corrects a guess that was too low.
_QUICK = 0.5
_MEDIUM = 30.0
_PER_MEMBER_STEP = 1e-8
_PER_REFINED_STEP = 1e-5
_PER_REPORTED_NUMBER = 1e-6
_PER_RUN = 0.3
_CANDIDATES = 25
# A model with more can take many seconds to compile, and nobody can say here whether a worker has it in its cache.
_MOST_QUICK_OPERATIONS = 150
_USUAL_TERMS = 10


def lane_for(request: Request, *, fitted: bool = False) -> Lane:
    """`fitted` is for a job that only answers from a stored posterior."""
    runs = request.each_run().values()
    states = len(request.system.equations)
    rows = sum(len(run.observations["t"]) for run in runs)
    terms = [_USUAL_TERMS if spec.terms is None else spec.terms for spec in request.varying.values()]
    width = states + len(request.constants) + sum(2 * count + 1 for count in terms)
    members = request.filter.members or default_members(width)
    grids = [request.grid, *(scenario.grid for scenario in request.predictions)]
    points = sum(grid_size(grid) for grid in grids if grid is not None)
    seconds = width * members * (points * _PER_MEMBER_STEP + _PER_REPORTED_NUMBER)
    if not fitted:
        refining = rows * width * _PER_REFINED_STEP
        seconds += rows * width * members * _PER_MEMBER_STEP
        if request.filter.refine:
            seconds += refining
        if request.is_study:
            seconds += _PER_RUN * len(runs)
        seconds += refining * _CANDIDATES * sum(spec.may_walk for spec in request.varying.values())
    if seconds < _QUICK and _operations(request.system) <= _MOST_QUICK_OPERATIONS:
        return "quick"
    return "medium" if seconds < _MEDIUM else "long"


def _operations(model: Model) -> int:
    texts = (*model.equations.values(), *model.outputs.values())
    return sum(isinstance(node, Call) for text in texts for node in walk(model.tree(text)))
