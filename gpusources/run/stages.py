"""The stages of a run, each timed, and each skipped when a checkpoint of the same inputs exists (App. G)."""

from collections.abc import Callable
from contextlib import AbstractContextManager

from gpusources.method.data import Observer
from gpusources.method.job import R
from gpusources.run.monitor import Monitor
from gpusources.store.folder import Checkpoints, digest


class Stages:
    """See `method.job.Stages`."""

    def __init__(self, monitor: Monitor, checkpoints: Checkpoints | None = None) -> None:
        self.observer: Observer = monitor
        self._monitor, self._checkpoints = monitor, checkpoints or Checkpoints()

    def timed(self, title: str) -> AbstractContextManager[None]:
        return self._monitor.stage(title)

    def forget(self) -> None:
        self._monitor.tables.clear()

    def run(
        self,
        title: str,
        restore: Callable[..., R],
        compute: Callable[[], R],
        *,
        depends: object,
        name: str = "",
        always: bool = False,
    ) -> R:
        monitor, name = self._monitor, name or title.replace(" ", "-")
        key = digest(title, depends) if self._checkpoints.folder else ""
        with monitor.stage(title):
            if not always and (saved := self._checkpoints.load(name, key)) is not None:
                for table, rows in saved[1].items():
                    monitor.tables[table] += rows
                monitor.say(f"Resumed: {name.replace('-', ' ')} was already done.")
                return restore(**saved[0])
            before = {table: len(rows) for table, rows in monitor.tables.items()}
            result = compute()
            notes = {table: rows[before.get(table, 0) :] for table, rows in monitor.tables.items()}
            self._checkpoints.save(name, key, result.arrays(), notes)
            return result
