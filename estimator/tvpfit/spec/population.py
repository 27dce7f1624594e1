"""Runs that differ from one another: constants with a spread, and curves that are partly shared."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import Discriminator, model_validator

from tvpfit.errors import Path, refusal
from tvpfit.spec.base import Positive, Real, branch, keys_of, number_or_word
from tvpfit.spec.parts import Auto, Between, Normal, prior_form

if TYPE_CHECKING:
    from tvpfit.spec.request import Request

# Two runs leave one difference, which would have to give both the spread and the doubt about it.
LEAST_RUNS = 3


def _spread_form(value: Any) -> str:
    if keys_of(value) is not None:
        return prior_form(value)
    return "<number>" if number_or_word(value) == "<number>" else "<word>"


Spread = Annotated[
    Annotated[Positive, branch("number")]
    | Annotated[Normal, branch("normal")]
    | Annotated[Between, branch("between")]
    | Auto,
    Discriminator(_spread_form),
]


def _check_spread(spread: Spread) -> None:
    if isinstance(spread, Normal) and spread.mean <= 0:
        raise refusal(("spread", "mean"), "a spread is a standard deviation; give a mean above 0.")
    if isinstance(spread, Between) and spread.low < 0:
        raise refusal(("spread", "low"), "a spread is a standard deviation; give 0 or more.")


class NormalWithSpread(Normal):
    """A normal prior for the typical value of a constant that differs from run to run."""

    spread: Spread
    """The sd of the runs' values about the typical one: `"auto"`, a number or a prior. It is that of the logarithm if
    the constant is positive."""

    @model_validator(mode="after")
    def _spread_is_an_sd(self) -> Self:
        _check_spread(self.spread)
        return self


class BetweenWithSpread(Between):
    """A range for the typical value of a constant that differs from run to run."""

    spread: Spread
    """The sd of the runs' values about the typical one: `"auto"`, a number or a prior. It is that of the logarithm if
    the constant is positive or `scale` is `"log"`."""

    @model_validator(mode="after")
    def _spread_is_an_sd(self) -> Self:
        _check_spread(self.spread)
        return self


WithSpread = NormalWithSpread | BetweenWithSpread


def _constant_form(value: Any) -> str:
    form = prior_form(value)
    if "spread" in (keys_of(value) or ()):
        return form.replace(">", " with spread>")
    return form


Constant = Annotated[
    Annotated[Real, branch("number")]
    | Annotated[Normal, branch("normal")]
    | Annotated[Between, branch("between")]
    | Annotated[NormalWithSpread, branch("normal with spread")]
    | Annotated[BetweenWithSpread, branch("between with spread")],
    Discriminator(_constant_form),
]


def constants_with_spread(request: Request) -> dict[str, WithSpread]:
    return {name: prior for name, prior in request.constants.items() if isinstance(prior, WithSpread)}


def partly_shared(request: Request) -> list[str]:
    return [name for name, spec in request.varying.items() if spec.shared == "partly"]


def check_population(request: Request) -> None:
    for name in partly_shared(request):
        _check_members(request, ("varying", name, "shared"), len(request.runs), "that have the curve")
    is_population = bool(constants_with_spread(request) or partly_shared(request))
    for index, scenario in enumerate(request.predictions):
        if scenario.subject != "same" and not is_population:
            problem = """nothing says how subjects differ; give a constant a 'spread', or a curve "shared": "partly"."""
            raise refusal(("predictions", index, "subject"), problem)
    for name in constants_with_spread(request):
        members = [run for run in request.runs.values() if name not in run.constants]
        _check_members(request, ("constants", name, "spread"), len(members), f"that do not give '{name}' themselves")


def _check_members(request: Request, path: Path, count: int, which: str) -> None:
    """`count` runs are drawn from the population; `which` says of what kind they are."""
    if count < LEAST_RUNS:
        raise refusal(
            path,
            f"how much runs differ can be told only from {LEAST_RUNS} or more 'runs' {which}, and there "
            f"{'is' if count == 1 else 'are'} {count}. Add runs, or leave this key out. If one file holds several "
            "subjects, name their column in 'reading.runs'.",
        )
    if request.observations:
        problem = "beside a population, the top of the result is about the typical run; move these rows into 'runs'."
        raise refusal(("observations",), problem)
    if request.calibration is not None or any(run.recorded for run in request.runs.values()):
        raise refusal(
            path,
            "a calibration takes all runs to come from one rig, so it has no population. Leave this key out, or "
            "give the recorded curve in 'model.inputs' and use no calibration.",
        )
