"""The stages of a run, each timed, and each skipped when a checkpoint of the same inputs exists (App. G)."""

from collections.abc import Callable
from typing import Any, TypeVar

from gpusources.method.data import Rows
from gpusources.monitor import Monitor
from gpusources.storage import Checkpoints, digest

R = TypeVar("R", bound=Rows)


class Stages:
    def __init__(self, monitor: Monitor, checkpoints: Checkpoints | None = None) -> None:
        self.monitor, self.checkpoints = monitor, checkpoints or Checkpoints()

    def run(self, title: str, kind: type[R], compute: Callable[[], R], *, depends: Any, name: str = "") -> R:
        """`depends` must hold all that the result depends on. A stage whose images are being saved always runs."""
        monitor, name, key = self.monitor, name or title.replace(" ", "-"), digest(title, depends)
        with monitor.stage(title):
            if monitor.sink is None and (saved := self.checkpoints.load(name, key)) is not None:
                for table, rows in saved[1].items():
                    monitor.tables[table] += rows
                monitor.say(f"Resumed: {name.replace('-', ' ')} was already done.")
                return kind(**saved[0])
            before = {table: len(rows) for table, rows in monitor.tables.items()}
            result = compute()
            notes = {table: rows[before.get(table, 0) :] for table, rows in monitor.tables.items()}
            self.checkpoints.save(name, key, result.arrays(), notes)
            return result
