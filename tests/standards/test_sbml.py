"""SBML models against their closed forms, and what is refused."""

import sys

import numpy as np
import pytest
from click.testing import CliRunner

import tvpfit
from tests.estimator.cases import error, noisy, solved
from tests.standards.models import event, reaction, rule, sbml, species, turnover
from tvpfit.spec.limits import Limits
from tvpfit.standards.sbml import read_sbml
from tvpfit_cli.main import main
from tvpfit_cli.spec_file import read_spec

T = np.linspace(0, 4, 9)


def run(content):
    return tvpfit.simulate(tvpfit.from_sbml(content), times=T)


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6)


def test_rates_are_in_amounts_and_species_in_what_the_file_says():
    table = run(
        sbml(
            kinds=[
                species("A", 6, given="Amount"),
                species("B", 0.5, as_amount=True),
                species("E", 4, boundary=True),
            ],
            parameters={"k": 99},
            reactions=[reaction("r", {"A": 1, "E": 1}, {"B": 2}, "k*E*A", local={"k": 0.25})],
        )
    )
    assert_close(table["A"], 3 * np.exp(-T / 2))
    assert_close(table["B"], 1 + 2 * 6 * (1 - np.exp(-T / 2)))


@pytest.mark.parametrize("flags", [{}, {"boundary": True}, {"constant": True}, {"boundary": True, "constant": True}])
def test_a_growing_compartment_dilutes_every_kind_of_species(flags):
    assert_close(run(sbml(kinds=[species("A", 3, **flags)], rules=[rule("rate", "cell", "1")]))["A"], 6 / (2 + T))


def test_functions_rules_and_initial_assignments():
    table = run(
        sbml(
            parameters={"x": 0, "t": 3, "rate": 0, "first": 0, "shown": 0},
            functions={"less": "lambda(t, x, t - x)"},
            initial={"x": "2*t", "first": "x + rate + time"},
            rules=[
                rule("assignment", "rate", "less(1, less(2, 1.5))*x"),
                rule("rate", "x", "-rate"),
                rule("assignment", "shown", "x/first"),
            ],
        )
    )
    assert_close(table["x"], 6 * np.exp(-T / 2))
    assert_close(table["shown"], 6 / 9 * np.exp(-T / 2))


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("-time^2 - (1 - time)/(2/(time + 1))", -(T**2) - (1 - T) * (T + 1) / 2),
        ("(-2)^2*2^-time*(2^time)^2", 4 * 2**T),
        ("log(2, time + 1) + log10(100) + ln(exponentiale) + root(3, time)", np.log2(T + 1) + 3 + np.cbrt(T)),
        ("piecewise(1, time < 1, 2, time >= 1 && !(time > 3), 3)", 1 + (T >= 1) + (T > 3)),
        ("piecewise(1, xor(time > 1, time > 2) || time == 0, 0)", ((T > 1) ^ (T > 2)) | (T == 0)),
        ("sech(time) + arctan(time) + ceil(time) + pi", 1 / np.cosh(T) + np.arctan(T) + np.ceil(T) + np.pi),
    ],
)
def test_formulas_keep_their_value(formula, expected):
    content = sbml(parameters={"x": 0, "y": 0}, rules=[rule("rate", "x", "1"), rule("assignment", "y", formula)])
    assert_close(run(content)["y"], expected)


def test_a_timed_event_changes_a_species_and_a_parameter():
    content = turnover(
        parameters={"supply": 1, "k": 0.5, "when": 0.6}, events=[event("time >= 2*when", A="A/2", supply="0")]
    )
    before = 2 + np.exp(-T / 2)
    assert_close(run(content)["A"], np.where(T < 1.2, before, (2 + np.exp(-0.6)) / 2 * np.exp(-(T - 1.2) / 2)))


def still(*events, **parts):
    """A = 3 and B = 5, which only events change."""
    return sbml(kinds=[species("A", 3), species("B", 5)], events=events, **parts)


@pytest.mark.parametrize(
    ("trigger", "held_before", "has_fired"),
    [
        ("time >= 2", "true", T >= 2),
        ("2 <= time", "true", T >= 2),
        ("time == 2", "true", T >= 2),
        ("time >= 4", "true", T >= 4),
        ("time > 2", "true", T > 2),
        ("time > 0", "true", T > 0),
        ("time >= 0", "false", T >= 0),
        ("time > -1", "false", T >= 0),
        ("time >= 0", "true", T < 0),
        ("time == -1", "false", T < 0),
    ],
)
def test_a_row_sees_an_event_from_when_its_trigger_holds(trigger, held_before, has_fired):
    assert_close(run(still(event(trigger, held_before=held_before, A="A + B")))["A"], 3 + 5 * has_fired)


def test_an_early_event_is_seen_in_a_long_record():
    request = tvpfit.from_sbml(still(event("time >= 0.001", A="7")))
    assert tvpfit.simulate(request, times=[0, 0.001, 1e7])["A"] == [3, 7, 7]


def test_an_event_that_rows_see_cannot_be_at_the_start():
    request = tvpfit.from_sbml(still(event("time >= 2", A="7")))
    with pytest.raises(tvpfit.RequestError, match=r"events\.0\.rows_see: .* 'initial'"):
        tvpfit.simulate(request | {"start": 2}, times=[2, 3])


def test_events_of_one_time_all_see_the_states_before_them():
    table = run(still(event("time >= 2", A="B"), event("time >= 2", "other", B="A")))
    assert_close(table["A"], np.where(T < 2, 3, 5))
    assert_close(table["B"], np.where(T < 2, 5, 3))


