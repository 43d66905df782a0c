"""Images as FITS, with WCS, unit and beam."""

import re
import threading
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from scipy import ndimage

from gpusources import __version__
from gpusources.method.products import Cutout
from gpusources.sky.frame import DENSITY, Frame
from gpusources.sky.grid import Grid, Window

CONTENTS = {
    "observed": "The map on the working grid",
    "background": "Clean background",
    "subtracted": "Observed minus background",
    "footprints": "Number of footprints on each pixel",
    "detection": "Detection image",
    "density": "Column density of H2",
    "temperature": "Dust temperature",
    "skeleton": "The id of each filament, along its crest",
    "filaments": "The filaments, without sources and background",
    "mask": "1 where the map has data",
    "flattened": "Detection image less its smooth level, flattened (Eq. 21)",
    "scaling": "Scaling image over its median (Eq. 21)",
    "shapes": "Sum of the deblending shapes or fitted profiles",
    "errors": "Peak error over each footprint",
    "annuli": "1 in the annuli that give the errors",
    "cutouts": "Deblended sources, one HDU each",
    "single": "Single-scale image (Eq. 1)",
    "clean": "Clean single-scale image",
    "combined": "Combined clean image (Eq. 6)",
    "weighted": "Combined clean image (Eq. 8)",
    "segmentation": "Running number of the source on each pixel",
    "accumulated-clean": "Clean images, summed over scales",
    "accumulated-residual": "Cleaning residuals, summed over scales",
    "accumulated-mask": "Number of clean images on each pixel (Eq. 10)",
}
_UNITLESS = (
    "skeleton",
    "footprints",
    "mask",
    "scaling",
    "annuli",
    "combined",
    "weighted",
    "segmentation",
    "accumulated-mask",
)
_SEARCHED = ("detection", "flattened", "single", "clean", "accumulated-clean", "accumulated-residual")
Put = Callable[[str, fits.PrimaryHDU], None]


def header_text(text: str) -> str:
    """Printable ASCII, with escapes for the rest."""
    return re.sub(r"[^ -~]", lambda match: ascii(match[0])[1:-1], text)


class ImageMaker:
    """Gives arrays on a field's grid their headers."""

    def __init__(self, frame: Frame) -> None:
        self.grid, self._bands = frame.grid, {band.name: band for band in frame.bands}
        self._wcs, self._pixel = frame.grid.header(), frame.grid.pixel

    def header(self, kind: str, band: str, grid: Grid | None = None) -> fits.Header:
        header = self._wcs.copy() if grid is None else grid.header()
        header.update(CREATOR=f"gpusources {__version__}", CONTENT=CONTENTS[kind], LONGSTRN="OGIP 1.0")
        item, header["BUNIT"] = self._bands.get(band), ""
        if item is not None:
            own_unit = kind in _SEARCHED and item.detection_unit is not None
            header["BUNIT"] = header_text(
                "" if kind in _UNITLESS else str(item.detection_unit if own_unit else item.unit)
            )
            major, minor, angle = *item.beam[:2], item.grid_angle
            header.update(BAND=header_text(item.title), BMAJ=major / 3600, BMIN=minor / 3600, BPA=angle)
            header.update(item.cards)
            if item.wavelength:
                header["WAVELNTH"] = item.wavelength, "[um]"
            if item.wings:
                header["TELESCOP"] = item.wings.camera
        return header

    def temperature_header(self, beam: float) -> fits.Header:
        header = self.header("temperature", DENSITY)
        header.update(BUNIT="K", BAND="temperature", BMAJ=beam / 3600, BMIN=beam / 3600)
        return header

    def hdu(self, kind: str, band: str, data: np.ndarray) -> fits.PrimaryHDU:
        return fits.PrimaryHDU(data, self.header(kind, band))

    def scale_hdu(self, kind: str, band: str, data: np.ndarray, scale: float, step: int) -> fits.PrimaryHDU:
        """A single scale, on every `step`-th pixel of the grid."""
        grid = self.grid.rescaled(step)
        grid.wcs.wcs.crpix = (self.grid.wcs.wcs.crpix - 1) / step + 1
        header = self.header(kind, band, grid)
        header["SCALE"] = scale * self._pixel, "[arcsec] FWHM of the scale"
        return fits.PrimaryHDU(data.astype(np.int32 if kind == "segmentation" else np.float32), header)

    def cutouts(self, band: str, cutouts: Iterable[Cutout], ids: np.ndarray) -> fits.HDUList:
        template = self.header("cutouts", band)
        hdus: list[Any] = [fits.PrimaryHDU()]
        for cutout in cutouts:
            header = template.copy()
            header["CRPIX1"], header["CRPIX2"] = header["CRPIX1"] - cutout.left, header["CRPIX2"] - cutout.top
            hdus.append(fits.ImageHDU(cutout.image, header, name=f"SOURCE{ids[cutout.row]}"))
        return fits.HDUList(hdus)


