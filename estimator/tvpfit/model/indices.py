"""Indices and sums, and how they are *unrolled* into plain arithmetic.

A *row* is a set of like names, such as `T[1]` to `T[20]`. Each is an *element*, and `T` is their *stem*. To the plain
parser an element is a name like any other. This one adds to its grammar:

    atom  = … | name "[" sum {"," sum} "]" | "sum(" sum "," range {"," range} ")"
    key   = name ["[" (range | sum) {"," (range | sum)} "]"]
    range = name "=" sum ".." sum
"""

import math
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from functools import lru_cache
from itertools import product

import numpy as np

from tvpfit.errors import shorten
from tvpfit.model.lookup import Lookup
from tvpfit.model.parser import DEEPEST, INDICES, EquationError, Parser, Token, add_up, is_name
from tvpfit.model.tree import COMPARISONS, Call, Name, Node, Number, call, evaluate, names_in, walk

# The functions of this grammar's own nodes: INDEXED(stem, indices…), SUM(term, range) and RANGE(index, first, last).
INDEXED = "[]"
SUM = "sum"
RANGE = ".."
_BRACKETS = re.compile(r"\[.*\]", re.DOTALL)
# Keeps an element's name short, and its index exact.
_LARGEST_INDEX = 10**9 - 1
_LONGEST_KEY = 64


def stem_of(name: str) -> str:
    """`T` of `T[3]` or of `T[i = 1..20]`, and `x'` of `x[3]'`."""
    return _BRACKETS.sub("", name) if "[" in name else name


def indices_of(name: str) -> tuple[int, ...]:
    """Of an element. Any other name has none."""
    brackets = INDICES.search(name)
    return tuple(map(int, brackets[0][1:-1].split(","))) if brackets else ()


def element(stem: str, indices: Iterable[int]) -> str:
    name = stem.rstrip("'")
    return f"{name}[{','.join(map(str, indices))}]{stem[len(name) :]}"


def rows_of(names: Iterable[str]) -> dict[str, list[str]]:
    """Each stem with its elements, in the order of their indices. Any other name stands for itself."""
    rows: dict[str, list[str]] = {}
    for name in names:
        rows.setdefault(stem_of(name), []).append(name)
    for elements in rows.values():
        if len(elements) > 1:
            elements.sort(key=indices_of)
    return rows


class IndexParser(Parser):
    """With `tables` of None, any function that is not built in is taken for a table."""

    functions: Collection[str] = (*Parser.functions, SUM)

    def __init__(self, text: str, nesting: int, tables: tuple[Lookup, ...] | None) -> None:
        super().__init__(text, nesting, tables or ())
        self.takes_any_table = tables is None

    def named(self, token: Token) -> Node:
        if not (is_name(token.text) and self.take("[")):
            return super().named(token)
        indices = [self.index()]
        while self.take(","):
            indices.append(self.index())
        self.expect("]", "an operator, ',' or ']'")
        stem = token.text
        while self.take("'"):
            stem += "'"
        return call(INDEXED, Name(stem), *indices)

    def index(self) -> Node:
        node = self.sum()
        if self.next.text in ("=", RANGE):
            raise EquationError(
                f"the range at position {self.next.position} belongs in a key, or in a sum as in sum(x[j], j = 1..8)."
            )
        return node

    def range(self) -> Node:
        index = self.next.text
        if not is_name(index) or index in ("t", "pi"):
            raise self.unexpected("a range such as i = 1..8")
        self.tokens.pop()
        self.expect("=", "'=' and a range such as 1..8")
        first = self.sum()
        self.expect(RANGE, "'..' and the last index")
        return call(RANGE, Name(index), first, self.sum())

    def function(self, token: Token) -> Node:
        if token.text != SUM:
            return super().function(token)
        total = self.sum()
        self.expect(",", "',' and a range, as in sum(x[j], j = 1..8)")
        ranges = [self.range()]
        while self.take(","):
            ranges.append(self.range())
        self.expect(")", "an operator, ',' or ')'")
        for each in reversed(ranges):
            total = call(SUM, total, each)
        return total

    def table(self, token: Token) -> Lookup:
        if self.takes_any_table:
            return Lookup(token.text, np.zeros(1), np.zeros((1, 2)))
        return super().table(token)


class _KeyParser(IndexParser):
    def index(self) -> Node:
        is_range = len(self.tokens) > 1 and self.tokens[-2].text == "="
        return self.range() if is_range else self.sum()


@lru_cache(maxsize=1024)
def parse_indexed(text: str, tables: tuple[Lookup, ...] | None = None, nesting: int = DEEPEST) -> Node:
    return IndexParser(text, min(nesting, DEEPEST), tables).tree()


@lru_cache(maxsize=1024)
def parse_key(key: str) -> Name | Call:
    """A name, an element, or a stem with ranges among its indices."""
    if len(key) > _LONGEST_KEY:
        raise EquationError(f"give at most {_LONGEST_KEY} characters.")
    node = _KeyParser(key, DEEPEST, ()).tree()
    if isinstance(node, Name) or (isinstance(node, Call) and node.function == INDEXED):
        return node
    raise EquationError("give a name, an element such as T[1], or a row such as T[i = 1..20].")


def has_indices(node: Node) -> bool:
    """Whether it has any that are still to be unrolled."""
    return any(isinstance(part, Call) and part.function in (INDEXED, SUM) for part in walk(node))


def counting_names(node: Node) -> list[str]:
    """The `i` of each range `i = …`."""
    return [names_in(part)[0] for part in walk(node) if isinstance(part, Call) and part.function == RANGE]


