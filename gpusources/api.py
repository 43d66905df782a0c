"""The Python functions that mirror the commands."""

import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeAlias

from astropy.io.fits import Header
from astropy.wcs import WCS

from gpusources.config.file import read_config
from gpusources.config.options import OPTIONS
from gpusources.config.settings import Settings, with_options
from gpusources.errors import InputError, InputWarning
from gpusources.inputs.request import Amount, Band, Image
from gpusources.run.cores import revised
from gpusources.run.dust_maps import DustMaps, make_dust_maps
from gpusources.run.monitor import Monitor
from gpusources.run.pipeline import extract_field
from gpusources.run.setup import Setup
from gpusources.store.result import Result

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord
    from astropy.table import Table

    from gpusources.publishing.matching import Match
    from gpusources.publishing.publication import Publication

Run: TypeAlias = Result | str | os.PathLike[str]
Maps: TypeAlias = "Image | Band | Iterable[Image | Band] | Mapping[str | float, Image | Band]"
_COMMAND_ONLY = [name for name, option in OPTIONS.items() if not option.python]


def extract(
    bands: "Maps | None" = None,
    *,
    config: str | os.PathLike[str] | None = None,
    wcs: WCS | None = None,
    **options: object,
) -> Result:
    """Find and measure the sources in maps of one field. No file is written.

    Args:
        bands: One map, a list of maps, or a dict of maps by band name. A map is a path, an HDU, an `HDUList`, an
            `NDData`, a pair (array, WCS or header), an array if `wcs` is given, or a `Band`.
        config: A config file. `bands` and the options override it.
        wcs: The WCS of the maps that are bare arrays.
        **options: The options of the command, with underscores, such as `preset`, `detect`, `device` and `save`;
            `method`, a dict of the parameters that `--set` changes; and, as one value or a dict by band name, `beam`,
            `max_size`, `mask` and the other keywords of `Band`.

    Raises:
        InputError: The input is wrong. What is only assumed gives an `InputWarning`.

    Example:
        >>> result = gpusources.extract(["band250.fits", "band350.fits"], distance=300)
        >>> bool(result.catalog["reliable"].any()), result.catalog["mass"].unit
        (True, Unit("solMass"))
    """
    monitor = Monitor()
    result = extract_field(Setup.open(_settings(bands, config, wcs, options), monitor), monitor)
    assert result is not None
    _warn(result.warnings)
    return result


def density(
    bands: "Maps | None" = None,
    *,
    config: str | os.PathLike[str] | None = None,
    wcs: WCS | None = None,
    **options: object,
) -> DustMaps:
    """Make the column density and temperature maps. No file is written.

    The arguments are those of `extract`. Of most use are `resolution`, `offset`, `opacity`, `beta` and `mu`.

    Example:
        >>> maps = gpusources.density(["band160.fits", "band250.fits", "band350.fits"], offset=0)
        >>> maps.density.header["BUNIT"], maps.temperature.header["BUNIT"]
        ('cm-2', 'K')
    """
    maps = make_dust_maps(_settings(bands, config, wcs, options), Monitor())
    _warn(maps.warnings)
    return maps


def cores(
    run: Run,
    *,
    distance: "Amount | None" = None,
    temperature: "Amount | None" = None,
    gas_temperature: "Amount | None" = None,
    opacity: float | None = None,
    beta: float | None = None,
    mu: float | None = None,
    calibration: float | Mapping[str | float, float] | None = None,
    sed_bands: Iterable[str | float] | str | None = None,
    colour_correction: bool | None = None,
) -> Result:
    """A result, or the run in a folder, with masses, temperatures and kinds for this distance. No file is written.

    What is not given stays as the run had it. The mass function is in `catalog.meta["cores"]`.

    Example:
        >>> gpusources.cores("out", distance="1.4kpc").catalog.meta["cores"]["distance"]
        1400.0
    """
    return revised(run, {key: value for key, value in locals().items() if key != "run"})


