"""One small table, as people and instruments save it. Each form has to give what the clean one gives."""

import json
import re

import pytest

from tvpfit.tables import with_file

SPEC = {"model": {"equations": {"p": "v", "v": "-p"}}}
CLEAN = "t,p,v\n0,2.25,-0.5\n0.5,1.75,1200.5\n1,-3,0.125\n1.5,4.5,8\n"
TABLE = {"t": [0, 0.5, 1, 1.5], "p": [2.25, 1.75, -3, 4.5], "v": [-0.5, 1200.5, 0.125, 8]}
BODY = CLEAN.partition("\n")[2]
ROWS = BODY.splitlines()
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
WITH_UNITS = "Time (s),P [µm],v / °C\n" + BODY
RECORDS = [dict(zip(TABLE, row, strict=True)) for row in zip(*TABLE.values(), strict=True)]


def each_row(heading, pattern):
    return heading + "\n" + "".join(pattern.format(row, n=n) + "\n" for n, row in enumerate(ROWS, 1))


FORMS = {
    "clean": CLEAN,
    **{name: WITH_UNITS.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    **{f"line end {end!r}": CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n")},
    **{f"delimiter {mark!r}": CLEAN.replace(",", mark) for mark in ("\t", ";", "|", " ", "    ", ", ", ",\t", " \t ")},
    "no last line end": CLEAN.rstrip(),
    "DOS end of file": CLEAN + "\x1a",
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "decimal commas in quotes": '"' + GERMAN.rstrip().replace(";", '","').replace("\n", '"\n"') + '"',
    "thousands comma": CLEAN.replace("1200.5", '"1,200.5"'),
    "thousands point": GERMAN.replace("1200", "1.200"),
    "thousands space": GERMAN.replace("1200", "1\u202f200"),
    "thousands apostrophe": CLEAN.replace("1200", "1'200"),
    "typographic minus": CLEAN.replace("-", "−"),
    "accountants' minus": CLEAN.replace("-0.5", "(0.5)").replace("-3", "3-"),
    "Fortran exponent": CLEAN.replace("1200.5", "1.2005D+03"),
    "full-width digits": CLEAN.replace("2.25", "２．２５"),
    "units in the cells": each_row("t,p,v", "{} mV"),
    "title": "Run 12, second try\n\n" + CLEAN,
    "title padded by a spreadsheet": "Run 12,,\n,,\n" + CLEAN,
    "settings": "[Header]\nOperator,JS\nDate,2024-01-31\nGain,10\nRange,0,5\n[Data]\n" + CLEAN,
    "many settings": "".join(f"Setting {n},{n}\n" for n in range(400)) + CLEAN,
    "settings in another delimiter": "".join(f"Serial no {n}: 123456\n" for n in range(30)) + GERMAN,
    "a number as title": "20240131\n" + CLEAN,
    "a table of settings": "Channel,Gain,Offset\n1,10,0\n2,20,0\n\n" + CLEAN,
    "comments": "# made 2024-01-31, by hand\n" + CLEAN.replace("\n1,", "\n# 0.7,9,9\n1,"),
    "commented headings": "# Run 3\n# t p v\n" + BODY.replace(",", " "),
    "commented headings with commas": "#" + CLEAN,
    "commented headings over tabs": "% t p v\n" + BODY.replace(",", "\t"),
    "stated delimiter": "sep=;\n" + CLEAN.replace(",", ";"),
    "units row": "t,p,v\ns,m,m/s\n" + BODY,
    "unknown units": "t,p,v\nticks,furlongs,knots\n" + BODY,
    "units in brackets": "t p v\n[s] [m] [m/s]\n" + BODY.replace(",", " "),
    "logger's four lines": "TOA5,Station,CR1000\nTime,p,v\nTS,m,m/s\n,Smp,Avg\n" + BODY,
    "group names": "Clock,Sensor,Sensor\n" + CLEAN,
    "rule under the headings": "t p v\n--- --- ---\n" + BODY.replace(",", " "),
    "markdown": "```\n| t | p | v |\n|---|---|---|\n" + each_row("", "| {} |")[1:].replace(",", " | ") + "```\n",
    "headings with spaces over spaces": "Time (s) P (m) V (m/s)\n" + BODY.replace(",", " "),
    "long headings over spaces": "Elapsed time  p  v\n" + BODY.replace(",", "  "),
    "upper case": CLEAN.upper(),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators in rows only": each_row("t,p,v", "{},,"),
    "rows of separators": CLEAN + ",,\n , ,\n",
    "text columns": each_row("site,t,p,v,note", 'A{n},{},"fine, 12 cm\nsecond line"'),
    "text column with numbers": each_row("t,p,v,note", "{},sample 12345 of 67890").replace(",", "\t"),
    "remarks after spaces": each_row("t p v note", "{} all is well").replace(",", " "),
    "labels with hashes": each_row("id,t,p,v", "#{n},{}"),
    "unused column with a bad cell": each_row("t,p,v,w", "{},{n}").replace(",2\n", ",oops\n"),
    "unused ambiguous dates": each_row("t,p,v,day made", "{},01/02/2024"),
    "row numbers": each_row("#,t,p,v", "{n},{}"),
    "pandas index": each_row(",t,p,v", "{n},{}"),
    "R's row names": each_row('"t" "p" "v"', '"{n}" {}').replace(",", " "),
    "other column order": "".join(",".join(line.split(",")[::-1]) + "\n" for line in CLEAN.splitlines()),
    "headings again": CLEAN.replace("\n1,", "\nt,p,v\n1,"),
    "preamble again": "Gain,5,5\nt,p,v\n" + BODY.replace("\n1,", "\nGain,5,5\nt,p,v\n1,"),
    "headings before every row": "".join(f"t,p,v\n{row}\n" for row in ROWS),
    "results above": "Results\n,Peak,Area\n,(N),(J)\n1,4.5,20.1\n\nt,p,v\n(s),(mm),(N)\n" + BODY,
    "a larger table of settings": "Channel,Gain,Offset\n" + "1,10,0\n" * 4 + "\nt,p,v\ns,m,m/s\n" + BODY,
    "signs set apart": CLEAN.replace("-", "-  ").replace("2.25", "+ 2.25"),
    "the same times for each channel": "t,p,t,v\n" + re.sub(r"(?m)^(.*?),(.*),", r"\1,\2,\1,", BODY),
    "subtotals": each_row("site,t,p,v", "A,{}").replace("\nA,1,", "\nTotal,0.5,4,1200\nB,1,"),
    "marks on the last rows": "mark,t,p,v\n,{}\n,{}\n\nlow,{}\nlow,{}\nEnd\n".format(*ROWS),
    "remark between rows": CLEAN.replace("\n1,", "\nLogger restarted\n1,"),
    "totals": CLEAN + "Total,5.5,1208.125\nMean,1.375,302\n",
    "total with its label in a text column": each_row("site,t,p,v", "A,{}") + "Total,3,5.5,1208\n",
    "footer": CLEAN + "\nPeak height,4.5,1200.5\n4 rows exported\nEnd of file\n",
    "JSON columns": json.dumps(TABLE),
    "JSON records": json.dumps(RECORDS, indent=1),
    "JSON lines": "\n".join(map(json.dumps, RECORDS)),
    "JSON rows": json.dumps([list(TABLE), *zip(*TABLE.values(), strict=True)]),
    "JSON split": json.dumps({"columns": list(TABLE), "data": list(zip(*TABLE.values(), strict=True))}),
    "JSON by index": json.dumps({name: dict(enumerate(cells)) for name, cells in TABLE.items()}),
    "JSON under a key": json.dumps({"device": {"id": 3}, "data": RECORDS}),
    "JSON of text": json.dumps({name: list(map(str, cells)) for name, cells in TABLE.items()}),
}


def observations(content, **spec):
    content = content if isinstance(content, bytes) else content.encode()
    return with_file(SPEC | spec, content, "data")[0]["observations"]


@pytest.mark.parametrize("form", FORMS)
def test_a_saved_form_gives_the_clean_table(form):
    found = observations(FORMS[form])
    assert found == TABLE
    assert list(found) == ["t", "p", "v"]


@pytest.mark.parametrize(
    "above", ["", "My run\n", "Gain: 10\n", "# comment\n", "20240131\n", "UNITS,s\nFIRST,0\nLAST,1.5\nDATA\n"]
)
@pytest.mark.parametrize("delimiter", [",", " "])
def test_without_headings_the_first_row_is_data(above, delimiter):
    assert observations((above + BODY).replace(",", delimiter), columns={"p": 2, "v": "column 3"}) == TABLE


@pytest.mark.parametrize("gap", ["", "NA", "n/a", "NaN", "#N/A", "null", "-", " "])
@pytest.mark.parametrize("row", range(4))
def test_a_gap_in_any_row_is_a_missing_cell(gap, row):
    rows = [line.split(",") for line in ROWS]
    rows[row][1:] = gap, gap
    found = observations("t,p,v\n" + "\n".join(map(",".join, rows)))
    assert found == {
        name: [None if i == row and name != "t" else x for i, x in enumerate(TABLE[name])] for name in TABLE
    }


@pytest.mark.parametrize(
    "text",
    ["  t     p     v\n0.0  2.25  -0.5\n0.5        12.5\n1.0  -3.0   0.1\n", "t p v\n0 2.25 -0.5\n0.5  12.5\n1 -3 0.1"],
)
def test_a_gap_between_spaces_stays_in_its_column(text):
    assert observations(text) == {"t": [0, 0.5, 1], "p": [2.25, None, -3], "v": [-0.5, 12.5, 0.1]}


@pytest.mark.parametrize(
    ("form", "told"),
    [
        ("totals", "Left out lines 6, 7 ('Total 5.5 1208.125'), below the table."),
        ("comments", "Left out line 5 ('# 0.7 9 9'): comments or rows without values."),
        ("title", "Left out line 1 ('Run 12 second try'), above the table."),
        ("thousands point", "'v': '.' separates thousands, so '1.200,5' is 1200.5."),
        ("text columns", "Not used: 'site', 'note'."),
        ("upper case", "Using t from 'T', p from 'P', v from 'V'."),
    ],
)
def test_what_is_left_out_or_inferred_is_told(form, told):
    assert told in with_file(SPEC, FORMS[form].encode(), None)[1]
