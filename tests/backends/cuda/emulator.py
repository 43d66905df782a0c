"""Builds the real text of a .cu file against emulator.h, and launches its kernels on NumPy arrays."""

import ctypes
import hashlib
import os
import re
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from filelock import FileLock

HEADER = Path(__file__).with_name("emulator.h")
SANITIZED = "libasan" in os.environ.get("LD_PRELOAD", "")


@cache
def _build(source, options, sanitized):
    kernels = re.findall(r"__global__ void\s+(?:__launch_bounds__\([\w, ]+\)\s+)?(\w+)", source)
    text = (
        HEADER.read_text().replace("#pragma once", "")
        + source
        + "".join(f"\nEXPORT_KERNEL({name})" for name in kernels)
    )
    flags = ["-O1", "-g", "-fsanitize=address"] if sanitized else ["-O2"]
    command = ["g++", "-x", "c++", "-shared", "-fPIC", "-fno-strict-aliasing", "-Wl,-Bsymbolic", *flags, *options]
    folder = Path(tempfile.gettempdir()) / f"gpusources-emulator-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    library = folder / f"{hashlib.sha256(f'{text}{command}'.encode()).hexdigest()[:20]}.so"
    with FileLock(library.with_suffix(".lock")):
        if not library.exists():
            partial = library.with_suffix(".partial")
            plain = {key: value for key, value in os.environ.items() if key != "LD_PRELOAD"}
            subprocess.run([*command, "-", "-o", partial], input=text, text=True, check=True, env=plain)
            partial.replace(library)
    return ctypes.CDLL(str(library))


class Kernel:
    """Its argument types come from the C++ compiler, not from the product's parser."""

    def __init__(self, source, options, name):
        library = _build(source, tuple(options), SANITIZED)
        self.name, self._run, describe = name, library[f"run_{name}"], library[f"signature_{name}"]
        self._run.restype = describe.restype = ctypes.c_char_p
        self.types = describe().decode().split()

    def __call__(self, grid, block, arguments, order=0):
        given = [f"{a.dtype}*" if isinstance(a, np.ndarray) else str(np.asarray(a).dtype) for a in arguments]
        if given != self.types:
            raise TypeError(f"{self.name} takes {self.types}, and got {given}")
        if not all(a.flags.c_contiguous for a in arguments if isinstance(a, np.ndarray)):
            raise TypeError(f"{self.name} would ignore an array's strides")
        values = [np.array(a.ctypes.data, np.uintp) if isinstance(a, np.ndarray) else np.array(a) for a in arguments]
        pointers = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
        if problem := self._run((ctypes.c_uint * 3)(*(*grid, 1)[:2], *block), order, pointers):
            raise RuntimeError(f"{self.name}: {problem.decode()}")
