"""Why the fluxes of two catalogs differ. A flux is a peak, times an area, times what the wings and the profile add."""

import re

import numpy as np
from astropy import units
from astropy.table import Table

from gpusources.inputs.table_units import is_understood
from gpusources.outputs.catalog import column, filled
from gpusources.publishing.sides import plain_name

#: Each is the median over the pairs of the second catalog's value over the first's.
FACTORS = {
    "flux": "The flux",
    "peak": "The peak",
    "size": "The product of the two FWHM",
    "wings": "The correction for the beam's wings. A catalog that has no such column counts as making none.",
    "profile": "What is left of the flux: the form of the profile, the extent of the sum, and the beam's area",
    "aperture": "The flux, with the plain sum in the footprint in its place wherever a catalog has that",
}


def _values(table: Table, *names: str) -> units.Quantity:
    """Return the first of some columns that a table has, whatever its case, with NaN where it is not positive."""
    by_lower = {plain_name(name): name for name in table.colnames if table[name].dtype.kind in "fi"}
    found = next((by_lower[name] for name in names if name in by_lower), None)
    if found is None or not is_understood(table[found].unit):
        return units.Quantity(np.full(len(table), np.nan))
    values = filled(table, found)
    return units.Quantity(np.where((values > 0) & np.isfinite(values), values, np.nan), table[found].unit)


def _ratio(first: Table, second: Table, *names: str) -> np.ndarray:
    """Return the second's values over the first's. One that states no unit is taken to be in the other's."""
    one, other = _values(first, *names), _values(second, *names)
    if units.one in (one.unit, other.unit):
        return other.value / one.value
    return (other / one).to_value("") if one.unit.is_equivalent(other.unit) else np.full(len(one), np.nan)


def _factors(first: Table, second: Table, band: str) -> dict[str, np.ndarray]:
    """Return the FACTORS of each pair in the band whose columns have this ending."""
    flux, peak = (_ratio(first, second, f"{key}{band}") for key in ("flux", "peak"))
    major, minor = (_ratio(first, second, f"fwhm_{axis}{band}", f"fwhm{band}") for axis in ("major", "minor"))
    own, theirs = (np.nan_to_num(_values(side, f"aperture_correction{band}").value, nan=1) for side in (first, second))
    has_sums = any(np.isfinite(_values(side, f"aperture_flux{band}")).any() for side in (first, second))
    summed = _ratio(first, second, f"aperture_flux{band}", f"flux{band}") if has_sums else np.nan * flux
    size, wings = major * minor, theirs / own
    return dict(zip(FACTORS, (flux, peak, size, wings, flux / (peak * size * wings), summed), strict=True))


def flux_ratios(first: Table, second: Table) -> Table:
    """Return a row of the FACTORS for each band in which both have fluxes. The two tables are paired row by row."""
    bands = [found[1] for name in first.colnames if (found := re.fullmatch("flux(|_(?!err).+)", plain_name(name)))]
    rows = {}
    for band in bands:
        factors = _factors(first, second, band)
        if (usable := np.isfinite(factors["flux"])).any():
            known = (values[usable & np.isfinite(values)] for values in factors.values())
            rows[band[1:]] = [usable.sum(), *(np.median(values) if len(values) else np.nan for values in known)]
    numbers = np.reshape(list(rows.values()), (len(rows), 1 + len(FACTORS))).T
    table = Table({"band": np.array(list(rows), str), "pairs": numbers[0].astype(int)})
    for (name, meaning), values in zip(FACTORS.items(), numbers[1:], strict=True):
        table[name] = column(values, None, f"Second over first, as a median. {meaning}")
    return table


def flux_lines(table: Table) -> list[str]:
    """Return the `flux_ratios` as lines of a table for the terminal."""
    cells = [["" if np.ma.is_masked(row[name]) else f"{row[name]:.2f}" for name in FACTORS] for row in table]
    rows = [["band", *FACTORS], *([str(band), *own] for band, own in zip(table["band"], cells, strict=True))]
    return ["".join(f"{cell:>9}" for cell in row) for row in rows]
