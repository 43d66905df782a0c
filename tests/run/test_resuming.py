"""Nothing is lost: atomic files, other runs and users' files left alone, and stages that are not repeated."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from astropy.io import fits

from gpusources import load
from gpusources.method.default import extraction
from gpusources.method.paper import flattening
from gpusources.results import files
from gpusources.run.checkpoints import Checkpoints
from gpusources.run.folder import Folder
from tests.helpers import assert_same_catalog, gpusources


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def resumed(run):
    assert run.status == 0, run.err
    return [
        line.split(": ")[1].removesuffix(" was already done.") for line in run.err.splitlines() if "Resumed" in line
    ]


def failing(error):
    def fail(*arguments, **options):
        raise error

    return fail


@pytest.fixture
def command(small_sky, tmp_path):
    return "extract", *small_sky, "-o", tmp_path / "out"


def test_another_run_is_left_alone_and_overwrite_touches_only_our_files(command, tmp_path):
    out = tmp_path / "out"
    assert gpusources(*command, "--format", "csv").status == 0
    (out / "notes.txt").write_text("mine")
    (out / "background-70.fits").write_text("mine too")
    before = contents(out)
    assert "already holds" in gpusources(*command, "--format", "csv").out
    other = gpusources(*command, "--detect", "250")
    assert other.status == 2 and "--overwrite" in other.err
    assert contents(out) == before
    assert gpusources(*command, "--detect", "250", "--overwrite").status == 0
    assert set(before) - set(contents(out)) == {"catalog.csv"}
    assert (out / "background-70.fits").read_text() == "mine too"


def test_a_user_s_file_with_one_of_our_names_is_never_replaced(command, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "run.toml").write_text("# mine")
    run = gpusources(*command, "--overwrite")
    assert run.status == 2 and "in the way" in run.err
    assert contents(tmp_path / "out") == {"run.toml": b"# mine"}


def test_an_input_is_never_replaced(finished, tmp_path):
    out = shutil.copytree(finished, tmp_path / "out")
    run = gpusources("extract", out / "subtracted-250.fits", "-o", out, "--overwrite")
    assert run.status == 2 and "is an input" in run.err
    assert contents(out) == contents(finished)


def test_a_folder_copied_without_its_hidden_state_is_still_ours(command, finished, tmp_path):
    shutil.copytree(finished, tmp_path / "out", ignore=shutil.ignore_patterns(".*"))
    assert [gpusources(*command, *extra).status for extra in ([], ["--overwrite"])] == [2, 0]


def test_two_runs_cannot_share_a_folder(command, tmp_path):
    with Folder(tmp_path / "out"):
        run = gpusources(*command)
    assert run.status == 2 and "another run is writing" in run.err


@pytest.mark.parametrize(
    ("owner", "name", "error", "last"),
    [
        (extraction, "extract", KeyboardInterrupt(), "search 350 excess"),
        (files, "region_text", OSError(errno.ENOSPC, "No space left on device"), "measurement"),
    ],
    ids=["Ctrl-C", "full disk"],
)
def test_an_interrupted_run_resumes(command, finished, tmp_path, monkeypatch, owner, name, error, last):
    with monkeypatch.context() as patch:
        patch.setattr(owner, name, failing(error))
        run = gpusources(*command)
    assert run.status == 1 and "resumes" in run.err
    assert not [name for name in contents(tmp_path / "out") if "catalog" in name or "partial" in name]
    assert resumed(gpusources(*command))[-1] == last
    assert_same_catalog(load(tmp_path / "out").catalog, load(finished).catalog)
    assert len(load(tmp_path / "out").tables["thresholds"]) == len(load(finished).tables["thresholds"])


def test_the_paper_preset_resumes_after_its_initial_extraction(command, tmp_path, monkeypatch):
    command = *command, "--set", "initial_extraction=true"
    with monkeypatch.context() as patch:
        patch.setattr(flattening, "flatten", failing(KeyboardInterrupt()))
        assert gpusources(*command, "--preset", "paper").status == 1
    assert resumed(gpusources(*command, "--preset", "paper")) == ["initial detection", "initial measurement"]
    assert resumed(gpusources(*command, "--preset", "paper", "-o", tmp_path / "whole")) == []
    assert_same_catalog(load(tmp_path / "out").catalog, load(tmp_path / "whole").catalog)


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_killed_run_resumes(command, finished, tmp_path):
    with subprocess.Popen([sys.executable, "-m", "gpusources", *command], stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not (tmp_path / "out/.gpusources/extract/search-250.npz").exists():
            time.sleep(0.005)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    assert "search 250" in resumed(gpusources(*command))
    assert_same_catalog(load(tmp_path / "out").catalog, load(finished).catalog)


def test_a_change_invalidates_just_the_stages_that_depend_on_it(small_sky, tmp_path):
    maps = [shutil.copy(path, tmp_path) for path in small_sky]
    command = "extract", *maps, "-o", tmp_path / "out", "--overwrite", "--detect", "160,250", "--no-density"
    assert resumed(gpusources(*command)) == []
    assert resumed(gpusources(*command, "--format", "csv"))[-1] == "measurement"
    with fits.open(maps[2], "update") as hdus:
        hdus[0].data[50, 50] += 1
    assert resumed(gpusources(*command)) == ["search 160", "search 250"]
    assert resumed(gpusources(*command, "--max-size", "160=60")) == ["search 250", "search 350"]


def test_a_damaged_pickled_or_later_checkpoint_is_not_used(tmp_path, monkeypatch):
    store = Checkpoints(Folder(tmp_path))
    store.save("stage", "key", {"a": np.arange(3)})
    assert store.load("stage", "key")[0]["a"].tolist() == [0, 1, 2]
    assert store.load("stage", "other") is None
    with monkeypatch.context() as patch:
        patch.setattr("gpusources.run.checkpoints.code_digest", lambda: "of other code")
        assert store.load("stage", "key") is None
    (store.folder / "stage.npz").write_bytes((store.folder / "stage.npz").read_bytes()[:200])
    assert store.load("stage", "key") is None
    store.save("stage", "key", {"a": np.array([{}], object)})
    assert store.load("stage", "key") is None


def test_a_large_field_whose_bands_wait_on_the_disk_gives_the_same_files(command, finished, tmp_path, monkeypatch):
    monkeypatch.setattr("gpusources.run.parking.LARGE", 0)
    assert gpusources(*command).status == 0
    parked, plain = contents(tmp_path / "out"), contents(finished)
    assert all(parked[name] == plain[name] for name in plain if name.endswith(".fits") and "catalog" not in name)
    assert_same_catalog(load(tmp_path / "out").catalog, load(finished).catalog)
