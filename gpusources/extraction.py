"""One whole extraction: read the maps, run the pipeline on a device, and gather the products."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table

from gpusources import backends, memory, pipeline
from gpusources.backends.protocol import Backend
from gpusources.inputs.field import Field, Prepared
from gpusources.method.data import Sources
from gpusources.method.default.noise import Noise
from gpusources.method.products import BandProducts
from gpusources.monitor import Monitor
from gpusources.outputs import tables
from gpusources.outputs.catalog import build_catalog, ranking
from gpusources.outputs.images import ImageMaker, ScaleRecorder
from gpusources.result import ImageSource, Result, planned_files, write_result
from gpusources.settings import SCALE_SAVES, STREAMED_SAVES
from gpusources.stages import Stages
from gpusources.storage import Folder, digest

MISALIGNED = 1.0  # pixels


def open_device(field: Field, monitor: Monitor, shape: tuple[int, int] | None = None) -> Backend:
    """The device that the settings ask for, if the field or a tile of `shape` fits on it."""
    backend = backends.select(field.settings.device, field.settings.threads, monitor.warn)
    memory.require(field, backend, shape)
    return backend


def band_key(band: Prepared) -> str:
    return digest(
        band.name,
        band.observed,
        band.detection,
        band.own_detection,
        band.beam_size,
        band.max_size,
        band.tracer,
        band.beam_error,
        band.wavelength,
    )


def run_key(field: Field, contents: list[str]) -> str:
    """What makes two runs the same. The device and the number of threads do not change the results."""
    return digest(
        contents, field.positions, {k: v for k, v in field.resolved().items() if k not in ("device", "threads")}
    )


def find_sources(
    backend: Backend, bands: list[Prepared], preset: str, stages: Stages, keys: list[str] | None = None,
    given: pipeline.Positions | None = None, noise: Callable[[pipeline.Job], Noise] | None = None,
) -> tuple[pipeline.Job, Sources, np.ndarray]:  # fmt: skip
    """Run a preset on bands. Returns the job with its planes, the sources and the bands' offsets."""
    with stages.monitor.stage("preparation"):
        channels = [pipeline.upload(backend, band) for band in bands]
    # A position far off the image is as uncovered just beyond its edge.
    given = given and (
        np.clip(given[0], -99, bands[0].observed.shape[1] + 99),
        np.clip(given[1], -99, len(bands[0].observed) + 99),
    )
    job = pipeline.Job(backend, channels, stages, keys or [""] * len(bands), given)
    if preset == "paper":
        return job, *pipeline.run_paper(job)
    return job, *pipeline.run_default(job, noise(job) if noise else Noise(backend))


def extract_field(field: Field, monitor: Monitor, folder: Folder | None = None) -> Result | None:
    """Extract, and with a `folder` also checkpoint and write. Returns None if it already holds this run."""
    settings, maker = field.settings, ImageMaker(field)
    backend = open_device(field, monitor)
    monitor.say(f"Device: {backend.name}")
    with monitor.stage("reading"):
        bands = []
        for item in field.maps:
            bands.append(field.prepare(item))
            monitor.advance(1 / len(field.maps))
        keys = [band_key(band) for band in bands] if folder else None
    if folder and folder.begin(run_key(field, keys or []), own_files(field), field.files()):
        return None
    images: dict[str, ImageSource] = {}

    def put(name: str, hdu: Any) -> None:
        if folder is None:
            images[name] = lambda: hdu
            return
        with folder.file(f"{name}.fits") as path:
            hdu.writeto(path)
        images[name] = folder.path / f"{name}.fits"

    recorder = ScaleRecorder(maker, settings.save, put)
    monitor.sink = recorder if STREAMED_SAVES.intersection(settings.save) else None
    given = None if field.positions is None else (field.positions[:, 0], field.positions[:, 1])
    job, sources, offsets = find_sources(
        backend, bands, settings.preset, Stages(monitor, folder.checkpoints if folder else None), keys, given
    )
    recorder.close()
    warn_of_offsets(field, offsets, monitor)

    with monitor.stage("products"):
        order = ranking(sources, job.detect)
        sources, ids = sources[order], source_ids(field, order)
        profiles = []
        for number, band in enumerate(bands):
            products = BandProducts(backend, job.observed[number], sources, number, settings.preset == "default")
            profiles.append(products.profiles())
            images |= _band_images(maker, band, products.background(), products.footprints())
            for kind in sorted({"shapes", "errors", "annuli"} & set(settings.save)):
                put(f"{kind}-{band.name}", maker.hdu(kind, band.name, getattr(products, kind)()))
            if "cutouts" in settings.save:
                put(f"cutouts-{band.name}", maker.cutouts(band.name, products.cutouts(), ids))
            monitor.advance(1 / len(bands))
        del job, products
        if field.positions is not None:
            sources.x, sources.y = field.positions[order, :2].T
        catalog = build_catalog(field, sources, ids, backend.name)
        images |= _input_images(field, bands, maker, catalog.meta["settings"]["band"])
        result = assemble(field, catalog, sources, profiles, images, monitor)
    if folder:
        with monitor.stage("writing"):
            write_result(result, folder, settings.threads or backends.available_threads())
    return result


