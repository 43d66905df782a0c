"""The Python functions that mirror the commands."""

import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias, cast

from astropy.coordinates import SkyCoord
from astropy.io.fits import Header
from astropy.table import Table
from astropy.wcs import WCS
from typing_extensions import TypeVar

from gpusources.config.file import read_config
from gpusources.config.options import OPTIONS
from gpusources.config.settings import Settings, with_options
from gpusources.errors import InputError, InputWarning
from gpusources.inputs.parsing import as_text, as_whole, checked
from gpusources.inputs.request import Amount, Band, Image
from gpusources.publishing.matching import Match, match_catalogs
from gpusources.publishing.publication import Publication
from gpusources.results import opening
from gpusources.results.edit_requests import from_options
from gpusources.results.extracting import extract_field
from gpusources.results.finished import Finished, Workshop
from gpusources.results.result import Result
from gpusources.results.survey import Survey
from gpusources.run.dust_maps import DustMaps, make_dust_maps
from gpusources.run.monitor import Monitor
from gpusources.run.setup import Setup
from gpusources.run.single_scales import SingleScales
from gpusources.run.workers import Cluster

Run: TypeAlias = Result | Survey | str | os.PathLike[str]
#: A revision of a `Result` is a `Result`, and that of a `Survey` a `Survey`. A folder may hold either.
Same = TypeVar("Same", bound=Result | Survey, default=Result | Survey)
Maps: TypeAlias = "Image | Band | Iterable[Image | Band] | Mapping[str | float, Image | Band]"
_COMMAND_ONLY = [name for name, option in OPTIONS.items() if not option.python]


def extract(
    bands: "Maps | None" = None,
    *,
    config: str | os.PathLike[str] | None = None,
    wcs: WCS | None = None,
    **options: object,
) -> Result:
    """Return the `Result` of finding and measuring the sources in maps of one field. No file is written.

    Args:
        bands: One map, a list of maps, or a dict of maps by band name. A map is a path, an HDU, an `HDUList`, an
            `NDData`, a pair (array, WCS or header), a NumPy or CuPy array if `wcs` is given, or a `Band`.
        config: A config file. `bands` and the options override it.
        wcs: The WCS of the maps that are bare arrays.
        **options: The options of the command, with underscores, such as `preset`, `detect`, `device` and `save`;
            `method`, a dict of the parameters that `--set` changes; and, as one value or a dict by band name, `beam`,
            `max_size`, `mask` and the other keywords of `Band`. `positions` may also be a `SkyCoord` or a result.

    Raises:
        InputError: The input is wrong. What is only assumed gives an `InputWarning`.

    Example:
        >>> result = gpusources.extract(["band250.fits", "band350.fits"], distance=300)
        >>> bool(result.catalog["reliable"].any()), result.catalog["mass"].unit
        (True, Unit("solMass"))
    """
    monitor = Monitor()
    result = Result(extract_field(Setup.open(_settings(bands, config, wcs, options), monitor), monitor))
    _warn(result.warnings)
    return result


def batch(
    fields: "Table | str | os.PathLike[str] | Iterable[Table | str | os.PathLike[str]]",
    output: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    **options: Any,
) -> "Survey":
    """Extract many fields into a folder, and return them as one survey. Finished fields are not run again.

    Args:
        fields: A table with a row for each map, or its file. Or maps that are a field each, or config files.
        output: The folder. A survey may be larger than the memory, so it is always written.
        overwrite: Extract again the fields whose maps or settings have changed. Their edits and trials are kept.
        **options: Those of `extract`, for all fields, and `workers` or `scheduler`.

    Example:
        >>> survey = gpusources.batch(["band250.fits", "band350.fits"], "survey")
        >>> list(survey.fields), "field" in survey.catalog.colnames
        (['band250', 'band350'], True)
    """
    from gpusources.config.fields import read_fields
    from gpusources.results.batch import run_batch

    monitor = Monitor()
    cluster = Cluster(
        options.pop("workers", None), options.pop("scheduler", None), options.get("device") or "auto", monitor
    )
    asked = read_fields([fields] if isinstance(fields, Table | str | os.PathLike) else fields, monitor.warn)
    survey = run_batch(asked, Path(output), cluster, options | {"overwrite": overwrite or None}, monitor)
    _warn(monitor.warnings + survey.warnings)
    return survey


