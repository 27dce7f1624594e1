"""The two ways a job goes wrong: the request is refused, or the run fails."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import NamedTuple

Path = tuple[str | int, ...]


class Fault(NamedTuple):
    """One thing wrong with a request: where it is, and what would be right."""

    path: Path
    message: str

    @property
    def field(self) -> str:
        return ".".join(shorten(str(part)) for part in self.path)


class RequestError(ValueError):
    """The request, or the file that goes with it, cannot be run. `faults` names each field and its remedy."""

    def __init__(self, *faults: Fault) -> None:
        super().__init__(*faults)
        self.faults = faults

    def within(self, *path: str | int, place: str = "") -> "RequestError":
        """The same faults as those of a larger whole: under `path`, and with `place` before each message."""
        return RequestError(*(Fault((*path, *fault.path), place + fault.message) for fault in self.faults))

    def __str__(self) -> str:
        return "\n".join(f"{fault.field}: {fault.message}" if fault.path else fault.message for fault in self.faults)


class EstimationError(RuntimeError):
    """A valid request gave no answer. `code` names the kind of failure, and `message` says what to try."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message

    def __str__(self) -> str:
        return self.message


def refusal(path: Path, message: str) -> RequestError:
    return RequestError(Fault(path, message))


def shorten(text: str, most: int = 60) -> str:
    """Users' text is echoed in messages, which have to stay small."""
    text = text if len(text) <= most else text[: most - 1] + "…"
    return text.encode(errors="replace").decode()


def nearest(word: str, known: Iterable[str]) -> str | None:
    """The known word that `word` may be a misspelling of."""
    folded = {choice.casefold(): choice for choice in known}
    matches = get_close_matches(shorten(word).casefold(), folded, n=1)
    return folded[matches[0]] if matches else None


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else the first few."""
    choices = list(known)
    if (meant := nearest(word, choices)) is not None:
        return f"Did you mean '{shorten(meant)}'?"
    if not choices:
        return "There is none to choose from."
    shown = [f"'{shorten(choice)}'" if "," in choice else shorten(choice) for choice in choices[:15]]
    return f"Choose from: {', '.join(shown)}{', …' * (len(choices) > 15)}."