@lru_cache(maxsize=1024)
def names_written(text: str) -> tuple[str, ...]:
    """Those of an expression whose model is not at hand. Where an index is not yet a number, its stem is given."""
    node = parse_indexed(text)
    counting = counting_names(node)
    return tuple(name for name in names_in(node) if name not in counting)


class Unroller:
    """Counts what it makes, and refuses a range that would take it past `most_nodes` before it goes through it."""

    def __init__(self, most_nodes: int) -> None:
        self.most_nodes = most_nodes
        self.nodes = 0

    def size(self, key: str) -> int:
        """How many names a key stands for."""
        return math.prod(len(span) for _, span in self._spans(key))

    def elements(self, key: str) -> list[tuple[str, dict[str, int]]]:
        """Each name that a key stands for, with the value of each of its ranges there."""
        spans = self._spans(key)
        if not spans:
            return [(key.strip(), {})]
        self._spend(self.size(key))
        stem = names_in(parse_key(key))[0]
        elements = []
        for indices in product(*(span for _, span in spans)):
            counts = {letter: index for (letter, _), index in zip(spans, indices, strict=True) if letter}
            elements.append((element(stem, indices), counts))
        return elements

    def _spans(self, key: str) -> list[tuple[str | None, range]]:
        """For each index of a key: its letter, if it is a range, and its values."""
        node = parse_key(key)
        spans: list[tuple[str | None, range]] = []
        for index in node.arguments[1:] if isinstance(node, Call) else ():
            if isinstance(index, Call) and index.function == RANGE:
                letter, span = self._span(index, {})
                if not span:
                    raise EquationError("this range is empty; give the lower index first.")
                _refuse_repeated(letter, [other for other, _ in spans])
                spans.append((letter, span))
            else:
                value = self._whole(index, {})
                spans.append((None, range(value, value + 1)))
        return spans

    def _span(self, node: Node, counts: Mapping[str, int]) -> tuple[str, range]:
        assert isinstance(node, Call)
        letter = names_in(node)[0]
        _refuse_repeated(letter, counts)
        _, first, last = node.arguments
        return letter, range(self._whole(first, counts), self._whole(last, counts) + 1)

    def _whole(self, index: Node, counts: Mapping[str, int]) -> int:
        node = self.unrolled(index, counts)
        for name in names_in(node):
            raise EquationError(
                f"'{shorten(name)}' cannot be in an index, which is made of whole numbers and the letters of ranges. "
                "Write the number, or give it a range as in T[i = 1..20] or sum(x[j], j = 1..8)."
            )
        value = _value(node)
        if not (abs(value) <= _LARGEST_INDEX and value.is_integer()):
            raise EquationError(f"an index comes to {value:.10g}; make it a whole number of at most nine digits.")
        return int(value)

    def _spend(self, nodes: int) -> None:
        self.nodes += nodes
        if self.nodes > self.most_nodes:
            raise EquationError(
                f"the ranges come to over {self.most_nodes:,} terms, which is the limit; use shorter ones."
            )

    def unrolled(self, node: Node, counts: Mapping[str, int]) -> Node:
        """With no sums, and with elements as names. `counts` has the value of each range that is open."""
        self._spend(1)
        if isinstance(node, Name) and node.name in counts:
            return Number(float(counts[node.name]))
        if not isinstance(node, Call):
            return node
        if node.function == INDEXED:
            return Name(element(names_in(node)[0], (self._whole(each, counts) for each in node.arguments[1:])))
        if node.function == SUM:
            letter, span = self._span(node.arguments[1], counts)
            self._spend(len(span))
            terms = [("+", self.unrolled(node.arguments[0], {**counts, letter: index})) for index in span]
            return add_up(terms) if terms else Number(0.0)
        if node.function == "where" and (names := names_in(node.arguments[0])) and set(names) <= set(counts):
            # The other branch may name an element that does not exist, as at the end of a row.
            condition, if_true, if_false = node.arguments
            return self.unrolled(if_true if _value(self.unrolled(condition, counts)) else if_false, counts)
        return replace(node, arguments=tuple([self.unrolled(each, counts) for each in node.arguments]))


def _refuse_repeated(letter: str, counting: Collection[str | None]) -> None:
    if letter in counting:
        raise EquationError(f"the index '{shorten(letter)}' is counting already; give this range another letter.")


def _value(node: Node) -> float:
    with np.errstate(all="ignore"):
        return float(evaluate(node, {}))


# How tightly each operator binds. Anything else is an atom.
_BINDING = dict.fromkeys(COMPARISONS, 0) | {"+": 1, "-": 1, "*": 2, "/": 2, "negative": 3, "**": 4}
_ATOM = 5


def text_of(node: Node, at_least: int = 0) -> str:
    """Of an unrolled tree, in brackets if it binds less tightly than its place asks."""
    if isinstance(node, Name):
        return node.name
    if isinstance(node, Number):
        digits = repr(node.value).removesuffix(".0")
        return f"({digits})" if math.copysign(1, node.value) < 0 else digits
    binding = _BINDING.get(node.function, _ATOM)
    first = node.arguments[0]
    last = node.arguments[-1]
    if binding == _ATOM:
        function = node.table.name if node.table else node.function
        text = f"{function}({', '.join(map(text_of, node.arguments))})"
    elif node.function == "negative":
        text = f"-{text_of(first, binding)}"
    elif node.function == "**":
        text = f"{text_of(first, _ATOM)}^{text_of(last, binding)}"
    else:
        text = f"{text_of(first, binding)} {node.function} {text_of(last, binding + 1)}"
    return text if binding >= at_least else f"({text})"
