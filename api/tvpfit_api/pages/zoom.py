"""The stretch of time that a report's figures show, and the links that move it."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta

from tvpfit.errors import shorten
from tvpfit.spec.base import LARGEST
from tvpfit.spec.observations import SECONDS
from tvpfit.spec.result import Result

# With fewer of the grid's points in view, the curve is seen to be made of straight lines.
_FEW_POINTS = 30
_FINER_POINTS = 1_000


@dataclass(frozen=True)
class Zoom:
    start: float
    stop: float
    whole: tuple[float, float]
    points: int
    epoch: datetime | None
    unit: timedelta
    # Why an end that was asked for is not used.
    faults: tuple[str, ...] = ()

    @classmethod
    def of(cls, result: Result, start: str | None, stop: str | None) -> "Zoom":
        """Each end is a number, or a date where the record has dates; none is that end of the record."""
        times = [*result.grid, *(time for each in result.predictions for time in each.grid)]
        epoch = datetime.fromisoformat(result.epoch).replace(tzinfo=None) if result.epoch else None
        unit, whole = timedelta(seconds=SECONDS[result.time_unit or "second"]), (min(times), max(times))

        faults = []

        def read(text: str, otherwise: float) -> float:
            with suppress(ValueError, OverflowError):
                if epoch and text[4:5] == "-":
                    return (datetime.fromisoformat(text).replace(tzinfo=None) - epoch) / unit
                if epoch and ":" in text:
                    clock = datetime.strptime(f"{text}:00" if text.count(":") == 1 else text, "%H:%M:%S").time()
                    return (datetime.combine(epoch.date(), clock) - epoch) / unit
                if abs(time := float(text)) <= LARGEST:
                    return time
            dates = ", or a date as 2024-01-31 12:00" * bool(epoch)
            faults.append(f"'{shorten(text)}' is no time. Give a number{dates}.")
            return otherwise

        first, last = sorted(read(text, end) if text else end for text, end in zip((start, stop), whole, strict=True))
        first, last = (first, last) if first < last else whole
        return cls(first, last, whole, sum(first <= time <= last for time in result.grid), epoch, unit, tuple(faults))

    @property
    def is_on(self) -> bool:
        return (self.start, self.stop) != self.whole

    @property
    def finer_step(self) -> str | None:
        return f"{(self.stop - self.start) / _FINER_POINTS:.2g}" if self.is_on and self.points < _FEW_POINTS else None

    def text(self, time: float) -> str:
        try:
            return (
                (self.epoch + time * self.unit).isoformat(" ").removesuffix(" 00:00:00")
                if self.epoch
                else f"{time:.12g}"
            )
        except OverflowError:
            return f"{time:.12g}"

    def moves(self) -> list[tuple[str, str, dict[str, str]]]:
        """The sign, the name and the query of each that can be made."""
        (low, high), width = self.whole, self.stop - self.start
        moves = []
        for sign, name, shift, factor in (
            ("←", "Earlier", -0.5, 1),
            ("+", "Zoom in", 0, 0.5),
            ("−", "Zoom out", 0, 2),
            ("→", "Later", 0.5, 1),
        ):
            wide = min(width * factor, high - low)
            first = min(max(self.start + (width - wide) / 2 + shift * width, low), high - wide)
            if (first, first + wide) != (self.start, self.stop) and (self.is_on or factor < 1):
                moves.append(
                    (
                        sign,
                        name,
                        {} if wide == high - low else {"start": f"{first:.12g}", "stop": f"{first + wide:.12g}"},
                    )
                )
        return moves
