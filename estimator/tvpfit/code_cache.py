"""Compiled code on disk. It is disposable: what is damaged, missing or cannot be written is compiled again."""

import hashlib
import os
import pickle
import re
import secrets
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import platformdirs
from filelock import FileLock
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

# Some thousands of models.
MOST_BYTES = 256 * 2**20
_UNUSED_SECONDS = 90 * 86_400
# The start of the name of a model's module, and so of its files.
MODEL = "tvpfit_model_"
_DIGEST_BYTES = 32


@cache
def cache_folder() -> Path:
    """Named after all source that is compiled, since a change in one function changes those that call it."""
    digest = hashlib.sha256(f"{numba.__version__} {sys.implementation.cache_tag}".encode())
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        if re.search(rb"^@(kernel|inlined)|^LANES|address_of\(_", source := path.read_bytes(), re.MULTILINE):
            digest.update(source)
    root = os.environ.get("TVPFIT_CACHE_DIR") or platformdirs.user_cache_dir("tvpfit")
    return Path(root).absolute() / digest.hexdigest()[:16]


@contextmanager
def compiling(name: str) -> Iterator[None]:
    """Of several processes one compiles, and the others wait. Without a lock, each does."""
    with ExitStack() as stack:
        with suppress(OSError):
            cache_folder().mkdir(mode=0o700, parents=True, exist_ok=True)
            stack.enter_context(FileLock(cache_folder() / f"{name}.lock"))
        yield


class CodeCache(NullCache):  # type: ignore[misc]
    """In place of Numba's own, which fails on a damaged file and on a full disk. A file starts with its checksum."""

    def __init__(self, function: Any) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}"

    def _path(self, signature: Any, codegen: Any) -> Path:
        variant = hashlib.sha256(f"{signature!r} {codegen.magic_tuple()}".encode()).hexdigest()[:16]
        return cache_folder() / f"{self._name}-{variant}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        try:
            stored = (path := self._path(signature, context.codegen())).read_bytes()
        except OSError:
            return None
        checksum = stored[:_DIGEST_BYTES]
        code = stored[_DIGEST_BYTES:]
        if hashlib.sha256(code).digest() != checksum:
            return None
        with suppress(OSError):
            os.utime(path)
        return CompileResult._rebuild(context, *pickle.loads(code))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        # Such code holds addresses of this process.
        if compiled.library.has_dynamic_globals:
            return
        code = dumps(compiled._reduce())
        path = self._path(signature, compiled.codegen)
        draft = path.with_suffix(f".{secrets.token_hex(4)}")
        try:
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            draft.write_bytes(hashlib.sha256(code).digest() + code)
            draft.replace(path)
        except OSError:
            with suppress(OSError):
                draft.unlink()
            prune(0)
        else:
            if self._name.startswith(MODEL):
                prune(MOST_BYTES)


def prune(most_bytes: int) -> None:
    """Remove what has long been unused, and then the least recently used. This version's kernels stay."""
    ours = cache_folder()
    found = []
    # Only in folders of our making: the user may have named one that holds other things too.
    for path in ours.parent.glob("[0-9a-f]" * len(ours.name) + "/**/*"):
        with suppress(OSError):
            if path.is_file() and (path.parent != ours or path.name.startswith(MODEL)):
                found.append((path.stat(), path))
    size = sum(stat.st_size for stat, _ in found)
    long_ago = time.time() - _UNUSED_SECONDS
    for stat, path in sorted(found, key=lambda entry: entry[0].st_mtime):
        if size <= most_bytes and stat.st_mtime > long_ago:
            break
        size -= stat.st_size
        with suppress(OSError):
            path.unlink()
