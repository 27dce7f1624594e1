"""Random tables under random mixtures of quirks: each is read exactly, or refused as ambiguous."""

import csv
import random
from datetime import datetime, timedelta
from io import StringIO

from tvpfit import RequestError
from tvpfit.tables import with_file

SPEC = {"model": {"equations": {"x": "y", "y": "-x"}}}
ABOVE = [["Run 7"], ["Operator", "JS"], ["Gain", "10"], ["Range", "0", "5"], ["Date", "2024-01-31"], [], ["# 2 probes"]]
ABOVE += [["Time", "12:30:00"], ["Serial no: 123456"], ["Channels", "2", "2", "2"], ["[Data]"], ["20240131"], ["---"]]
BELOW = [[], ["End of data"], ["Exported 2024-01-31"], ["# done"]]
DATES = ["%Y-%m-%d %H:%M:%S", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M:%S %p", "%Y-%m-%dT%H:%M"]


def saved_table(draw):
    """A file's content, and the observations in it."""
    rows, delimiter = draw.choice([2, 3, 5, 30]), draw.choice([",", ";", "\t", " "])
    mark, digits, gap = draw.choice(".,"), draw.choice([0, 1, 2, 3, 5]), draw.choice(["", "NA", "NaN"])
    # Whole numbers with separators, such as 1.234, look just like decimals; other tests cover them.
    scale, grouping = draw.choice([1, 100, 10_000]), draw.choice(["", "", ","]) if digits else ""

    def written(number):
        if number is None:
            return gap or "NA" * (delimiter == " ")
        return f"{number:{grouping}.{digits}f}".translate(str.maketrans(".,", mark + ",."[mark == ","]))

    table = {"t": [float(row) for row in range(rows)]}
    for name in "xy":
        table[name] = [
            None if draw.random() < 0.15 else round(draw.uniform(-1, 1) * scale, digits) for _ in range(rows)
        ]
        table[name][draw.randrange(rows)] = 1.0
    columns = [
        [draw.choice(["t", "Time", "time (s)", "TIME [s]"]), "s", *map(written, table["t"])],
        [draw.choice(["x", "X", "x (µm)"]), "µm", *map(written, table["x"])],
        [draw.choice(["y", "Y [°C]"]), "°C", *map(written, table["y"])],
    ]
    if draw.random() < 0.3:
        moments, spelling = [datetime(2024, 1, 31) + timedelta(hours=t) for t in table["t"]], draw.choice(DATES)
        columns[0] = ["Date", "-", *(moment.strftime(spelling) for moment in moments)]
        table["t"] = [moment.isoformat() for moment in moments]
    for heading, cells in (("note", ["ok", "checked"]), ("id", ["7", "12"]), ("flag", ["", "", "low"])):
        if draw.random() < 0.25 and (delimiter != " " or all(cells)):
            columns.insert(draw.randint(0, len(columns)), [heading, "-", *draw.choices(cells, k=rows)])
    headings, units, *body = map(list, zip(*columns, strict=True))
    if draw.random() < 0.3:
        body.insert(draw.randint(1, rows), draw.choice([[], ["# paused"], headings]))
    lines = [*draw.sample(ABOVE, draw.choice([0, 1, 3, 8])), headings, *[units] * (draw.random() < 0.3), *body]
    lines += draw.sample(BELOW, draw.choice([0, 0, 2]))
    width = draw.choice([0, 0, len(columns), len(columns) + 1]) * (delimiter != " ")
    text = StringIO()
    if delimiter == " ":
        text.writelines("   ".join(line) + "\n" for line in lines)
    else:
        writer = csv.writer(text, delimiter=delimiter, quoting=draw.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
        writer.writerows(line + [""] * (width - len(line)) for line in lines)
    return text.getvalue().encode(draw.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])), table, mark


def test_a_table_is_never_misread():
    for seed in range(600):
        content, table, mark = saved_table(random.Random(seed))
        try:
            found = with_file(SPEC, content, None)[0]
        except RequestError as error:
            assert error.faults[0].field == "reading.decimal", (seed, content)
            found = with_file(SPEC | {"reading": {"decimal": mark}}, content, None)[0]
        assert found["observations"] == table, (seed, content)