def edit(
    run: Run,
    *,
    drop: int | Iterable[int] | None = None,
    add: "SkyCoord | str | Iterable[Any] | None" = None,
    kind: Mapping[int, str] | None = None,
    reliable: Mapping[int, bool] | None = None,
    comment: Mapping[int, str] | None = None,
    table: "Table | str | os.PathLike[str] | None" = None,
) -> Result:
    """A new result, with sources dropped, added or reclassified. No file is written.

    Args:
        run: A result, or the folder of a run.
        drop: The ids of the sources to drop.
        add: One position or several: a `SkyCoord`, a pair of ICRS degrees, or a text as `--add` takes it.
        kind: By id: protostellar, prestellar, candidate, unbound, or none for what is no core.
        reliable: By id: whether it is accepted.
        comment: By id: any text.
        table: Edits as the report saves them, with the columns id, ra, dec, action, kind, reliable and comment.

    Example:
        >>> checked = gpusources.edit("out", drop=2, comment={1: "has an outflow"})
        >>> 2 in checked.catalog["id"], str(checked.catalog["comment"][0])
        (False, 'has an outflow')
    """
    from gpusources.run.edit_requests import edit_run, from_options, from_table

    asked, monitor = [] if table is None else from_table(table), Monitor()
    result = edit_run(run, asked + from_options(drop, add, kind=kind, reliable=reliable, comment=comment), monitor)
    _warn(monitor.warnings)
    return result


def match(
    first: "Run | Table", second: "Run | Table", *, radius: "Amount | None" = None, reliable: bool = False
) -> "Match":
    """Pair the sources of two catalogs one to one, the nearest first. No file is written.

    Args:
        first: A result, the folder of a run, or any table or file that `positions` takes.
        second: Likewise.
        radius: The most that a pair is apart, in arcsec. Without it, half the larger of their two FWHM.
        reliable: Leave out tentative sources.

    Example:
        >>> found = gpusources.match("out", "truth.ecsv", radius=9)
        >>> len(found.pairs) > 10 * found.pairs.meta["chance"]
        True
    """
    from gpusources.publishing.matching import match_catalogs

    return match_catalogs(first, second, radius, reliable)


def publish(run: Run, *, prefix: str) -> "Publication":
    """A paper's tables for the reliable sources of a run. `write` on what it returns adds the figures.

    Example:
        >>> paper = gpusources.publish("out", prefix="HGBS")
        >>> str(paper.observed["name"][0])[:6]
        'HGBS_J'
    """
    from gpusources.publishing.publication import Publication

    return Publication(run, prefix)


def _settings(
    bands: "Maps | None", config: str | os.PathLike[str] | None, wcs: WCS | None, options: dict[str, object]
) -> Settings:
    if unusable := [key for key in _COMMAND_ONLY if key in options]:
        raise InputError(f"{unusable[0]} is an option of the command only. To write files, call write() on the result.")
    base = {key: value for key, value in (read_config(config) if config else {}).items() if key not in _COMMAND_ONLY}
    return with_options(base, options | {"bands": _as_bands(bands, wcs)})


def _warn(messages: list[str]) -> None:
    for message in messages:
        warnings.warn(message, InputWarning, stacklevel=3)


def _as_bands(bands: Any, wcs: WCS | None) -> tuple[Band, ...] | None:
    def band(item: Any, name: Any = None) -> Band:
        item = item if isinstance(item, Band) else Band(item)
        is_array = hasattr(item.image, "__array_interface__") and not hasattr(item.image, "wcs")
        return replace(
            item, name=item.name if name is None else name, wcs=wcs if is_array and item.wcs is None else item.wcs
        )

    if bands is None:
        return None
    if isinstance(bands, Mapping):
        return tuple(band(item, name) for name, item in bands.items())
    is_pair = isinstance(bands, tuple) and len(bands) == 2 and isinstance(bands[1], WCS | Header)
    several = (type(bands) in (list, tuple) and not is_pair) or hasattr(bands, "__next__")
    return tuple(map(band, bands)) if several else (band(bands),)
