"""Bounds on the size of a request. The service applies them; the library alone has none."""

from pydantic import BaseModel, ConfigDict, PositiveInt

from tvpfit.errors import Path, refusal


class Limits(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    rows: PositiveInt = 1_000_000
    runs: PositiveInt = 1_000
    members: PositiveInt = 100_000
    states: PositiveInt = 100
    names: PositiveInt = 1_000
    terms: PositiveInt = 500
    equation_length: PositiveInt = 10_000
    equation_nesting: PositiveInt = 50
    grid_points: PositiveInt = 100_000
    predictions: PositiveInt = 100
    memory_mb: PositiveInt = 4_096

    def hold(self, limit: str, asked: float, path: Path, remedy: str) -> None:
        if asked > (most := getattr(self, limit)):
            raise refusal(path, f"{asked:,.0f} is past the limit '{limit}' of {most:,}; {remedy}.")
