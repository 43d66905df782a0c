"""The layout of tiles, and the local sigmas that they share."""

import math

import numpy as np

from gpusources.backends.arrays import thinned
from gpusources.backends.protocol import QUIET_REACH, Backend, Cells
from gpusources.inputs.field import Prepared
from gpusources.method.data import SIGMA_FLOOR, Channel, Plane
from gpusources.method.default.excess import cold_excess
from gpusources.method.default.noise import Noise, Sigmas, sigmas_from_power
from gpusources.method.default.scales import Rung, SingleScale, ladder, single_scales
from gpusources.method.tiles import Tile
from gpusources.run.setup import Setup
from gpusources.sky.frame import Frame
from gpusources.sky.grid import Window


def halo(setup: Setup) -> int:
    return math.ceil(setup.settings.steps.halo * max(map(setup.frame.max_size, setup.frame.bands)))


def shared_rungs(beam: float, max_size: float, margin: int) -> list[Rung]:
    """The rungs whose sigma reaches further than half the halo, and so must come from the whole field."""
    return [rung for rung in ladder(beam, max_size) if (QUIET_REACH + 2) * rung.cell * rung.step > margin / 2]


def planes_of(channels: list[Channel]) -> dict[str, Plane]:
    planes = {f"{channel.observed.name}/observed": channel.observed for channel in channels}
    return planes | {f"{c.detection.name}/detection": c.detection for c in channels if c.detection is not c.observed}


def core_power(backend: Backend, channels: list[Channel], tile: Tile, margin: int) -> dict[str, np.ndarray]:
    """The cell sums of the core's pixels, in the images' own units, by plane and rung."""
    noise, powers = Noise(backend, tile.origin), {}
    excess = cold_excess(noise, channels)
    for label, plane in (planes_of(channels) | ({excess.name: excess} if excess else {})).items():
        wanted = shared_rungs(plane.beam, plane.max_size, margin)
        for single in single_scales(backend, plane):
            if (rung := single.rung) in wanted:
                own = np.zeros(single.image.shape, bool)
                own[tile.own(rung.step)] = True
                power = backend.cell_power(single.image, single.valid & backend.upload(own), noise.cells(rung))
                powers[f"{label}/{rung.number}"] = (
                    backend.download(power) * np.array([plane.unit**2, 1.0])[:, None, None]
                )
    return powers


def rung_of(key: str, frame: Frame) -> Rung:
    name, _, number = key.split("/")
    item = next(item for item in frame.bands if item.name == name)
    return ladder(float(np.linalg.det(item.beam_size) ** 0.25), frame.max_size(item))[int(number)]


def cell_window(tile: Tile, rung: Rung, reach: int = 0) -> Window:
    """The cells of the field that a tile's window touches, and `reach` more on each side."""
    first = [start // rung.step // rung.cell for start in tile.origin]
    count = Cells(rung.cell, *(start // rung.step % rung.cell for start in tile.origin)).cover(
        thinned(tile.shape, rung.step)
    )
    rows, columns = (slice(max(start - reach, 0), start + n + reach) for start, n in zip(first, count, strict=True))
    return rows, columns


class TileNoise(Noise):
    """Takes the wide sigmas from the cell sums of the whole field, of which `powers` has the part round the tile."""

    def __init__(self, backend: Backend, channels: list[Channel], tile: Tile, powers: dict[str, np.ndarray]) -> None:
        super().__init__(backend, tile.origin)
        self._tile, self._powers = tile, powers
        self._labels = {plane: label for label, plane in planes_of(channels).items()}

    def estimate(self, plane: Plane, single: SingleScale) -> Sigmas:
        rung = single.rung
        power = self._powers.get(f"{self._labels.get(plane, plane.name)}/{rung.number}")
        if power is None:
            return super().estimate(plane, single)
        scaled = np.minimum(power / np.array([plane.unit**2, 1.0])[:, None, None], 1e30).astype(np.float32)
        sigmas = sigmas_from_power(self.backend, self.backend.upload(scaled), rung, SIGMA_FLOOR)
        wide, own = cell_window(self._tile, rung, QUIET_REACH), cell_window(self._tile, rung)
        crop = tuple(
            slice(part.start - outer.start, part.stop - outer.start) for part, outer in zip(own, wide, strict=True)
        )
        return Sigmas(*(self.backend.thin(sigma[crop], 1) for sigma in sigmas))


def core_of(band: Prepared, tile: Tile) -> list[np.ndarray]:
    return [image[tile.own()] for image in (band.observed, band.detection) if image is not None]
