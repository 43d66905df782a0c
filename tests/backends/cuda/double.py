"""A strict stand-in for CuPy and cupyx, on which the real CUDA backend runs unchanged.

It has only what the backend uses, binds each call to the real function's signature, copies CuPy's traps, sends raw
kernels to the emulator, and counts launches, syncs, transfers and memory.
"""

import inspect
import operator
import sys
import warnings
import weakref
from collections import Counter, OrderedDict
from contextlib import contextmanager
from types import ModuleType, SimpleNamespace
from unittest import mock

import numpy as np
import scipy.fft

from tests.backends.cuda.emulator import Kernel


class Device:
    """The settings and the books of the pretended GPU."""

    def __init__(self, order=0, memory=16e9, edit=lambda source: source, capability=(8, 0)):
        self.order, self.memory, self.edit = order, memory, edit
        self.counts, self.kernels, self.plans = Counter(), Counter(), PlanCache()
        self.watch = lambda name, threads, arguments: None  # is told of each launch of a kernel
        self.capability, self.current = capability, 0
        self.contexts = set()  # the cards on which one was opened
        self.fault = None  # once set, every call that reaches the driver raises it
        self.in_use = self.peak = 0
        self.copies, self.pinned = [], weakref.WeakValueDictionary()

    def use(self, index):
        """Since CUDA 12, this opens a context, as any work on the current card does."""
        if self.fault:
            raise self.fault
        self.current = index
        self.contexts.add(index)

    def allocate(self, owner, size):
        self.contexts.add(self.current)
        size = -(-size // 512) * 512  # as CuPy's pool rounds
        self.in_use += size
        self.peak = max(self.peak, self.in_use + self.plans.bytes())
        weakref.finalize(owner, self._free, size)

    def _free(self, size):
        self.in_use -= size

    def launch(self, *arrays):
        self.use(self.current)
        self.counts["launches"] += 1
        self.counts["device bytes"] += sum(array.nbytes for array in arrays if isinstance(array, np.ndarray))


class PlanCache:
    """Like CuPy's: 16 plans and no limit on memory until told otherwise. A plan's work area is taken as one image.

    A lower limit evicts at once.
    """

    def __init__(self):
        self.size, self.memsize, self.held = 16, -1, OrderedDict()

    def set_size(self, size):
        self.size = size
        self._evict()

    def set_memsize(self, memsize):
        self.memsize = memsize
        self._evict()

    def get_size(self):
        return self.size

    def get_memsize(self):
        return self.memsize

    def get_curr_memsize(self):
        return self.bytes()

    def bytes(self):
        return sum(self.held.values())

    def use(self, key, size):
        if 0 <= self.memsize < size:
            raise RuntimeError("the plan memsize is too large")
        device.counts["plans"] += key not in self.held
        self.held[key] = size
        self.held.move_to_end(key)
        self._evict()

    def _evict(self):
        while len(self.held) > self.size or 0 <= self.memsize < self.bytes():
            self.held.popitem(last=False)


device = Device()


def _inner(value):
    if isinstance(value, np.ndarray):
        raise TypeError(f"Unsupported type {type(value)}")
    return value.host if isinstance(value, ndarray) else value


def _device_only(value):
    if not isinstance(value, ndarray):
        raise TypeError(f"Unsupported type {type(value)}")
    return value.host


def _computed(function, *operands):
    inputs = [_inner(operand) for operand in operands]
    result = np.asarray(function(*inputs))
    device.launch(result, *inputs)
    return ndarray(result)


def _operator(function):
    return lambda *operands: _computed(function, *operands)


def _synced(convert):
    def method(self):
        device.counts["syncs"] += 1
        return convert(self.host)

    return method


class ndarray:
    """Reductions give 0-d arrays with no __index__, __round__ or hash, and NumPy arrays do not mix with these."""

    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, host, base=None):
        self.host, self.base = host, base
        if base is None:
            device.allocate(self, host.nbytes)

    shape, dtype, size, flags = (
        property(operator.attrgetter(f"host.{name}")) for name in ("shape", "dtype", "size", "flags")
    )
    __add__, __sub__, __mul__, __truediv__ = map(
        _operator, (operator.add, operator.sub, operator.mul, operator.truediv)
    )
    __gt__, __eq__, __and__, __invert__ = map(_operator, (operator.gt, operator.eq, operator.and_, operator.invert))
    __or__ = _operator(operator.or_)
    __matmul__ = _operator(operator.matmul)
    __float__, __int__, __bool__ = map(_synced, (float, int, bool))

    def _reduced(function):
        return lambda self, axis=None: _computed(lambda host: function(host, axis), self)

    max, min, mean, sum = map(_reduced, (np.max, np.min, np.mean, np.sum))

    def transpose(self, *axes):
        return ndarray(self.host.transpose(axes), base=self)

    def view(self, dtype):
        return ndarray(self.host.view(dtype), base=self)

    def reshape(self, *shape):
        assert self.flags.c_contiguous
        return ndarray(self.host.reshape(*shape), base=self)

    def copy(self):
        return _computed(np.copy, self)

    def astype(self, dtype):
        return _computed(lambda host: host.astype(dtype), self)

    def __getitem__(self, key):
        if not all(isinstance(part, int | slice) for part in (key if isinstance(key, tuple) else (key,))):
            raise NotImplementedError("Masks and index arrays are left out: they hide syncs and wrap round.")
        return ndarray(np.asarray(self.host[key]), base=self)

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")


