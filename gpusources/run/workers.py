"""Tasks on a Dask cluster, on the cores of this machine, or one after another in this process."""

import gc
import logging
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import ExitStack
from dataclasses import replace
from importlib.util import find_spec
from typing import Any, TypeVar

from gpusources import __version__, backends
from gpusources.backends.protocol import Backend, Shape
from gpusources.errors import DeviceError, InputError, Warn
from gpusources.run import memory
from gpusources.run.monitor import Monitor
from gpusources.run.setup import Setup
from gpusources.run.windows import open_device

K = TypeVar("K")
CONNECT_SECONDS = 10
PROCESS_BYTES = 400e6  # what a process takes before it has any map
#: Set in a Dask worker once its GPU has failed. Every later CUDA call of that process would fail too.
_had_fault = threading.Event()


def task_threads(requested: int | None) -> int | None:
    """The CPU threads for one task: on a worker, its share of the machine."""
    return requested or int(os.environ.get("GPUSOURCES_THREADS", 0)) or None


def task_device(setup: Setup, monitor: Monitor, shape: Shape | None = None) -> Backend:
    """The device for one task on the field, or on a tile of `shape`."""
    settings = replace(setup.settings, threads=task_threads(setup.settings.threads))
    return open_device(replace(setup, settings=settings), monitor, shape)