def test_an_event_sees_its_own_time_exactly():
    parts = {"parameters": {"day": 0}, "rules": [rule("assignment", "day", "floor(time)")]}
    assert_close(run(still(event("time >= 2", A="10*day"), **parts))["A"], np.where(T < 2, 3, 20))


def test_an_initial_assignment_comes_before_an_event_at_the_start():
    parts = {"parameters": {"A0": 0}, "initial": {"A0": "A"}, "rules": [rule("rate", "B", "A0")]}
    table = run(still(event("time >= 0", held_before="false", A="2*A0"), **parts))
    assert_close(table["A"], 6)
    assert_close(table["B"], 5 + 3 * T)


def test_one_parameter_of_an_imported_model_is_made_to_vary():
    def supply(t):
        return 2 + np.sin(t / 3)

    request, times = tvpfit.from_sbml(turnover()), np.linspace(0, 40, 120)
    del request["constants"]["supply"]
    readings = noisy(solved(lambda t, x: supply(t) - x / 2, [3], times)[0], 0.05)
    result = tvpfit.estimate(request | {"varying": {"supply": {}}, "observations": {"t": times, "A": readings}})
    assert error(result, "supply", supply) < 0.1


DOUBLING = {"f0": "lambda(x, x + x)"} | {f"f{n + 1}": f"lambda(x, f{n}(x) + f{n}(x))" for n in range(40)}
REFUSED = {
    "an algebraic rule": turnover(rules=[rule("algebraic", "", "k - 1")]),
    "'wash' is triggered by a state": turnover(events=[event("A > 2", A="0")]),
    "the event 'wash' is triggered by a state": turnover(events=[event("time > A", A="0")]),
    "the rule for 'k' has a delay": turnover(rules=[rule("assignment", "k", "delay(A, 1)")]),
    "'r' is marked fast": turnover(reactions=[reaction("r", {"A": 1}, {}, "A", fast="true")]),
    "uses 'factorial'": turnover(rules=[rule("assignment", "k", "factorial(A)")]),
    "changes the compartment 'cell'": turnover(rules=[rule("assignment", "cell", "1 + time")]),
    "defined by itself": turnover(initial={"k": "supply", "supply": "k"}),
    "calls itself": turnover(functions={"f": "lambda(x, f(x))"}, rules=[rule("assignment", "k", "f(1)")]),
    "a formula": turnover(functions=DOUBLING, rules=[rule("assignment", "k", "f40(1)")]),
    "too long when it is written out": turnover(
        parameters={"k": 1, "supply": 1} | {f"p{n}": 1 for n in range(60)},
        initial={"A": "p59"} | {f"p{n + 2}": f"p{n} + p{n + 1}" for n in range(58)},
    ),
    "DOCTYPE": b'<!DOCTYPE sbml [<!ENTITY a "1">]>' + turnover().replace(b'value="1"', b'value="&a;"'),
    "nested over": b"<a>" * 500 + b"</a>" * 500,
    "not XML": b"t,x\n0,1\n",
    "is not valid SBML": turnover().replace(b'"k"', b'"k);print("'),
    "package 'comp'": turnover().replace(
        b"<sbml", b'<sbml xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'
    ),
}


@pytest.mark.parametrize("words", REFUSED)
def test_what_cannot_be_honoured_is_refused_by_name(words):
    with pytest.raises(tvpfit.RequestError, match=words):
        tvpfit.from_sbml(REFUSED[words])


def test_the_command_prints_a_request_that_reads_back(tmp_path):
    (model := tmp_path / "model.xml").write_bytes(turnover(parameters={"supply": 1e-6, "k": 0.5}))
    printed = CliRunner().invoke(main, ["import", str(model)])
    (saved := tmp_path / "request.yaml").write_text(printed.stdout)
    assert read_spec(saved) == tvpfit.from_sbml(model)
    assert "    A: (make - lose)/cell\n" in printed.stdout
    model.write_bytes(REFUSED["an algebraic rule"])
    refused = CliRunner().invoke(main, ["import", str(model)])
    assert (refused.exit_code, refused.stdout, "algebraic rule" in refused.stderr) == (2, "", True)


@pytest.mark.parametrize(
    ("limit", "parts"),
    [
        ("states", {"kinds": [species(f"S{n}", 1) for n in range(4)]}),
        ("names", {"reactions": [reaction(f"r{n}", {"A": 1}, {}, "A") for n in range(9)]}),
    ],
)
def test_a_model_past_a_limit_is_refused_before_its_formulas_are_read(limit, parts):
    unreadable = turnover(rules=[rule("algebraic", "", "k - 1")], **parts)
    with pytest.raises(tvpfit.RequestError, match=f"past the limit '{limit}'"):
        read_sbml(unreadable, Limits(states=3, names=5))


def test_a_libsbml_that_cannot_be_loaded_is_not_called_missing(tmp_path, monkeypatch):
    content = turnover()
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(tvpfit.RequestError, match="pip install"):
        tvpfit.from_sbml(content)
    (tmp_path / "libsbml.py").write_text("raise ImportError('libexpat.so.1: cannot open')")
    monkeypatch.delitem(sys.modules, "libsbml")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(tvpfit.RequestError, match=r"is installed, but cannot be loaded: libexpat\.so\.1: cannot open"):
        tvpfit.from_sbml(content)
