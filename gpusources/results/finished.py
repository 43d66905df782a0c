"""What a run and a survey have in common. The command and Python revise and save both through this interface."""

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from astropy.table import QTable, Table

from gpusources.errors import InputError
from gpusources.outputs.catalog import was_edited
from gpusources.outputs.summary import cores_lines
from gpusources.results.edit_requests import Asked, from_table
from gpusources.run.checkpoints import Checkpoints
from gpusources.run.folder import Folder
from gpusources.run.monitor import Monitor
from gpusources.run.workers import Cluster

if TYPE_CHECKING:
    from gpusources.simulation.injection import Request


@dataclass(frozen=True)
class Workshop:
    """What a revision has at hand."""

    monitor: Monitor = field(default_factory=Monitor)
    cluster: Cluster = field(default_factory=Cluster)
    threads: int | None = None
    checkpoints: Checkpoints = field(default_factory=Checkpoints)
    staging: Path | None = None  # where a survey's revised fields wait. Without it, they stay in memory.
    overwrite: bool = True  # trials of another kind may take the place of those that a run has


class Finished(ABC):
    """A `Result` or a `Survey`. A revision returns a new one, and leaves this as it is."""

    catalog: QTable
    warnings: list[str]

    @staticmethod
    @abstractmethod
    def open_folder(path: Path) -> AbstractContextManager[Folder]:
        """Return a context that gives a locked folder for one of its kind."""

    @abstractmethod
    def with_masses(self, options: Mapping[str, object], workshop: Workshop) -> Self:
        """Return it with the `options` that are not None in the place of its own, and all that rests on them."""

    @abstractmethod
    def with_trials(self, request: "Request", workshop: Workshop) -> Self:
        """Return it with at least as many trials as are asked for. Those that it has are kept."""

    @abstractmethod
    def _edited(self, asked: list[Asked], monitor: Monitor) -> Self:
        """Return it with some edits."""

    def with_edits(self, table: Any, asked: list[Asked], monitor: Monitor) -> Self:
        """Return it with the edits of a `table`, if one is given, and then those that are `asked` for."""
        before = Table(self.catalog, copy=False)
        if not (asked := asked if table is None else from_table(table, before, monitor.warn) + asked):
            raise InputError(
                "There is nothing to edit. Give --drop, --add, --kind, --reliable, --temperature, --comment or --table."
            )
        after = (edited := self._edited(asked, monitor)).catalog
        is_new = was_edited(after, "added") & ~np.isin(after["id"], before["id"])
        for number in after["id"][is_new & ~np.asarray(after["reliable"]) & ~was_edited(after, "reliable")]:
            remedy = f"`gpusources edit --reliable {number}=true` accepts it."
            monitor.warn(f"The added source {number} is tentative, and will not be published. {remedy}")
        return edited

    def row_of(self, id: int) -> int:
        """Return the row of the catalog that has an id."""
        if not len(rows := np.flatnonzero(self.catalog["id"] == id)):
            raise InputError(f"No source has the id {id!r}. Give one from the catalog's column `id`.")
        return int(rows[0])

    @abstractmethod
    def save(self, folder: Folder) -> None:
        """Write its files, within an update of a folder that is claimed for it."""

    @abstractmethod
    def write(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write all that the command writes, or nothing. Other results in `folder` are an error unless `overwrite`."""

    @abstractmethod
    def figure_files(self) -> dict[str, bytes]:
        """Return, by file, its report and the figures that are drawn only on request."""

    @abstractmethod
    def trial_files(self) -> dict[str, Table | bytes]:
        """Return, by file, the tables of its trials."""

    @property
    @abstractmethod
    def false_count(self) -> int | None:
        """Return how many reliable sources its maps gave with their sign turned, or None if that was not tried."""

    def trial_pictures(self) -> dict[str, bytes]:
        """Return, by file, the picture of a lone run's trials."""
        return {}

    def trial_lines(self) -> list[str]:
        """Return sentences on what a lone run's trials show."""
        return []

    def lines(self) -> list[str]:
        """Return sentences that sum it up."""
        reliable = int(np.sum(self.catalog["reliable"]))
        count = f"{reliable} reliable and {len(self.catalog) - reliable} tentative sources{self._extent()}."
        return [count, *cores_lines(self.catalog)]

    @abstractmethod
    def _extent(self) -> str:
        """Return words that say what it covers."""

    def _repr_html_(self) -> str:
        """Return its summary for a notebook."""
        from gpusources.outputs.report import TEMPLATES

        table = Table(self.catalog, copy=False)
        first = table[[name for name in SHOWN if name in table.colnames]][:5]._repr_html_()
        about = {"kind": type(self).__name__, "lines": self.lines(), "warnings": self.warnings}
        return TEMPLATES.get_template("summary.html").render(about, first_rows=first)


#: The columns of the first rows in a notebook.
SHOWN = "id", "field", "ra", "dec", "significance", "goodness", "reliable", "mass", "temperature", "kind"
