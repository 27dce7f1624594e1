"""A bar of plain text, as only that is drawn alike by a terminal and by every notebook, with no widgets."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic

_WIDTH = 30


@contextmanager
def progress_bar() -> Iterator[Callable[[float], None]]:
    """Gives a function to be told the share done. The bar is on standard error, and its line is ended in any case."""
    began = monotonic()
    shown = ""

    def show(share: float) -> None:
        nonlocal shown
        bar = "#" * int(_WIDTH * share)
        line = f"Fitting [{bar:<{_WIDTH}}] {int(100 * share):3d} %  {monotonic() - began:.0f} s"
        if line != shown:
            print(f"\r{line}", end="", file=sys.stderr, flush=True)
        shown = line

    show(0.0)
    try:
        yield show
    finally:
        print(file=sys.stderr, flush=True)
