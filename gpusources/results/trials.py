"""The completeness trials that a run rests on, and their files."""

from dataclasses import dataclass

import numpy as np
from astropy.table import Table

from gpusources.outputs.catalog import filled
from gpusources.outputs.kinds import TRIALS_FOLDER

INJECTED = f"{TRIALS_FOLDER}/injected.ecsv"
RECOVERED = "recovered.ecsv"  # beside it


@dataclass(frozen=True, eq=False)
class Trials:
    """What was put into a run's maps, and what came back. No mass is final here: those follow the run's settings.

    The metadata of `injected` has the `band` and `wavelength` of its fluxes, the count of `trials`, their `seed`, the
    key of their `plan`, and the `fingerprint` of the sources that the run found without them, as `catalog`.
    """

    injected: Table  # one row a model
    recovered: Table | None  # the catalog's row of each that was recovered, in their order, if those were kept

    @property
    def count(self) -> int:
        """Return how many extractions they took."""
        return self.injected.meta.get("trials", 1)

    def belong_to(self, catalog: Table) -> bool:
        """Return whether they were made for a catalog's sources."""
        is_whole = self.recovered is None or len(self.recovered) == np.sum(self.injected["recovered"])
        return self.injected.meta["catalog"] in fingerprints(catalog) and bool(is_whole)

    def include(self, other: "Trials") -> bool:
        """Return whether these begin with all the models of some other trials."""
        first = self.injected[: len(other.injected)]
        return all(np.array_equal(filled(first, key), filled(other.injected, key)) for key in ("x", "y", "flux"))


def fingerprint(catalog: Table) -> str:
    """Return a text that is the same for all catalogs of one extraction, as long as they are not edited."""
    return ",".join([str(len(catalog)), *(f"{filled(catalog, name).sum():.9g}" for name in ("x", "y", "significance"))])


def fingerprints(catalog: Table) -> list[str]:
    """Return all the fingerprints that a catalog has had, the first being that of the sources as they were found."""
    return [*catalog.meta.get("before_edits", ()), fingerprint(catalog)]
