"""One whole extraction: read the maps, run the pipeline on a device, and gather the products."""

import math
from collections.abc import Callable, Iterable
from dataclasses import asdict, replace
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Column, Table

from gpusources import backends
from gpusources.backends.protocol import Backend
from gpusources.inputs.field import Prepared
from gpusources.inputs.positions import Positions
from gpusources.inputs.request import BAND_IMAGES
from gpusources.method.data import Plane, Shapes, Sources
from gpusources.method.products import BandProducts
from gpusources.outputs import tables
from gpusources.outputs.catalog import COLUMNS, build_catalog, ranking
from gpusources.outputs.cores import with_cores
from gpusources.outputs.filaments import FILAMENT_IMAGES, add_filaments
from gpusources.outputs.images import ImageMaker, ScaleRecorder
from gpusources.run import filaments, findings, memory, parking, steps
from gpusources.run.cores import with_masses
from gpusources.run.monitor import Monitor
from gpusources.run.presets import STREAMED_SAVES
from gpusources.run.result import ImageSource, Result, write_result
from gpusources.run.setup import Setup, band_key
from gpusources.run.stages import Stages
from gpusources.run.storage import STATE, Folder
from gpusources.sky.frame import DENSITY, Frame


def open_device(setup: Setup, monitor: Monitor, shape: tuple[int, int] | None = None) -> Backend:
    """The device that the settings ask for, if the field or a tile of `shape` fits on it."""
    backend = backends.select(setup.settings.device, setup.settings.threads, monitor.warn)
    memory.require(setup, backend, shape)
    return backend


def start_job(
    backend: Backend,
    frame: Frame,
    bands: Iterable[Prepared],
    stages: Stages,
    given: Shapes | None = None,
    origin: tuple[int, int] = (0, 0),
) -> steps.Job:
    """Put bands on the device."""
    with stages.monitor.stage("preparation"):
        channels = [steps.upload(backend, frame, band, origin) for band in bands]
    rows, columns = channels[0].observed.image.shape
    # A position far off the image is as uncovered just beyond its edge.
    if given is not None:
        given = replace(given, x=np.clip(given.x, -99, columns + 99), y=np.clip(given.y, -99, rows + 99))
    return steps.Job(backend, channels, stages, [""] * len(channels), given, origin=origin)


class _Images(dict[str, ImageSource]):
    """A run's images by name."""

    def __init__(self, frame: Frame, folder: Folder | None) -> None:
        self.maker, self._folder = ImageMaker(frame), folder

    def put(self, name: str, hdu: Any) -> None:
        """Into its file at once, if there is a folder."""
        if self._folder is None:
            self[name] = lambda: hdu
            return
        with self._folder.file(f"{name}.fits") as path:
            hdu.writeto(path)
        self[name] = self._folder.path / f"{name}.fits"


def extract_field(setup: Setup, monitor: Monitor, folder: Folder | None = None) -> Result | None:
    """Extract, and with a `folder` also checkpoint and write. Returns None if it already holds this run."""
    large = len(setup.frame.bands) * math.prod(setup.frame.grid.shape) > parking.LARGE
    with parking.Parking(folder.path / STATE if folder and large else None) as lot:
        with open_device(setup, monitor) as backend:
            result = _extract(setup, backend, monitor, folder, lot)
        if folder and result:
            with monitor.stage("writing"):
                write_result(result, folder, setup.settings.threads or backends.available_threads())
        return result


