"""Logs as one JSON object a line, or as plain lines on a terminal. Either way, users' text is escaped."""

import json
import logging
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import UTC, datetime
from types import MappingProxyType
from typing import Any

_context: ContextVar[Mapping[str, Any]] = ContextVar("log_context", default=MappingProxyType({}))
_logger = logging.getLogger("tvpfit")


def log(message: str, level: int = logging.INFO, *, exc_info: bool = False, **fields: Any) -> None:
    _logger.log(level, message, exc_info=exc_info, extra={"fields": fields})


def warn(message: str, **fields: Any) -> None:
    log(message, logging.WARNING, **fields)


def log_crash(message: str, **fields: Any) -> None:
    log(message, logging.ERROR, exc_info=True, **fields)


@contextmanager
def log_context(**fields: Any) -> Iterator[None]:
    """Add these fields to every line logged meanwhile."""
    token = _context.set({**_context.get(), **fields})
    try:
        yield
    finally:
        _context.reset(token)


class _Formatter(logging.Formatter):
    def __init__(self, part: str, plain: bool) -> None:
        super().__init__()
        self.part = part
        self.plain = plain

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC)
        fields = {**_context.get(), **getattr(record, "fields", {})}
        trace = self.formatException(record.exc_info) if record.exc_info else None
        if self.plain:
            escaped = json.dumps(record.getMessage())[1:-1]
            words = [f"{time.astimezone():%X} {self.part:6}", escaped]
            words += [f"{name}={json.dumps(value, default=str)}" for name, value in fields.items()]
            text = " ".join(words)
            return f"{text}\n{trace}" if trace else text
        line = {
            "time": time.isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "part": self.part,
            "pid": record.process,
            "message": record.getMessage(),
            **fields,
        }
        if trace:
            line["trace"] = trace
        return json.dumps(line, default=str)


def configure_logs(part: str, level: str) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter(part, plain=sys.stderr.isatty()))
    # Libraries are heard only when something is wrong: Numba alone writes thousands of lines at debug level.
    logging.basicConfig(level=logging.ERROR if level == "error" else logging.WARNING, handlers=[handler], force=True)
    logging.captureWarnings(True)
    _logger.setLevel(level.upper())
