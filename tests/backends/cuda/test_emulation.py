"""Layers 2 and 3: thread orders, bounds and argument types, and planted faults that show these checks can fail."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from gpusources import backends
from gpusources.backends.exercises import disagreement, exercises, sample_data
from tests.helpers import need

DATA = sample_data((45, 71), 24)


def differences(cpu):
    expected = exercises(cpu, DATA)
    return {
        name: disagreement(call(), expected[name]()) for name, call in exercises(backends.select("cuda"), DATA).items()
    }


def test_every_kernel_gives_the_same_bits_in_any_thread_order(double, cpu):
    results = []
    for order in (0, 1, 2, 3):
        with double.installed(order=order) as device:
            from gpusources.backends.cuda.launch import kernel_sources, signatures

            results.append([a for call in exercises(backends.select("cuda"), DATA).values() for a in call()])
            assert set(device.kernels) == {name for source in kernel_sources().values() for name in signatures(source)}
    assert [disagreement(result, results[0]) for result in results[1:]] == [0, 0, 0]
    assert disagreement(results[0], [a for call in exercises(cpu, DATA).values() for a in call()]) < 2e-4


def test_a_missing_barrier_is_noticed(double, cpu):
    barrier = "__syncthreads();\n        if (threadIdx.x < SUMS)"
    with double.installed(edit=lambda source: source.replace(barrier, barrier.removeprefix("__syncthreads();"))):
        assert [name for name, difference in differences(cpu).items() if difference > 2e-4] == ["deblend"]


def test_a_shuffle_that_some_lanes_skip_is_noticed(double, cpu):
    fault = ("count = warp_sum(count);", "if (threadIdx.x % 2) count = warp_sum(count);")
    with double.installed(edit=lambda source: source.replace(*fault)), pytest.raises(RuntimeError, match="some lanes"):
        differences(cpu)


def sanitized(*arguments):
    names = ("libasan.so", "libstdc++.so")
    libraries = [subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip() for name in names]
    need(all(Path(library).is_file() for library in libraries), "g++ has no AddressSanitizer here")
    environment = os.environ | {
        "LD_PRELOAD": " ".join(libraries),
        "ASAN_OPTIONS": "detect_leaks=0:detect_stack_use_after_return=0",
    }
    command = [sys.executable, "-m", "tests.backends.cuda.sanitized", *arguments]
    return subprocess.run(
        command, env=environment, cwd=Path(__file__).parents[3], capture_output=True, text=True, check=False
    )


def test_no_kernel_leaves_its_buffers(double):
    run = sanitized()
    assert run.returncode == 0, run.stdout[-2000:] + run.stderr[-3000:]
    assert " passed" in run.stdout and " skipped" not in run.stdout


def test_an_overrun_is_noticed(double):
    run = sanitized(
        "n < (count); n += index_t(gridDim.x) * blockDim.x)", "n <= (count); n += index_t(gridDim.x) * blockDim.x)"
    )
    assert run.returncode != 0
    assert "heap-buffer-overflow" in run.stderr


@pytest.mark.parametrize(
    ("place", "wrong"),
    [
        (0, lambda gpu: np.ones(64, np.float32)),  # a host array
        (0, lambda gpu: gpu.upload(np.ones(64))),  # float64
        (0, lambda gpu: gpu.upload(np.ones(128, np.float32))[::2]),  # strided
        (2, lambda gpu: np.int32(64)),
        (2, lambda gpu: 64.0),
        (3, lambda gpu: np.float64(0.5)),
        (3, lambda gpu: gpu.upload(np.ones(4, np.float32)).max()),  # 0-d, which would go as a pointer
    ],
)
def test_a_wrong_argument_is_refused_at_the_launch(double, place, wrong):
    with double.installed():
        gpu = backends.select("cuda")
        arguments = [
            gpu.upload(np.ones(64, np.float32)),
            gpu.upload(np.ones(64, bool)),
            64,
            0.5,
            gpu.upload(np.zeros(64, np.int32)),
        ]
        gpu._run.items("above_threshold", 64, *arguments)
        assert gpu.download(arguments[-1]).tolist() == list(range(64))
        arguments[place] = wrong(gpu)
        with pytest.raises(TypeError, match=r"above_threshold\(\w+\) needs"):
            gpu._run.items("above_threshold", 64, *arguments)


def test_a_scalar_type_that_the_launcher_misreads_is_noticed(double):
    with double.installed(edit=lambda source: source.replace("float threshold", "double threshold")):
        assert "above_threshold takes" in backends.open_cuda(0)


def test_the_double_has_the_traps_of_cupy(double):
    with double.installed():
        array = backends.select("cuda").upload(np.ones(4, np.float32))
        for trap in (
            lambda: array + np.ones(4),
            lambda: np.asarray(array),
            lambda: round(array.max()),
            lambda: range(array.sum()),
        ):
            with pytest.raises(TypeError):
                trap()


def test_the_double_refuses_a_spectrum_that_is_not_hermitian(double):
    with double.installed(), pytest.raises(ValueError, match="Hermitian"):
        double.irfft2(backends.select("cuda").upload(np.full((4, 3), 1j, np.complex64)), (4, 4))
