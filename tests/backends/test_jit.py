"""Compiled loops come from the cache, unless something that they froze has changed. Each run is a fresh process."""

import os
import subprocess
import sys

import pytest

PARTS = """
import numpy as np
from gpusources.backends import jit

FACTOR, TABLE = 2, np.array([1, 10])


@jit.inlined
def helper(value):
    return value + 100
"""
PROGRAM = """
from gpusources.backends import jit
from parts import FACTOR, TABLE, helper


@jit.compiled
def loop(value):
    return helper(FACTOR * value + TABLE[1])


with jit.announcing(lambda: print("compiled")):
    print(loop(1))
"""


@pytest.mark.parametrize(("old", "new", "result"), [("= 2,", "= 3,", 113), ("10]", "20]", 122), ("100", "500", 512)])
def test_a_change_in_another_file_is_noticed(tmp_path, old, new, result):
    (tmp_path / "program.py").write_text(PROGRAM)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def printed(parts):
        (tmp_path / "parts.py").write_text(parts)
        return subprocess.check_output([sys.executable, "-B", tmp_path / "program.py"], env=environment, text=True)

    assert [printed(PARTS), printed(PARTS)] == ["compiled\n112\n", "112\n"]
    assert printed(PARTS.replace(old, new)) == f"compiled\n{result}\n"
