"""The remedy that a warning carries makes that warning go, and the answer better."""

import numpy as np
import pytest

import tvpfit
from tests.support.jobs import paper_request
from tests.support.rigs import HEATER, HEATER_GUESS, HEATER_IS, heater_run
from tvpfit.spec.warnings import REASONS, ResultWarning, warning

TIMES = np.linspace(0, 10, 120)
ROWS = np.arange(len(TIMES))
NOISE = np.random.default_rng(0).normal(size=len(TIMES))
LINE = 1 + 2 * TIMES + 0.05 * NOISE


def patched(base, patch):
    if not isinstance(patch, dict):
        return patch
    base = base if isinstance(base, dict) else {}
    merged = base | {key: patched(base.get(key), value) for key, value in patch.items()}
    return {key: value for key, value in merged.items() if value is not None}


def rows(readings):
    return {"t": TIMES.tolist(), "x": readings.tolist()}


def growth(readings, **changes):
    request = {"model": {"equations": {"x": "k"}}, "constants": {"k": {"low": 0.5, "high": 4}}, "seed": 1}
    return request | {"observations": rows(readings)} | changes


def driven(readings, spec, **changes):
    return growth(readings, constants={}, varying={"k": spec}) | changes


def interval_score(band, truth):
    """Gneiting and Raftery (2007): the width of the 95 % interval, and 40 times any miss. Lower is better."""
    lower, upper = np.array(band.lower), np.array(band.upper)
    return np.mean(upper - lower + 40 * ((lower - truth).clip(0) + (truth - upper).clip(0)))


def of_k(result):
    return interval_score(result.constants["k"], 2)


def of_state(truth):
    return lambda result: interval_score(result.states["x"], truth(np.array(result.grid)))


def of_curve(name, truth):
    return lambda result: interval_score(result.varying[name], truth(np.array(result.grid)))


OF_FORCE = of_curve("force", lambda t: 2 * np.sin(t) - 0.5 * np.cos(2 * t / 3))
OF_LINE = of_state(lambda t: 1 + 2 * t)
ONE_SIZE = {"observation": {"x": {"sd": "auto", "outliers": False}}}
DECAY = {"model": {"equations": {"x": "u - k*x"}}, "constants": {"u": 1, "k": 0.2}, "initial": {"x": 0}}
WAVY = 2 * TIMES - np.cos(2 * TIMES) / 2 + 0.01 * NOISE
TOO_FEW = {"members": 5, "refine": False}
COUNTER = {"equations": {"x": "k"}, "counters": ["x"]}
# These have an sd of 65, where Poisson counts would have 14.
SCATTERED = np.where(ROWS, np.random.default_rng(0).negative_binomial(10, 10 / 210, len(ROWS)), None)
POISSON = {"observation": {"x": {"counts": "poisson"}}}
# The reason, a request that gets it, the start of the remedy's words, and how bad an answer is.
TROUBLES = [
    ("clipped", growth(np.minimum(LINE, 15)), "Treat that as a limit", of_k),
    ("wrapped", growth(LINE % (2 * np.pi)), "Treat x as an angle", of_k),
    ("wild_reading", growth(LINE + 9 * (ROWS == 110), noise=ONE_SIZE), "Set wild readings", of_k),
    ("large_residuals", growth(LINE, noise={"observation": {"x": 0.005}}), "Estimate the noise", OF_LINE),
    (
        "large_residuals",
        growth(SCATTERED, model=COUNTER, constants={"k": {"low": 100, "high": 9000}}, noise=POISSON),
        "Let the counts",
        lambda result: abs(result.constants["k"].sd - 65 / np.sqrt(len(ROWS)) / TIMES[1]),
    ),
    ("uneven_noise", growth((1 + 2 * TIMES) * (1 + 0.05 * NOISE), noise=ONE_SIZE), "Let the noise", OF_LINE),
    ("start_is_a_reading", growth(LINE + 0.1 * (ROWS == 0), initial={"x": LINE[0] + 0.1}), "Estimate the start", of_k),
    ("at_bound", growth(LINE, constants={"k": {"low": 0.5, "high": 1.9}}), "Widen the range of k", of_k),
    (
        "correlated_residuals",
        growth(2 - 2 * np.exp(-TIMES) + 0.02 * NOISE, **DECAY),
        "Estimate the constants",
        of_state(lambda t: 2 - 2 * np.exp(-t)),
    ),
    ("correlated_residuals", growth(WAVY), "Let k vary", of_state(lambda t: 2 * t - np.cos(2 * t) / 2)),
    (
        "correlated_residuals",
        paper_request(varying={"force": {"period": 5, "terms": 1}}, filter={}, noise={}, grid=None),
        "Let the data choose the shape",
        OF_FORCE,
    ),
    (
        "past_bounds",
        driven(WAVY, {"bounds": {"low": 1.8}}),
        "Drop the bounds",
        of_curve("k", lambda t: 2 + np.sin(2 * t)),
    ),
    ("no_period", driven(LINE, {"period": "auto"}), "Drop the period", of_curve("k", lambda t: 2)),
    (
        "unresolved",
        driven(np.cumsum(2 + NOISE) * TIMES[1], {"basis": "walk"}, noise={"observation": {"x": 0.005}}),
        "Average k",
        lambda result: np.std(result.varying["k"].mean),
    ),
    ("too_few_members", paper_request(filter=TOO_FEW, grid=None), "Use the default filter", OF_FORCE),
    (
        "outside_record",
        paper_request(varying={"force": {"basis": "spline"}}, filter={}, grid=[10, 30, 99]),
        "Report only within",
        OF_FORCE,
    ),
]


