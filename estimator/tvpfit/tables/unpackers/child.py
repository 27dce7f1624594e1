"""The program that runs one of the readers beside it, under a cap on memory, and prints what it yields as JSON Lines.

python -P child.py READER MEMORY_MB WANTED_AS_JSON < file
"""

import json
import os
import sys
from contextlib import suppress
from datetime import date, time
from importlib import import_module
from pathlib import Path

import psutil

# Exit codes.
TOO_LARGE = 2
UNREADABLE = 3
NO_LIBRARY = 4
# For the libraries' own buffers, which do not depend on the file.
_SPARE_MB = 200
# So that it ends even where the process that started it was ended at its deadline.
_MOST_SECONDS = 600
# Backtraces, threads and Arrow's own allocator each reserve address space, which is what the cap counts.
_FRUGAL = {"RUST_BACKTRACE": "0", "OPENBLAS_NUM_THREADS": "1", "ARROW_DEFAULT_MEMORY_POOL": "system"}


def _cap(megabytes: int) -> None:
    """Allow so much more than the process has now."""
    if sys.platform == "win32":
        return
    import resource

    most_bytes = psutil.Process().memory_info().vms + (megabytes + _SPARE_MB) * 2**20
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        if megabytes:
            resource.setrlimit(resource.RLIMIT_CPU, (_MOST_SECONDS, _MOST_SECONDS))
            resource.setrlimit(resource.RLIMIT_AS, (most_bytes, most_bytes))


def _as_text(cell: object) -> str:
    if isinstance(cell, date | time):
        return cell.isoformat()
    return str(cell)


def _main(reader_name: str, megabytes: int, wanted: str | None) -> int:
    os.environ.update(_FRUGAL)
    sys.path.insert(0, str(Path(__file__).parent))
    try:
        reader = import_module(reader_name)
    except ImportError:
        return NO_LIBRARY
    _cap(megabytes)
    try:
        for item in reader.unpack(sys.stdin.buffer.read(), wanted):
            # A description goes out at once: its table may be refused before the rows are unpacked.
            print(json.dumps(item, default=_as_text), flush=isinstance(item, dict))
    except Exception as error:
        if isinstance(error, MemoryError) or "limit exceeded" in str(error):
            return TOO_LARGE
        return UNREADABLE
    return 0


if __name__ == "__main__":
    sys.exit(_main(sys.argv[1], int(sys.argv[2]), json.loads(sys.argv[3])))
