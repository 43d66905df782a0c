"""Images as FITS, with WCS, unit and beam."""

import re
import threading
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from astropy.io import fits
from scipy import ndimage

from gpusources import __version__
from gpusources.method.products import Cutout
from gpusources.outputs.kinds import IMAGES
from gpusources.sky.frame import Frame
from gpusources.sky.grid import Grid, Window

STRIP_ROWS = 64


class Picture(NamedTuple):
    """An image of a window. `data` may be a function that makes it. A kind that is not declared is scratch."""

    kind: str
    band: str  # empty for an image of all bands
    data: np.ndarray | Callable[[], np.ndarray]
    scale: float = 0.0  # the FWHM of a single scale,
    step: int = 1  # which lies on every so many pixels,
    number: int = 0  # and counts from 1

    @property
    def pixels(self) -> np.ndarray:
        return self.data() if callable(self.data) else self.data

    @property
    def scratch(self) -> bool:
        """Return whether it serves only the run, and is not written."""
        return self.kind not in IMAGES

    @property
    def on_request(self) -> bool:
        """Return whether only `--save` asks for it."""
        return IMAGES[self.kind].save is not None

    @property
    def name(self) -> str:
        """Return the name of its file, without the extension."""
        stem = f"{self.kind}-{self.band}" if self.band and IMAGES[self.kind].by_band else self.kind
        return f"scales/{stem}-{self.number:02d}" if self.scale else stem


def header_text(text: str) -> str:
    """Return a text in printable ASCII, with escapes for the rest."""
    return re.sub(r"[^ -~]", lambda match: ascii(match[0])[1:-1], text)


class ImageMaker:
    """Gives arrays on a field's grid their headers."""

    def __init__(self, frame: Frame) -> None:
        self.grid, self._bands = frame.grid, {band.name: band for band in frame.bands}
        self._wcs, self._pixel, self._temperature_beam = (
            frame.grid.header().tostring(),
            frame.grid.pixel,
            frame.temperature_beam,
        )

    def header(self, kind: str, band: str, grid: Grid | None = None) -> fits.Header:
        """Return the header of one kind of image of a band, on the field's grid or on another."""
        header = fits.Header.fromstring(self._wcs) if grid is None else grid.header()
        header.update(CREATOR=f"gpusources {__version__}", CONTENT=IMAGES[kind].content, LONGSTRN="OGIP 1.0")
        item, header["BUNIT"] = self._bands.get(band), ""
        if item is not None:
            searched = item.unit if item.detection_unit is None else item.detection_unit
            header["BUNIT"] = header_text({"band": item.unit, "searched": searched, "none": ""}[IMAGES[kind].unit])
            major, minor, angle = *item.beam[:2], item.grid_angle
            header.update(BAND=header_text(item.title), BMAJ=major / 3600, BMIN=minor / 3600, BPA=angle)
            header.update(item.cards)
            if item.wavelength:
                header["WAVELNTH"] = item.wavelength, "[um]"
            if item.camera:
                header["TELESCOP"] = item.camera
        if kind == "temperature" and (beam := self._temperature_beam):
            header.update(BUNIT="K", BAND="temperature", BMAJ=beam / 3600, BMIN=beam / 3600)
        return header

    def hdu(self, kind: str, band: str, data: np.ndarray) -> fits.PrimaryHDU:
        """Return pixels on the field's grid with the header of their kind and band."""
        return fits.PrimaryHDU(data, self.header(kind, band))

    def hdu_of(self, picture: Picture) -> fits.PrimaryHDU:
        """Return a picture as an HDU. A single scale gets the WCS of its own coarser grid."""
        if not picture.scale:
            return self.hdu(picture.kind, picture.band, picture.pixels)
        grid = self.grid.rescaled(picture.step)
        grid.wcs.wcs.crpix = (self.grid.wcs.wcs.crpix - 1) / picture.step + 1
        header = self.header(picture.kind, picture.band, grid)
        header["SCALE"] = picture.scale * self._pixel, "[arcsec] FWHM of the scale"
        return fits.PrimaryHDU(picture.pixels.astype("i4" if picture.kind == "segmentation" else "f4"), header)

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

    def __init__(self, shape: tuple[int, int], wanted: Iterable[str], emit: Callable[[Picture], None]) -> None:
        self._shape, self._wanted, self._emit = shape, set(wanted), emit
        self._sums: dict[tuple[str, str], np.ndarray] = {}
        self._counts: Counter[tuple[str, str]] = Counter()
        self._lock = threading.Lock()  # the tracker's thread offers images too

    def __call__(self, kind: str, band: str, make: Callable[[], np.ndarray], scale: float, step: int) -> None:
        saved = kind in IMAGES and IMAGES[kind].save in self._wanted
        summed = "accumulated" in self._wanted and kind in ("clean", "residual")
        if not (saved or summed):
            return
        data = make()
        with self._lock:
            self._counts[kind, band] += 1
            if saved:
                self._emit(Picture(kind, band, data, scale, step, self._counts[kind, band]))
            if summed:
                self._add(f"accumulated-{kind}", band, data, step, 1)
            if summed and kind == "clean":
                self._add("accumulated-mask", "", (data > 0).astype(np.float32), step, 0)

    def _add(self, kind: str, band: str, data: np.ndarray, step: int, order: int) -> None:
        if step > 1:
            data = ndimage.affine_transform(
                data, np.eye(2) / step, output_shape=self._shape, order=order, mode="nearest"
            )
        self._sums[kind, band] = self._sums.get((kind, band), np.float32(0)) + data.astype(np.float32)

    def close(self) -> None:
        for (kind, band), data in self._sums.items():
            self._emit(Picture(kind, band, data))


def write_image(hdu: Any, path: Path) -> None:
    """Write an HDU, or a list of them.

    An image goes in strips, as `writeto` would swap its bytes in place while other threads read it.
    """
    if isinstance(hdu, fits.HDUList):
        hdu.writeto(path, output_verify="ignore")
        return
    with fits.StreamingHDU(path, hdu.header) as stream:
        for top in range(0, len(hdu.data), STRIP_ROWS):
            stream.write(hdu.data[top : top + STRIP_ROWS])


def create_blank(path: Path, header: fits.Header, shape: tuple[int, int], dtype: Any) -> None:
    """Write a FITS image of zeros, without holding it."""
    write_image(fits.PrimaryHDU(np.broadcast_to(np.zeros(1, dtype), shape), header), path)


def write_window(path: Path, window: Window, data: np.ndarray) -> None:
    """Put pixels into a window of a FITS image on the disk."""
    mapped_pixels(path)[window] = data


def mapped_pixels(path: Path, mode: Literal["denywrite", "update"] = "update") -> np.ndarray:
    """Return the pixels of a FITS image, to be read and changed where they lie."""
    with fits.open(path, mode, memmap=True) as hdus:
        return hdus[0].data
