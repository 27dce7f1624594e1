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
        unit = timedelta(seconds=SECONDS[result.time_unit or "second"])
        whole = (min(times), max(times))
        faults = []

        def read(text: str | None, otherwise: float) -> float:
            if not text:
                return otherwise
            with suppress(ValueError, OverflowError):
                if epoch and text[4:5] == "-":
                    return (datetime.fromisoformat(text).replace(tzinfo=None) - epoch) / unit
                if epoch and ":" in text:
                    clock = datetime.strptime(f"{text}:00" if text.count(":") == 1 else text, "%H:%M:%S").time()
                    return (datetime.combine(epoch.date(), clock) - epoch) / unit
                if abs(time := float(text)) <= LARGEST:
                    return time
            dates = ", or a date as 2024-01-31 12:00" if epoch else ""
            faults.append(f"'{shorten(text)}' is no time. Give a number{dates}.")
            return otherwise

        first, last = sorted([read(start, whole[0]), read(stop, whole[1])])
        if first == last:
            first, last = whole
        points = sum(first <= time <= last for time in result.grid)
        return cls(first, last, whole, points, epoch, unit, tuple(faults))

    @property
    def is_on(self) -> bool:
        return (self.start, self.stop) != self.whole

    @property
    def finer_step(self) -> str | None:
        return f"{(self.stop - self.start) / _FINER_POINTS:.2g}" if self.is_on and self.points < _FEW_POINTS else None

    def text(self, time: float) -> str:
        if self.epoch:
            with suppress(OverflowError):
                date = self.epoch + time * self.unit
                return date.isoformat(" ").removesuffix(" 00:00:00")
        return f"{time:.12g}"

    def moves(self) -> list[tuple[str, str, dict[str, str]]]:
        """The sign, the name and the query of each that can be made."""
        low, high = self.whole
        width = self.stop - self.start
        moves = []
        for sign, name, shift, factor in (
            ("←", "Earlier", -0.5, 1),
            ("+", "Zoom in", 0, 0.5),
            ("−", "Zoom out", 0, 2),
            ("→", "Later", 0.5, 1),
        ):
            new_width = min(width * factor, high - low)
            first = self.start + (width - new_width) / 2 + shift * width
            first = min(max(first, low), high - new_width)
            last = first + new_width
            changes_view = (first, last) != (self.start, self.stop)
            if changes_view and (self.is_on or factor < 1):
                is_whole = new_width == high - low
                query = {} if is_whole else {"start": f"{first:.12g}", "stop": f"{last:.12g}"}
                moves.append((sign, name, query))
        return moves
