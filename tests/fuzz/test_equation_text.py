"""Any text gives a model that can be worked with, or a refusal."""

from contextlib import suppress

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tests.support.fuzzing import fuzzing, nested
from tvpfit.errors import RequestError
from tvpfit.export.typeset import typeset
from tvpfit.model.derivative import derivative
from tvpfit.model.parser import EquationError, names_used, parse
from tvpfit.model.tree import FUNCTIONS, evaluate
from tvpfit.spec.base import validated
from tvpfit.spec.expansion import expanded
from tvpfit.spec.parts import Model
from tvpfit.spec.request import parse_request
from tvpfit_api.pages.origins import described
from tvpfit_api.pages.typed_model import model_from_text

ATOMS = st.sampled_from(["x", "x'", "k", "d", "t", "pi", "θ", "lambda", "0", "1", "2.5", ".5e-3", "1e308", "1e-400"])
SIGNS = st.sampled_from([*"+-*/^(),<>='. \n#", "**", "<=", "==", "²", "٣", "1e999", "\ud800", "\0", "where(", "min("])


def larger(inner):
    arguments = st.lists(inner, min_size=1, max_size=3).map(", ".join)
    return st.one_of(
        st.builds("{}{}{}".format, inner, st.sampled_from("+-*/^"), inner),
        st.builds("({})".format, inner),
        st.builds("-{}".format, inner),
        st.builds("{}({})".format, st.sampled_from(sorted(FUNCTIONS)), arguments),
        st.builds("where({} < {}, {}, {})".format, inner, inner, inner, inner),
    )


GRAMMATICAL = nested(ATOMS, larger)
# Around the limits of nesting and of chained operations.
REPEATED = st.builds(
    lambda ends, count, middle: ends[0] * count + middle + ends[1] * count,
    st.sampled_from([("(", ")"), ("-", ""), ("x^", ""), ("x*", ""), ("x/", ""), ("sin(", ")"), ("min(x,x,x,", ")")]),
    st.sampled_from([49, 98, 100, 195, 201, 3_000]),
    GRAMMATICAL,
)
TEXTS = st.one_of(GRAMMATICAL, REPEATED, st.lists(GRAMMATICAL | SIGNS, max_size=6).map("".join), st.text(max_size=20))


@fuzzing
@given(TEXTS)
def test_an_expression_has_a_value_and_a_derivative_or_is_refused(text):
    try:
        tree = parse(text)
    except EquationError as error:
        assert 0 < len(str(error).encode()) < 1_000
        return
    with np.errstate(all="ignore"):
        assert np.shape(evaluate(tree, dict.fromkeys(names_used(text), 0.5))) == ()
    # A system replaces delays before it differentiates.
    if "delay" not in text:
        derivative(tree, "x")


INDEXED = nested(
    ATOMS | st.sampled_from(["i", "j", "x[i]", "x[1]", "c[i, j]", "x[i-1]'", "f(t)", "[", "]", ".."]),
    lambda inner: st.one_of(
        larger(inner),
        st.builds("x[{}]".format, inner),
        st.builds("sum({}, j = {}..{})".format, inner, inner, inner),
    ),
)


@fuzzing
@given(INDEXED, INDEXED | st.just("i = 1..3"), INDEXED)
def test_a_typed_row_is_described_and_checked_or_is_refused(equation, index, start):
    with suppress(RequestError):
        model = model_from_text(f"x[{index}]'' = {equation}\nf = table(0: 1, 1: 2)", [start])
        described(validated(Model, model), [start])
        rows = {"t": [0, 1], "x[1]": [1, 2]}
        parse_request({"model": model, "initial": {f"x[{index}]": start}, "observations": rows})


@fuzzing
@given(TEXTS, TEXTS)
def test_a_typed_model_is_typeset_and_checked_or_is_refused(equation, definition):
    with suppress(RequestError):
        model = model_from_text(f"x'' = {equation} + d\nd = {definition}")
        checked = validated(Model, model)
        used = names_used(expanded(checked).equations["x'"])
        assert typeset(checked)
        constants = {name: 1 for name in used if name not in ("t", "x", "x'")}
        parse_request({"model": model, "constants": constants, "observations": {"t": [0, 1], "x": [1, 2]}})