def asarray(a):
    device.counts.update({"uploads": 1, "bytes up": a.nbytes})
    return ndarray(np.array(a))


def asnumpy(a, out, blocking):
    """The copy is only queued, so `out` holds rubbish until the stream is waited for."""
    assert not blocking and id(out) in device.pinned and (out.shape, out.dtype) == (a.shape, a.dtype)
    device.counts["bytes down"] += _device_only(a).nbytes
    device.copies.append((out, a.host.copy()))


def synchronize():
    device.use(device.current)
    device.counts["syncs"] += 1
    while device.copies:
        np.copyto(*device.copies.pop())


def empty_pinned(shape, dtype):
    host = _rubbish(shape, dtype)
    device.pinned[id(host)] = host
    return host


def _rubbish(shape, dtype):
    host = np.empty(shape, dtype)
    host.reshape(-1).view(np.uint8)[:] = 1 if host.dtype == bool else 0xFF
    return host


def empty(shape, dtype):
    """Fresh device memory holds rubbish."""
    return ndarray(_rubbish(shape, dtype))


def full(shape, fill_value, dtype):
    return _computed(lambda: np.full(shape, fill_value, dtype))


def zeros(shape, dtype):
    return _computed(lambda: np.zeros(shape, dtype))


def ones(shape, dtype):
    return _computed(lambda: np.ones(shape, dtype))


def ascontiguousarray(a):
    return a if _device_only(a).flags.c_contiguous else _computed(np.ascontiguousarray, a)


def take(a, indices, axis):
    return _computed(lambda host, index: np.take(host, index, axis, mode="wrap"), a, indices)


def maximum(one, other):
    return _computed(np.maximum, one, other)


def minimum(one, other):
    return _computed(np.minimum, one, other)


def count_nonzero(a):
    return _computed(np.count_nonzero, a)


def stack(tup):
    return _computed(lambda *hosts: np.stack(hosts), *tup)


def concatenate(tup, axis):
    return _computed(lambda *hosts: np.concatenate(hosts, axis), *tup)


def roll(a, shift, axis):
    return _computed(lambda host: np.roll(host, shift, axis), a)


def rfft2(x):
    device.plans.use(("forward", x.shape), _device_only(x).nbytes)
    device.counts["fft bytes"] += x.host.nbytes
    device.counts["fft pixels"] += x.size
    return _computed(scipy.fft.rfft2, x)


def irfft2(x, s, overwrite_x=False):
    device.plans.use(("inverse", s), _device_only(x).nbytes)
    device.counts["fft bytes"] += x.host.nbytes
    device.counts["fft pixels"] += s[0] * s[1]
    # cuFFT's result is undefined for any other input
    ends = x.host[:, [0, -1] if s[1] % 2 == 0 else [0]]
    if abs(ends - np.roll(ends[::-1], 1, axis=0).conj()).max() > 1e-3 * abs(x.host).max():
        raise ValueError("the input of the inverse real transform is not Hermitian")
    result = _computed(lambda host: scipy.fft.irfft2(host, s), x)
    if overwrite_x:
        x.host[:] = np.nan
    return result


