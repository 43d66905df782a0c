"""Small pictures of large images, made a strip at a time so that no mosaic is ever held whole."""

import base64
import io
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from PIL import Image

from gpusources.errors import InputError
from gpusources.sky.grid import Window

STRIP_PIXELS = 4_000_000
CACHED_ROWS = 128  # of a picture, which stay in the cache while they are worked on
STAMP = 24  # pixels of a cut-out: whole JPEG blocks
STAMPS_PER_ROW = 64
STEPS = 30_000  # of the table of a stretch: about one for each grey level where that is steepest
BLANK = 12  # grey levels below this mean no data


class FilePlane:
    """Rows of a FITS image, read when they are sliced."""

    def __init__(self, path: Path) -> None:
        try:
            header = fits.getheader(path)
        except OSError as error:
            raise InputError(f"{path}: cannot be read ({error}). Run the extraction again.") from None
        self.path, self.header, self.shape = path, header, (header["NAXIS2"], header["NAXIS1"])

    def __getitem__(self, part: slice | Window) -> np.ndarray:
        rows, columns = part if isinstance(part, tuple) else (part, slice(None))
        with fits.open(self.path, memmap=False) as hdus:
            return hdus[0].section[rows][:, columns].astype(np.float32)


def reduced(plane: Any, factor: int) -> np.ndarray:
    """Return the means of an image's squares of `factor` pixels."""
    height, width = plane.shape
    step = max(STRIP_PIXELS // width // factor, 1) * factor
    strips = (np.ascontiguousarray(plane[top : min(top + step, height)], np.float32) for top in range(0, height, step))
    return np.concatenate([np.asarray(Image.fromarray(strip).reduce(factor)) for strip in strips])


def sampled(planes: list[Any], x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return some images' values on meshes of whole pixels, in the shape (images, meshes, down, across).

    `x` has the columns of each mesh, in the shape (meshes, across), and `y` its rows. Values off the images are NaN.
    """
    height, width = planes[0].shape
    values = np.full((len(planes), len(x), y.shape[1], x.shape[1]), np.nan, np.float32)
    left, right = max(x.min(initial=width), 0), min(x.max(initial=-1) + 1, width)
    end, step = min(y.max(initial=-1) + 1, height), max(STRIP_PIXELS // width, 1)
    for top in range(max(y.min(initial=height), 0), end, step) if left < right else ():
        bottom = min(top + step, end)
        mesh, row = np.nonzero((y >= top) & (y < bottom))
        where = (y[mesh, row, None] - top) * (right - left) + np.clip(x[mesh] - left, 0, right - left - 1)
        is_inside = (x[mesh] >= 0) & (x[mesh] < width)
        for plane, own in zip(planes, values, strict=True):
            own[mesh, row] = np.where(is_inside, plane[top:bottom, left:right].take(where), np.nan)
    return values


def display_range(image: np.ndarray) -> tuple[float, float, float]:
    """Return the low end, the softening and the high end of an asinh stretch."""
    sample = image.ravel()[:: image.size // 40_000 | 1]
    sample = sample[np.isfinite(sample)]
    low, middle, high = np.percentile(sample, (0.5, 70, 99.95)).tolist() if sample.size else (0.0, 0.0, 0.0)
    high = high if high > low else low + 1
    return low, max(middle - low, 1e-3 * (high - low)), high


def stretch(image: np.ndarray, low: float, soft: float, high: float) -> np.ndarray:
    """Return an image as grey levels from 2 * BLANK up, with 0 for NaN."""
    heights = np.arcsinh(np.linspace(0, (high - low) / soft, STEPS))
    table = np.r_[0, levels(heights / heights[-1])].astype(np.uint8)
    grey, gain = np.empty(image.shape, np.uint8), np.float32((STEPS - 1) / (high - low))
    for rows in (slice(top, top + CACHED_ROWS) for top in range(0, len(image), CACHED_ROWS)):
        steps = ((image[rows] - np.float32(low)) * gain).clip(0, STEPS - 1) + np.float32(1)
        grey[rows] = table.take(np.fmax(steps, 0).astype(np.intp))
    return grey


def levels(shares: np.ndarray) -> np.ndarray:
    """Return shares of a scale as grey levels from 2 * BLANK up, with 0 for NaN."""
    return np.fmax(shares.clip(0, 1) * np.float32(255 - 2 * BLANK) + np.float32(2 * BLANK), 0).astype(np.uint8)


def sheet(stamps: np.ndarray) -> np.ndarray:
    """Return stamps of grey levels side by side, in rows of STAMPS_PER_ROW."""
    padded = np.zeros((max(-(-len(stamps) // STAMPS_PER_ROW), 1) * STAMPS_PER_ROW, STAMP, STAMP), np.uint8)
    padded[: len(stamps)] = stamps
    return padded.reshape(-1, STAMPS_PER_ROW, STAMP, STAMP).swapaxes(1, 2).reshape(-1, STAMPS_PER_ROW * STAMP)


def data_url(grey: np.ndarray, quality: int) -> str:
    """Return grey levels as the data URL of a JPEG."""
    buffer = io.BytesIO()
    Image.fromarray(grey).save(buffer, "JPEG", quality=quality)
    return "data:image/jpeg;base64," + base64.b64encode(buffer.getvalue()).decode()
