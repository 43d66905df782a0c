"""The completeness trials that a run rests on, and their files."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.table import Table

from gpusources.errors import InputError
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
    recovered: Table | None  # the catalog's row of each that was recovered, in their order. Earlier releases kept none.


def fingerprint(catalog: Table) -> str:
    """Return a text that is the same for all catalogs of one extraction, as long as they are not edited."""
    return ",".join([str(len(catalog)), *(f"{filled(catalog, name).sum():.9g}" for name in ("x", "y", "significance"))])


def fingerprints(catalog: Table) -> list[str]:
    """Return all the fingerprints that a catalog has had, the first being that of the sources as they were found."""
    return [*catalog.meta.get("before_edits", ()), fingerprint(catalog)]


def read_trials(path: Path, catalog: Table) -> Trials:
    """Return the trials in a table of injected models, if they were made for this catalog's sources."""
    try:
        injected = Table.read(path, format="ascii.ecsv")
        if "plan" in injected.meta:
            recovered = Table.read(path.with_name(RECOVERED), format="ascii.ecsv")
        else:  # an earlier release made them, and named their catalog only if it had a distance
            recovered, limits = None, Table.read(path.with_name("limits.ecsv"), format="ascii.ecsv").meta
            wavelength = next(b["wavelength"] for b in catalog.meta["bands"] if b["name"] == injected.meta["band"])
            injected.meta |= {"catalog": fingerprints(catalog)[0], "wavelength": wavelength} | limits
        is_ours = injected.meta["catalog"] in fingerprints(catalog)
        found = int(np.sum(injected["recovered"]))
    except (OSError, ValueError, LookupError, StopIteration) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read ({cause}), so the completeness is left out.") from None
    if not is_ours or (recovered is not None and len(recovered) != found):
        raise InputError(f"{path}: holds the trials of other sources, so the completeness is left out.")
    return Trials(injected, recovered)
