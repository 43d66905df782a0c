"""What a run tells of itself: warnings, the time of each stage, and tables of diagnostics."""

import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from gpusources.errors import InputWarning
from gpusources.method.data import Observer

Sink = Callable[[str, str, Callable[[], np.ndarray], float, int], None]


class Monitor(Observer):
    """Keeps the record quietly. The command's subclass also shows it."""

    def __init__(self) -> None:
        self.warnings: list[str] = []
        self.seconds: dict[str, float] = defaultdict(float)
        self.tables: dict[str, list[dict[str, Any]]] = defaultdict(list)
        self.current = ""

    def warn(self, message: str) -> None:
        """Record and show a warning, unless it has been given before."""
        if message not in self.warnings:
            self.warnings.append(message)
            self.show_warning(message)

    def show_warning(self, message: str) -> None:
        """Show a warning. Each comes here only once."""

    def alert(self, message: str) -> None:
        """Warn of something that cannot wait for the end of the work."""
        warnings.warn(message, InputWarning, stacklevel=2)

    def say(self, message: str) -> None:
        """Show news that is no warning."""

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Count the time within it toward the stage of this name."""
        start, self.current = time.perf_counter(), name
        yield
        self.seconds[name] += time.perf_counter() - start

    def note(self, table: str, **row: float | str) -> None:
        if table == "convergence" and "iteration" not in row:
            earlier = (other["iteration"] for other in reversed(self.tables[table]) if other["band"] == row["band"])
            row["iteration"] = 1 + next(earlier, 0)
        self.tables[table].append({"stage": self.current, **row})


class Notes(Observer):
    """Keeps the diagnostics of one task apart, while others run beside it."""

    def __init__(self, stage: str) -> None:
        self._stage = stage
        self.tables: dict[str, list[dict[str, Any]]] = defaultdict(list)

    def note(self, table: str, **row: float | str) -> None:
        self.tables[table].append({"stage": self._stage, **row})


class Recording(Observer):
    """Passes all on to a monitor, but for the intermediate images, which go to `sink`."""

    def __init__(self, monitor: Monitor, sink: Sink) -> None:
        self._monitor, self._sink = monitor, sink

    def advance(self, share: float) -> None:
        self._monitor.advance(share)

    def note(self, table: str, **row: float | str) -> None:
        self._monitor.note(table, **row)

    def offer(self, kind: str, band: str, make: Callable[[], np.ndarray], scale: float = 0.0, step: int = 1) -> None:
        self._sink(kind, band, make, scale, step)
