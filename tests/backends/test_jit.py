"""Compiled loops come from the cache without Numba's compiler, in a fresh process each time."""

import os
import subprocess
import sys

import pytest

from gpusources.backends import jit

#: The loop allocates and raises, which both need Numba's runtime.
PROGRAM = """
import sys

import numpy as np

from gpusources.backends import jit


@jit.compiled
def running_sum(values):
    if len(values) == 0:
        raise ValueError("empty")
    sums = values.copy()
    for i in range(1, len(sums)):
        sums[i] += sums[i - 1]
    return sums


for dtype in sys.argv[1:]:
    print(running_sum(np.arange(4, dtype=dtype)).tolist())
try:
    running_sum(np.empty(0, sys.argv[1]))
except ValueError as error:
    print(error)
print("with the compiler" if "numba.np.arraymath" in sys.modules else "without it")
"""


@pytest.fixture
def run(tmp_path):
    """Return what runs the program on arrays of some types, once it has cached the loop for integers."""
    (tmp_path / "program.py").write_text(PROGRAM)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def printed_lines(*dtypes):
        command = sys.executable, tmp_path / "program.py", *dtypes
        return subprocess.check_output(command, env=environment, text=True).splitlines()

    assert printed_lines("i8") == ["[0, 1, 3, 6]", "empty", "with the compiler"]
    return printed_lines


def test_a_cached_loop_runs_without_the_compiler(run):
    how = "without it" if jit.LOADS_WITHOUT_COMPILER else "with the compiler"
    assert run("i8") == ["[0, 1, 3, 6]", "empty", how]


def test_a_loop_is_compiled_for_new_types_after_it_came_from_the_cache(run):
    assert run("i8", "f8") == ["[0, 1, 3, 6]", "[0.0, 1.0, 3.0, 6.0]", "empty", "with the compiler"]