def decompose(
    image: "Image | Band", *, scales: "Iterable[Amount] | None" = None, wcs: WCS | None = None, **options: object
) -> SingleScales:
    """Return the single scales of a map (Eq. 1 of the paper), each as an HDU, from the finest on.

    Args:
        image: One map, in any form that `extract` takes.
        scales: The FWHM of the Gaussians, in arcsec. Without them, up to 99 run from 2 pixels to 3 maximum sizes.
        wcs: The WCS of a bare array.
        **options: Those of `extract` that say how a map is read, such as `beam`, `max_size` and `mask`, and `device`.

    Example:
        >>> scales = gpusources.decompose("band250.fits", scales=[20, 40, 80])
        >>> [scale.header["SCALE"] for scale in scales]
        [20.0, 40.0, 80.0]
    """
    monitor = Monitor()
    setup = Setup.open(_settings(image, None, wcs, {"preset": "paper"} | options), monitor)
    single = SingleScales(setup, scales, monitor)
    _warn(monitor.warnings)
    return single


def load(folder: str | os.PathLike[str]) -> Result | Survey:
    """Return the `Result` of the run in a folder, or the `Survey`. Images are read when they are asked for.

    Example:
        >>> gpusources.load("out").images["background-250"].header["BUNIT"]
        'MJy/sr'
    """
    return opening.load(folder)


