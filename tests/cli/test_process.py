"""The command's work is done with room for its frames."""

import sys

import pytest

from gpusources.cli.process import call_with_room
from gpusources.errors import InputError

CALLS_AT_EACH_DEPTH = 1000


def _do_nothing():
    pass


def _call_at_every_depth(depth):
    for _ in range(CALLS_AT_EACH_DEPTH):
        _do_nothing()
    if depth:
        _call_at_every_depth(depth - 1)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux counts the page faults of one thread")
def test_a_loop_of_calls_maps_no_memory_at_any_depth():
    import resource

    faults = []

    def count_faults():
        before = resource.getrusage(resource.RUSAGE_THREAD).ru_minflt
        _call_at_every_depth(500)
        faults.append(resource.getrusage(resource.RUSAGE_THREAD).ru_minflt - before)

    call_with_room(count_faults)

    # A loop across the end of a block of frames has a page fault in every turn.
    assert len(faults) == 1
    assert faults[0] < CALLS_AT_EACH_DEPTH / 2


def test_an_error_of_the_work_reaches_the_caller():
    def refuse():
        raise InputError("no such map")

    with pytest.raises(InputError, match="no such map"):
        call_with_room(refuse)
