"""`gpusources.decompose`: the single scales of one map."""

from collections.abc import Iterable, Sequence
from typing import overload

import numpy as np
from astropy.io import fits

from gpusources.errors import InputError
from gpusources.inputs import quantities
from gpusources.inputs.parsing import checked
from gpusources.inputs.request import Amount
from gpusources.method.decomposition import Decomposition
from gpusources.method.paper.detection import scale_ladder
from gpusources.method.paper.parameters import PaperParameters
from gpusources.method.tiles import whole_field
from gpusources.outputs.images import ImageMaker
from gpusources.run.monitor import Monitor
from gpusources.run.setup import Setup
from gpusources.run.windows import Window, open_device


def _widths(setup: Setup, scales: "Iterable[Amount] | None") -> np.ndarray:
    """Return the FWHM of the scales in arcsec: those that are given, or else the paper's."""
    frame, parameters = setup.frame, setup.settings.tuning.preset
    if len(setup.field.maps) > 1 or not isinstance(parameters, PaperParameters):
        raise InputError("decompose takes one map, and only the paper's presets. Give `scales` for any other widths.")
    if scales is None:
        return frame.grid.pixel * scale_ladder(frame.max_size(frame.bands[0]), frame.grid.shape, parameters)
    fwhm = np.array([checked("scales", scale, quantities.angle) for scale in scales], float)
    if not len(fwhm) or (np.diff(fwhm) <= 0).any() or fwhm[-1] > frame.grid.pixel * max(frame.grid.shape):
        raise InputError("scales: must rise, and be no larger than the map. Give their FWHM in arcsec, like [20, 40].")
    return fwhm


class SingleScales(Sequence[fits.PrimaryHDU]):
    """The single scales of a map, from the finest on. Each is made when it is asked for.

    Scale j is G(j - 1) * I - G(j) * I, for the map I and Gaussians G, where G(0) * I is I itself (Eq. 1). So all the
    scales and the `remainder` add up to the map. Each is an HDU on the working grid, in MJy/sr or the map's own unit.

    Attributes:
        fwhm: The FWHM of each G(j), in arcsec. A scale's header has it as `SCALE`.
    """

    def __init__(self, setup: Setup, scales: "Iterable[Amount] | None", monitor: Monitor) -> None:
        fwhm = _widths(setup, scales)
        self.fwhm, self._maker, self._band = fwhm, ImageMaker(setup.frame), setup.frame.bands[0].name
        self._edges = np.r_[0, fwhm / setup.frame.grid.pixel, np.inf]
        self._backend = open_device(setup, monitor)
        with self._backend as backend:
            window = Window(setup, whole_field(setup.frame.grid.shape), backend, monitor).open()
            self._plane = window.bands.on_grid(0)
            self._parts = Decomposition(backend, self._plane, self._edges[-2], mirror=False)

    def __len__(self) -> int:
        return len(self.fwhm)

    @overload
    def __getitem__(self, index: int) -> fits.PrimaryHDU: ...
    @overload
    def __getitem__(self, index: slice) -> list[fits.PrimaryHDU]: ...
    def __getitem__(self, index: int | slice) -> fits.PrimaryHDU | list[fits.PrimaryHDU]:
        if isinstance(index, slice):
            return [self[number] for number in range(len(self))[index]]
        number = range(len(self))[index]
        hdu = self._between(number, 0.0)
        hdu.header["SCALE"] = float(self.fwhm[number]), "[arcsec] FWHM of the scale"
        return hdu

    @property
    def remainder(self) -> fits.PrimaryHDU:
        """Return what is larger than all the scales: the map under the last Gaussian."""
        hdu = self._between(len(self), self._plane.offset)
        hdu.header["CONTENT"] = "The map under the Gaussian of the largest scale"
        return hdu

    def _between(self, number: int, offset: float) -> fits.PrimaryHDU:
        with self._backend as backend:
            image = self._parts.between(*self._edges[number : number + 2])
            pixels = backend.download(backend.restore(image, self._plane.valid, offset, self._plane.unit))
        return self._maker.hdu("single", self._band, np.array(pixels))
