"""A model of a GPU's time, from the kernels' code and the double's counts. No GPU is used or timed."""

import re
from collections import Counter
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from gpusources.backends.protocol.fits import PROFILE_PARTS, SAMPLE_REACH, SAMPLES

#: Bytes a second to the device, and seconds for a launch and a sync.
LINK, LAUNCH, SYNC = 10e9, 20e-6, 30e-6
#: Seconds for an FFT plan: the usual figure, and one that has been reported since CUDA 11.3.
PLAN_COSTS = 10e-3, 150e-3
FFT_PASSES, FFT_INSTRUCTIONS = 6, 40  # over its bytes, and for each pixel
REGISTERS, BLOCK = 65536, 256  # of a multiprocessor, and the threads of a block
SATURATED = 0.5  # the occupancy from which latencies are hidden


class Gpu(NamedTuple):
    bandwidth: float  # bytes a second
    fp32: float  # instructions a second
    fp64: float
    processors: int
    threads: int  # that each can hold


GPUS = {"T4": Gpu(250e9, 4.07e12, 0.127e12, 40, 1024), "A100": Gpu(1300e9, 9.75e12, 4.85e12, 108, 2048)}


class Code(NamedTuple):
    """Of a kernel, compiled for sm_75. Instructions are counted once, whatever loop they are in."""

    fp32: int
    fp64: int
    registers: int
    parameters: list[str]

    def resident(self, gpu: Gpu) -> int:
        """The threads that a multiprocessor holds at once."""
        return min(REGISTERS // (-(-self.registers // 8) * 8 * BLOCK) * BLOCK, gpu.threads)


@cache
def codes() -> dict[str, Code]:
    from cupy.cuda import nvrtc

    from gpusources.backends.cuda.launch import OPTIONS, kernel_sources, signatures

    found = {}
    for file, source in kernel_sources().items():
        program = nvrtc.createProgram(source, file, (), ())
        nvrtc.compileProgram(program, (*OPTIONS, "-arch=sm_75", "--ptxas-options=-v"))
        log = nvrtc.getProgramLog(program)
        registers = dict(re.findall(r"(?s)entry function '(\w+)'.*?Used (\d+) registers", log))
        for entry in nvrtc.getPTX(program).decode().split(".entry ")[1:]:
            name = entry.partition("(")[0]
            counts = (len(re.findall(rf"\t(?!ld|st|mov|selp|shfl|\.)[\w.]*\.f{bits}", entry)) for bits in (32, 64))
            found[name] = Code(*counts, int(registers[name]), [item.name for item in signatures(source)[name]])
    return found


def instructions(name: str, given: dict[str, Any]) -> tuple[float, float]:
    """FP32 and FP64, of one launch. The fits' loops are counted out. Other kernels run once for each element."""
    code = codes()[name]
    if name == "cut_stamps":
        taps = ((2 * SAMPLE_REACH * given["lattices"][:, 2]) ** 2).sum()
        return SAMPLES * taps * 16, SAMPLES * given["count"] * code.fp64
    if name == "stamp_terms":
        models = np.diff(given["starts"])[given["rows"]].sum()
        return SAMPLES * models * (PROFILE_PARTS + 3) * 50, SAMPLES * models * code.fp64
    if name == "misfits":
        return given["count"] * given["kinds"] * SAMPLES**2, 0
    if name == "weigh_terms":
        return np.count_nonzero(given["weights"][given["rows"]]) * (given["wanted"] + 1) * SAMPLES**2, 0
    if name == "products":
        return given["count"] * given["wanted"] ** 2 * SAMPLES, 0
    elements = max(np.size(value) for value in given.values())
    return elements * code.fp32, elements * code.fp64


class Model:
    """Watches the double's launches."""

    def __init__(self) -> None:
        self.fp32 = self.fp64 = 0.0
        self._arithmetic = Counter[str]()  # seconds, by GPU

    def __call__(self, name: str, threads: int, arguments: list[Any]) -> None:
        code = codes()[name]
        given = dict(zip(code.parameters, arguments, strict=True))
        fp32, fp64 = instructions(name, given)
        self.fp32, self.fp64 = self.fp32 + fp32, self.fp64 + fp64
        # The double's grids are for one multiprocessor, so the work tells how many threads a real one would get.
        wanted = max(threads, given["count"] * SAMPLES if "count" in given else max(map(np.size, arguments)))
        for title, gpu in GPUS.items():
            occupancy = min(code.resident(gpu), wanted / gpu.processors) / gpu.threads
            self._arithmetic[title] += (fp32 / gpu.fp32 + fp64 / gpu.fp64) / min(occupancy / SATURATED, 1)

    def seconds(self, counts: Counter[str], title: str, plan: float) -> float:
        """The sum of waiting, of moving bytes and of arithmetic, as if none overlapped."""
        gpu = GPUS[title]
        waiting = (counts["bytes up"] + counts["bytes down"]) / LINK + SYNC * counts["syncs"]
        waiting += LAUNCH * (counts["launches"] + counts["uploads"]) + plan * counts["plans"]
        moving = (counts["device bytes"] + FFT_PASSES * counts["fft bytes"]) / gpu.bandwidth
        return waiting + moving + self._arithmetic[title] + FFT_INSTRUCTIONS * counts["fft bytes"] / 4 / gpu.fp32
