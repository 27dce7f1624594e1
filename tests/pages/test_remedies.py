"""The remedy that the form offers for a warning makes that warning go."""

import numpy as np
import pytest

import tvpfit
from tests.support.jobs import paper_request
from tvpfit.spec.warnings import REASONS, warning
from tvpfit_api.pages.remedies import remedy_for

TIMES = np.linspace(0, 10, 120)
NOISE = np.random.default_rng(0).normal(size=len(TIMES))


def patched(base, patch):
    if not isinstance(patch, dict):
        return patch
    base = base if isinstance(base, dict) else {}
    merged = base | {key: patched(base.get(key), value) for key, value in patch.items()}
    return {key: value for key, value in merged.items() if value is not None}


def growth(readings, **changes):
    constants = {"k": {"low": 0.5, "high": 4}}
    observations = {"t": TIMES.tolist(), "x": readings.tolist()}
    return {
        "model": {"equations": {"x": "k"}},
        "constants": constants,
        "observations": observations,
        "seed": 1,
    } | changes


LINE = 1 + 2 * TIMES + 0.05 * NOISE
ONE_SIZE = {"sd": "auto", "outliers": False}
COUNTER = {"equations": {"x": "k"}, "counters": ["x"]}
TROUBLED = {
    "clipped": growth(np.minimum(LINE, 15)),
    "wrapped": growth(LINE % (2 * np.pi)),
    "outliers": growth(LINE + 9 * (np.arange(len(TIMES)) == 50)),
    "large_residuals": growth(LINE, noise={"observation": {"x": 0.005}}),
    "uneven_noise": growth((1 + 2 * TIMES) * (1 + 0.05 * NOISE), noise={"observation": {"x": ONE_SIZE}}),
    "start_is_a_reading": growth(LINE, initial={"x": LINE[0]}),
    "counting_interval": growth(np.where(np.arange(len(TIMES)) % 4, None, 1 + NOISE / 20), model=COUNTER),
    "at_bound": growth(LINE, constants={"k": {"low": 0.5, "high": 1.9}}),
    "too_few_members": paper_request(filter={"members": 5, "refine": False}),
    "correlated_residuals": paper_request(varying={"force": {"period": 5, "terms": 1}}, filter={}),
    "outside_record": paper_request(varying={"force": {"basis": "spline"}}, filter={}, grid=[0, 99]),
}


@pytest.mark.parametrize("reason", TROUBLED)
def test_a_remedy_removes_its_warning(reason):
    request = tvpfit.Request.model_validate(TROUBLED[reason]).document()
    found = next(each for each in tvpfit.estimate(request).warnings if each.reason == reason)
    mended = patched(request, remedy_for(found, request).patch)
    assert reason not in [each.reason for each in tvpfit.estimate(mended).warnings]


@pytest.mark.parametrize("reason", [reason for reasons in REASONS.values() for reason in reasons])
def test_every_warning_leads_somewhere_whatever_it_names(reason):
    for message in ("About 'force.period', 'k' and 'p'.", "About nothing."):
        remedy = remedy_for(warning(reason, message), paper_request())
        assert "{}" not in remedy.words + remedy.field
