"""A result's warnings: their codes, the reasons under each, and the remedies that they carry."""

from typing import Any, Literal, NamedTuple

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


class Remedy(Output):
    """One thing to try."""

    words: str
    """What it is, in few enough words for a button."""
    field: str
    """The part of the request that it is about, as in `constants.k`."""
    patch: dict[str, Any] | None = None
    """The change to the request, as a JSON merge patch (RFC 7386): null removes a key. None if only you can make it."""
    then: str | None = None
    """What is left for you to do once the patch is laid over the request."""


class Reason(NamedTuple):
    title: str
    # The general remedy, for a warning that has no better one.
    words: str = "Check the equations and constants"
    field: str = "model"


# Clients refuse a code that they do not know, so new causes are new reasons.
REASONS: dict[WarningCode, dict[str, Reason]] = {
    "poor_fit": {
        "correlated_residuals": Reason("The model misses a pattern in the data"),
        "large_residuals": Reason("The misfit is larger than the noise"),
        "uneven_noise": Reason("The noise is uneven", "Describe the noise", "noise.observation"),
        "wild_reading": Reason("A wild reading pulls the fit", "Check the readings", "observations"),
        "added_noise": Reason("Process noise had to be added"),
        "too_many_terms": Reason("The curve has more detail than its form", "Choose another shape", "varying"),
        "outliers": Reason("Wild readings were set aside", "Check the readings", "observations"),
        "clipped": Reason("The readings run into a limit", "Give the sensor's limits", "noise.observation"),
        "wrapped": Reason("The readings jump as an angle does", "Say where they wrap", "noise.observation"),
        "past_bounds": Reason("The data pull a curve past its bounds", "Check the bounds", "varying"),
        "start_is_a_reading": Reason("A noisy reading is taken as the exact start", "Check the start", "initial"),
    },
    "not_converged": {
        "stopped_short": Reason("The fit stopped short", "Narrow the ranges", "constants"),
        "refinement_failed": Reason("The fit stopped short", "Narrow the ranges", "constants"),
        "still_moving": Reason("The estimates had not settled", "Check the filter's settings", "filter"),
        "few_draws": Reason("The intervals rest on few draws", "Fix some constants", "constants"),
        "search_cut_short": Reason("The search was cut short", "Narrow the ranges", "constants"),
    },
    "not_identifiable": {
        "confounded": Reason("Unknowns stand in for each other", "Give one of them a value", "constants"),
        "unobserved": Reason("Nothing measured depends on an unknown", "Choose what was measured", "columns"),
        "noise_unknown": Reason("The noise cannot be estimated", "Give the noise", "noise.observation"),
        "no_scale": Reason("Nothing sets the size of an unknown", "Give it a range", "varying"),
        "thin_calibration": Reason("The calibration has too few runs", "Choose a fuller calibration", "calibration"),
        "several_solutions": Reason("Several solutions fit", "Narrow the ranges", "constants"),
        "at_bound": Reason("An estimate rests on the end of its range", "Widen the range", "constants"),
        "priors_kept": Reason("The data do not tell the constants", "Use a calibration", "calibration"),
        "unresolved": Reason("The curve is mostly noise", "Give it a resolution", "varying"),
        "counting_interval": Reason("What a count covers is unclear", "Say what it covers", "noise.observation"),
    },
    "ensemble_collapse": {
        "too_few_members": Reason("The filter has too few members", "Check the filter's settings", "filter"),
        "collapsed": Reason("The filter's ensemble collapsed", "Check the filter's settings", "filter"),
    },
    "members_lost": {
        "replaced": Reason("Members of the filter blew up", "Narrow the ranges", "constants"),
        "forecast_blew_up": Reason("The forecast blew up", "Predict less far", "predictions"),
        "undefined": Reason("A quantity has no value at some times", "Change the times asked for", "grid"),
    },
    "period_ambiguous": {
        "rival_periods": Reason("Several periods fit", "Give the period", "varying"),
        "no_period": Reason("No period is clear", "Choose another shape", "varying"),
    },
    "extrapolation": {
        "outside_record": Reason("Some times lie outside the record", "Change the times asked for", "grid"),
        "outside_calibration": Reason(
            "The run leaves the calibrated range", "Choose another calibration", "calibration"
        ),
        "input_missing": Reason("An input has a gap", "Choose a file with the missing values", "observations"),
    },
}


def _reason(name: str) -> Reason:
    """A stored warning may have only a code, and that of a later service a reason that is not known here."""
    known = (reasons[name] for reasons in REASONS.values() if name in reasons)
    return next(known, Reason(name.replace("_", " ").capitalize()))


def title_of(reason: str) -> str:
    return _reason(reason).title


def general_remedy(reason: str) -> Remedy:
    return Remedy(words=_reason(reason).words, field=_reason(reason).field)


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
    remedies: list[Remedy] = Field(default_factory=list)
    """What to try, the most promising first. A result that an earlier release stored has none."""

    @property
    def title(self) -> str:
        return title_of(self.reason or self.code)

    @property
    def offered(self) -> list[Remedy]:
        """Its remedies; or if it was stored without any, the general one."""
        return self.remedies or [general_remedy(self.reason or self.code)]


def warning(reason: str, message: str, *remedies: Remedy | None) -> ResultWarning:
    """A remedy that does not apply is None."""
    code = next(code for code in REASONS if reason in REASONS[code])
    own = [each for each in remedies if each] or [general_remedy(reason)]
    return ResultWarning(code=code, reason=reason, message=message, remedies=own)
