"""`bench.report` writes its file whatever happens, and the GPU's tests start on a node with few packages."""

import subprocess
import sys

from bench import report
from bench.common import ROOT


def python(code):
    return [sys.executable, "-u", "-c", code]


def test_a_part_that_fails_or_hangs_costs_no_other(tmp_path):
    parts = [
        report.Part("Crashes", python("print('so far'); raise RuntimeError('a bad access')"), 60),
        report.Part("Hangs", python("import time; time.sleep(600)"), 0.5),
        report.Part("Works", python("print('the figures')"), 60),
    ]
    assert not report.write_report(tmp_path / "report.md", report.circumstances("abc1234"), parts)
    text = (tmp_path / "report.md").read_text()
    wanted = "abc1234", "numba", "| Crashes | FAILED", "so far", "a bad access", "out of time", "| Works | passed"
    assert [words for words in wanted if words not in text] == []
    assert report.write_report(tmp_path / "report.md", "", parts[2:])
    assert not report.write_report(tmp_path / "report.md", "", parts[2:], most_seconds=0)


def test_the_rehearsal_times_the_operations(double, tmp_path):
    command = sys.executable, "-m", "bench.report", "operations", "--rehearse", "-o", tmp_path / "report.md"
    status, text = subprocess.call(command, cwd=ROOT), (tmp_path / "report.md").read_text()
    assert status == 0, text
    assert text.startswith("# A rehearsal") and text.count("| band_pass |") == 3


def test_the_gpu_tests_are_collected_without_what_a_gpu_node_lacks():
    lacking = "reproject", "distributed", "dask", "playwright", "hatchling", "loky"
    code = f"import sys, pytest; sys.modules.update(dict.fromkeys({lacking})); sys.exit(pytest.main(sys.argv[1:]))"
    options = "-m", "gpu", "--collect-only", "-q", "-p", "no:cacheprovider"
    run = subprocess.run([*python(code), *options], cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 0 and run.stdout.count("[gpu") > 50, run.stdout
