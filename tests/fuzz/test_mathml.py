"""Any formula in an SBML file is refused, or has the value that MathML defines."""

import operator
from contextlib import suppress
from itertools import pairwise
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tvpfit
from tests.standards.models import event, math, rule, sbml, turnover
from tests.support.fuzzing import fuzzing, nested
from tvpfit.model.parser import parse
from tvpfit.model.tree import evaluate

SYMBOL = '<csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/{0}">{0}</csymbol>'
TRIGONOMETRY = [
    f"{arc}{name}{h}" for arc in ("", "arc") for name in ("sin", "cos", "tan", "sec", "csc", "cot") for h in ("", "h")
]
UNARY = ["minus", "abs", "exp", "ln", "log", "root", "floor", "ceiling", "factorial", "not", *TRIGONOMETRY]
BINARY = ["minus", "divide", "power", "neq", "rem", "quotient", "implies"]
OF_ANY_NUMBER = ["plus", "times", "and", "or", "xor", "lt", "leq", "gt", "geq", "eq", "min", "max"]
NUMBERS = st.sampled_from(
    [
        *(f"<cn>{value}</cn>" for value in (0, 1, 2, 10, -3, 0.25, -1.5)),
        '<cn type="e-notation">3<sep/>-2</cn>',
        '<cn type="rational">-1<sep/>3</cn>',
        '<cn type="integer">4</cn>',
        *(f"<{name}/>" for name in ("pi", "exponentiale", "true", "false")),
        "<ci>k</ci>",
    ]
)
ODDITIES = st.sampled_from(
    [
        *(f"<{name}/>" for name in ("infinity", "notanumber", "cn", "ci", "apply", "piecewise", "lambda", "semantics")),
        *(f"<ci>{name}</ci>" for name in ("A", "f", "t", "pi", "make", "wash", "unknown", "a b", "1", "k)+(k")),
        *map(SYMBOL.format, ("time", "avogadro", "delay", "rateOf")),
        "<cn>1e999</cn>",
        '<cn type="rational">1<sep/>0</cn>',
    ]
)


def applied(operators, inner, least, most):
    arguments = st.lists(inner, min_size=least, max_size=most).map("".join)
    return st.builds("<apply>{}{}</apply>".format, st.sampled_from(operators), arguments)


def tags(names):
    return [f"<{name}/>" for name in names]


def well_formed(inner):
    pieces = st.lists(st.builds("<piece>{}{}</piece>".format, inner, inner), max_size=2).map("".join)
    return st.one_of(
        applied(tags(UNARY), inner, 1, 1),
        applied(tags(BINARY), inner, 2, 2),
        applied(tags(OF_ANY_NUMBER), inner, 2, 3),
        st.builds("<apply><root/><degree>{}</degree>{}</apply>".format, inner, inner),
        st.builds("<apply><log/><logbase>{}</logbase>{}</apply>".format, inner, inner),
        st.builds("<piecewise>{}<otherwise>{}</otherwise></piecewise>".format, pieces, inner),
    )


def ill_formed(inner):
    operators = [*tags(UNARY[:10] + BINARY + OF_ANY_NUMBER), "<ci>f</ci>", "<ci>k</ci>", SYMBOL.format("rateOf")]
    wrappers = st.sampled_from(["piecewise", "piece", "otherwise", "lambda", "bvar", "degree", "semantics"])
    wrapped = st.builds("<{0}>{1}</{0}>".format, wrappers, st.lists(inner, max_size=3).map("".join))
    return st.one_of(well_formed(inner), applied(operators, inner, 0, 3), wrapped)


def with_formula(content, formula):
    """In place of the number 777, and in version 2 of the format, which has the most operators."""
    content = content.replace(b'<cn type="integer"> 777 </cn>', formula.encode()).replace(b' fast="false"', b"")
    return content.replace(b"version1", b"version2").replace(b'version="1"', b'version="2"')


SHOWN = sbml(parameters={"x": 0, "y": 0, "k": 0.75}, rules=[rule("rate", "x", "1"), rule("assignment", "y", "777")])
DOUBLE = {"f": "lambda(x, 2*x)"}
PLACES = [
    turnover(functions=DOUBLE, rules=[rule("assignment", "supply", "777")]),
    turnover(functions=DOUBLE, initial={"A": "777"}),
    turnover(functions={"f": "lambda(k, 777)"}, rules=[rule("rate", "supply", "f(A)")]),
    turnover(functions={"f": "777"}, rules=[rule("rate", "supply", "f(A)")]),
    turnover(functions=DOUBLE, events=[event("777", A="1")]),
    turnover(functions=DOUBLE, events=[event("time >= 777", A="1")]),
    turnover(functions=DOUBLE, events=[event("time >= 1", A="777")]),
    turnover(functions=DOUBLE, events=[event("time >= 0", held_before="false", A="777")]),
]


