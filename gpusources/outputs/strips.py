"""Small pictures of large images, made a strip at a time so that no mosaic is ever held whole."""

import base64
import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from PIL import Image

from gpusources.errors import InputError

STRIP_PIXELS = 4_000_000
CACHED_ROWS = 128  # of a picture, which stay in the cache while they are worked on
STAMP = 24  # pixels of a cut-out: whole JPEG blocks
STAMPS_PER_ROW = 64
BLANK = 12  # grey levels below this mean no data


class FilePlane:
    """Rows of a FITS image, read when they are sliced."""

    def __init__(self, path: Path) -> None:
        try:
            header = fits.getheader(path)
        except OSError as error:
            raise InputError(f"{path}: cannot be read ({error}). Run the extraction again.") from None
        self.path, self.header, self.shape = path, header, (header["NAXIS2"], header["NAXIS1"])

    def __getitem__(self, rows: slice) -> np.ndarray:
        with fits.open(self.path, memmap=False) as hdus:
            return hdus[0].section[rows].astype(np.float32)


@dataclass(frozen=True)
class Pictures:
    """One band's background and subtracted images, reduced, and a stamp of the observed image round each source."""

    background: np.ndarray
    subtracted: np.ndarray
    stamps: np.ndarray


def pictures(background: Any, subtracted: Any, factor: int, x: np.ndarray, y: np.ndarray, side: np.ndarray) -> Pictures:
    """Reduce by `factor`. A stamp covers `side` pixels."""
    height, width = background.shape
    offsets = side[:, None] * (np.arange(STAMP) - (STAMP - 1) / 2) / STAMP
    rows, columns = (np.rint(centre[:, None] + offsets).astype(int) for centre in (y, x))
    stamps = np.full((len(x), STAMP, STAMP), np.nan, np.float32)
    reduced: list[list[np.ndarray]] = [[], []]
    step = max(STRIP_PIXELS // width // factor, 1) * factor
    for top in range(0, height, step):
        strips = [plane[top : min(top + step, height)] for plane in (background, subtracted)]
        for parts, strip in zip(reduced, strips, strict=True):
            parts.append(np.asarray(Image.fromarray(np.ascontiguousarray(strip, np.float32)).reduce(factor)))
        source, row = np.nonzero((rows >= top) & (rows < top + len(strips[0])))
        where = (rows[source, row, None] - top) * width + np.clip(columns[source], 0, width - 1)
        inside = (columns[source] >= 0) & (columns[source] < width)
        stamps[source, row] = np.where(inside, strips[0].take(where) + strips[1].take(where), np.nan)
    return Pictures(np.concatenate(reduced[0]), np.concatenate(reduced[1]), stamps)


def display_range(image: np.ndarray) -> tuple[float, float, float]:
    """The low end, the softening and the high end of an asinh stretch."""
    sample = image.ravel()[:: image.size // 40_000 | 1]
    sample = sample[np.isfinite(sample)]
    low, middle, high = np.percentile(sample, (0.5, 70, 99.95)).tolist() if sample.size else (0.0, 0.0, 0.0)
    high = high if high > low else low + 1
    return low, max(middle - low, 1e-3 * (high - low)), high


def stretch(image: np.ndarray, low: float, soft: float, high: float) -> np.ndarray:
    """Grey levels from 2 * BLANK up, or 0 for NaN."""
    grey, gain = np.empty(image.shape, np.uint8), np.float32((255 - 2 * BLANK) / np.arcsinh((high - low) / soft))
    for rows in (slice(top, top + CACHED_ROWS) for top in range(0, len(image), CACHED_ROWS)):
        height = (image[rows].clip(np.float32(low), np.float32(high)) - np.float32(low)) / np.float32(soft)
        grey[rows] = np.fmax(np.arcsinh(height) * gain + np.float32(2 * BLANK), 0)
    return grey


def atlas(stamps: np.ndarray) -> np.ndarray:
    """The stamps side by side, each from its own least value to the greatest near its centre."""
    low = np.fmin.reduce(stamps, axis=(1, 2), keepdims=True)
    middle = slice(STAMP // 3, 2 * STAMP // 3)
    span = np.fmax.reduce(stamps[:, middle, middle], axis=(1, 2), keepdims=True) - low
    levels = np.zeros((max(-(-len(stamps) // STAMPS_PER_ROW), 1) * STAMPS_PER_ROW, STAMP, STAMP), np.uint8)
    levels[: len(stamps)] = np.fmax(
        np.minimum((stamps - low) / np.where(span > 0, span, 1), 1) * (255 - 2 * BLANK) + 2 * BLANK, 0
    )
    return levels.reshape(-1, STAMPS_PER_ROW, STAMP, STAMP).swapaxes(1, 2).reshape(-1, STAMPS_PER_ROW * STAMP)


def data_url(grey: np.ndarray, quality: int) -> str:
    buffer = io.BytesIO()
    Image.fromarray(grey).save(buffer, "JPEG", quality=quality)
    return "data:image/jpeg;base64," + base64.b64encode(buffer.getvalue()).decode()
