"""Cells beyond a limit, and columns that the noise names."""

import pytest

import tvpfit
from tvpfit.spec.request import parse_request
from tvpfit.tables import with_file

SPEC = {"model": {"equations": {"x": "u - x"}, "inputs": {"u": "hold"}}}


@pytest.mark.parametrize(
    "text",
    [
        "t,u,x\n0,1,<0.01\n1,1,2.5\n2,1,>40\n",
        "t;u;x\n0;1;< 0,01\n1;1;2,5\n2;1;≥40\n",
        "t\tu\tx\n0\t1\t<=1e-2 mg/L\n1\t1\t2.5 mg/L\n2\t1\t＞40 mg/L\n",
        '{"t": [0, 1, 2], "u": [1, 1, 1], "x": ["<0.01", 2.5, ">40"]}',
    ],
)
def test_cells_beyond_a_limit_become_the_columns_limits(text):
    from_file, notes = with_file(SPEC, text.encode(), None)
    for spec in (from_file, SPEC | {"observations": tvpfit.read_table(text.encode())}):
        request = parse_request(spec).document()
        assert request["observations"]["x"] == [0.01, 2.5, 40]
        assert request["noise"]["observation"]["x"] == {"limits": {"low": 0.01, "high": 40}}
    assert any("lay beyond" in note for note in notes)


@pytest.mark.parametrize(("row", "place"), [("<1,1,2", "column 1 't'"), ("1,<1,2", "column 2 'u'")])
def test_a_time_or_an_input_has_no_limits(row, place):
    with pytest.raises(tvpfit.RequestError, match=f"line 3, {place}: '<1' is not a number"):
        with_file(SPEC, f"t,u,x\n0,1,1\n{row}\n2,1,1\n".encode(), None)


def test_a_column_that_the_noise_names_is_read():
    spec = SPEC | {"noise": {"observation": {"x": {"sd": "sem"}}}}
    request, _ = with_file(spec, b"t,u,x,SEM,other\n0,1,1,0.1,7\n1,1,2,0.2,7\n", None)
    assert parse_request(request).observations == {"t": [0, 1], "x": [1, 2], "u": [1, 1], "sem": [0.1, 0.2]}