class Cluster:
    """Starts at the first task, so that a run with nothing left to do starts nothing."""

    def __init__(self, workers: int | None = None, scheduler: str | None = None, device: str = "auto") -> None:
        if workers is not None and scheduler is not None:
            raise InputError("--workers starts a cluster, and --scheduler uses one that runs. Give only one of them.")
        if workers is not None and workers < 1:
            raise InputError(f"--workers is {workers}. Give 1 or more.")
        backends.device_index(device)
        self.workers, self.scheduler, self.device = workers, scheduler, device
        self._stack = ExitStack()
        self._client: Any = None
        self._successor: Any = None  # the process that does this one's tasks, once its GPU has failed
        self._processes, self._runs_fields = 1, False

    def share_the_cores(self, bytes_each: float, warn: Warn) -> None:
        """Let tasks that each need so much memory run on all cores, unless Dask or a GPU is to do them."""
        self._runs_fields = True
        can_fork = sys.platform == "linux"  # elsewhere a process cannot be copied safely
        if self.local and can_fork and backends.select(self.device, warn=warn).name == "cpu":
            fitting = int(memory.host_available() / (2 * bytes_each + PROCESS_BYTES))
            self._processes = max(min(backends.available_threads(), fitting), 1)

    @property
    def local(self) -> bool:
        """Whether the tasks run in this process."""
        return self.workers is None and self.scheduler is None

    def __enter__(self) -> "Cluster":
        self._stack.enter_context(backends.keeping_gpus())
        return self

    def __exit__(self, *details: object) -> None:
        self._stack.close()

    def run(self, tasks: Mapping[K, Callable[[], Any]], keep_going: bool = False) -> Iterator[tuple[K, Any]]:
        """Each task's name and result, as they finish. With `keep_going`, a task's exception is its result."""
        if tasks and not self.local:
            outcomes = self._on_workers(tasks)
        else:
            outcomes = self._on_cores(tasks) if min(self._processes, len(tasks)) > 1 else self._in_turn(tasks)
        for name, outcome in outcomes:
            if isinstance(outcome, Exception) and not keep_going:
                raise outcome
            yield name, outcome

    def _in_turn(self, tasks: Mapping[K, Callable[[], Any]]) -> Iterator[tuple[K, Any]]:
        """Yield the outcomes from this process, or from a fresh one after each fault of a GPU."""
        for name, task in tasks.items():
            try:
                if self._successor:
                    outcome = self._successor.submit(_call_on_worker, task, __version__).result()
                else:
                    outcome = _call(task) if self._runs_fields else task()
            except Exception as error:
                outcome = error
            yield name, outcome
            if isinstance(outcome, DeviceError):
                self._start_successor()

    def _start_successor(self) -> None:
        """Hand the later tasks to a new process. loky's has no copy of this one's CUDA state, and runs no script."""
        import loky

        if self._successor:
            self._successor.shutdown()
        self._successor = self._stack.enter_context(loky.ProcessPoolExecutor(1))

    def _on_cores(self, tasks: Mapping[K, Callable[[], Any]]) -> Iterator[tuple[K, Any]]:
        """Yield the outcomes from copies of this process, which need not import anything again."""
        count = min(self._processes, len(tasks))
        threads = max(backends.available_threads() // count, 1)
        pool = ProcessPoolExecutor(count, multiprocessing.get_context("fork"), _start_process, (threads,))
        try:
            names = {pool.submit(_call, task): name for name, task in tasks.items()}
            for future in as_completed(names):
                yield names.pop(future), future.exception() or future.result()
        finally:
            pool.shutdown(cancel_futures=True)

    def _on_workers(self, tasks: Mapping[K, Callable[[], Any]]) -> Iterator[tuple[K, Any]]:
        """Few tasks wait at a time, so that finished results never pile up on the workers."""
        client = self._connect()
        import distributed

        waiting, running = list(tasks)[::-1], distributed.as_completed(loop=client.loop)
        names: dict[Any, K] = {}

        def top_up() -> None:
            while waiting and len(names) < 2 * max(sum(client.nthreads().values()), 1):
                future = client.submit(_call_on_worker, tasks[waiting[-1]], __version__, pure=False)
                names[future] = waiting.pop()
                running.add(future)

        top_up()
        for future in running:
            try:
                outcome = future.result()
            except Exception as error:
                outcome = error
            name = names.pop(future)
            future.release()
            top_up()
            yield name, outcome

    def _connect(self) -> Any:
        if self._client is not None:
            return self._client
        try:
            import distributed
        except ImportError:
            raise InputError("--workers and --scheduler need Dask. Install gpusources with the extra `dask`.") from None
        address = self.scheduler or self._stack.enter_context(self._local_cluster(distributed))
        try:
            self._client = self._stack.enter_context(
                distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
            )
        except (OSError, ValueError) as error:
            raise InputError(
                f"The scheduler {self.scheduler} cannot be reached ({error}). Check that it runs there."
            ) from None
        return self._client

    def _local_cluster(self, distributed: Any) -> Any:
        """On loopback only, with no web pages. Each worker runs one task at a time, on its own GPU if there are any."""
        can_use_gpus = self.device in ("auto", "cuda") and find_spec("cupy")
        gpus = backends.gpu_count() if can_use_gpus else 0
        count = min(self.workers or 1, gpus) if gpus else self.workers or 1
        visible = os.environ.get("CUDA_VISIBLE_DEVICES", ",".join(map(str, range(gpus)))).split(",")
        shared = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
        specs = {}
        for number in range(count):
            environment = {"GPUSOURCES_THREADS": str(max(backends.available_threads() // count, 1))}
            environment |= {"CUDA_VISIBLE_DEVICES": visible[number]} if gpus else {"GPUSOURCES_GPU_SHARERS": str(count)}
            options = shared | {"nthreads": 1, "memory_limit": 0, "env": environment, "silence_logs": logging.CRITICAL}
            specs[number] = {"cls": distributed.Nanny, "options": options}
        scheduler = {"cls": distributed.Scheduler, "options": shared | {"port": 0}}
        return distributed.SpecCluster(specs, scheduler, silence_logs=logging.CRITICAL)


def _call(task: Callable[[], Any]) -> Any:
    """Return a task's result, with its garbage collected."""
    try:
        return task()
    finally:
        gc.collect()  # a run's images and figures refer to one another, and would pile up from task to task


def _call_on_worker(task: Callable[[], Any], version: str) -> Any:
    """Return a task's result from a process that lives for such tasks, and so keeps its GPU open."""
    if version != __version__:
        raise InputError(f"A worker has gpusources {__version__}, and this command {version}. Install the same on all.")
    if _had_fault.is_set():
        os._exit(1)  # Dask gives the task to another worker, and this one's nanny starts a fresh process
    backends.keep_gpus_for_good()
    try:
        return _call(task)
    except DeviceError:
        _had_fault.set()
        raise


def _start_process(threads: int) -> None:
    """Give a copy of this process its share of the threads, and have it end when the first one does."""

    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    os.environ["GPUSOURCES_THREADS"] = str(threads)
    gc.freeze()  # what was imported is no garbage, and need not be looked through after each task
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    threading.Thread(target=follow_parent, daemon=True).start()
