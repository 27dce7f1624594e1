"""Equations as MathML, which browsers set by themselves. It is written from the parsed tree, with names escaped."""

import math
import unicodedata
from contextlib import suppress

from markupsafe import Markup

from tvpfit.model.parser import parse
from tvpfit.model.tree import COMPARISONS, Call, Name, Node, Number
from tvpfit.spec.expansion import order_of
from tvpfit.spec.parts import Model

# How tightly each binds; a part that binds less than its place asks for gets brackets.
_SUM, _PRODUCT, _POWER, _ATOM = range(4)
_SIGNS = {"-": "−", "<=": "≤", ">=": "≥", "==": "=", "!=": "≠"}


def _tag(name: str, *parts: str) -> Markup:
    return Markup(f"<{name}>{{}}</{name}>").format(Markup().join(parts))


def _bracketed(*parts: str, marks: str = "()") -> Markup:
    return _tag("mrow", _tag("mo", marks[0]), *parts, _tag("mo", marks[1]))


def _letters(word: str) -> Markup:
    """`beta` is β, and `Omega` is Ω."""
    with suppress(KeyError):
        case = "SMALL" if word.islower() else "CAPITAL"
        word = unicodedata.lookup(f"GREEK {case} LETTER {word.upper().replace('LAMBDA', 'LAMDA')}")
    return _tag("mn" if word.isdigit() else "mi", word)


def _name(text: str) -> Markup:
    stem = text.rstrip("'")
    base, _, index = stem.partition("_")
    name = _tag("msub", _letters(base), _letters(index)) if base and index else _letters(stem)
    return _tag("mrow", name, _tag("mtext", "′" * (len(text) - len(stem)))) if stem != text else name


def _number(value: float) -> tuple[Markup, int]:
    if value < 0:
        return _tag("mrow", _tag("mo", "−"), _number(-value)[0]), _SUM
    if value == math.pi:
        return _tag("mi", "π"), _ATOM
    digits, _, exponent = repr(value).removesuffix(".0").partition("e")
    if not exponent:
        return _tag("mn", digits), _ATOM
    power = _tag("msup", _tag("mn", "10"), _tag("mn", str(int(exponent)).replace("-", "−")))
    return _tag("mrow", _tag("mn", digits), _tag("mo", "×"), power), _PRODUCT


def _set(node: Node, at_least: int = _SUM) -> Markup:
    text, binding = (
        _number(node.value)
        if isinstance(node, Number)
        else (_name(node.name), _ATOM)
        if isinstance(node, Name)
        else _call(node)
    )
    return text if binding >= at_least else _bracketed(text)


def _call(node: Call) -> tuple[Markup, int]:
    function, first, last = node.function, node.arguments[0], node.arguments[-1]
    if function in ("+", "-", *COMPARISONS):
        right = _set(last, _PRODUCT if function == "-" or _starts_negative(last) else _SUM)
        return _tag("mrow", _set(first), _tag("mo", _SIGNS.get(function, function)), right), _SUM
    if function == "negative":
        return _tag("mrow", _tag("mo", "−"), _set(first, _PRODUCT)), _SUM
    if function == "*":
        signed = _starts_negative(first) and not (isinstance(first, Call) and first.function in "+-")
        left = _set(first, _SUM if signed else _PRODUCT)
        return _tag("mrow", left, _tag("mo", "⋅"), _set(last, _PRODUCT)), _SUM if signed else _PRODUCT
    if function == "/":
        return _tag("mfrac", _set(first), _set(last)), _POWER
    if function == "**":
        return _tag("msup", _set(first, _ATOM), _set(last)), _POWER
    if function == "sqrt":
        return _tag("msqrt", _set(first)), _POWER
    if function == "abs":
        return _bracketed(_set(first), marks="||"), _ATOM
    arguments = _tag("mo", ",").join(map(_set, node.arguments))
    return _tag("mrow", _tag("mi", function), _bracketed(arguments)), _POWER


def _starts_negative(node: Node) -> bool:
    while isinstance(node, Call) and node.function in ("+", "-", "*"):
        node = node.arguments[0]
    return node.value < 0 if isinstance(node, Number) else isinstance(node, Call) and node.function == "negative"


def _derivative(key: str, model: Model) -> Markup:
    state, order = key.rstrip("'"), order_of(key, model.equations)
    d, t = Markup('<mi mathvariant="normal">d</mi>'), _tag("mi", "t")
    name = Markup('<mspace width="0.15em"></mspace>') * (len(state) > 1) + _name(state)
    if order == 1:
        return _tag("mfrac", _tag("mrow", d, name), _tag("mrow", d, t))
    power = _tag("mn", str(order))
    return _tag("mfrac", _tag("mrow", _tag("msup", d, power), name), _tag("mrow", d, _tag("msup", t, power)))


def typeset(model: Model) -> list[Markup]:
    """Its definitions, equations and outputs, each as a `math` element."""
    sides = [(_name(name), text) for name, text in model.definitions.items()]
    sides += [(_derivative(key, model), text) for key, text in model.equations.items()]
    sides += [(_name(name), text) for name, text in model.outputs.items()]
    line = Markup('<math displaystyle="true">{}<mo>=</mo>{}</math>')
    return [line.format(left, _set(parse(text))) for left, text in sides]