def _extract(
    setup: Setup, backend: Backend, monitor: Monitor, folder: Folder | None, lot: parking.Parking
) -> Result | None:
    settings, frame, positions, images = (
        setup.settings,
        setup.frame,
        setup.field.positions,
        _Images(setup.frame, folder),
    )
    monitor.say(f"Device: {backend.name}")
    bands, keys = _prepared(setup, backend, monitor, images, lot, keyed=bool(folder))
    if folder and folder.begin(setup.key(keys), setup.own_files(), setup.files()):
        return None
    recorder = ScaleRecorder(images.maker, settings.save, images.put)
    given = None if positions is None else positions.shapes
    job = start_job(
        backend, frame, (band() for band in bands), Stages(monitor, folder.checkpoints if folder else None), given
    )
    job = replace(job, keys=keys, sink=recorder if STREAMED_SAVES.intersection(settings.save) else None)
    sources, offsets = settings.steps.find(job)
    recorder.close()
    findings.warn_of_maps(frame, sources, offsets, monitor)
    order, planes = ranking(sources, job.detect), job.observed
    sources, ids, profiles = sources[order], source_ids(positions, order), []
    del job
    if folder and lot.folder:
        folder.withdraw("catalog.ecsv", "catalog.fits")  # the images of an earlier run are about to be replaced
    with monitor.stage("products"):
        for number, band in enumerate(bands):
            products = BandProducts(backend, planes[number], sources, number, settings.steps.fitted)
            profiles.append(products.profiles())
            _band_images(images, band(), products, settings.save, ids, at_once=bool(lot.folder))
            monitor.advance(1 / len(bands))
    of_filaments = {}
    if setup.filaments is not None:
        with monitor.stage("filaments"):
            of_filaments = _filaments(setup, backend, planes, sources, setup.filaments, images)
    del planes, products
    with monitor.stage("products"):
        if positions is not None:
            sources.x, sources.y = positions.shapes.x[order], positions.shapes.y[order]
        catalog = catalog_of(setup, sources, ids, backend.name)
        images |= _input_images(setup, (band() for band in bands), images.maker, catalog.meta["settings"]["band"])
        return assemble(setup, catalog, sources, profiles, images, of_filaments, monitor)


def _prepared(
    setup: Setup, backend: Backend, monitor: Monitor, images: _Images, lot: parking.Parking, keyed: bool
) -> tuple[list[Callable[[], Prepared]], list[str]]:
    """The bands, and their keys. The column density and the temperature go into the `images`."""
    with monitor.stage("reading"):
        bands = setup.read(monitor)
    with monitor.stage("preparation"):
        bands, temperature = setup.derive(backend, bands)
        parked = [lot.band(band) for band in bands]
        if setup.density and temperature is not None:
            fetch, maker = lot.image(temperature), images.maker
            header = maker.temperature_header(setup.density.temperature_beam)
            density = parked[-1]
            images["density"] = lambda: maker.hdu("density", DENSITY, density().observed)
            images["temperature"] = lambda: fits.PrimaryHDU(fetch(), header)
        return parked, [band_key(band) if keyed else "" for band in bands]


def _filaments(
    setup: Setup, backend: Backend, planes: list[Plane], sources: Sources, band: int, images: _Images
) -> dict[str, Table]:
    frame = setup.frame
    points, pair = filaments.search_window(backend, planes[band], sources, band, setup.settings.steps.fitted)
    drawn = np.zeros(frame.grid.shape, np.int32), np.zeros(frame.grid.shape, np.float32)
    for kind, data in zip(FILAMENT_IMAGES, drawn, strict=True):
        images[kind] = partial(images.maker.hdu, kind, frame.bands[band].name, data)
    return filaments.measure_field(frame, band, points, *pair, *drawn)


def source_ids(positions: Positions | None, order: np.ndarray) -> np.ndarray:
    return np.arange(1, len(order) + 1) if positions is None else positions.ids[order]