def write_prepared(field: Field, monitor: Monitor, path: Path) -> None:
    """Write each band as the method gets it, and its mask."""
    maker = ImageMaker(field)
    memory.require(field, backends.select("cpu"))
    with Folder(path, field.settings.overwrite, "prepare") as folder, monitor.stage("reading"):
        bands = [field.prepare(item) for item in field.maps]
        images = {("observed", band.name): band.observed for band in bands}
        images |= {("mask", band.name): np.isfinite(band.observed).view(np.uint8) for band in bands}
        images |= {("detection", band.name): band.detection for band in bands if band.detection is not None}
        names = [f"{kind}-{name}.fits" for kind, name in images]
        if not folder.begin(run_key(field, [band_key(band) for band in bands]), names, field.files()):
            for file, (what, data) in zip(names, images.items(), strict=True):
                with folder.file(file) as partial_file:
                    maker.hdu(*what, data).writeto(partial_file)
            folder.finish()


def own_files(field: Field) -> list[str]:
    names = [item.name for item in field.maps]
    saved = [f"{kind}-{name}.fits" for kind in field.settings.save if kind not in SCALE_SAVES for name in names]
    return planned_files(names, field.settings.formats, field.settings.report) + saved


def source_ids(field: Field, order: np.ndarray) -> np.ndarray:
    return np.arange(1, len(order) + 1) if field.positions is None else field.positions[order, 2].astype(np.int64)


def assemble(
    field: Field, catalog: Table, sources: Sources, profiles: list[np.ndarray], images: dict[str, ImageSource],
    monitor: Monitor,
) -> Result:  # fmt: skip
    pixel = field.grid.pixel
    made: dict[str, Table] = {
        "colours": tables.colours(catalog),
        "intensities": tables.intensities(catalog, sources, profiles),
    }
    made["profiles"] = tables.profile_table(catalog, profiles, pixel)
    made |= {name: tables.diagnostics(name, monitor.tables[name], pixel) for name in tables.DIAGNOSTICS}
    title = str(field.maps[0].image.raster.header.get("OBJECT", "")).strip()
    return Result(catalog, images, made, {"title": title, "warnings": monitor.warnings, "seconds": monitor.seconds})


def warn_of_offsets(field: Field, offsets: np.ndarray, monitor: Monitor) -> None:
    for item, (dx, dy, error) in zip(field.maps, offsets, strict=True):
        if np.hypot(dx, dy) > max(MISALIGNED, 3 * error):
            monitor.warn(
                f"{item.image.raster.label}: its compact sources are offset from the other bands' by {dx:+.1f},"
                f" {dy:+.1f} pixels in x, y ({np.hypot(dx, dy) * field.grid.pixel:.1f} arcsec). Misaligned bands make"
                " false sources. Correct its WCS, or leave it out of --detect."
            )


def _band_images(
    maker: ImageMaker, band: Prepared, background: np.ndarray, footprints: np.ndarray
) -> dict[str, ImageSource]:
    observed, name = band.observed, band.name
    return {
        f"background-{name}": partial(maker.hdu, "background", name, background),
        f"subtracted-{name}": lambda: maker.hdu("subtracted", name, observed - background),
        f"footprints-{name}": partial(maker.hdu, "footprints", name, footprints),
    }


def _input_images(
    field: Field, bands: list[Prepared], maker: ImageMaker, entries: list[dict[str, Any]]
) -> dict[str, ImageSource]:
    """The prepared maps that were asked for, and those that came from memory.

    The bands' `entries` of run.toml are changed to name the latter, so that the run can be repeated.
    """
    save = field.settings.save
    images: dict[str, ImageSource] = {}
    for item, band, entry in zip(field.maps, bands, entries, strict=True):
        in_memory = any(layer.raster.path is None for layer in item.layers.values())
        detection = band.observed if band.detection is None else band.detection
        if in_memory or "observed" in save:
            images[f"observed-{band.name}"] = partial(maker.hdu, "observed", band.name, band.observed)
        if "detection" in save and field.settings.preset == "default":
            images[f"detection-{band.name}"] = partial(maker.hdu, "detection", band.name, detection)
        if in_memory:
            for key in ("hdu", "plane", "mask", "detection_image", "detection_mask"):
                entry.pop(key, None)
            entry |= {"image": f"observed-{band.name}.fits", "unit": "MJy/sr" if item.unit.per else item.unit.text}
            if band.detection is not None:
                data = detection if band.own_detection else np.isfinite(detection).astype(np.uint8)
                images[f"searched-{band.name}"] = partial(fits.PrimaryHDU, data, maker.header("detection", band.name))
                entry["detection_image" if band.own_detection else "detection_mask"] = f"searched-{band.name}.fits"
    return images
