"""Finding, compiling and launching the raw kernels. CuPy checks no argument of a kernel, so this does."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import cupy
import numpy as np

from gpusources.backends.protocol import cleaning, dust, fits, footprints, images, peaks, resampling, ridges

BLOCK = 256
TILE = 32
BLOCKS_PER_PROCESSOR = 16  # kernels stride over the rest
_SHARED = {
    name: value
    for module in (cleaning, dust, fits, footprints, images, peaks, resampling, ridges)
    for name, value in vars(module).items()
    if name.isupper() and isinstance(value, int | float)
}
OPTIONS = (
    "--std=c++17",
    *(f"-D{name}={value!r}" for name, value in (_SHARED | {"BLOCK": BLOCK, "TILE": TILE}).items()),
)
_TYPES = {"float": "f4", "double": "f8", "float2": "c8", "bool": "?", "int": "i4", "unsigned": "u4", "index_t": "i8"}


class Parameter(NamedTuple):
    name: str
    dtype: np.dtype
    pointer: bool


def kernel_sources() -> dict[str, str]:
    """Return the text of each .cu file, with the header put in: CuPy's cache would not notice a change in an included
    file.
    """
    package = Path(__file__).parents[2]
    folder = (
        package / "kernels" if (package / "kernels").is_dir() else package.parent / "kernels"
    )  # a wheel, or a checkout
    header = (folder / "common.cuh").read_text().replace("#pragma once", "")
    return {
        path.name: path.read_text().replace('#include "common.cuh"', header) for path in sorted(folder.glob("*.cu"))
    }


def signatures(source: str) -> dict[str, list[Parameter]]:
    """Return the parameters of each kernel in a source text, by the kernel's name."""
    kernels = re.findall(r'extern "C" __global__ void\s+(?:__launch_bounds__\([\w, ]+\)\s+)?(\w+)\(([^)]*)\)', source)
    return {
        kernel: [
            Parameter(name, np.dtype(_TYPES[kind]), bool(star))
            for kind, star, name in re.findall(r"(\w+)(\*?) (\w+)\s*(?:,|$)", text)
        ]
        for kernel, text in kernels
    }


def _checked(kernel: str, parameter: Parameter, value: Any) -> Any:
    """Return a kernel's argument in its declared type.

    An array must have that already, and be contiguous on the device.
    """
    name, dtype, pointer = parameter
    if pointer:
        if isinstance(value, cupy.ndarray) and value.dtype == dtype and value.flags.c_contiguous:
            return value
    elif type(value) is dtype.type or type(value) in ((int, float) if dtype.kind == "f" else (int,)):
        return dtype.type(value)
    wanted = f"a contiguous device array of {dtype}" if pointer else f"a scalar {dtype}"
    raise TypeError(
        f"{kernel}({name}) needs {wanted}, not {type(value).__module__}.{type(value).__name__}"
        f" {getattr(value, 'dtype', '')}"
    )


class Launcher:
    """The kernels, compiled for the current device."""

    def __init__(self, processors: int) -> None:
        self._most_blocks = BLOCKS_PER_PROCESSOR * processors
        self._kernels: dict[str, tuple[Any, list[Parameter]]] = {}
        for source in kernel_sources().values():
            module = cupy.RawModule(code=source, options=OPTIONS)
            self._kernels |= {
                name: (module.get_function(name), parameters) for name, parameters in signatures(source).items()
            }

    def items(self, kernel: str, count: int, *arguments: Any, threads: int = 1) -> None:
        """Launch for `count` items, each of which takes that many `threads`."""
        self._launch(kernel, (min(-(-count * threads // BLOCK), self._most_blocks), 1), arguments)

    def pixels(self, kernel: str, shape: tuple[int, ...], *arguments: Any) -> None:
        across = -(-shape[1] // BLOCK)
        self._launch(kernel, (across, min(shape[0], max(self._most_blocks // across, 1))), arguments)

    def _launch(self, kernel: str, grid: tuple[int, int], arguments: tuple[Any, ...]) -> None:
        function, parameters = self._kernels[kernel]
        if len(arguments) != len(parameters):
            raise TypeError(f"{kernel} takes {len(parameters)} arguments, not {len(arguments)}")
        checked = tuple(
            _checked(kernel, parameter, value) for parameter, value in zip(parameters, arguments, strict=True)
        )
        if grid[0]:  # CUDA refuses an empty grid
            function(grid, (BLOCK,), checked)