def catalog_of(setup: Setup, sources: Sources, ids: np.ndarray, device: str) -> Table:
    """The `ids` of given positions bring their names."""
    if setup.field.positions is None:
        findings.doubt_on_rims(setup, sources)
    meta = {"device": device, "settings": setup.resolved(), "parameters": asdict(setup.settings.steps.parameters)}
    catalog = build_catalog(setup.frame, sources, ids, setup.settings.steps.fitted, meta)
    for band, beam in zip(catalog.meta["bands"], findings.measured_beams(setup.frame, sources), strict=True):
        band["measured_beam"] = beam
    if setup.field.positions is not None and setup.field.positions.names is not None:
        names = dict(zip(setup.field.positions.ids.tolist(), setup.field.positions.names, strict=True))
        catalog.add_column(Column([names[n] for n in ids.tolist()], "name", str, description=COLUMNS["name"]), 1)
    return with_cores(catalog, setup.settings.physics) if setup.settings.physics else catalog


def assemble(
    setup: Setup,
    catalog: Table,
    sources: Sources,
    profiles: list[np.ndarray],
    images: dict[str, ImageSource],
    of_filaments: dict[str, Table],
    monitor: Monitor,
) -> Result:
    frame, pixel = setup.frame, setup.frame.grid.pixel
    made: dict[str, Table] = {
        "colours": tables.colours(catalog),
        "intensities": tables.intensities(catalog, sources, profiles),
    }
    made["profiles"] = tables.profile_table(catalog, profiles, pixel)
    made |= {name: tables.diagnostics(name, monitor.tables[name], pixel) for name in tables.DIAGNOSTICS}
    if of_filaments:
        add_filaments(catalog, of_filaments, pixel)
        made |= with_masses(of_filaments, catalog, setup.settings.physics)
    return Result(
        catalog, images, made, {"title": frame.title, "warnings": monitor.warnings, "seconds": monitor.seconds}
    )


def _band_images(
    images: _Images, band: Prepared, products: BandProducts, save: tuple[str, ...], ids: np.ndarray, at_once: bool
) -> None:
    maker, observed, name, background = images.maker, band.observed, band.name, products.background()
    made: dict[str, Callable[[], Any]] = {
        f"background-{name}": partial(maker.hdu, "background", name, background),
        f"subtracted-{name}": lambda: maker.hdu("subtracted", name, observed - background),
        f"footprints-{name}": partial(maker.hdu, "footprints", name, products.footprints()),
    }
    images |= made
    for key in made if at_once else ():
        images.put(key, made[key]())
    for kind in sorted({"shapes", "errors", "annuli"} & set(save)):
        images.put(f"{kind}-{name}", maker.hdu(kind, name, getattr(products, kind)()))
    if "cutouts" in save:
        images.put(f"cutouts-{name}", maker.cutouts(name, products.cutouts(), ids))


def _input_images(
    setup: Setup, bands: Iterable[Prepared], maker: ImageMaker, entries: list[dict[str, Any]]
) -> dict[str, ImageSource]:
    """The prepared maps that were asked for, and those that came from memory.

    The bands' `entries` of run.toml are changed to name the latter, so that the run can be repeated.
    """
    save = setup.settings.save
    images: dict[str, ImageSource] = {}
    for item, band, entry in zip_longest(setup.field.maps, bands, entries):
        in_memory = item and any(layer.raster.path is None for layer in item.layers.values())
        detection = band.observed if band.detection is None else band.detection
        if in_memory or "observed" in save:
            images[f"observed-{band.name}"] = partial(maker.hdu, "observed", band.name, band.observed)
        if "detection" in save and "flattened" not in setup.settings.steps.saves:
            searched = detection if band.corrected is None else band.corrected
            images[f"detection-{band.name}"] = partial(maker.hdu, "detection", band.name, searched)
        if in_memory:
            for key in ("hdu", "plane", *BAND_IMAGES[1:]):
                entry.pop(key, None)
            entry |= {"image": f"observed-{band.name}.fits", "unit": band.facts.unit}
            if band.detection is not None:
                own = "detection_image" in item.layers
                data = detection if own else np.isfinite(detection).astype(np.uint8)
                images[f"searched-{band.name}"] = partial(fits.PrimaryHDU, data, maker.header("detection", band.name))
                entry["detection_image" if own else "detection_mask"] = f"searched-{band.name}.fits"
    return images
