"""Equations as MathML, which browsers set by themselves. It is written from the parsed tree, with names escaped."""

import math
import unicodedata
from collections.abc import Sequence
from contextlib import suppress

from markupsafe import Markup

from tvpfit.model.indices import INDEXED, RANGE, SUM, indices_of, parse_indexed, parse_key, stem_of
from tvpfit.model.orders import order_of
from tvpfit.model.tree import COMPARISONS, Call, Name, Node, Number, names_in, walk
from tvpfit.spec.parts import Model

# How tightly each binds; a part that binds less than its place asks for gets brackets.
_SUM, _PRODUCT, _POWER, _ATOM = range(4)
_SIGNS = {"-": "−", "<=": "≤", ">=": "≥", "==": "=", "!=": "≠"}
_GAP = Markup('<mspace width="1em"></mspace>')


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


def _name(text: str, indices: Sequence[Node] = ()) -> Markup:
    """Below the line stand what follows a `_`, and then the indices."""
    primes = text.count("'")
    stem = stem_of(text).rstrip("'")
    below = [_set(index) for index in (*map(Number, indices_of(text)), *indices)]
    base, _, label = stem.partition("_")
    if base and label:
        stem = base
        below.insert(0, _letters(label))
    name = _letters(stem)
    if len(below) == 1:
        name = _tag("msub", name, *below)
    elif below:
        name = _tag("msub", name, _tag("mrow", _tag("mo", ",").join(below)))
    return _tag("mrow", name, _tag("mtext", "′" * primes)) if primes else name


def _key(key: str) -> Markup:
    """`T[i = 1..20]` is T with an i below it."""
    node = parse_key(key)
    if isinstance(node, Name):
        return _name(node.name)
    letters: dict[Node, Node] = {span: span.arguments[0] for span in _ranges(key)}
    indices = [letters.get(index, index) for index in node.arguments[1:]]
    return _name(stem_of(key), indices)


def _ranges(key: str) -> list[Call]:
    return [part for part in walk(parse_key(key)) if isinstance(part, Call) and part.function == RANGE]


def _extent(span: Call) -> Markup:
    """i = 1, …, 20, to stand after an equation."""
    letter, first, last = map(_set, span.arguments)
    comma = _tag("mo", ",")
    return _tag("mrow", comma, _GAP, letter, _tag("mo", "="), first, comma, _tag("mo", "…"), comma, last)


def _sum(term: Node, span: Node) -> Markup:
    assert isinstance(span, Call)
    letter, first, last = map(_set, span.arguments)
    sign = _tag("munderover", _tag("mo", "∑"), _tag("mrow", letter, _tag("mo", "="), first), last)
    is_nested = isinstance(term, Call) and term.function == SUM
    return _tag("mrow", sign, _set(term, _SUM if is_nested else _PRODUCT))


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
    if function == INDEXED:
        return _name(names_in(first)[0], node.arguments[1:]), _ATOM
    if function == SUM:
        return _sum(first, last), _SUM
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
    return _tag("mrow", _tag("mi", node.table.name if node.table else function), _bracketed(arguments)), _POWER


def _starts_negative(node: Node) -> bool:
    while isinstance(node, Call) and node.function in ("+", "-", "*"):
        node = node.arguments[0]
    return node.value < 0 if isinstance(node, Number) else isinstance(node, Call) and node.function == "negative"


def _derivative(key: str, model: Model) -> Markup:
    state, order = key.rstrip("'"), order_of(key, model.equations)
    d, t = Markup('<mi mathvariant="normal">d</mi>'), _tag("mi", "t")
    name = Markup('<mspace width="0.15em"></mspace>') * (len(stem_of(state)) > 1) + _key(state)
    if order == 1:
        return _tag("mfrac", _tag("mrow", d, name), _tag("mrow", d, t))
    power = _tag("mn", str(order))
    return _tag("mfrac", _tag("mrow", _tag("msup", d, power), name), _tag("mrow", d, _tag("msup", t, power)))


def _line(key: str, left: Markup, text: str) -> Markup:
    extents = Markup().join(map(_extent, _ranges(key)))
    return Markup('<math displaystyle="true">{}<mo>=</mo>{}{}</math>').format(left, _set(parse_indexed(text)), extents)


def typeset(model: Model) -> list[Markup]:
    """Its definitions, equations and outputs, each as a `math` element. A row is one of them."""
    lines = [_line(key, _key(key), text) for key, text in model.definitions.items()]
    lines += [_line(key, _derivative(key, model), text) for key, text in model.equations.items()]
    lines += [_line(key, _key(key), text) for key, text in model.outputs.items()]
    return lines
