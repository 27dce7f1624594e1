"""Whatever the file and the options, the reader gives a table or a clear refusal.

For a long search, set FUZZ_EXAMPLES to some thousands. The examples are then new on each run.
"""

import json
import os
from io import BytesIO

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from tvpfit import RequestError
from tvpfit.spec.limits import Limits
from tvpfit.tables import table_of, with_file
from tvpfit.tables.grid import Grid
from tvpfit.tables.merged import with_merged_cells

EXAMPLES = int(os.environ.get("FUZZ_EXAMPLES", "0"))
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def search(quick, cost=1):
    return settings(
        max_examples=EXAMPLES // cost or quick,
        derandomize=not EXAMPLES,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )


HEADINGS = st.sampled_from(
    [
        *(
            "t",
            "T",
            "Time",
            "Time (s)",
            "Time [min]",
            "Step time",
            "Test (h)",
            "Date",
            "Timestamp",
            "Date (dd/mm/yyyy)",
        ),
        *("Year", "Month", "Day", "DOY", "Hour", "ms", "x time", "Time (hhmm)", "y", "x (V)", "ID", "Well", "Step"),
        *("EVID", "AMT", "Event Type", "note", "1", ""),
    ]
)
ODD_CELLS = st.sampled_from(
    [
        *("", "NA", "<1", ">2", "OVER", "1e300", "-1e-320", "9" * 30, "1,234", "(1)", "3 mV", "٣", "²", '"', "#", "0"),
        *(
            "0001-01-01",
            "9999-12-31 23:59:59",
            "2024-01-31T12:00+99",
            "2024-01-31T01:00Z",
            "24:00",
            "99999:59",
            "Total",
        ),
    ]
) | st.text(max_size=4)
# Each makes a cell from the number of its row.
COLUMNS = st.sampled_from(
    [
        str,
        lambda row: f"{row / 7:.3f}",
        lambda row: str(row % 3),
        lambda row: str(row // 4),
        lambda row: str(9 - row),
        lambda row: "5",
        lambda row: "",
        lambda row: str(2020 + row // 5),
        lambda row: str(900 + 100 * (row // 4) + 15 * (row % 4)),
        lambda row: str(45322 + row / 24),
        lambda row: str(20240101 + row),
        lambda row: ["A1", "dose", "B"][row % 3],
        lambda row: f"{row // 2}:{30 * (row % 2):02}",
        lambda row: f"23:{57 + row % 3}:00",
        lambda row: f"0{1 + row // 6}/02/2024",
        lambda row: f"3/4/2024 10:{row:02}",
        lambda row: f"2023-10-29 02:{20 * row % 60:02}:00",
        lambda row: f"2023-03-26 {row + (row > 1):02}:00",
    ]
)
READINGS = st.sampled_from(
    [
        *({"runs": name} for name in ("ID", "Well", "Date", "x")),
        *({"where": {"Well": value}} for value in ("A1", [0, ""])),
        *({"names": name, "values": "x"} for name in ("Well", "ID", 1)),
        *({"time_zone": zone} for zone in ("Europe/Berlin", "Pacific/Auckland")),
        *({"clock": clock} for clock in ("h:m", "hhmm", "hhmmss")),
        *({option: line} for option in ("header_line", "first_line", "last_line", "table") for line in (1, 3)),
        *({"replicates": True}, {"transposed": True}, {"date_order": "mdy"}, {"time_numbers": "serial"}),
        *({"decimal": ","}, {"missing": [0, "OVER"]}, {"delimiter": " "}, {"header_line": 0}),
    ]
)
OPTIONS = st.fixed_dictionaries(
    {"reading": st.lists(READINGS, max_size=2).map(lambda each: {k: v for one in each for k, v in one.items()})},
    optional={
        "time_unit": st.just("hour"),
        "columns": st.sampled_from([{"t": 1}, {"t": 2}, {"t": [1, 2]}, {"t": [3, 2, 1]}, {"x": 2}, {"t": 1, "y": 1}]),
    },
)


@st.composite
def tables(draw):
    """Headings and rows, with a few odd cells."""
    headings = [*draw(st.lists(HEADINGS, min_size=1, max_size=5)), "x"]
    makers = [draw(COLUMNS) for _ in headings[1:]] + [lambda row: str(row % 2 * 9 + row / 8)]
    rows = [headings, *([make(row) for make in makers] for row in range(draw(st.integers(0, 12))))]
    for _ in range(draw(st.integers(0, 3))):
        draw(st.sampled_from(rows))[draw(st.integers(0, len(headings) - 1))] = draw(ODD_CELLS)
    return rows


@st.composite
def texts(draw):
    headings, *rows = table = draw(tables())
    gap = draw(st.sampled_from([",", ";", "\t", "  "]))
    forms = {
        "upright": lambda: list(map(gap.join, table)),
        "on its side": lambda: list(map(gap.join, zip(*table, strict=True))),
        "json": lambda: [json.dumps(dict(zip(headings, row, strict=True))) for row in rows],
        "named": lambda: [gap.join(map(":".join, zip(headings, row, strict=True))) for row in rows],
        "stamped": lambda: [f"10:00:{line:02}.5 -> {gap.join(row)}" for line, row in enumerate(table)],
    }
    lines = forms[draw(st.sampled_from(["upright"] * 4 + list(forms)))]()
    for _ in range(draw(st.integers(0, 2))):
        lines.insert(draw(st.integers(0, len(lines))), draw(ODD_CELLS | st.sampled_from(["dt: 2", *lines])))
    return "\n".join(lines).encode()


def is_read_or_refused(content, options, name=None):
    limits = Limits(memory_mb=64)
    try:
        table = table_of(options, content, name, limits)
        assert len({len(cells) for cells in table.values()}) == 1
    except RequestError as error:
        assert all(fault.path and 20 < len(fault.message) < 2_000 for fault in error.faults)
    if name:
        return
    try:
        request, _ = with_file({"model": {"equations": {"x": "-x", "y": "x"}}} | options, content, name, limits)
        json.dumps(request, allow_nan=False)
    except RequestError as error:
        assert all(fault.path and 20 < len(fault.message) < 2_000 for fault in error.faults)


@search(250)
@given(texts(), OPTIONS)
def test_a_table_with_any_clocks_and_labels(content, options):
    is_read_or_refused(content, options)


@search(100, cost=2)
@given(st.binary(max_size=200) | st.text('\n\n,;\t "#-.:=/[]{}<>e019tx', max_size=80).map(str.encode), OPTIONS)
def test_any_bytes(content, options):
    is_read_or_refused(content, options)


@search(50, cost=4)
@given(tables(), st.lists(st.tuples(*[st.integers(0, 3)] * 4), max_size=4))
def test_any_merged_cells_leave_rows_of_one_width(rows, corners):
    ranges = [((top, left), (top + height, left + width)) for top, left, height, width in corners]
    lines = [line for line, row in enumerate(rows, start=1) if any(row)]
    grid = with_merged_cells(Grid([tuple(rows[line - 1]) for line in lines], lines), ranges)
    assert {len(row) for row in grid.rows} <= {len(rows[0])}


@search(3, cost=100)
@given(st.lists(st.tuples(st.integers(128, 400), st.integers(0, 255)), min_size=1, max_size=3))
def test_a_damaged_matlab_file(changes):
    savemat(saved := BytesIO(), {"run": {"t": np.arange(4.0), "x": np.ones((4, 2)), "who": "JS"}})
    content = bytearray(saved.getvalue())
    for place, byte in changes:
        content[place] = byte
    is_read_or_refused(bytes(content), {}, "run.mat")
