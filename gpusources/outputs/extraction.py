"""What an extraction gives: a catalog, images and further tables."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from astropy.table import Table

from gpusources.outputs.image_set import Images


@dataclass(frozen=True, eq=False)
class Extraction:
    """The contents of a run's folder."""

    catalog: Table
    images: Images
    tables: Callable[[], dict[str, Table]]  # it makes them on its first call, and gives the same ever after
    log: dict[str, Any]  # the field's `title`, the `warnings`, and the `seconds` of each stage
