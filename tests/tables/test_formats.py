"""MATLAB files, Parquet and a serial monitor's lines; and formats that are refused by name."""

import bz2
import gzip
import pickle
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from io import BytesIO
from zipfile import ZipFile

import numpy as np
import pytest
from scipy.io import savemat
from scipy.io.matlab import MatlabObject

from tests.tables.test_layouts import fault, read, request
from tvpfit import read_table
from tvpfit.spec.limits import Limits
from tvpfit.tables import table_of

T = [0.0, 1.0, 2.0]
X = [4.0, 3.5, 0.1]


def matlab(variables, **options):
    savemat(saved := BytesIO(), variables, **options)
    return saved.getvalue()


def records(**fields):
    """An array of structs."""
    return np.array(list(zip(*fields.values(), strict=True)), dtype=[(name, object) for name in fields])


@pytest.mark.parametrize(
    ("variables", "table"),
    [
        ({"t": T, "x": np.float32(X), "gain": 3, "who": "JS", "guess": [1, 2]}, {"t": T, "x": X}),
        ({"a": {"b": {"t": np.c_[T], "x": np.c_[[1, np.nan, 3]]}}}, {"t": T, "x": [1, None, 3]}),
        (
            {"out": {"time": T, "signals": {"values": np.array([X, T])}}},
            {"time": T, "signals.values_1": X, "signals.values_2": T},
        ),
        ({"data": np.c_[T, X]}, {"column 1": T, "column 2": X}),
        ({"log": records(t=T, x=X, well=["A1", "A2", "A1"])}, {"t": T, "x": X, "well": ["A1", "A2", "A1"]}),
    ],
    ids=["vectors", "struct", "simulink", "matrix", "records"],
)
def test_a_matlab_file(variables, table):
    assert read_table(matlab(variables, do_compression=True)) == table


def test_a_matlab_file_of_version_4_is_known_by_its_name():
    assert table_of({}, matlab({"t": T, "x": X}, format="4"), "scope.mat") == {"t": T, "x": X}


def test_one_of_several_tables_in_a_matlab_file_is_chosen_by_name():
    content = matlab({"cell": {"cycle": records(data=[{"Time": T, "V": T}, {"Time": T, "V": X}])}})
    assert "cell.cycle(1).data, cell.cycle(2).data" in fault(read_table, content).message
    assert read_table(content, reading={"sheet": "cell.cycle(2).data"}) == {"Time": T, "V": X}


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (matlab({"t": T, "x": X})[:-9], "damaged or cut short"),
        (matlab({"f": MatlabObject(records(expr=["system('ls')"]), "inline")}), "holds no vectors"),
        (matlab({"t": T, "x": [1j, 2, 3]}), "row 1, column 2 'x': '1j' is not a number"),
    ],
    ids=["cut", "object", "complex"],
)
def test_a_matlab_file_with_no_table_of_numbers_is_refused(content, words):
    assert words in fault(read_table, content, columns={"x": "x"}).message


@pytest.mark.parametrize(
    ("shape", "words"),
    [((20_000, 2), "'rows' of 100"), ((2_000, 2_000), "'memory_mb' of 16"), ((2**25, 1), "'memory_mb'")],
)
def test_limits_hold_for_what_a_matlab_file_unpacks_to(shape, words):
    content = matlab({"x": np.zeros(shape, np.uint8)}, do_compression=True)
    limits = Limits(memory_mb=16, rows=100 if "rows" in words else 2**30)
    assert words in fault(table_of, {}, content, None, limits).message


def parquet(columns, **metadata):
    arrow = pytest.importorskip("pyarrow")
    pytest.importorskip("pyarrow.parquet").write_table(arrow.table(columns, metadata=metadata), saved := BytesIO())
    return saved.getvalue()