def test_the_places_have_the_number_to_replace():
    assert all(math("777").split("\n")[1].strip().encode() in place for place in (SHOWN, *PLACES))


def in_order(holds):
    return lambda *values: all(holds(a, b) for a, b in pairwise(values))


# Written from MathML's definitions. libsbml's own evaluator drops a third argument of `and`, and floors in `rem`.
MEANINGS = {
    "plus": lambda *values: sum(values),
    "times": lambda *values: np.prod(values),
    "minus": lambda a, b=None: -a if b is None else a - b,
    "root": lambda *values: values[-1] ** (1 / values[0] if values[1:] else 0.5),
    "log": lambda *values: np.log(values[-1]) / np.log(values[0]) if values[1:] else np.log10(values[0]),
    "and": lambda *values: all(values),
    "or": lambda *values: any(values),
    "xor": lambda *values: sum(map(bool, values)) % 2,
    "not": operator.not_,
    "min": min,
    "max": max,
    "ln": np.log,
    "ceiling": np.ceil,
    "rem": np.fmod,
    "sec": lambda x: 1 / np.cos(x),
    "csc": lambda x: 1 / np.sin(x),
    "cot": lambda x: 1 / np.tan(x),
    "sech": lambda x: 1 / np.cosh(x),
    "csch": lambda x: 1 / np.sinh(x),
    "coth": lambda x: 1 / np.tanh(x),
    "lt": in_order(operator.lt),
    "leq": in_order(operator.le),
    "gt": in_order(operator.gt),
    "geq": in_order(operator.ge),
    "eq": in_order(operator.eq),
    "neq": operator.ne,
}
NAMED = {"pi": np.pi, "exponentiale": np.e, "true": 1, "false": 0, "ci": 0.75}


def meaning(node):
    if node.tag == "apply":
        name = node[0].tag
        return np.float64((MEANINGS.get(name) or getattr(np, name))(*map(meaning, node[1:])))
    if node.tag == "piecewise":
        return next(meaning(case[0]) for case in node if case.tag == "otherwise" or meaning(case[1]))
    if node.tag in ("degree", "logbase"):
        return meaning(node[0])
    if node.get("type") == "rational":
        return np.float64(node.text) / float(node[0].tail)
    if node.get("type") == "e-notation":
        return np.float64(f"{node.text}e{node[0].tail}")
    return np.float64(NAMED.get(node.tag, node.text))


@fuzzing
@given(nested(NUMBERS, well_formed))
def test_a_formula_keeps_its_meaning_or_is_refused(formula):
    # A formula with a step that is infinite or undefined has no meaning to keep.
    with suppress(tvpfit.RequestError, FloatingPointError), np.errstate(all="raise"):
        text = tvpfit.from_sbml(with_formula(SHOWN, formula))["model"]["outputs"]["y"]
        expected = meaning(ElementTree.fromstring(formula))
        assert evaluate(parse(text), {"k": 0.75}) == pytest.approx(expected, rel=1e-6, abs=1e-9), (formula, text)


@fuzzing
@given(st.sampled_from(PLACES), nested(NUMBERS | ODDITIES, ill_formed))
def test_any_formula_in_any_place_gives_a_request_or_a_refusal(place, formula):
    with suppress(tvpfit.RequestError):
        assert tvpfit.from_sbml(with_formula(place, formula))["model"]["equations"]


@fuzzing
@given(st.sampled_from(PLACES), st.data())
def test_a_file_with_parts_changed_or_missing_gives_a_request_or_a_refusal(place, data):
    root = ElementTree.fromstring(with_formula(place, "<cn>1</cn>"))
    values = st.sampled_from([None, "", "0", "-1", "NaN", "INF", "true", "A", "k", "cell", "f", "make", "t", "other"])
    for _ in range(data.draw(st.integers(1, 3))):
        element = data.draw(st.sampled_from(list(root.iter())))
        part = data.draw(st.sampled_from([*element.attrib, *element, "conversionFactor"]))
        if not isinstance(part, str):
            element.remove(part)
        elif (value := data.draw(values)) is None:
            element.attrib.pop(part, None)
        else:
            element.set(part, value)
    with suppress(tvpfit.RequestError):
        assert tvpfit.from_sbml(ElementTree.tostring(root))["model"]["equations"]
