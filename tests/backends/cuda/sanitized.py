"""Runs the tests of the operations under AddressSanitizer, or, given two texts, a kernel with one replaced by the
other.
"""

import sys

import pytest

from gpusources import backends
from gpusources.backends.exercises import exercises, sample_data
from tests.backends.cuda import double

if __name__ == "__main__":
    if len(sys.argv) == 1:
        sys.exit(
            pytest.main(["tests/backends/test_operations.py", "-q", "-s", "-k", "emulated", "-p", "no:cacheprovider"])
        )
    with double.installed(edit=lambda source: source.replace(*sys.argv[1:])):
        exercises(backends.select("cuda"), sample_data((37, 53), 5))["histogram"]()
