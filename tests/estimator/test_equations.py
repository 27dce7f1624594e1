import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tvpfit
from tvpfit.model.codegen import source
from tvpfit.model.derivative import derivative
from tvpfit.model.parser import EquationError, parse
from tvpfit.model.tree import FUNCTIONS, NUMPY, Call, Name, evaluate, walk

seeded = settings(derandomize=True, max_examples=200, deadline=None, database=None)
VALUES = {"x": np.array([0.3, -1.7, 2.5]), "y": np.array([1.1, 0.4, -0.6])}
UNARY = ["sin", "cos", "tanh", "exp", "abs", "sign", "sqrt", "log"]
NUMPY_NAMES = {name: getattr(np, name) for name in [*UNARY, "where"]} | {"min": np.minimum, "max": np.maximum}


def compound(parts):
    """Without brackets of its own, so that precedence is what is tested."""
    return st.one_of(
        st.builds("{} {} {}".format, parts, st.sampled_from(["+", "-", "*", "/", "**"]), parts),
        st.builds("({})".format, parts),
        st.builds("-{}".format, parts),
        st.builds("{}({})".format, st.sampled_from(UNARY), parts),
        st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), parts, parts),
        st.builds("where({} {} {}, {}, {})".format, parts, st.sampled_from(["<", ">=", "=="]), parts, parts, parts),
    )


@seeded
@given(st.recursive(st.sampled_from(["x", "y", "A", "B"]), compound, max_leaves=12))
def test_arithmetic_agrees_with_numpy(text):
    with np.errstate(all="ignore"):
        expected = eval(text, {"__builtins__": {}}, NUMPY_NAMES | VALUES | {"A": np.float64(2), "B": np.float64(0.015)})
        for power in ("**", "^"):
            tree = parse(text.replace("A", "2").replace("B", "1.5e-2").replace("**", power))
            np.testing.assert_allclose(evaluate(tree, VALUES), expected, rtol=1e-12)


@seeded
@given(st.text(max_size=20) | st.text("xy1.e+-*/^(), <=[]'_;", max_size=12))
def test_any_text_is_refused_or_is_a_tree_of_allowed_nodes(text):
    try:
        tree = parse(text)
    except EquationError as refusal:
        assert "position" in str(refusal)
    else:
        assert all(part.function in NUMPY for part in walk(tree) if isinstance(part, Call))
        assert all(part.name.isidentifier() for part in walk(tree) if isinstance(part, Name))


@seeded
@given(
    st.recursive(st.sampled_from(["x", "2"]), compound, max_leaves=4),
    st.sampled_from(
        ["{}.real", "{}[:]", "open({})", "{} if x else y", "lambda: {}", "[{}]", "{}; x", "'{}'", "{} and x", "x < {}",
         "{} % 2", "{} // 2", "x = {}", "{} # x", "{}, x", "{} + 1j", "sin(x={})", "({}", "{} + 0x10", "{} @ x"]
    ),
)  # fmt: skip
def test_what_is_not_arithmetic_is_refused(text, frame):
    with pytest.raises(EquationError):
        parse(frame.format(text))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a + * b", "position 5"),
        ("2 x", "product with '*'"),
        ("sine(x)", "Did you mean 'sin'"),
        ("x²", "x^2"),
        ("where(x, 1, 2)", "a comparison"),
        ("1e999", "too large"),
        ("(" * 200 + "x" + ")" * 200, "nesting"),
        ("x*" * 300 + "x", "chained"),
    ],
)
def test_refusals_say_where_and_what(text, words):
    with pytest.raises(EquationError) as refusal:
        parse(text)
    assert words in str(refusal.value)


def test_a_long_sum_stays_shallow_and_right():
    assert evaluate(parse("1" + " - 2 + 3" * 2000), {}) == 2001


EVERY_FUNCTION = [f"{name}({'1 + ' * (name == 'acosh')}x/2)" for name, (count, _) in FUNCTIONS.items() if count == 1]
EVERY_FUNCTION += ["atan2(x, 1 - x)", "mod(3*x, 1 - x/9)", "min(x, x^2)", "max(x, 1 - x)", "where(x > 0.5, x^3, -x)"]
EVERY_FUNCTION += ["x^x", "x^-2", "2^x", "x^1.5", "(1 - x)/(1 + x)", "x^0", "exprel(x - 0.3)"]


@pytest.mark.parametrize("text", EVERY_FUNCTION)
def test_derivatives_agree_with_differences(text):
    x, tree = np.array([0.3, 0.7]), parse(text)
    difference = (evaluate(tree, {"x": x + 1e-6}) - evaluate(tree, {"x": x - 1e-6})) / 2e-6
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(evaluate(derivative(tree, "x"), {"x": x}), difference, rtol=1e-6, atol=1e-8)


def test_compiled_code_agrees_with_numpy():
    outputs = {f"y{index}": text for index, text in enumerate(EVERY_FUNCTION)}
    table = tvpfit.simulate(
        {"model": {"equations": {"x": "1"}, "outputs": outputs}, "initial": {"x": 0.3}}, times=[0, 0.4]
    )
    for name, text in outputs.items():
        np.testing.assert_allclose(table[name], evaluate(parse(text), {"x": np.array([0.3, 0.7])}), rtol=1e-9)


def test_no_name_of_the_user_reaches_the_generated_code():
    code = source({"quit": parse("__import__ * quit - θ")}, [parse("quit")], ["__import__", "θ"])
    assert not any(name in code for name in ("quit", "__import__", "θ"))


def test_the_longest_product_that_is_accepted_has_its_derivative_written_out():
    code = {}
    exec(source({"x": parse("*".join(["x"] * 200))}, [], []), code)
    code["jacobian"](0, 1, [1.001], [], out := [0.0])
    assert out == [pytest.approx(200 * 1.001**199)]
