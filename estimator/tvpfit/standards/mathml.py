"""libsbml's syntax trees as the text of our equations. Only names, numbers and known functions get through."""

import math
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

from tvpfit.errors import RequestError, refusal, shorten
from tvpfit.model.tree import FUNCTIONS

# How tightly a text holds together.
_SUM, _PRODUCT, _POWER, _ATOM = range(4)
# Functions that call each other twice over double in length at every step.
_LONGEST = 100_000
_DEEPEST = 150
_COMPARISONS = {"lt": "<", "leq": "<=", "gt": ">", "geq": ">=", "eq": "==", "neq": "!="}
_SPELLINGS = {"ceiling": "ceil", "ln": "log", "rem": "mod"}
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}
_CONSTANTS = {"pi": "pi", "exponentiale": "exp(1)", "true": "1", "false": "0", "avogadro": "6.02214179e23"}


class Text(NamedTuple):
    text: str
    binding: int = _ATOM
    comparison: str | None = None  # where its value is the 1 or 0 of one

    def within(self, binding: int) -> str:
        return self.text if self.binding >= binding else f"({self.text})"

    def choose(self, yes: str, no: str) -> "Text":
        return Text(f"where({self.comparison or self.within(_SUM) + ' != 0'}, {yes}, {no})")


def unsupported(what: str, remedy: str = "Rewrite the model without it.") -> RequestError:
    return refusal(("file",), f"{what}, which tvpfit cannot honour. {remedy}")


def number(value: float) -> Text:
    if not math.isfinite(value):
        raise unsupported(f"the model has the number {value}", "Give a finite one.")
    return Text(repr(float(value)).removesuffix(".0"), _SUM if math.copysign(1, value) < 0 else _ATOM)


def _truth(comparison: str) -> Text:
    return Text(f"where({comparison}, 1, 0)", comparison=comparison)


def _chain(sign: str, parts: list[Text], binding: int, empty: str) -> Text:
    if len(parts) < 2:
        return parts[0] if parts else Text(empty)
    later = binding + (sign.strip() in "-/")
    return Text(sign.join([parts[0].within(binding), *(part.within(later) for part in parts[1:])]), binding)


def _applied(name: str, parts: list[Text]) -> Text | None:
    if name in ("plus", "times"):
        return _chain(" + ", parts, _SUM, "0") if name == "plus" else _chain("*", parts, _PRODUCT, "1")
    if name == "minus":
        return _chain(" - ", parts, _SUM, "0") if len(parts) > 1 else Text(f"-{parts[0].within(_PRODUCT)}", _SUM)
    if name == "divide":
        return _chain("/", parts, _PRODUCT, "1")
    if name == "power":
        return Text(f"{parts[0].within(_ATOM)}^{parts[1].within(_ATOM)}", _POWER)
    if name == "root":
        degree = parts[0] if len(parts) > 1 else Text("2")
        base = parts[-1]
        return (
            Text(f"sqrt({base.text})")
            if degree.text == "2"
            else Text(f"{base.within(_ATOM)}^(1/{degree.within(_POWER)})", _POWER)
        )
    if name == "log":
        radix = parts[0].text if len(parts) > 1 else "10"
        argument = parts[-1].text
        return Text(f"log10({argument})") if radix == "10" else Text(f"log({argument})/log({radix})", _PRODUCT)
    if name == "piecewise":
        # With no case and no "otherwise", the value is undefined.
        result = parts[-1] if len(parts) % 2 else Text("log(-1)")
        for value, condition in reversed(list(zip(parts[::2], parts[1::2], strict=False))):
            result = condition.choose(value.text, result.text)
        return result
    if name in _COMPARISONS:
        pairs = [_truth(f"{a.text} {_COMPARISONS[name]} {b.text}") for a, b in pairwise(parts)]
        return _applied("and", pairs) if len(pairs) != 1 else pairs[0]
    if name in ("and", "or", "xor", "not"):
        flags = [part if part.comparison else part.choose("1", "0") for part in parts]
        count = _chain(" + ", flags, _SUM, "0").text
        wanted = {"and": f"{count} > {len(parts) - 0.5}", "or": f"{count} > 0.5", "not": f"{count} < 0.5"}
        return _truth(wanted.get(name, f"mod({count}, 2) > 0.5"))
    if name in _RECIPROCALS:
        return Text(f"1/{_RECIPROCALS[name]}({parts[0].text})", _PRODUCT)
    if name == "rem":
        return Text(f"sign({parts[0].text})*mod(abs({parts[0].text}), abs({parts[1].text}))", _PRODUCT)
    ours = _SPELLINGS.get(name, name.replace("arc", "a"))
    return Text(f"{ours}({', '.join(part.text for part in parts)})") if ours in FUNCTIONS else None


class Translator:
    """`functions` are the model's definitions by id, and `rename` gives our name for an id."""

    def __init__(self, sbml: Any, functions: Mapping[str, Any], rename: Callable[[str], str]) -> None:
        self._sbml = sbml
        self._functions = functions
        self._rename = rename
        self._budget = 10 * _LONGEST
        self._kinds = {
            value: key.split("_", 2)[-1].lower()
            for key, value in vars(sbml).items()
            if key.startswith("AST_") and isinstance(value, int)
        } | {sbml.AST_CONSTANT_E: "exponentiale"}

    def __call__(self, node: Any, where: str, local: Mapping[str, Text] = {}, depth: int = 0) -> Text:
        """`where` names the place, for messages."""
        sbml = self._sbml
        self._budget = self._budget - 1
        if node is None or not node.hasCorrectNumberArguments():
            raise refusal(("file",), f"{where} has no formula, or one with too few or too many arguments; correct it.")
        if depth > _DEEPEST or self._budget < 0:
            raise unsupported(f"{where} has a formula that is too large, or calls itself", "Simplify it.")
        kind = self._kinds.get(node.getType(), "")
        name = node.getName() or ""
        if node.isNumber():
            return number(node.getValue())
        if node.getType() == sbml.AST_NAME:
            return local[name] if name in local else Text(self._rename(name))
        if kind == "time" or kind in _CONSTANTS:
            return Text(_CONSTANTS.get(kind, "t"))
        if kind == "delay":
            raise unsupported(f"{where} has a delay", "Replace it by a chain of lags.")
        parts = [self(node.getChild(index), where, local, depth + 1) for index in range(node.getNumChildren())]
        if node.getType() == sbml.AST_FUNCTION:
            function = self._functions.get(name)
            if function is None or function.getNumArguments() != len(parts):
                raise refusal(("file",), f"{where} calls '{shorten(name)}', which is not defined so; correct that.")
            arguments = {function.getArgument(index).getName(): part for index, part in enumerate(parts)}
            return self(function.getBody(), where, arguments, depth + 1)
        if (result := _applied(kind, parts)) is None:
            raise unsupported(f"{where} uses '{shorten(name or kind)}'")
        if len(result.text) > _LONGEST:
            raise unsupported(f"{where} has a formula of over {_LONGEST:,} characters", "Simplify it.")
        return result


def product(*factors: Text) -> Text:
    return _chain("*", [factor for factor in factors if factor.text != "1"], _PRODUCT, "1")


def quotient(above: Text, below: Text) -> Text:
    return _chain("/", [above, below], _PRODUCT, "1")


def balance(terms: list[tuple[int, Text]]) -> Text:
    """The sum of terms with the signs 1 and −1."""
    text = " ".join(f"{'+' if sign > 0 else '-'} {term.within(_PRODUCT)}" for sign, term in terms)
    return Text("-" + text[2:] if text.startswith("-") else text[2:] or "0", _SUM)
