"""PEtab problems, whose likelihoods are worked out here with SciPy."""

import numpy as np
import pytest
import yaml
from scipy import stats

import tvpfit
from tests.standards.models import event, reaction, species, turnover

PARAMETERS = "parameterId parameterScale lowerBound upperBound nominalValue estimate"
TABLES = {
    "parameter": f"{PARAMETERS}\nk log10 1e-3 1e3 0.4 1\nhigh lin 0 10 4 1\ngain lin 0 9 3 0\nsigma log 0.01 10 0.3 1",
    "condition": "conditionId supply A\nfed high NaN\nstarved 0 NaN\nreset 1 5",
    "observable": (
        "observableId observableFormula noiseFormula observableTransformation\n"
        "plain observableParameter1_plain*A noiseParameter1_plain lin\nlogged A+time sigma log10"
    ),
    "measurement": (
        "observableId preequilibrationConditionId simulationConditionId time measurement observableParameters "
        "noiseParameters\n"
        "plain fed starved 0 29 gain 0.5\nplain fed starved 2 14 gain 0.7\nplain fed starved 2 13 gain 0.9\n"
        "plain  fed 1 5 1 sigma\nlogged  fed 1 7  \nlogged fed reset 3 6  \nplain  starved 0 3.1 1 sigma"
    ),
}


def problem(folder, model=None, version=1, **changes):
    (folder / "model.xml").write_bytes(model or turnover())
    for kind, text in (TABLES | changes).items():
        (folder / f"{kind}.tsv").write_text(text.replace(" ", "\t"))
    files = {f"{kind}_files": [f"{kind}.tsv"] for kind in ("condition", "observable", "measurement")}
    keys = {
        "format_version": version,
        "parameter_file": "parameter.tsv",
        "problems": [files | {"sbml_files": ["model.xml"]}],
    }
    (folder / "problem.yaml").write_text(yaml.dump(keys))
    return folder / "problem.yaml"


def level(start, supply, t):
    return supply / 0.4 + (start - supply / 0.4) * np.exp(-0.4 * t)


def test_conditions_rest_overrides_and_transformed_observables_give_scipys_likelihood(tmp_path):
    expected = (
        stats.norm(3 * level(10, 0, np.array([0, 2, 2])), [0.5, 0.7, 0.9]).logpdf([29, 14, 13]).sum()
        + stats.norm([level(3, 4, 1), 3], 0.3).logpdf([5, 3.1]).sum()
        + stats.lognorm(0.3 * np.log(10), scale=[level(3, 4, 1) + 1, level(5, 1, 3) + 3]).logpdf([7, 6]).sum()
    )
    result = tvpfit.estimate(tvpfit.from_petab(problem(tmp_path), estimate=False))
    assert set(result.runs) == {"fed then starved", "fed", "fed then reset", "starved"}
    assert result.diagnostics.log_likelihood == pytest.approx(expected, abs=1e-3)


def test_estimated_parameters_have_their_bounds_as_priors_and_are_fitted(tmp_path):
    request = tvpfit.from_petab(problem(tmp_path))
    assert request["constants"]["k"] == {"low": 1e-3, "high": 1e3, "scale": "log"}
    assert (request["constants"]["high"], request["constants"]["gain"]) == ({"low": 0, "high": 10}, 3)
    nominal = tvpfit.estimate(tvpfit.from_petab(problem(tmp_path), estimate=False))
    result = tvpfit.estimate(request | {"seed": 0})
    assert result.diagnostics.log_likelihood > nominal.diagnostics.log_likelihood
    again = tvpfit.estimate(request | {"constants": request["constants"] | result.solutions[0].constants})
    assert again.diagnostics.log_likelihood == pytest.approx(result.diagnostics.log_likelihood, abs=1e-3)


def test_a_normal_prior_on_the_log_scale_is_log_normal(tmp_path):
    rows = TABLES["parameter"].replace("estimate", "estimate objectivePriorType objectivePriorParameters")
    request = tvpfit.from_petab(problem(tmp_path, parameter=rows.replace("0.4 1", "0.4 1 parameterScaleNormal -1;0.2")))
    law = stats.lognorm(0.2 * np.log(10), scale=0.1)
    assert request["constants"]["k"] == pytest.approx({"mean": law.mean(), "sd": law.std()})
    assert request["model"]["positive"] == ["k"]


def test_a_measurement_at_the_time_of_an_event_shows_it(tmp_path):
    rows = "observableId simulationConditionId time measurement observableParameters noiseParameters\nplain fed 2 7 1 1"
    path = problem(tmp_path, turnover(events=[event("time >= 2", A="7")]), measurement=rows)
    found = tvpfit.estimate(tvpfit.from_petab(path, estimate=False)).diagnostics.log_likelihood
    assert found == pytest.approx(stats.norm.logpdf(0), abs=1e-6)


