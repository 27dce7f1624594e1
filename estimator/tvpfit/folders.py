"""A folder in place of the data files in it."""

import errno
from collections.abc import Iterable, Iterator
from os import PathLike
from pathlib import Path

# Hidden files, and the lock files of open workbooks.
_NO_DATA = (".", "~$")


def files_in(paths: Iterable[str | PathLike[str]]) -> Iterator[Path]:
    for path in map(Path, paths):
        if not path.is_dir():
            yield path
        elif files := sorted(file for file in path.iterdir() if file.is_file() and not file.name.startswith(_NO_DATA)):
            yield from files
        else:
            raise FileNotFoundError(errno.ENOENT, "this folder holds no files", str(path))
