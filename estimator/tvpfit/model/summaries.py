"""The language of summaries: that of the equations, with functions that reduce a quantity over time to one number."""

from functools import lru_cache

from tvpfit.model.indices import IndexParser, Unroller
from tvpfit.model.lookup import Lookup
from tvpfit.model.parser import DEEPEST, EquationError, Token
from tvpfit.model.tree import COMPARISONS, Call, Node, call

# Each takes the quantity, and then either nothing or the times from and to. `at` takes one time.
REDUCTIONS = ("total", "average", "peak", "trough", "time_of_peak", "time_of_trough", "first_time", "at")
# Enough for a double sum over thirty groups. Each node is worked out for every draw at every time.
_MOST_NODES = 20_000


@lru_cache(maxsize=256)
def parse_summary(text: str, tables: tuple[Lookup, ...] = ()) -> Node:
    return Unroller(_MOST_NODES).unrolled(_SummaryParser(text, DEEPEST, tables).tree(), {})


def is_probability(node: Node) -> bool:
    return isinstance(node, Call) and node.function in COMPARISONS


class _SummaryParser(IndexParser):
    functions = (*IndexParser.functions, *REDUCTIONS)

    def whole(self) -> Node:
        """A summary may be one comparison."""
        left = self.sum()
        if sign := self.take(*COMPARISONS):
            return call(sign, left, self.sum())
        return left

    def function(self, token: Token) -> Node:
        name = token.text
        if name not in REDUCTIONS:
            return super().function(token)
        arguments = [self.comparison() if name == "first_time" else self.sum()]
        while self.take(","):
            arguments.append(self.sum())
        self.expect(")", "an operator, ',' or ')'")
        if name == "at" and len(arguments) != 2:
            raise EquationError(f"write at(x, time) at position {token.position}.")
        if name != "at" and len(arguments) not in (1, 3):
            raise EquationError(f"write {name}(x) or {name}(x, from, to) at position {token.position}.")
        return call(name, *arguments)
