"""Equations of a higher order, such as `x''`, as chains of first-order ones."""

from tvpfit.errors import refusal


def order_of(key: str, equations: dict[str, str]) -> int:
    """Which derivative an equation gives."""
    return key.count("'") + (key.rstrip("'") in equations)


def first_order(equations: dict[str, str]) -> dict[str, str]:
    """`x''` gives the states `x` and `x'`. Where `x` has an equation of its own, `x'` is a state like any other."""
    states = {}
    for key, text in equations.items():
        name = key.rstrip("'")
        chain = [key] if name in equations else [name + "'" * order for order in range(len(key) - len(name))]
        for state, slope in zip(chain, [*chain[1:], text], strict=True):
            if state in states:
                raise refusal(("model", "equations", key), f"'{state}' has an equation already; keep one.")
            states[state] = slope
    return states
