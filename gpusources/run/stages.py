"""The stages of a run, each timed, and each skipped when a checkpoint of the same inputs exists (App. G)."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np

from gpusources.run.monitor import Monitor
from gpusources.run.storage import Checkpoints, digest


class Saved(Protocol):
    def arrays(self) -> dict[str, np.ndarray]:
        """What a checkpoint holds."""


R = TypeVar("R", bound=Saved)


class Stages:
    def __init__(self, monitor: Monitor, checkpoints: Checkpoints | None = None) -> None:
        self.monitor, self.checkpoints = monitor, checkpoints or Checkpoints()

    def run(
        self,
        title: str,
        kind: Callable[..., R],
        compute: Callable[[], R],
        *,
        depends: object,
        name: str = "",
        always: bool = False,
    ) -> R:
        """`depends` must hold all that the result depends on. With `always`, no checkpoint is used."""
        monitor, name, key = self.monitor, name or title.replace(" ", "-"), digest(title, depends)
        with monitor.stage(title):
            if not always and (saved := self.checkpoints.load(name, key)) is not None:
                for table, rows in saved[1].items():
                    monitor.tables[table] += rows
                monitor.say(f"Resumed: {name.replace('-', ' ')} was already done.")
                return kind(**saved[0])
            before = {table: len(rows) for table, rows in monitor.tables.items()}
            result = compute()
            notes = {table: rows[before.get(table, 0) :] for table, rows in monitor.tables.items()}
            self.checkpoints.save(name, key, result.arrays(), notes)
            return result