class RawModule:
    def __init__(self, *, code, options):
        self.code, self.options = device.edit(code), options

    def get_function(self, name):
        kernel = Kernel(self.code, self.options, name)

        def call(grid, block, args):
            if any(isinstance(value, np.ndarray) for value in args):
                raise TypeError(f"{name} got a host array")
            values = [_inner(value) for value in args]
            device.launch(*values)
            device.kernels[name] += 1
            device.watch(name, int(np.prod([*grid, *block])), values)
            kernel(grid, block, values, device.order)

        return call


def _like(real, stand_in):
    """Refuse a call that the real function would refuse."""
    signature = inspect.signature(real)

    def call(*args, **kwargs):
        return stand_in(**signature.bind(*args, **kwargs).arguments)

    return call


def _module(name, **members):
    module = ModuleType(name)
    vars(module).update(members)
    return module


def _checked_names(real, **members):
    """A namespace whose every name the real object has too."""
    for name in members:
        getattr(real, name)
    return SimpleNamespace(**members)


def _modules():
    with warnings.catch_warnings(action="ignore"):
        import cupy
        import cupyx.scipy.fft
    functions = (asarray, asnumpy, empty, zeros, ones, ascontiguousarray, take, full, count_nonzero, stack)
    functions += (concatenate, roll)
    runtime = _checked_names(
        cupy.cuda.runtime,
        getDeviceCount=lambda: 2,
        getDevice=lambda: device.current,
        deviceSynchronize=lambda: device.use(device.current),
        CUDARuntimeError=cupy.cuda.runtime.CUDARuntimeError,
        getDeviceProperties=lambda index: (
            {"name": b"test double", "multiProcessorCount": 1}
            | dict(zip(("major", "minor"), device.capability, strict=True))
        ),
        memGetInfo=lambda: (device.memory - device.in_use, device.memory),
    )
    _checked_names(
        cupy.fft._cache.PlanCache,
        set_size=None,
        set_memsize=None,
        get_size=None,
        get_memsize=None,
        get_curr_memsize=None,
    )
    pool = _checked_names(
        cupy.cuda.MemoryPool, free_bytes=lambda: 0, free_all_blocks=lambda: device.counts.update(["releases"])
    )
    members = _checked_names(
        cupy,
        ndarray=ndarray,
        RawModule=RawModule,
        maximum=maximum,
        minimum=minimum,
        cuda=_checked_names(
            cupy.cuda,
            runtime=runtime,
            driver=_checked_names(
                cupy.cuda.driver,
                CUDADriverError=cupy.cuda.driver.CUDADriverError,
                ctxGetCurrent=lambda: int(device.current in device.contexts),
            ),
            nvrtc=cupy.cuda.nvrtc,
            get_current_stream=lambda: _checked_names(cupy.cuda.Stream, synchronize=synchronize),
            Device=lambda index: _checked_names(cupy.cuda.Device, use=lambda: device.use(index)),
        ),
        fft=SimpleNamespace(config=_checked_names(cupy.fft.config, get_plan_cache=lambda: device.plans)),
        get_default_memory_pool=lambda: pool,
        get_default_pinned_memory_pool=lambda: _checked_names(cupy.cuda.PinnedMemoryPool, free_all_blocks=lambda: None),
        **{f.__name__: _like(getattr(cupy, f.__name__), f) for f in functions},
    )
    fft = _module("fft", **{f.__name__: _like(getattr(cupyx.scipy.fft, f.__name__), f) for f in (rfft2, irfft2)})
    return {
        "cupy": _module("cupy", **vars(members)),
        "cupyx.scipy": _module("cupyx.scipy", fft=fft),
        "cupyx": _module("cupyx", empty_pinned=_like(cupyx.empty_pinned, empty_pinned)),
    }


@contextmanager
def installed(**settings):
    """While this is open, `--device cuda` gives the real backend on a fresh pretended GPU, which it yields."""
    global device
    device, modules = Device(**settings), _modules()
    ours = [f"gpusources.backends.cuda{part}" for part in ("", ".fits", ".launch", ".transfers")]
    saved = {name: sys.modules.pop(name, None) for name in (*modules, *ours)}
    sys.modules.update(modules)
    try:
        __import__(ours[0])  # it keeps the stand-ins; other libraries must not see them
    finally:
        sys.modules.update({name: saved[name] for name in modules})
    try:
        with mock.patch("gpusources.backends.gpu_count", return_value=2):
            yield device
    finally:
        for name in ours:
            sys.modules.pop(name)
        sys.modules.update({name: saved[name] for name in ours if saved[name]})
