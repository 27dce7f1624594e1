"""Equation text to a tree, by recursive descent.

Python's own parser is of no use here: `lambda` has to be an ordinary name, and `^` a power.

    sum     = product {("+" | "-") product}
    product = signed {("*" | "/") signed}
    signed  = ("+" | "-") signed | atom [("**" | "^") signed]
    atom    = number | name | name "(" arguments ")" | "(" sum ")"

A name may have whole numbers in square brackets, as `c[1,2]` has. `indices.py` reads any other index.
"""

import math
import re
from collections.abc import Collection, Mapping
from functools import lru_cache, reduce
from typing import NamedTuple

from tvpfit.errors import shorten, suggest
from tvpfit.model.lookup import Lookup
from tvpfit.model.tree import COMPARISONS, FUNCTIONS, TABLE, Call, Name, Node, Number, call, names_in

# Bounded by Python's recursion limit, which every walk over a tree has to stay within.
DEEPEST = 100
_NAME = re.compile(r"[^\W\d]\w*")
_WHOLE = "(?:0|-?[1-9][0-9]{0,8})"
INDICES = re.compile(rf"\[{_WHOLE}(?:,{_WHOLE})*\]")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+(?:\.(?!\.)[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    rf"|(?P<name>{_NAME.pattern}(?:{INDICES.pattern})?'*)"
    r"|(?P<sign>\*\*|\.\.|[<>=!]=|[-+*/^(),<>])|(?P<other>\S)"
)
_SPELLINGS = {"ln": "log", "minimum": "min", "maximum": "max"} | {
    f"arc{name[1:]}": name for name in ("asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh")
}


class EquationError(ValueError):
    """The text is not arithmetic. The message gives the position, counted from 1."""


class Token(NamedTuple):
    kind: str
    text: str
    position: int


def is_name(text: str) -> bool:
    return _NAME.fullmatch(text) is not None and text.isidentifier()


def is_name_or_element(text: str) -> bool:
    stem, bracket, rest = text.partition("[")
    return is_name(stem) and (not bracket or INDICES.fullmatch(bracket + rest) is not None)


def is_built_in(function: str) -> bool:
    return function in FUNCTIONS or function in _SPELLINGS


@lru_cache(maxsize=1024)
def parse(text: str, nesting: int = DEEPEST, tables: tuple[Lookup, ...] = ()) -> Node:
    return Parser(text, min(nesting, DEEPEST), tables).tree()


@lru_cache(maxsize=1024)
def names_used(text: str, nesting: int = DEEPEST, tables: tuple[Lookup, ...] = ()) -> tuple[str, ...]:
    return tuple(names_in(parse(text, nesting, tables)))


def with_names_replaced(text: str, replacements: Mapping[str, str]) -> str:
    """Token by token, so that the `e` of `1e3` is never taken for a name."""
    whole = {name: new if _TOKEN.fullmatch(new) else f"({new})" for name, new in replacements.items() if name in text}
    return _TOKEN.sub(lambda token: whole.get(token[0], token[0]), text)


def _depth(node: Node) -> int:
    depth = 0
    level = [node]
    while level := [argument for part in level if isinstance(part, Call) for argument in part.arguments]:
        depth += 1
    return depth


def add_up(terms: list[tuple[str, Node]]) -> Node:
    """Left to right; a long sum is halved first, so that its tree stays shallow."""
    if len(terms) > 16:
        return call("+", add_up(terms[: len(terms) // 2]), add_up(terms[len(terms) // 2 :]))
    sign, total = terms[0]
    total = total if sign == "+" else call("negative", total)
    for sign, term in terms[1:]:
        total = call(sign, total, term)
    return total


class Parser:
    """Of one text. `tree` may be called once."""

    functions: Collection[str] = FUNCTIONS

    def __init__(self, text: str, nesting: int, tables: tuple[Lookup, ...]) -> None:
        tokens = [Token(str(found.lastgroup), found.group(), found.start() + 1) for found in _TOKEN.finditer(text)]
        self.tokens = [Token("end", "", len(text) + 1), *reversed(tokens)]
        self.nesting = nesting
        self.tables = {table.name: table for table in tables}
        self.depth = 0

    def tree(self) -> Node:
        node = self.whole()
        self.expect("", "an operator or the end")
        if _depth(node) > 2 * DEEPEST:
            raise EquationError(
                f"more than {2 * DEEPEST} operations are chained, which is the limit; simplify the text."
            )
        return node

    def whole(self) -> Node:
        return self.sum()

    @property
    def next(self) -> Token:
        return self.tokens[-1]

    def take(self, *signs: str) -> str | None:
        return self.tokens.pop().text if self.next.text in signs else None

    def expect(self, sign: str, wanted: str) -> None:
        if self.take(sign) is None:
            raise self.unexpected(wanted)

    def unexpected(self, wanted: str) -> EquationError:
        token = self.next
        found = "the end" if token.kind == "end" else repr(shorten(token.text))
        hint = ""
        if token.text in COMPARISONS:
            hint = " A comparison belongs in where(a < b, if_true, if_false), one at a time."
        elif token.kind in ("name", "number") or token.text == "(":
            hint = " Write a product with '*'."
        elif token.kind == "other":
            hint = " An equation holds only numbers, names, + - * / ^ and functions."
        return EquationError(f"syntax error at position {token.position}: expected {wanted}, found {found}.{hint}")

    def sum(self) -> Node:
        terms = [("+", self.product())]
        while sign := self.take("+", "-"):
            terms.append((sign, self.product()))
        return add_up(terms)

    def product(self) -> Node:
        node = self.signed()
        while sign := self.take("*", "/"):
            node = call(sign, node, self.signed())
        return node

    def signed(self) -> Node:
        self.depth += 1
        if self.depth > self.nesting:
            raise EquationError(
                f"nesting at position {self.next.position} is past the limit of {self.nesting}; use fewer brackets."
            )
        node: Node
        if sign := self.take("+", "-"):
            node = self.signed()
            if sign == "-":
                node = Number(-node.value) if isinstance(node, Number) else call("negative", node)
        else:
            node = self.atom()
            if self.take("**", "^"):
                node = call("**", node, self.signed())
        self.depth -= 1
        return node

    def atom(self) -> Node:
        token = self.next
        if self.take("("):
            node = self.sum()
            self.expect(")", "an operator or ')'")
            return node
        if token.kind == "number":
            if not math.isfinite(value := float(self.tokens.pop().text)):
                raise EquationError(f"the number at position {token.position} is too large; stay below 1e308.")
            return Number(value)
        if token.kind != "name":
            raise self.unexpected("a number, a name or '('")
        if not is_name_or_element(token.text.rstrip("'")):
            raise EquationError(f"{shorten(token.text)!r} at position {token.position} is no name; write x² as x^2.")
        self.tokens.pop()
        if self.take("("):
            return self.function(token)
        return self.named(token)

    def named(self, token: Token) -> Node:
        return Number(math.pi) if token.text == "pi" else Name(token.text)

    def function(self, token: Token) -> Node:
        name = _SPELLINGS.get(token.text, token.text)
        if name not in FUNCTIONS:
            table = self.table(token)
            argument = self.sum()
            self.expect(")", f"')', since '{shorten(name)}' is not built in and a table takes one argument")
            return Call(TABLE, (argument,), table)
        arguments = [self.comparison() if name == "where" else self.sum()]
        while self.take(","):
            arguments.append(self.sum())
        self.expect(")", "an operator, ',' or ')'")
        if name in ("min", "max") and len(arguments) > 2:
            return reduce(lambda left, right: call(name, left, right), arguments)
        if len(arguments) != (wanted := FUNCTIONS[name][0]):
            raise EquationError(
                f"{name} at position {token.position} takes {wanted} argument(s), not {len(arguments)}."
            )
        return call(name, *arguments)

    def table(self, token: Token) -> Lookup:
        if token.text not in self.tables:
            hint = suggest(token.text, [*self.tables, *self.functions])
            raise EquationError(
                f"unknown function '{shorten(token.text)}' at position {token.position}. {hint} "
                "A state or parameter is written without brackets, and a product with '*'."
            )
        return self.tables[token.text]

    def comparison(self) -> Node:
        left = self.sum()
        sign = self.take(*COMPARISONS)
        if sign is None:
            raise self.unexpected("a comparison, as in where(t < 5, a, b)")
        return call(sign, left, self.sum())
