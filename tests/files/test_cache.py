"""The cache gives what today's code would compute, or computes it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import lfcalib
from lfcalib.files.cache import cached

ARRAYS = {"H": np.arange(12, dtype=np.float32).reshape(3, 4), "rank": np.array(7)}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("LFCALIB_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def test_an_entry_with_a_flipped_bit_in_any_byte_is_computed_again(folder):
    calls = []
    cached("key", lambda: ARRAYS)
    (entry,) = folder.iterdir()
    whole = entry.read_bytes()
    found = cached("key", pytest.fail)
    assert list(found) == list(ARRAYS) and all(np.array_equal(found[name], ARRAYS[name]) for name in found)
    for at in range(len(whole)):
        entry.write_bytes(whole[:at] + bytes([whole[at] ^ 1 << at % 8]) + whole[at + 1 :])
        cached("key", lambda: calls.append(1) or ARRAYS)
    assert len(calls) == len(whole)


def test_an_entry_under_anothers_name_is_not_taken(folder):
    cached("one", lambda: {"value": np.array(1)})
    (first,) = folder.iterdir()
    cached("two", lambda: {"value": np.array(2)})
    shutil.copy(first, next(path for path in folder.iterdir() if path != first))
    assert cached("two", lambda: {"value": np.array(2)})["value"] == 2


def test_a_change_of_the_code_makes_a_new_entry(folder, tmp_path):
    package = shutil.copytree(Path(lfcalib.__file__).parent, tmp_path / "lfcalib")
    script = "import numpy; from lfcalib.files.cache import cached; cached('key', lambda: {'H': numpy.ones(3)})"

    def entries():
        subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=os.environ | {"PYTHONPATH": ""}, check=True)
        return len(list(folder.iterdir()))

    assert [entries(), entries()] == [1, 1]
    for count, part in enumerate(("optics", "operators"), start=2):
        module = max((package / part).rglob("*.py"))
        module.write_bytes(module.read_bytes() + b"CHANGED = True\n")
        assert entries() == count