def one_observable(folder, model, formula, conditions, rows):
    """`rows` have the earlier condition, the condition, the time and the value, which has the sd 0.01."""
    headings = "observableId preequilibrationConditionId simulationConditionId time measurement"
    tables = {
        "parameter": f"{PARAMETERS}\nk lin 0 9 0.4 0\nhigh lin 0 10 4 0",
        "condition": conditions,
        "observable": f"observableId observableFormula noiseFormula\ny {formula} 0.01",
        "measurement": "\n".join([headings, *(" ".join(map(str, ("y", *row))) for row in rows)]),
    }
    return problem(folder, model, **tables)


def assert_is_met(folder, model, formula, conditions, rows):
    request = tvpfit.from_petab(one_observable(folder, model, formula, conditions, rows), estimate=False)
    found = tvpfit.estimate(request).diagnostics.log_likelihood
    assert found == pytest.approx(len(rows) * stats.norm(0, 0.01).logpdf(0), abs=1e-3)


REMEMBERING = turnover(parameters={"supply": 1, "k": 0.5, "A0": 0, "twice": 0}, initial={"A0": "A", "twice": "2*A0"})
SETTING_A = "conditionId A\nnumber 5\nnamed high\nunset NaN"


def test_an_initial_assignment_follows_the_state_that_a_condition_sets(tmp_path):
    rows = [("", "number", 1, 10), ("", "named", 1, 8), ("", "unset", 1, 6), ("number", "unset", 1, 10)]
    assert_is_met(tmp_path, REMEMBERING, "twice", SETTING_A, rows)


def test_an_initial_assignment_from_a_state_that_is_set_after_the_rest_is_refused(tmp_path):
    with pytest.raises(tvpfit.RequestError, match="'A0' starts from 'A', which is set anew"):
        tvpfit.from_petab(one_observable(tmp_path, REMEMBERING, "A0", SETTING_A, [("unset", "number", 1, 5)]))


def test_a_condition_cannot_move_an_event_by_way_of_an_initial_assignment(tmp_path):
    parts = {"parameters": {"supply": 1, "k": 0.5, "A0": 0}, "initial": {"A0": "A"}}
    model = turnover(events=[event("time >= A0", A="0")], **parts)
    with pytest.raises(tvpfit.RequestError, match="the tables change 'A', the time of an event"):
        tvpfit.from_petab(one_observable(tmp_path, model, "A", SETTING_A, [("", "number", 1, 5)]))


@pytest.mark.parametrize(
    ("flags", "initial", "conditions", "last"),
    [
        ({"boundary": True}, {}, "conditionId E\nrich 4\nunset NaN\npoor 2", 2),
        ({"boundary": True, "constant": True}, {}, "conditionId E\nrich high\nunset NaN\npoor 2", 2),
        ({"boundary": True}, {"E": "supply"}, "conditionId supply\nrich 4\nunset NaN\npoor 2", 4),
    ],
)
def test_a_fixed_species_keeps_its_value_after_the_rest_unless_it_is_set(tmp_path, flags, initial, conditions, last):
    model = turnover(
        kinds=[species("A", 3), species("E", 1, **flags)],
        initial=initial,
        reactions=[reaction("make", {}, {"A": 1}, "cell*E"), reaction("lose", {"A": 1}, {}, "cell*k*A")],
    )
    rows = [("rich", "unset", 2, 10), ("rich", "poor", 2, level(10, last, 2)), ("", "unset", 2, level(3, 1, 2))]
    assert_is_met(tmp_path, model, "A", conditions, rows)


def test_measurements_show_an_event_at_the_start_and_an_early_one(tmp_path):
    events = [event("time >= 0", held_before="false", A="2*A"), event("time >= 0.001", "next", A="7")]
    rows = [("", "number", 0, 10), ("", "number", 0.001, 7), ("", "number", 100, 2.5), ("", "unset", 0, 6)]
    assert_is_met(tmp_path, turnover(events=events), "A", SETTING_A, rows)


@pytest.mark.parametrize(
    ("table", "old", "new", "words"),
    [
        ("measurement", "reset 3", "reset inf", "measurement.tsv, line 7 is a measurement at steady state"),
        ("measurement", "2 14", "2 many", "measurement.tsv, line 3: 'measurement' is 'many'"),
        ("measurement", "fed reset", "fed other", "the condition 'other' is not defined"),
        ("measurement", "29 gain", "29 ", "line 2: 'observableParameters' lacks a value"),
        ("condition", "supply A", "supply Z", "'Z' is no parameter, species or compartment"),
        ("observable", "A+time", "__import__('os')", "unknown function|syntax error"),
        ("observable", "observableTransformation", "noiseDistribution", "'plain' has lin noise"),
    ],
)
def test_a_faulty_table_is_refused_with_its_place(tmp_path, table, old, new, words):
    with pytest.raises(tvpfit.RequestError, match=words):
        tvpfit.from_petab(problem(tmp_path, **{table: TABLES[table].replace(old, new)}))


def test_another_version_or_a_missing_table_is_refused(tmp_path):
    with pytest.raises(tvpfit.RequestError, match="format_version 2"):
        tvpfit.from_petab(problem(tmp_path, version="2.0.0"))
    path = problem(tmp_path)
    (tmp_path / "condition.tsv").unlink()
    with pytest.raises(tvpfit.RequestError, match=r"'condition\.tsv' cannot be read"):
        tvpfit.from_petab(path)
