"""Whatever keys a request combines, it gets a result or an error that says what to do. It never gets a crash."""

import json

import numpy as np
import pytest

import tvpfit
from tests.estimator.cases import between, normal, solved
from tvpfit.pipeline import predict
from tvpfit.spec.request import parse_request

CURVES = [
    {},
    {"basis": "walk"},
    {"basis": "walk", "walk": {"order": 2, "sd": 0.5, "timescale": 4}},
    {"walk": {"timescale": 3}},
    {"mean": 2},
    {"period": 2 * np.pi, "mean": 2},
    {"basis": "spline"},
    {"basis": "spline", "terms": 4, "shrink": False},
    {"basis": "steps", "terms": 1},
    {"basis": "steps", "change_points": [between(4, 12)]},
    {"period": 2 * np.pi, "terms": 2},
    {"period": 2 * np.pi, "terms": 1, "trend": True},
    {"period": between(4, 9)},
    {"increment": 0.3, "terms": 4, "prior": normal(0, 2)},
]
RATES = [0.5, normal(0.5, 0.1), between(0.2, 0.9), between(0.01, 20) | {"scale": "log"}]
MEASUREMENTS = [
    "auto",
    0.05,
    {"relative": "auto"},
    {"sd": "auto", "relative": "auto"},
    {"sd": "0.02 + 0.01*abs(x)"},
    {"limits": {"low": 3.5}},
    {"wrap": 50},
    {"outliers": False, "drift": False},
]


def random_request(rng):
    def one_of(options):
        return options[rng.integers(len(options))]

    def sometimes(chance=0.25):
        return rng.random() < chance

    def record(logs_curve=False):
        times = np.sort(np.append([0, 20], rng.uniform(0, 20, one_of([3, 12, 40]))))
        states = solved(lambda t, s: [2 + np.sin(t) - s[0] / 2, s[0] - s[1]], [4, 4], times)
        x, y = states + rng.normal(0, 0.05, states.shape)
        if sometimes(0.15):
            x[rng.integers(len(x))] = 500
        columns = {"t": times.tolist(), "x": x.tolist()}
        if sees_both:
            columns["y"] = [None if sometimes(0.2) else each for each in y[:-1].tolist()] + [y[-1]]
        if has_input:
            columns["v"] = np.where(abs(times - 10) < 5, None, np.cos(times / 3)).tolist()
        if has_counter:
            steps = np.rint(40 * np.diff(times, prepend=0))
            columns["c"] = np.where(np.arange(len(times)) % 3 == 1, None, steps).tolist()
        return columns | ({"u": (2 + np.sin(times)).tolist()} if logs_curve else {})

    sees_both = sometimes(0.5)
    has_curve = sometimes(0.8)
    has_input = sometimes()
    has_counter = sometimes(0.15)
    request = {
        "model": {"equations": {"x": "u - k*x", "y": "x - y"}, "positive": one_of([[], [], ["x"], ["u", "k"]])},
        "constants": {"k": one_of(RATES)} | ({} if has_curve else {"u": between(0.5, 5)}),
        "varying": {"u": dict(one_of(CURVES))} if has_curve else {},
        "observations": record(),
        "noise": {"observation": {"x": one_of(MEASUREMENTS)}},
        "filter": {"members": 40},
        "seed": 0,
    }
    if has_curve and sometimes(0.15):
        request["varying"]["u"]["bounds"] = {"low": 1.2}
    if has_curve and sometimes():
        request["varying"]["u"]["resolution"] = one_of([0.01, 3, 100])
    if has_input:
        request["model"]["equations"]["y"] += " + v/100"
        request["model"]["inputs"] = {"v": one_of(["linear", "hold"])}
        request["noise"]["observation"] |= one_of([{}, {}, {"v": 0.1}, {"v": "auto"}])
    if has_counter:
        request["model"]["equations"]["c"] = "10*y"
        request["model"]["counters"] = ["c"]
        request["noise"]["observation"]["c"] = one_of([5, {"counts": "auto"}, {"counts": "auto", "since": "reading"}])
    if sometimes():
        request["noise"]["process"] = {"x": one_of([0.05, "auto", {"relative": "auto"}])}
    if sometimes():
        request["initial"] = {"y": one_of([4, normal(4, 1), between(1, 9), "2/k"])}
    if sometimes(0.15):
        request["start"] = -2
    if sometimes(0.15):
        request["steady"] = True
    if sometimes():
        timing = one_of([{}, {"after": "k"}, {"scatter": "auto"}, {"after": 1, "scatter": 0.2}])
        request["events"] = [{"at": [7, 14, 22], "add": {"y": 0.1}} | timing]
    if sometimes():
        request["grid"] = {"start": 0, "stop": 30, "step": 2}
    if sometimes(0.4):
        events = [{"at": [12, 21], "add": {"x": 1}, "after": "k", "scatter": 0.1}]
        changes = one_of([{}, {"initial": {"x": 1}}, {"constants": {"k": 1}}, {"events": events}])
        request["predictions"] = [{"grid": [10, 20, 25]} | changes]

    arrangement = one_of(["alone", "alone", "single pass", "runs", "shared", "logged"])
    if arrangement == "single pass":
        request["filter"]["refine"] = False
    if arrangement in ("runs", "shared"):
        own = {"constants": {"k": one_of(RATES)}} if sometimes() else {}
        request["runs"] = {"other": {"observations": record()} | own}
    if arrangement == "shared" and has_curve:
        request["varying"]["u"]["shared"] = True
    if arrangement == "logged" and has_curve:
        request["runs"] = {"logged": {"observations": record(logs_curve=True), "recorded": {"u": "linear"}}}
    return request


