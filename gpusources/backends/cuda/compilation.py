"""The kernels, compiled for each GPU architecture by CuPy's NVRTC. That needs neither a GPU nor a driver."""

from collections.abc import Iterator
from typing import NamedTuple

from cupy.cuda import nvrtc

from gpusources.backends.cuda.launch import OPTIONS, kernel_sources, signatures

ARCHITECTURES = 70, 75, 80, 86, 89, 90
#: What CuPy adds to the options of a `RawModule`.
CUPY_OPTIONS = "-ftz=true", "--device-as-default-execution-space"


class Compiled(NamedTuple):
    """The outcome for one architecture."""

    architecture: int
    kernels: int  # that compiled
    errors: list[str]  # the compiler's log of each file that did not


def _error_of(name: str, source: str, architecture: int) -> str:
    """Return the compiler's log if a file does not compile to machine code with all its kernels, and else nothing."""
    program = nvrtc.createProgram(source, name, (), ())
    try:
        nvrtc.compileProgram(program, (*OPTIONS, *CUPY_OPTIONS, f"-arch=sm_{architecture}"))
        code = nvrtc.getCUBIN(program)
        lost = [kernel for kernel in signatures(source) if f".text.{kernel}\0".encode() not in code]
        return f"{name}: has no code for {', '.join(lost)}" if lost else ""
    except nvrtc.NVRTCError as error:
        return f"{name}: {nvrtc.getProgramLog(program) or error}"
    finally:
        nvrtc.destroyProgram(program)


def compile_kernels() -> Iterator[Compiled]:
    """Yield the outcome for each architecture that this CUDA can compile for."""
    sources = kernel_sources()
    for architecture in sorted(set(ARCHITECTURES) & set(nvrtc.getSupportedArchs())):
        errors = {name: _error_of(name, source, architecture) for name, source in sources.items()}
        count = sum(len(signatures(sources[name])) for name, error in errors.items() if not error)
        yield Compiled(architecture, count, [error for error in errors.values() if error])