class ScaleRecorder:
    """Takes the method's intermediate images as they arise, and hands on those that the user asked for."""

    def __init__(self, maker: ImageMaker, wanted: Iterable[str], put: Put) -> None:
        self._maker, self._wanted, self._put = maker, set(wanted), put
        self._sums: dict[tuple[str, str], np.ndarray] = {}
        self._counts: Counter[tuple[str, str]] = Counter()
        self._lock = threading.Lock()  # the tracker's thread offers images too

    def __call__(self, kind: str, band: str, make: Callable[[], np.ndarray], scale: float, step: int) -> None:
        saved = {"weighted": "combined"}.get(kind, kind) in self._wanted
        summed = "accumulated" in self._wanted and kind in ("clean", "residual")
        if not (saved or summed):
            return
        data, name = make(), f"{kind}-{band}" if band else kind
        with self._lock:
            self._counts[kind, band] += 1
            if saved and scale:
                self._put(
                    f"scales/{name}-{self._counts[kind, band]:02d}",
                    self._maker.scale_hdu(kind, band, data, scale, step),
                )
            elif saved:
                self._put(name, self._maker.hdu(kind, band, data))
            if summed:
                self._add(f"accumulated-{kind}", band, data, step, 1)
            if summed and kind == "clean":
                self._add("accumulated-mask", "", (data > 0).astype(np.float32), step, 0)

    def _add(self, kind: str, band: str, data: np.ndarray, step: int, order: int) -> None:
        if step > 1:
            data = ndimage.affine_transform(
                data, np.eye(2) / step, output_shape=self._maker.grid.shape, order=order, mode="nearest"
            )
        self._sums[kind, band] = self._sums.get((kind, band), np.float32(0)) + data.astype(np.float32)

    def close(self) -> None:
        for (kind, band), data in self._sums.items():
            self._put(f"{kind}-{band}" if band else kind, self._maker.hdu(kind, band, data))


def create_blank(path: Path, header: fits.Header, shape: tuple[int, int], dtype: Any) -> None:
    """A FITS image of zeros, made without holding it."""
    header = fits.PrimaryHDU(np.zeros((1, 1), dtype), header).header
    header["NAXIS2"], header["NAXIS1"] = shape
    with path.open("wb") as file:
        file.write(header.tostring().encode())
        file.truncate(file.tell() + -(-shape[0] * shape[1] * np.dtype(dtype).itemsize // 2880) * 2880)


def write_window(path: Path, window: Window, data: np.ndarray) -> None:
    """Put pixels into a window of a FITS image on the disk."""
    with path.open("rb+") as file:
        width = fits.Header.fromfile(file)["NAXIS1"]
        start = file.tell()
        for row, values in enumerate(data.astype(data.dtype.newbyteorder(">")), window[0].start):
            file.seek(start + (row * width + window[1].start) * data.itemsize)
            file.write(values.tobytes())


def mapped_pixels(path: Path) -> np.ndarray:
    """The pixels of a FITS image of 32 bits, to be read and changed where they lie."""
    with path.open("rb") as file:
        header, start = fits.Header.fromfile(file), file.tell()
    return np.memmap(path, ">f4" if header["BITPIX"] < 0 else ">i4", "r+", start, (header["NAXIS2"], header["NAXIS1"]))
