"""A typeset equation means what its text does."""

from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tvpfit.export.typeset import typeset
from tvpfit.model.parser import parse
from tvpfit.model.tree import evaluate
from tvpfit.spec.parts import Model

FORMS = {"mfrac": "(({})/({}))", "msup": "(({})^({}))", "msub": "{}_{}", "msqrt": "sqrt({})"}


def as_read(node):
    """As a reader takes it: a row groups nothing unless it has brackets."""
    parts = [as_read(child) for child in node]
    return FORMS[node.tag].format(*parts) if node.tag in FORMS else "".join(parts) or (node.text or "")


def sides(equations):
    rows = [as_read(ElementTree.fromstring(math)) for math in typeset(Model(equations=equations))]
    return [row.translate(str.maketrans("−⋅×", "-**")).split("=") for row in rows]


expressions = st.recursive(
    st.sampled_from(["x", "y", "2", "-3", "1e-7"]),
    lambda parts: (
        st.builds("({}) {} ({})".format, parts, st.sampled_from("+-*/^"), parts)
        | st.builds("{}({})".format, st.sampled_from(["-", "sqrt", "exp"]), parts)
    ),
    max_leaves=8,
)


@settings(derandomize=True, max_examples=300, deadline=None, database=None)
@given(expressions)
def test_no_bracket_is_lost(text):
    ((_, shown),) = sides({"x": text})
    with np.errstate(all="ignore"):
        meant, read = (evaluate(parse(each), {"x": 1.3, "y": 0.7}) for each in (text, shown))
    assert read == pytest.approx(meant, rel=1e-6, abs=1e-9, nan_ok=True)


def test_orders_greek_letters_and_comparisons():
    assert sides({"x''": "beta_0*Omega", "y": "lambda", "y'": "where(y < 1, 1, 0)"}) == [
        ["((((d)^(2))x)/(d((t)^(2))))", "β_0*Ω"],
        ["((dy)/(dt))", "λ"],
        ["((((d)^(2))y)/(d((t)^(2))))", "where(y<1,1,0)"],
    ]
