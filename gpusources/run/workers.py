"""Tasks in this process, in worker processes on this machine, or on a Dask cluster."""

import gc
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import ExitStack
from importlib.util import find_spec
from typing import Any, TypeVar

import psutil

from gpusources import __version__, backends
from gpusources.errors import DeviceError, InputError
from gpusources.run import memory
from gpusources.run.monitor import Monitor

K = TypeVar("K")
Tasks = Mapping[K, Callable[[], Any]]
CONNECT_SECONDS = 10
PROCESS_BYTES = 400e6  # what a process takes before it has any map
CONTEXT_BYTES = 1e9  # and on a GPU
#: A process is worth its start from so many tasks on. With a GPU, the start is longer and the tasks are shorter.
CPU_TASKS, GPU_TASKS = 4, 12
MOST_SHARERS = 6  # of one GPU. While one process works on the host, the others have the device.
#: Set in a Dask worker once its GPU has failed. Every later CUDA call of that process would fail too.
_had_fault = threading.Event()


class WorkerDied(RuntimeError):
    """Two processes in turn have ended in the middle of one task."""


class Cluster(ExitStack):
    """Where tasks run. It starts at the first task, so that a run with nothing left to do starts nothing."""

    def __init__(
        self,
        workers: int | None = None,
        scheduler: str | None = None,
        device: str = "auto",
        monitor: Monitor | None = None,
    ) -> None:
        super().__init__()
        if workers is not None and scheduler is not None:
            raise InputError("--workers starts a cluster, and --scheduler uses one that runs. Give only one of them.")
        if workers is not None and workers < 1:
            raise InputError(f"--workers is {workers}. Give 1 or more.")
        backends.device_index(device)
        self.workers, self.scheduler, self.device = workers, scheduler, device
        self.monitor = monitor or Monitor()
        self._client: Any = None
        self._lanes = self._new_lanes(workers) if workers else []  # with none, tasks run in this process

    def __enter__(self) -> "Cluster":
        self.enter_context(backends.keeping_gpus())
        return self

    def share(self, tasks: int, bytes_each: float, cpu_too: bool = True) -> None:
        """Let so many tasks, which each need so much memory, share the cores and the GPU if that is worth it."""
        if self._lanes or self.scheduler or tasks < 2 * CPU_TASKS:
            return
        most = min(backends.available_threads(), memory.host_available() / (2 * bytes_each + PROCESS_BYTES))
        free = backends.select(self.device, warn=self.monitor.warn).free_memory()
        if free is None:
            count = int(min(most, tasks / CPU_TASKS)) * cpu_too
        else:
            count = int(min(most, tasks / GPU_TASKS, MOST_SHARERS, free / (2 * bytes_each + CONTEXT_BYTES)))
        self._lanes = self._new_lanes(count, one_gpu=True) if count > 1 else []

    def _new_lanes(self, count: int, one_gpu: bool = False) -> list["_Lane"]:
        """Return so many worker processes. Unless they share `one_gpu`, there is one for each GPU at most."""
        can_use_gpus = self.device in ("auto", "cuda") and not one_gpu and find_spec("cupy")
        gpus = backends.gpu_count() if can_use_gpus else 0
        count = min(count, gpus or count)
        visible = os.environ.get("CUDA_VISIBLE_DEVICES", ",".join(map(str, range(gpus)))).split(",")
        shared = {"GPUSOURCES_THREADS": str(max(backends.available_threads() // count, 1)), "OPENBLAS_NUM_THREADS": "1"}
        own = (
            {"CUDA_VISIBLE_DEVICES": visible[n]} if gpus else {"GPUSOURCES_GPU_SHARERS": str(count)}
            for n in range(count)
        )
        lanes = [_Lane(shared | environment) for environment in own]
        for lane in lanes:
            self.callback(lane.stop)
        return lanes

    def run(self, tasks: Tasks[K], keep_going: bool = False) -> Iterator[tuple[K, Any]]:
        """Yield each task's name and result, as they finish. With `keep_going`, a task's exception is its result."""
        for name, outcome in self._on_dask(tasks) if tasks and self.scheduler else self._here(tasks):
            if isinstance(outcome, Exception) and not keep_going:
                raise outcome
            yield name, outcome

    def _here(self, tasks: Tasks[K]) -> Iterator[tuple[K, Any]]:
        """Yield the outcomes from this process until it has workers. A fault of its GPU gives it one."""
        waiting = deque(tasks)
        while waiting and not self._lanes:
            try:
                outcome = tasks[waiting[0]]()
            except Exception as error:
                outcome = error
            if isinstance(outcome, DeviceError):
                self._lanes = self._new_lanes(1, one_gpu=True)
            yield waiting.popleft(), outcome
        running: dict[Future[Any], tuple[K, _Lane]] = {}
        idle, repeated = list(self._lanes), set[K]()
        while waiting or running:
            while waiting and idle:
                name, lane = waiting.popleft(), idle.pop()
                running[lane.submit(tasks[name])] = name, lane
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                (name, lane), outcome = running.pop(future), future.exception() or future.result()
                idle.append(lane)
                if isinstance(outcome, BrokenExecutor | DeviceError):
                    lane.stop()
                if not isinstance(outcome, BrokenExecutor):
                    yield name, outcome
                elif name in repeated:
                    yield name, WorkerDied("its process was killed twice, as happens when the memory runs out")
                else:
                    repeated.add(name)
                    waiting.append(name)

    def _on_dask(self, tasks: Tasks[K]) -> Iterator[tuple[K, Any]]:
        """Yield the outcomes from a cluster. Few tasks wait at a time, so that results never pile up on its workers."""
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
        """Return the client of the scheduler."""
        if self._client is not None:
            return self._client
        try:
            import distributed
        except ImportError:
            raise InputError("--scheduler needs Dask. Install gpusources with the extra `dask`.") from None
        try:
            client = distributed.Client(self.scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"The scheduler {self.scheduler} cannot be reached ({error}). Check that it runs there."
            ) from None
        self._client = self.enter_context(client)
        if not client.nthreads():
            self.monitor.alert(
                f"The scheduler {self.scheduler} has no workers, so this waits. `dask worker` starts one."
            )
        return client


class _Lane:
    """One worker process at a time, so that its death or a fault of its GPU touches only the task that it has.

    loky's processes have no copy of this one's CUDA state, and do not run the user's script again.
    """

    def __init__(self, environment: dict[str, str]) -> None:
        self._environment = environment
        self._process: Any = None

    def submit(self, task: Callable[[], Any]) -> Future[Any]:
        """Return the future result of a task. The process is started if there is none."""
        import loky

        start = {"initializer": _follow, "initargs": (os.getpid(),), "env": self._environment}
        self._process = self._process or loky.ProcessPoolExecutor(1, **start)
        try:
            return self._process.submit(_call_on_worker, task, __version__)
        except BrokenExecutor:  # it was killed between two tasks
            self.stop()
            return self.submit(task)

    def stop(self) -> None:
        """End the process."""
        if self._process is not None:
            self._process.shutdown(kill_workers=True)
        self._process = None


def _call_on_worker(task: Callable[[], Any], version: str) -> Any:
    """Return a task's result from a process that lives for such tasks, and so keeps its GPU open."""
    if version != __version__:
        raise InputError(f"A worker has gpusources {__version__}, and this command {version}. Install the same on all.")
    if _had_fault.is_set():
        os._exit(1)  # Dask gives the task to another worker, and this one's nanny starts a fresh process
    backends.keep_gpus_for_good()
    try:
        return task()
    except DeviceError:
        _had_fault.set()
        raise


def _follow(parent: int) -> None:
    """Have a worker end when the process that started it does, as it would keep a folder locked."""
    gc.set_threshold(50_000)  # tables and headers are many small objects, and hardly any is in a cycle

    def wait_and_end() -> None:
        psutil.Process(parent).wait()
        os._exit(1)

    threading.Thread(target=wait_and_end, daemon=True).start()
