"""A result as CSV, and as rounded numbers."""

import codecs

import pytest

from tvpfit import read_table
from tvpfit.export.answers import in_one_cell
from tvpfit.export.estimates import estimate_lines
from tvpfit.export.spreadsheets import as_csv, curve_parts, prediction_parts, row_parts
from tvpfit.spec.result import Answer, Estimate


def test_the_csv_holds_every_number_exactly(fit):
    table = read_table(as_csv(curve_parts(fit.result)))
    assert list(table)[:5] == ["t", "force_mean", "force_sd", "force_lower", "force_upper"]
    assert (table["t"], table["v_upper"]) == (fit.result.grid, fit.result.states["v"].upper)
    predicted = read_table(as_csv(prediction_parts(fit.result)))
    assert (predicted["prediction"][20], predicted["p_mean"][20]) == (3, pytest.approx(3))


def test_a_spreadsheet_gets_dates_and_names_as_they_are(fit):
    curves = dict.fromkeys(["θ", "MAR1"], fit.result.varying["force"])
    content = as_csv(
        curve_parts(fit.result.model_copy(update={"varying": curves, "epoch": "2024-01-31", "time_unit": "day"}))
    )
    assert content.startswith(codecs.BOM_UTF8 + "t,date,θ_mean,θ_sd,θ_lower,θ_upper,MAR1_mean".encode())
    assert b"\n0.25,2024-01-31 06:00:00," in content


@pytest.mark.parametrize(
    ("mean", "sd", "shown"),
    [
        (18.84956, 0.0123, ("18.850", "0.012")),
        (1.2341e-9, 2.1e-11, ("1.234e-09", "2.1e-11")),
        (1_700_000_012.3, 4, ("1700000012.3", "4.0")),
        (-0.0001, 0.5, ("0.00", "0.50")),
        (0, 0, ("0.0", "0.0")),
    ],
)
def test_an_estimate_is_rounded_to_its_sd(fit, mean, sd, shown):
    constants = {"k": Estimate(mean=mean, sd=sd, lower=mean - 2 * sd, upper=mean + 2 * sd)}
    (line,) = [
        line for line in estimate_lines(fit.result.model_copy(update={"constants": constants})) if line[0] == "k"
    ]
    assert (line.mean, line.sd) == shown


def test_no_part_of_a_label_starts_as_a_formula():
    table = as_csv(row_parts({"label": ["=1", "a;=1+1", "a\t@b", "a-1; b"]}))
    assert table.decode().splitlines()[1:] == ["'=1", "a;'=1+1", "a\t'@b", "a-1; b"]


def test_a_summary_that_is_the_same_in_every_draw_is_shown_as_a_plain_number():
    answer = Answer(mean=4149.000000000001, sd=9e-13, lower=4149.0, upper=4149.0)
    assert in_one_cell(answer) == "4149 (4149 to 4149)"
