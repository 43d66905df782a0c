"""What an extraction gives: a catalog, images and further tables."""

import io
from collections import UserDict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

from astropy.table import Table

from gpusources.errors import Notice
from gpusources.outputs.image_set import Images


class TableFile(NamedTuple):
    """A table as its file held it."""

    data: bytes
    kind: str  # ecsv or fits


class Tables(UserDict[str, Any]):
    """Tables by name. A `TableFile` among them is parsed when it is asked for, and is else written as it came."""

    def __getitem__(self, name: str) -> Table:
        if isinstance(stored := self.data[name], TableFile):
            text = stored.kind == "ecsv"
            source = stored.data.decode().splitlines() if text else io.BytesIO(stored.data)
            self.data[name] = Table.read(source, format="ascii.ecsv" if text else "fits")
        return self.data[name]

    def changed(self, tables: dict[str, Table]) -> "Tables":
        """Return the tables with these in the place of those of the same names."""
        return Tables(self.data | tables)


def _given(tables: Tables) -> Tables:
    """Return the tables as they are."""
    return tables


@dataclass(frozen=True, eq=False)
class Extraction:
    """The contents of a run's folder."""

    catalog: Table
    images: Images
    tables: Callable[[], Tables]  # it makes them on its first call, and gives the same ever after
    log: dict[str, Any]  # the field's `title`, the `warnings`, and the `seconds` of each stage

    def __reduce__(self) -> tuple[Any, ...]:
        """Return what a pickle holds, with the tables made."""
        return Extraction, (self.catalog, self.images, partial(_given, self.tables()), self.log)

    def with_warnings(self, messages: list[str], without: tuple[type[Notice], ...] = ()) -> Self:
        """Return the extraction with more warnings, and `without` those of some types."""
        kept = [message for message in self.log["warnings"] if not isinstance(message, without)]
        return replace(self, log=self.log | {"warnings": list(dict.fromkeys([*kept, *messages]))})