def test_a_parquet_file_keeps_the_values_of_each_type():
    arrow = pytest.importorskip("pyarrow")
    moments = [datetime(2024, 1, 31, hour, tzinfo=UTC) for hour in range(3)]
    content = parquet(
        {
            "when": arrow.array(moments, arrow.timestamp("ns", "UTC")),
            "since": [timedelta(seconds=seconds) for seconds in (-1.5, 0, 90_000)],
            "single": np.float32(X),
            "exact": [Decimal("1.234"), None, Decimal("2.500")],
            "well": arrow.array(["A1", "A2", "A1"]).dictionary_encode(),
            "probe": [{"x": x} for x in X],
        }
    )
    assert table_of({}, content, None, Limits(memory_mb=16)) == {
        "when": [moment.isoformat() for moment in moments],
        "since (s)": [-1.5, 0, 90_000],
        "single": X,
        "exact": [1.234, None, 2.5],
        "well": ["A1", "A2", "A1"],
        "probe.x": X,
    }


def test_limits_hold_for_what_a_parquet_file_unpacks_to():
    assert "'rows' of 100" in fault(table_of, {}, parquet({"x": np.zeros(10**6)}), None, Limits(rows=100)).message
    arrow = pytest.importorskip("pyarrow")
    essays = parquet({"x": arrow.DictionaryArray.from_arrays([0] * 4_000, ["a" * 2**20])})
    assert len(essays) < 100_000
    assert "'memory_mb' of 16" in fault(table_of, {}, essays, None, Limits(memory_mb=16)).message
    assert "damaged" in fault(read_table, essays[:-20]).message


def test_parquet_with_no_library_names_the_extra(tmp_path, monkeypatch):
    (tmp_path / "pyarrow.py").write_text("raise ImportError")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    assert "pip install 'tvpfit[parquet]'" in fault(read_table, b"PAR1\x15\x00PAR1").message


