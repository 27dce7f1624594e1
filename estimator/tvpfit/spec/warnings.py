"""A result's warnings: their codes, and the reasons under each."""

from typing import Literal

from pydantic import Field

from tvpfit.spec.output import Output

WarningCode = Literal[
    "poor_fit",
    "not_converged",
    "not_identifiable",
    "ensemble_collapse",
    "members_lost",
    "period_ambiguous",
    "extrapolation",
]
# Clients refuse a code that they do not know, so new causes are new reasons.
REASONS: dict[WarningCode, tuple[str, ...]] = {
    "poor_fit": (
        "correlated_residuals",
        "large_residuals",
        "uneven_noise",
        "wild_reading",
        "added_noise",
        "too_many_terms",
        "outliers",
        "clipped",
        "wrapped",
        "past_bounds",
        "start_is_a_reading",
    ),
    "not_converged": ("stopped_short", "refinement_failed", "still_moving", "few_draws", "search_cut_short"),
    "not_identifiable": (
        "confounded",
        "unobserved",
        "noise_unknown",
        "no_scale",
        "thin_calibration",
        "several_solutions",
        "at_bound",
        "priors_kept",
        "unresolved",
        "counting_interval",
    ),
    "ensemble_collapse": ("too_few_members", "collapsed"),
    "members_lost": ("replaced", "forecast_blew_up", "undefined"),
    "period_ambiguous": ("rival_periods", "no_period"),
    "extrapolation": ("outside_record", "outside_calibration", "input_missing"),
}


class ResultWarning(Output):
    """A reason not to take the result at face value."""

    code: WarningCode
    """The kind of trouble."""
    message: str
    """What was seen, and what to try."""
    reason: str | None = None
    """The finer cause. More may be added, so do not refuse one that you do not know."""
    runs: list[str] = Field(default_factory=list)
    """The further runs that it is about."""


def warning(reason: str, message: str) -> ResultWarning:
    return ResultWarning(code=next(code for code in REASONS if reason in REASONS[code]), reason=reason, message=message)
