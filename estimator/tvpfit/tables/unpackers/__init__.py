"""Readers of binary formats, which `child.py` runs in a process of its own.

A few kilobytes of such a file can ask for gigabytes, and a damaged one can end the process that reads it.
These modules import nothing of tvpfit, so that the process starts quickly.

Each has a function `unpack(content, wanted)`. For each table in the file it yields a dict that describes the table,
and then a list for each row. `wanted` is the name of the only table whose rows are needed, or None.

| Key | Holds |
|---|---|
| `name` | The table's name, for `reading.sheet`. |
| `rows`, `columns` | How many follow, so that a table can be refused for its size before it is read. |
| `headings` | Optional: the columns' names, where the format has them. |
| `hidden` | Optional: that the table is read only if it is wanted. |
| `merged` | Optional: ranges of merged cells, as ((top, left), (bottom, right)), counted from 0. |
"""