def completeness(
    run: Same | str | os.PathLike[str],
    *,
    trials: int = 10,
    sources: int | None = None,
    band: str | float | None = None,
    flux: tuple[float, float] | None = None,
    size: "tuple[Amount, Amount] | None" = None,
    table: "Table | str | os.PathLike[str] | None" = None,
    seed: int = 0,
    device: str = "auto",
    threads: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Same:
    """Return a `Result` or a `Survey` with trials, on which its mass function then rests. No file is written.

    The arguments are the options of the command. `flux` is in Jy, and `size` in arcsec.

    Example:
        >>> tried = gpusources.completeness(gpusources.cores("out", distance=300), trials=8)
        >>> tried.catalog.meta["cores"]["completeness"] is not None
        True
    """
    from gpusources.simulation.injection import Request

    fluxes, sizes = ((ends and ",".join(map(str, ends))) or None for ends in (flux, size))
    count, each = checked("trials", trials, as_whole(1)), checked("sources", sources, as_whole(1))
    request = Request(count or 1, each, checked("band", band, as_text), fluxes, sizes, table, seed)
    workshop = Workshop(cluster=Cluster(workers, scheduler, device), threads=checked("threads", threads, as_whole(1)))
    return _revised(run, lambda before: before.with_trials(request, workshop), workshop)


def density(
    bands: "Maps | None" = None,
    *,
    config: str | os.PathLike[str] | None = None,
    wcs: WCS | None = None,
    **options: object,
) -> DustMaps:
    """Return the column density and temperature maps. No file is written.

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
    run: Same | str | os.PathLike[str],
    *,
    distance: "Amount | None" = None,
    temperature: "Amount | None" = None,
    gas_temperature: "Amount | None" = None,
    opacity: float | str | None = None,
    beta: float | None = None,
    mu: float | None = None,
    calibration: float | Mapping[str | float, float] | None = None,
    sed_bands: Iterable[str | float] | str | None = None,
    colour_correction: bool | None = None,
    optical_depth: bool | None = None,
    warm_dust: bool | None = None,
) -> Same:
    """Return a run with masses, temperatures and kinds for this distance. No file is written.

    A survey gives a `Survey`. What is not given stays as the run had it.
    The mass function is in `catalog.meta["cores"]`.

    Example:
        >>> gpusources.cores("out", distance="1.4kpc").catalog.meta["cores"]["distance"]
        1400.0
    """
    options = {key: value for key, value in locals().items() if key != "run"}
    workshop = Workshop()
    return _revised(run, lambda before: before.with_masses(options, workshop), workshop)


def edit(
    run: Same | str | os.PathLike[str],
    *,
    drop: int | Iterable[int] | None = None,
    add: "SkyCoord | str | Iterable[Any] | None" = None,
    kind: Mapping[int, str] | None = None,
    reliable: Mapping[int, bool] | None = None,
    comment: Mapping[int, str] | None = None,
    temperature: "Mapping[int, Amount] | None" = None,
    table: "Table | str | os.PathLike[str] | None" = None,
) -> Same:
    """Return a new result, with sources dropped, added or reclassified. No file is written.

    Args:
        run: A result, or the folder of a run. A survey gives a `Survey`.
        drop: The ids of the sources to drop.
        add: One position or several: a `SkyCoord`, a pair of ICRS degrees, or a text as `--add` takes it.
        kind: By id: protostellar, prestellar, candidate, unbound, core, ionised, clump, or none for what is no core.
        reliable: By id: whether it is accepted.
        comment: By id: any text.
        temperature: By id: the temperature that its mass is to rest on, in K.
        table: Edits as the report saves them, by id or by ra and dec: action, kind, reliable, temperature, comment.

    Example:
        >>> checked = gpusources.edit("out", drop=2, comment={1: "has an outflow"})
        >>> 2 in checked.catalog["id"], str(checked.catalog["comment"][0])
        (False, 'has an outflow')
    """
    asked = from_options(drop, add, kind=kind, reliable=reliable, comment=comment, temperature=temperature)
    workshop = Workshop()
    return _revised(run, lambda before: before.with_edits(table, asked, workshop.monitor), workshop)


def match(
    first: "Run | Table", second: "Run | Table", *, radius: "Amount | None" = None, reliable: bool = False
) -> "Match":
    """Return the `Match` of two catalogs, whose sources are paired one to one, the nearest first. No file is written.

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
    found = match_catalogs(first, second, radius, reliable)
    _warn(found.warnings)
    return found


def publish(run: Run, *, prefix: str, labels: str = "names", atlas: bool = False) -> Publication:
    """Return a paper's tables for the reliable sources of a run. `write` on what it returns adds the figures.

    With `labels="cds"` the columns have the standard labels of the CDS, such as `RAdeg` and `e_S250`. With `atlas`, a
    card is drawn for each source, which `write` saves as atlas.pdf.

    Example:
        >>> paper = gpusources.publish("out", prefix="HGBS")
        >>> str(paper.observed["name"][0])[:6]
        'HGBS_J'
    """
    return Publication(run, prefix, labels, atlas)


def _revised(run: Same | str | os.PathLike[str], change: Callable[[Finished], Finished], workshop: Workshop) -> Same:
    """Return a run or a survey after a change, and warn of what is new."""
    with opening.opened(run) as before, workshop.cluster:
        after = change(before)
    new = [message for message in after.warnings if message not in before.warnings]
    _warn(list(dict.fromkeys(workshop.monitor.warnings + new)), stacklevel=4)
    return cast(Same, after)


def _settings(
    bands: "Maps | None", config: str | os.PathLike[str] | None, wcs: WCS | None, options: dict[str, object]
) -> Settings:
    if unusable := [key for key in _COMMAND_ONLY if key in options]:
        raise InputError(f"{unusable[0]} is an option of the command only. To write files, call write() on the result.")
    base = {key: value for key, value in (read_config(config) if config else {}).items() if key not in _COMMAND_ONLY}
    return with_options(base, options | {"bands": _as_bands(bands, wcs)})


def _warn(messages: list[str], stacklevel: int = 3) -> None:
    for message in messages:
        warnings.warn(message, InputWarning, stacklevel=stacklevel)


def _as_bands(bands: Any, wcs: WCS | None) -> tuple[Band, ...] | None:
    def band(item: Any, name: Any = None) -> Band:
        item = item if isinstance(item, Band) else Band(item)
        has_pixels = hasattr(item.image, "__array_interface__") or hasattr(item.image, "__cuda_array_interface__")
        is_array = has_pixels and not hasattr(item.image, "wcs")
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