class Trap:
    """Makes a file if it is unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_a_pickle_is_never_opened(tmp_path):
    assert "a Python pickle" in fault(read_table, pickle.dumps(Trap(tmp_path / "opened"))).message
    assert not (tmp_path / "opened").exists()


def test_a_pickle_in_a_parquet_file_is_never_opened(tmp_path):
    arrow = pytest.importorskip("pyarrow")
    trap = pickle.dumps(Trap(tmp_path / "opened"), protocol=0)
    extension = {"ARROW:extension:name": "arrow.py_extension_type", "ARROW:extension:metadata": trap}
    schema = arrow.schema([arrow.field("x", arrow.float64(), metadata=extension)])
    pytest.importorskip("pyarrow.parquet").write_table(arrow.table([X], schema=schema), saved := BytesIO())
    assert read_table(saved.getvalue()) == {"x": X}
    assert not (tmp_path / "opened").exists()


def archive(name):
    with ZipFile(saved := BytesIO(), "w") as zipped:
        zipped.writestr(name, "t,x\n0,1\n1,2\n")
    return saved.getvalue()


CELLS = "<DataSet><DataColumn><ColumnCells>\n0\n1\n2\n</ColumnCells></DataColumn></DataSet>"
NOT_READ = [
    ("Logger Pro's XML", f"<Document>\n{CELLS}\n</Document>\n".encode()),
    ("Logger Pro's XML", f'<?xml version="1.0"?>\n<Document>{CELLS}'.encode("utf-16")),
    ("an XML document", b"<Log>\n<Row>0,1</Row>\n1,2\n2,3\n</Log>"),
    ("an HTML page", b"<TABLE><TR><TD>1,2</TD></TR></TABLE>"),
    ("an SBML model", b'<?xml version="1.0"?><sbml level="3"></sbml>'),
    ("a MATLAB 7.3 file", b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM"),
    ("an HDF5 or NetCDF-4 file", b"\x89HDF\r\n\x1a\n" + bytes(40)),
    ("a LabVIEW TDMS file", b"TDSm\x0e\0\0\0" + bytes(40)),
    ("a PDF document", b"%PDF-1.7\n1 0 obj\n2 0 obj\n"),
    ("a file packed with gzip", gzip.compress(b"t,x\n0,1\n")),
    ("a packed file", bz2.compress(b"t,x\n0,1\n")),
    ("a zip archive", archive("run.csv")),
    ("a Word document", archive("word/document.xml")),
    ("an archive of NumPy arrays", archive("t.npy")),
    ("a binary file of an unknown kind", np.arange(500.0).tobytes()),
    ("a binary file of an unknown kind", b"LOG1" + bytes(300) + b"12,5\n13,6\n" + bytes(300) + b"\x01\x02"),
]


@pytest.mark.parametrize(("what", "content"), NOT_READ, ids=[what for what, _ in NOT_READ])
def test_a_format_that_is_not_read_is_refused_as_what_it_is(what, content):
    assert fault(read_table, content).message.startswith(f"this is {what}, not a table")


def test_headings_in_angle_brackets_are_no_markup():
    assert read("<date>,<close>\n2024-01-30,1\n2024-01-31,2\n")["<close>"] == [1, 2]


@pytest.mark.parametrize(
    ("line", "headings"),
    [
        ("09:15:0{n}.250 -> x:{x},y:{y}", ["Timestamp", "x", "y"]),
        ("09:15:0{n}.250 > x = {x} V\ty = {y} mA", ["Timestamp", "x (V)", "y (mA)"]),
        ("[2024-01-31 09:15:0{n}] x: {x}%  y: {y} *C", ["Timestamp", "x (%)", "y (°C)"]),
        ("09:15:0{n} x={x} y={y}", ["Timestamp", "x", "y"]),
        ("09:15:0{n}.250 -> x: {x}\n09:15:0{n}.250 -> y: {y}", ["Timestamp", "x", "y"]),
        ('09:15:0{n}.250 -> {{"x":{x},"y":{y}}}', ["Timestamp", "x", "y"]),
        ("millis={n}000 x={x} y={y}", ["millis", "x", "y"]),
        (">time:{n}\n>x:{x}\n>y:{y}", ["time", "x", "y"]),
    ],
)
def test_a_serial_monitors_named_values(line, headings):
    lines = [line.format(n=n, x=x, y=-n) for n, x in enumerate([4, 3.5, "nan", 2, 1.5])]
    text = "\r\n".join(["Booting v1.2", "Baud: 9600", *lines[:2], "Sensor lost, retry 1", *lines[2:]])
    assert list(read(text)) == headings
    assert "Left out lines 1, 2," in " ".join(read(text).notes)
    found = request(text, time_unit="second")["observations"]
    assert (found["x"], found["y"]) == ([4, 3.5, None, 2, 1.5], [0, -1, -2, -3, -4])


@pytest.mark.parametrize("gap", [",", "\t", " ", "; "])
def test_a_serial_monitors_bare_values(gap):
    lines = ["1", f"x{gap}y", "5", *(f"{x}{gap}-{n + 1}" for n, x in enumerate(X)), f"Error{gap}404"]
    table = read("\n".join(f"00:00:0{n}.500 -> {line}" for n, line in enumerate(lines)))
    assert table == {"Timestamp": [3.5, 4.5, 5.5], "x": X, "y": [-1, -2, -3]}


def test_a_monitors_alert_is_no_reading_and_a_bad_value_is_told():
    lines = [f"t:{n} x:{x}" for n, x in enumerate(X)]
    assert request("\n".join([*lines, "ALERT x:99"]))["observations"] == {"t": T, "x": X}
    assert "line 4, column 2 'x': 'ovf'" in fault(request, "\n".join([*lines, "t:3 x:ovf"])).message


@pytest.mark.parametrize("line", ["t:{0} x:1", "10:00:00 -> {0},1"])
def test_limits_hold_for_a_monitors_lines(line):
    content = "\n".join(map(line.format, range(5_000))).encode()
    assert "'rows' of 100" in fault(table_of, {}, content, None, Limits(rows=100)).message
    assert "'memory_mb' of 1;" in fault(table_of, {}, content, None, Limits(memory_mb=1)).message


def test_a_long_preamble_of_settings_is_no_monitor():
    preamble = "".join(f"Setting {letter}: {number}\n" for number, letter in enumerate("abcdefgh"))
    assert read(preamble + "t,x\n0,1\n1,2\n") == {"t": [0, 1], "x": [1, 2]}
