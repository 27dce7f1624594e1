"""The cache of compiled code is disposable."""

import os
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from tvpfit import code_cache
from tvpfit.code_cache import MODEL, prune
from tvpfit.compiled import kernel
from tvpfit.model.codegen import compile_source, source
from tvpfit.model.parser import parse


@pytest.fixture
def folder(tmp_path, monkeypatch):
    ours = tmp_path / "0123456789abcdef"
    monkeypatch.setattr(code_cache, "cache_folder", lambda: ours)
    return ours


def total(values):
    return values[0] + 2 * values[1]


def was_compiled():
    fresh = kernel(total)
    assert (fresh(np.array([1.5, 2])), fresh(np.array([1, 2]))) == (5.5, 5)
    return bool(fresh.stats.cache_misses)


@pytest.mark.parametrize(
    "damage", [lambda _: b"", lambda code: code[:-99], lambda code: code[:999] + bytes(99) + code[1098:]]
)
def test_a_damaged_file_is_compiled_again_and_replaced(folder, damage):
    assert [was_compiled(), was_compiled()] == [True, False]
    for path in folder.iterdir():
        path.write_bytes(damage(path.read_bytes()))
    assert [was_compiled(), was_compiled()] == [True, False]


def test_on_a_full_disk_code_is_compiled_all_the_same_and_models_make_room(folder, monkeypatch):
    def full(path, _):
        path.touch()
        raise OSError(28, "No space left on device")

    folder.mkdir()
    (folder / f"{MODEL}old.nbc").write_bytes(b"code")
    monkeypatch.setattr(Path, "write_bytes", full)
    assert was_compiled()
    assert list(folder.iterdir()) == []


def test_a_model_is_compiled_where_there_can_be_no_cache(folder):
    folder.touch()
    before = set(sys.modules)
    assert all(compile_source(source({"x": parse("-0.123456*x")}, [], [])))
    assert any(name.startswith(MODEL) for name in set(sys.modules) - before)


def test_pruning_takes_the_least_recently_used_and_only_what_is_ours(folder):
    other_version = folder.with_name("f" * 16)
    days = {folder / "kernel.nbc": 400, folder.parent / "thesis" / "draft": 400, other_version / "kernel.nbc": 100}
    days |= {folder / f"{MODEL}{age}.nbc": age for age in (1, 2, 3)}
    for path, age in days.items():
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(bytes(100))
        os.utime(path, (0, time.time() - age * 86_400))
    prune(1_000)
    assert [path for path in days if not path.exists()] == [other_version / "kernel.nbc"]
    prune(250)
    assert [age for path, age in days.items() if path.exists()] == [400, 400, 1, 2]
