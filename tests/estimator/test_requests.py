import pytest

from tvpfit import RequestError
from tvpfit.spec.limits import Limits
from tvpfit.spec.parts import Span, grid_times
from tvpfit.spec.request import parse_request

TABLE = {"t": [0, 1, 2], "x": [1, 2, None]}
GOOD = {"model": {"equations": {"x": "a - k*x"}}, "constants": {"k": 1}, "varying": {"a": {}}, "observations": TABLE}


def model(**changes):
    return {"model": GOOD["model"] | changes}


@pytest.mark.parametrize(
    ("changes", "field", "words"),
    [
        ({"varyng": {}}, "varyng", "Did you mean 'varying'"),
        ({"varying": {"a": {"perod": 1}}}, "varying.a.perod", "Did you mean 'period'"),
        ({"model": "mass_sprung"}, "model", "Did you mean 'mass_spring'"),
        ({"constants": {"kk": 1}}, "model.equations.x", "No equation uses 'kk' in 'constants': if that stands for 'k'"),
        ({"constants": {"kk": 1}, "initial": {"x": "2*k"}}, "initial.x", "also has 'kk': if the two are the same"),
        ({"constants": {"kk": 1}, "steady": {"constants": {"k": 0}}}, "steady.constants.k", "also has 'kk'"),
        ({"initial": {"x": "2*kk"}}, "initial.x", "Did you mean 'k'"),
        ({"constants": {}}, "model.equations.x", "'k' is not defined"),
        ({"constants": {"k": 1, "j": 2}}, "constants.j", "no equation or output uses"),
        ({"constants": {"k": 1, "a": 2}}, "varying.a", "keep only one"),
        ({"constants": {"k": float("inf")}}, "constants.k", "finite"),
        ({"constants": {"k": True}}, "constants.k", "not true or false"),
        ({"constants": {"k": {"low": 2, "high": 1}}}, "constants.k", "below 'high'"),
        (model(equations={"x": "a - k x"}), "model.equations.x", "position 7"),
        (model(counters=["y"]), "model.counters.y", "not a state"),
        (model(positive=["x"]) | {"initial": {"x": -1}}, "initial.x", "above 0"),
        (model(inputs={"u": "hold"}), "observations.u", "add a column"),
        ({"observations": TABLE | {"x": [1]}}, "observations.x", "has 1 cells but 't' has 3"),
        ({"observations": TABLE | {"z": [1, 2, 3]}}, "observations.z", "not a state"),
        ({"observations": TABLE | {"x": [1, float("nan"), 2]}}, "observations.x.1", "finite"),
        ({"observations": TABLE | {"t": [0, None, 2]}}, "observations.t.1", "needs a time"),
        ({"observations": TABLE | {"t": [1, 1, 1]}}, "observations.t", "different times"),
        ({"observations": {"t": [], "x": []}}, "observations.t", "different times"),
        ({"observations": TABLE | {"x": [1, None, None]}}, "observations", "nothing is observed"),
        (
            {"observations": TABLE | {"x": [1, 0, 2]}, "noise": {"observation": {"x": {"relative": 0.1}}}},
            "observations.x.1",
            "above 0",
        ),
        ({"varying": {"a": {"period": 1, "increment": 1}}}, "varying.a.increment", "not both"),
        ({"varying": {"a": {"change_points": [1]}}}, "varying.a.change_points", '"basis": "steps"'),
        ({"grid": [-1, 1]}, "grid", "before the earliest row"),
        ({"predictions": [{"grid": [3], "constants": {"kk": 1}}]}, "predictions.0.constants.kk", "Did you mean 'k'"),
    ],
)
def test_a_refusal_names_the_field_and_the_remedy(changes, field, words):
    with pytest.raises(RequestError) as refusal:
        parse_request(GOOD | changes)
    assert refusal.value.faults[0].field == field
    assert words in refusal.value.faults[0].message


def test_sizes_that_pass_alone_can_be_refused_together():
    large = GOOD | {"filter": {"members": 100_000}}
    assert parse_request(large, Limits()).filter.members == 100_000
    with pytest.raises(RequestError, match="memory_mb"):
        parse_request(large | {"varying": {"a": {"period": 1, "terms": 500}}}, Limits())


def test_the_document_of_a_request_is_the_same_request():
    request = parse_request(GOOD | {"initial": {"x": {"mean": 1, "sd": 2}}, "noise": {"process": {"x": "auto"}}})
    assert parse_request(request.document()) == request


@pytest.mark.parametrize(
    ("stop", "step", "expected"),
    [(0.3, 0.1, [0, 0.1, 0.2, 0.3]), (1, 0.75, [0, 0.75, 1]), (0, 1, [0]), (1e-9, 1, [0, 1e-9])],
)
def test_a_grid_includes_both_ends(stop, step, expected):
    assert grid_times(Span(start=0, stop=stop, step=step)).tolist() == pytest.approx(expected)
