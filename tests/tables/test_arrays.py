"""In Python, observations come as arrays, data frames and tables that were read from files."""

import numpy as np
import pandas as pd
import pytest

from tvpfit import read_table
from tvpfit.spec.request import parse_request

SPEC = {"model": {"equations": {"x": "-x"}}, "time_unit": "day"}
TABLE = {"t": [0, 1, 2], "x": [1.0, None, 3.0]}
GAPPED = [1, np.nan, 3]


@pytest.mark.parametrize(
    "observations",
    [
        {"t": np.arange(3), "x": np.array(GAPPED, dtype=np.float32)},
        {"t": range(3), "x": np.ma.array([1, 99, 3], mask=[0, 1, 0])},
        {"t": list(np.arange(3)), "x": pd.Series([1, None, 3], dtype="Int64")},
        pd.DataFrame({"t": range(3), "x": GAPPED}),
        pd.DataFrame({"x": GAPPED}, index=pd.Index(range(3), name="t")),
        np.array(list(enumerate(GAPPED)), dtype=[("t", int), ("x", float)]),
        read_table(b"Time;Level;Note\n0;1;a\n1;;b\n2;3;c\n", columns={"t": "time", "x": "Level"}),
    ],
)
def test_columns_in_any_container_are_the_same_observations(observations):
    assert parse_request(SPEC | {"observations": observations}).observations == TABLE


@pytest.mark.parametrize("zone", [None, "UTC"])
def test_a_frame_with_dates_and_its_own_headings(zone):
    frame = pd.DataFrame({"when": pd.date_range("2024-01-30", periods=3, tz=zone), "level": GAPPED})
    request = parse_request(SPEC | {"observations": frame, "columns": {"t": "when", "x": "level"}})
    assert [moment[:10] for moment in request.observations["t"]] == ["2024-01-30", "2024-01-31", "2024-02-01"]
    assert request.observations["x"] == TABLE["x"]
