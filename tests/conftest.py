import importlib
import os
import shutil
from importlib.util import find_spec
from pathlib import Path

import pytest
from hypothesis import settings

from gpusources import backends
from gpusources.simulation.skies import write_sky
from tests.helpers import gpusources, need

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).parents[2] / "shared"
    need((folder / "data").is_dir(), "the real maps in ../shared/data are not here")
    return folder


@pytest.fixture
def tool(shared, monkeypatch):
    """Imports a module of the tools that come with the test data."""
    monkeypatch.syspath_prepend(shared / "tools")
    monkeypatch.setattr("sys.dont_write_bytecode", True)
    return importlib.import_module


@pytest.fixture
def case(tool, tmp_path):
    """Runs one of those tools' cases, with any more arguments. Gives the command's outcome, and the truth."""

    def run(name, *more, **options):
        modules = map(tool, ("more_cases", "third_cases", "fourth_cases"))
        arguments, truth = next(getattr(cases, name) for cases in modules if hasattr(cases, name))(tmp_path, **options)
        return gpusources(*arguments, *more, "-o", tmp_path / "out", "--overwrite"), truth

    return run


@pytest.fixture(scope="session")
def cuda_packages():
    need(find_spec("cupy"), "CuPy is not installed (`run.py test --cuda` adds it)")


@pytest.fixture
def double(cuda_packages):
    """The module that puts a strict stand-in for CuPy under the real CUDA backend."""
    need(shutil.which("g++") and os.name == "posix", "the kernel emulator needs g++")
    from tests.backends.cuda import double

    return double


@pytest.fixture(scope="session")
def cpu():
    return backends.select("cpu", 2)


@pytest.fixture(params=["cpu", "emulated", pytest.param("gpu", marks=pytest.mark.gpu)])
def device(request):
    """The value of --device for each backend."""
    if request.param == "emulated":
        with request.getfixturevalue("double").installed(order=7):
            yield "cuda"
        return
    if request.param == "gpu" and not backends.gpu_is_present():
        pytest.skip("there is no GPU")
    yield "cpu" if request.param == "cpu" else "cuda"


@pytest.fixture
def backend(device):
    return backends.select(device, 2)


@pytest.fixture(scope="session")
def small_sky(tmp_path_factory):
    """Three simulated maps on the disk, with truth.ecsv beside them."""
    return write_sky(tmp_path_factory.mktemp("sky"), False, size=200, pixel=5.0, seed=3, sources=25)[2:5]


@pytest.fixture(scope="session")
def finished(small_sky, tmp_path_factory):
    """The folder of a run on the small sky. Tests must not change it."""
    folder = tmp_path_factory.mktemp("run") / "out"
    assert gpusources("extract", *small_sky, "-o", folder, "--format", "csv,votable,getsources").status == 0
    return folder


@pytest.fixture(scope="session")
def cloud(tmp_path_factory):
    """The folder of a run with masses and filaments, beside its five maps. Tests must not change it."""
    folder = tmp_path_factory.mktemp("cloud")
    maps = write_sky(folder, False, size=400, pixel=4.0, seed=5, sources=60, filaments=True)[:5]
    run = gpusources("extract", *maps, "--distance", 300, "--offset", 0, "--filaments", "-o", folder / "out")
    assert run.status == 0, run.err
    return folder / "out"