def random_population(rng):
    """A random request whose rows, a little changed each time, are those of three runs."""
    request = random_request(rng)
    request["filter"].pop("refine", None)
    rows = request.pop("observations")
    grid = request.pop("grid", None)
    request["runs"] = {
        name: {"observations": rows | {"x": (np.array(rows["x"]) + rng.normal(0, 0.05, len(rows["x"]))).tolist()}}
        | {"grid": grid}
        for name in "abc"
    }
    is_partly_shared = bool(request["varying"]) and rng.random() < 0.5
    if is_partly_shared:
        request["varying"]["u"]["shared"] = "partly"
    if not is_partly_shared or rng.random() < 0.3:
        request["constants"]["k"] = RATES[rng.integers(1, 4)] | {"spread": ["auto", 0.1][rng.integers(2)]}
    for scenario in request.get("predictions", []):
        scenario |= {"run": "b", "subject": ["same", "new", "typical"][rng.integers(3)]}
    return request


def answer(request, **whom):
    """Everything that the service would store, or None if the request is refused or fails with a reason."""
    try:
        fit = tvpfit.fit(request)
        later = parse_request(request | {"predictions": [{"grid": [5, 22]} | whom]})
        return fit.result, fit.history, fit.ensemble, predict(later, fit.checkpoint, fit.result)
    except (tvpfit.RequestError, tvpfit.EstimationError):
        return None


@pytest.mark.parametrize("seed", range(4))
def test_random_combinations_of_keys_are_answered_in_finite_numbers(seed):
    answers = [answer(random_request(np.random.default_rng([seed, number]))) for number in range(10)]
    assert_finite(answers)


def test_random_populations_are_answered_in_finite_numbers():
    requests = [random_population(np.random.default_rng([4, number])) for number in range(5)]
    assert_finite([answer(request, run="a", subject="new") for request in requests])


def assert_finite(answers):
    for documents in filter(None, answers):
        for document in documents:
            json.dumps(document.model_dump(), allow_nan=False, default=list)
    # Some keys do not go together, but a test of refusals alone would test nothing.
    assert sum(map(bool, answers)) >= 0.6 * len(answers)
