"""Which format a file has, and its grid. The content decides, as instruments call their text files .xls.

A format that is not read is refused by its name, before any rule can find a table in its bytes.
"""

import re
from io import BytesIO
from zipfile import BadZipFile, ZipFile

from tvpfit.errors import RequestError
from tvpfit.spec.limits import Limits
from tvpfit.spec.reading import Reading
from tvpfit.tables import binary
from tvpfit.tables.grid import Grid, unreadable
from tvpfit.tables.json_table import is_json, json_grid
from tvpfit.tables.serial_monitor import monitor_grid
from tvpfit.tables.text import decode, text_grid

_EXPORT = "Export the data as CSV or xlsx."
_UNPACK = "Unpack it, and give the file inside."
_ZIP = b"PK\x03\x04"
# Microsoft's container, which holds an xls file, or an xlsx file with a password.
_COMPOUND = b"\xd0\xcf\x11\xe0"
# Enough of a file's start for every pattern here.
_START = 4_000

# How a file starts, what it then is, and what to do.
_NOT_READ = (
    (rb"MATLAB 7\.3|MATLAB.{118}\x00\x02IM", "a MATLAB 7.3 file", "Save it again with save -v7, or as CSV."),
    (rb"# Created by Octave", "a workspace in Octave's own format", "Save it again with save -v7, or as CSV."),
    (rb"\x89HDF\r\n", "an HDF5 or NetCDF-4 file", _EXPORT),
    (rb"CDF[\x01\x02\x05]", "a NetCDF file", _EXPORT),
    (rb"TDS[mh].\x00", "a LabVIEW TDMS file", _EXPORT),
    (rb"TOB[123]\b|\"TOB[123]\"", "a Campbell logger's binary table", "Convert it to TOA5."),
    (rb"(MDF     |UnFinMF )\d", "an ASAM MDF file", _EXPORT),
    (rb"ABF[ 2].{0,8}\x00", "an Axon ABF file", _EXPORT),
    (rb"FCS\d\.\d    ", "a flow cytometer's FCS file", _EXPORT),
    (rb"0       .{160}\d\d\.\d\d\.\d{4}\.\d\d\.\d\d", "an EDF recording", _EXPORT),
    (rb"BIO-LOGIC MODULAR FILE", "a BioLogic .mpr file", "Export it from EC-Lab as text."),
    (rb"CPYU?A \d", "an Origin project", _EXPORT),
    (rb"SQLite format 3\x00", "an SQLite database", _EXPORT),
    (rb"ARROW1|FEA1", "an Arrow or Feather file", "Save it as Parquet or CSV."),
    (rb"\x93NUMPY", "a NumPy array", "Save it with numpy.savetxt."),
    (rb"\x80[\x02-\x05]", "a Python pickle", "It is never opened, as it can run code. Save the data as CSV."),
    (rb"RD[XA][23]\n|X\n\x00\x00\x00", "an R data file", "Save the data with write.csv."),
    (rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\x00", "a Stata file", _EXPORT),
    (rb"\$FL[23]@", "an SPSS file", _EXPORT),
    (rb"HEADER RECORD\*{7}|\x00{12}\xc2\xea\x81\x60", "a SAS file", _EXPORT),
    (rb"%PDF-", "a PDF document", _EXPORT),
    (rb"\{\\rtf", "a document in rich text", "Save it as plain text."),
    (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\x00|MM\x00\*", "a picture", _EXPORT),
    (rb"RIFF.{4}WAVE", "a WAV recording", _EXPORT),
    (rb"\x1f\x8b", "a file packed with gzip", _UNPACK),
    (rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar[\x00 ]", "a packed file", _UNPACK),
)
# What the first tags hold. The first that fits counts.
_MARKUP = (
    (r"<DataColumn>|<DataSet>|Logger ?Pro", "Logger Pro's XML", "In Logger Pro, choose File, Export As, CSV."),
    (r"office:spreadsheet", "a spreadsheet in XML", "Open it, and save it as xlsx."),
    (r"<sbml\b", "an SBML model", "Import it as a model, and give the measurements here."),
    (r"(?i)<(!doctype html|html|table)\b", "an HTML page", "Open it in a spreadsheet, and save it as xlsx or CSV."),
    (r"", "an XML document", _EXPORT),
)
# Zeros at the end of a line do not count: loggers end their strings with them, and fill their blocks.
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19\x1c-\x1f]|(?<=[^\n\x00])\x00++(?=[^\n])")
# Text has next to no control characters; of random bytes, a tenth are.
_MOST_CONTROLS = 0.02


def _not_read(what: str, remedy: str) -> RequestError:
    return unreadable(f"this is {what}, not a table that can be read. {remedy}")


def _refuse_other_archives(content: bytes) -> None:
    try:
        with ZipFile(BytesIO(content)) as archive:
            parts = archive.namelist()
    except (BadZipFile, ValueError, NotImplementedError):
        # The reader of workbooks tells of the damage.
        return
    if any(part.lower().startswith("xl/") or part == "content.xml" for part in parts):
        return
    if any(part.startswith("word/") for part in parts):
        raise _not_read("a Word document", "Copy its table into a spreadsheet.")
    if any(part.endswith(".iwa") for part in parts):
        raise _not_read("a document of Apple's Numbers", _EXPORT)
    if any(part.endswith(".npy") for part in parts):
        raise _not_read("an archive of NumPy arrays", "Save them with numpy.savetxt.")
    raise _not_read("a zip archive", _UNPACK)


def _binary_format(content: bytes, filename: str | None) -> binary.Format | None:
    """None for what may be text."""
    for start, what, remedy in _NOT_READ:
        if re.match(start, content[:_START], re.DOTALL):
            raise _not_read(what, remedy)
    if content.startswith(_ZIP):
        _refuse_other_archives(content)
    if content.startswith((_ZIP, _COMPOUND)):
        return binary.WORKBOOK
    if content.startswith(b"PAR1") and b"\0" in content[:_START]:
        return binary.PARQUET
    # The header ends with the version and a mark of the byte order.
    if content[124:128] in (b"\0\x01IM", b"\x01\0MI"):
        return binary.MATLAB
    # Version 4 has no header, and starts with a small number in four bytes.
    if (filename or "").lower().endswith(".mat") and b"\0\0" in content[:4]:
        return binary.MATLAB
    return None


def _refuse_what_is_no_text(text: str) -> None:
    start = text[:_START].lstrip()
    # A table may start with a heading such as <DATE>, but does not end with a closing tag.
    is_closed = re.search(r"</[\w:.-]+>\s*$", text[-_START:]) is not None
    if re.match(r"<(\?xml|!|html)", start, re.IGNORECASE) or (start.startswith("<") and is_closed):
        what, remedy = next((what, remedy) for sign, what, remedy in _MARKUP if re.search(sign, start))
        raise _not_read(what, remedy)
    if len(_CONTROL.findall(start)) > max(1, _MOST_CONTROLS * len(start.replace("\0", ""))):
        raise _not_read("a binary file of an unknown kind", _EXPORT)


def grid_of(content: bytes, filename: str | None, reading: Reading, limits: Limits | None) -> Grid:
    if form := _binary_format(content, filename):
        return binary.binary_grid(content, form, reading, limits)
    text, notes = decode(content, reading)
    _refuse_what_is_no_text(text)
    text = text.replace("\0", "")
    if is_json(text, filename):
        grid = json_grid(text, reading, limits)
    else:
        grid = monitor_grid(text, reading, limits) or text_grid(text, reading, limits)
    grid.notes[:0] = notes
    return grid