def remedied(request, reason, words):
    """The result as it was, and the request with the remedy laid over it."""
    request = tvpfit.Request.model_validate(request).document()
    before = tvpfit.estimate(request)
    offered = [remedy for each in before.warnings if each.reason == reason for remedy in each.remedies]
    chosen = [remedy for remedy in offered if remedy.words.startswith(words)]
    assert chosen, before.warnings
    return before, patched(request, chosen[0].patch)


def reasons(result):
    return [each.reason for each in result.warnings]


@pytest.mark.parametrize(("reason", "troubled", "words", "badness"), TROUBLES, ids=[each[2] for each in TROUBLES])
def test_a_remedy_removes_its_warning_and_betters_the_answer(reason, troubled, words, badness):
    before, mended = remedied(troubled, reason, words)
    after = tvpfit.estimate(mended)
    assert reason not in reasons(after)
    assert badness(after) < badness(before)


def test_readings_that_are_real_can_be_kept():
    before, mended = remedied(growth(LINE + 9 * (ROWS == 50)), "outliers", "Those readings of x are real")
    assert [each.diagnostics.residuals["x"].count for each in (before, tvpfit.estimate(mended))] == [119, 120]


@pytest.mark.parametrize(("words", "rate"), [("Each count", 3), ("The empty rows", 12)])
def test_either_meaning_of_a_count_can_be_chosen(words, rate):
    counter = {"model": COUNTER, "constants": {"k": {"low": 1, "high": 20}}}
    request = growth(np.where((ROWS % 4 == 0) & (ROWS > 0), 1 + NOISE / 20, None), **counter)
    after = tvpfit.estimate(remedied(request, "counting_interval", words)[1])
    assert (reasons(after), after.constants["k"].mean) == ([], pytest.approx(rate, rel=0.05))


def test_a_remedy_changes_each_run_where_that_gives_the_value_itself():
    runs = {name: {"observations": rows(LINE), "initial": {"x": LINE[0]}} for name in "abcd"}
    _, mended = remedied(growth(LINE, observations={}, runs=runs), "start_is_a_reading", "Estimate the start")
    assert reasons(tvpfit.estimate(mended)) == []


def test_a_guessed_heater_is_led_to_a_calibration_whose_fit_is_right_and_gets_no_warning():
    run = heater_run(300, seed=5)
    observations = {"t": run["t"], "T": run["T"]}
    guess = {"model": {"equations": HEATER}, "constants": HEATER_GUESS, "varying": {"power": {}}, "seed": 1}
    before, mended = remedied(
        guess | {"observations": observations, "initial": {"H": 0, "T": 0}}, "correlated_residuals", "Calibrate"
    )
    assert before.warnings[0].remedies[0].words == "Calibrate on runs with known power"
    recorded = {"recorded": mended.pop("recorded")}
    runs = {f"{period} s": {"observations": heater_run(period, period)} | recorded for period in (120, 200, 400)}
    after = tvpfit.estimate(mended | {"runs": runs})
    assert (after.warnings, after.advice) == ([], [])
    assert after.constants["lag"].lower < HEATER_IS["lag"] < after.constants["lag"].upper
    badness = of_curve("power", lambda t: np.interp(t, run["t"], run["power"]))
    assert badness(after) < badness(before) / 10


def test_calibrating_is_advised_where_a_wrong_constant_would_get_no_warning():
    result = tvpfit.estimate(driven(LINE, {}, model={"equations": {"x": "k/size"}}, constants={"size": 2}))
    (remedy,) = result.advice
    assert (result.warnings, remedy.patch["constants"]) == ([], {"size": {"low": 0.4, "high": 10, "scale": "log"}})


@pytest.mark.parametrize("reason", [reason for reasons in REASONS.values() for reason in reasons])
def test_every_warning_leads_to_a_part_of_the_request_even_if_it_was_stored_without_remedies(reason):
    made = warning(reason, "Any words.")
    stored = [ResultWarning(code=made.code, message="Any words.", reason=each) for each in (reason, None)]
    for each in (made, *stored):
        assert each.offered[0].field.split(".")[0] in {*tvpfit.Request.model_fields, "columns"}
        assert "_" not in each.title
