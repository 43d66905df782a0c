"""The stages of a run, each timed, and each skipped when a checkpoint of the same inputs exists (App. G)."""

from collections.abc import Callable
from contextlib import AbstractContextManager

from gpusources.method.data import Observer
from gpusources.method.job import R, Share, Task
from gpusources.run.checkpoints import Checkpoints
from gpusources.run.digests import digest
from gpusources.run.monitor import Monitor, Notes


class Stages:
    """See `method.job.Stages`."""

    def __init__(self, monitor: Monitor, checkpoints: Checkpoints | None = None) -> None:
        self.observer: Observer = monitor
        self._monitor, self._checkpoints = monitor, checkpoints or Checkpoints()

    def timed(self, title: str) -> AbstractContextManager[None]:
        return self._monitor.stage(title)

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

    def run_each(self, title: str, restore: Callable[..., R], tasks: list[Task], share: Share) -> list[R]:
        monitor, checkpoints = self._monitor, self._checkpoints

        def outcome(task: Task) -> tuple[R, dict[str, list], bool]:
            """Return the task's result, its notes, and whether they come from a checkpoint."""
            key = digest(title, task.depends) if checkpoints.folder else ""
            if (saved := checkpoints.load(task.name, key)) is not None:
                return restore(**saved[0]), saved[1], True
            result = task.compute(notes := Notes(title))
            checkpoints.save(task.name, key, result.arrays(), notes.tables)
            monitor.advance(1 / len(tasks))
            return result, notes.tables, False

        with monitor.stage(title):
            outcomes = share(outcome, tasks)
        for task, (_, tables, resumed) in zip(tasks, outcomes, strict=True):
            for table, rows in tables.items():
                monitor.tables[table] += rows
            if resumed:
                monitor.say(f"Resumed: {task.name.replace('-', ' ')} was already done.")
        return [result for result, _, _ in outcomes]
