"""Layer 1: every kernel compiles as it will for users, through RawModule.compile(), with no driver."""

import io
import re
from contextlib import suppress
from pathlib import Path

import pytest

from tests.helpers import gpusources


class Compiled(Exception):
    """Stops CuPy before it hands the code to the driver."""


@pytest.fixture
def compile_for(cuda_packages, monkeypatch):
    """This patches private names, which is why run.py pins CuPy."""
    import cupy
    from cupy._core import raw
    from cupy.cuda import compiler

    from gpusources.backends.cuda.launch import OPTIONS

    real = compiler._compile_using_nvrtc_no_warning

    def stop_after(*args, **kwargs):
        assert real(*args, **kwargs)[0].startswith(b"\x7fELF")
        raise Compiled

    monkeypatch.setenv("CUPY_CACHE_IN_MEMORY", "1")
    monkeypatch.setattr(compiler, "_compile_using_nvrtc_no_warning", stop_after)
    for owner, name in ((raw, "_get_raw_module"), (compiler, "_get_arch_for_options_for_nvrtc")):
        monkeypatch.setattr(owner, name, getattr(owner, name).__wrapped__)  # their caches ask the driver

    def run(source, architecture):
        monkeypatch.setattr(compiler, "_get_arch", lambda: architecture)
        log = io.StringIO()
        with suppress(Compiled):
            cupy.RawModule(code=source, options=(*OPTIONS, "--ptxas-options=-v")).compile(log_stream=log)
        return log.getvalue()

    return run


@pytest.mark.parametrize("architecture", ["70", "75", "80", "86", "89", "90"])
def test_every_kernel_compiles_without_spills(compile_for, architecture):
    from cupy.cuda import nvrtc

    from gpusources.backends.cuda.launch import BLOCK, kernel_sources, signatures

    if architecture == "70" and nvrtc.getVersion()[0] >= 13:
        pytest.skip("CUDA 13 cannot compile for a V100")
    assert len(kernel_sources()) >= 5
    for source in kernel_sources().values():
        log = compile_for(source, architecture)
        assert set(re.findall(rf"entry function '(\w+)' for 'sm_{architecture}'", log)) == set(signatures(source))
        assert set(re.findall(r"(\d+) bytes spill", log)) == {"0"}
        assert max(map(int, re.findall(r"Used (\d+) registers", log))) * BLOCK <= 65536
        assert "warning" not in log.replace("warning: Architectures prior to", "")


def test_what_only_a_host_compiler_accepts_is_refused(compile_for):
    from cupy.cuda.compiler import CompileException

    with pytest.raises(CompileException):
        compile_for('extern "C" __global__ void k(float* x) { *x = M_PI; }', "80")


@pytest.mark.parametrize("cuda", [12, 13])
def test_the_image_installs_the_cupy_that_is_checked(cuda):
    root = Path(__file__).parents[3]
    checked, installed = (
        re.search(rf"cupy-cuda{cuda}x==(\d+\.\d+)", (root / name).read_text())[1]
        for name in ("run.py", "container/install.sh")
    )
    assert checked == installed


def test_the_doctor_compiles_with_no_driver_and_names_a_broken_file(cuda_packages, monkeypatch):
    from gpusources.backends.cuda import compilation

    sources = {"dust.cu": compilation.kernel_sources()["dust.cu"]}
    monkeypatch.setattr(compilation, "ARCHITECTURES", (80,))
    monkeypatch.setattr(compilation, "kernel_sources", lambda: sources)
    run = gpusources("doctor", "--device", "cpu", "--compile")
    assert run.status == 0 and "sm_80: 2 kernels compiled\nAll kernels compile." in run.out
    sources["broken.cu"] = 'extern "C" __global__ void k(float* x) { *x = M_PI; }'
    run = gpusources("doctor", "--device", "cpu", "--compile")
    assert run.status == 1 and "broken.cu" in run.out and "M_PI" in run.out
