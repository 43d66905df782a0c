"""The bands of one window on the device: the maps, the column density, and the planes that the method gets."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from gpusources.backends.protocol import Array, Backend, Later, Point
from gpusources.dust.density import DustFit
from gpusources.inputs.field import Prepared
from gpusources.method import ellipses
from gpusources.method.data import Channel, Plane
from gpusources.method.lattice import NODES_PER_BEAM, Lattice, grid_step
from gpusources.method.planes import DeviceMap, on_grid, to_host
from gpusources.method.tiles import Tile
from gpusources.run.density_plan import corrected_bands
from gpusources.run.setup import Setup
from gpusources.sky.frame import BandFacts, Frame
from gpusources.sky.noise import noisiest
from gpusources.sky.pixels import Pixels

#: Below this many microns a band shows heat more than mass, unless it is the longest that is searched.
COLD_WAVELENGTH = 200.0


def _anchor(frame: Frame, tile: Tile) -> Point:
    """Return the grid's reference pixel, counted from the corner of a tile's window."""
    x, y = (frame.grid.wcs.wcs.crpix - 1 - tile.origin[::-1]).round(6).tolist()
    return x, y


def _corner(frame: Frame, tile: Tile) -> Point:
    """Return the corner of pixels that is nearest to the anchor.

    A tie is broken by the direction on the sky, so a map that is stored mirrored or transposed gets the same cells.
    """
    matrix = frame.grid.wcs.pixel_scale_matrix
    toward = np.sign([1.0, math.pi] @ matrix)
    x, y = (np.floor(_anchor(frame, tile) + 1e-3 * toward) + 0.5).tolist()
    return x, y


def plane_facts(frame: Frame, tile: Tile, facts: BandFacts) -> dict[str, Any]:
    """Return the fields of a band's `Plane` that do not depend on its pixels."""
    longest = max((other.wavelength or np.inf for other in frame.bands if other.detect), default=np.inf)
    cold = (facts.wavelength or np.inf) >= min(COLD_WAVELENGTH, longest)
    return {
        "name": facts.name,
        "beam_size": facts.beam_size,
        "max_size": frame.max_size(facts),
        "pixel": facts.pixel / frame.grid.pixel,
        "real_beam": facts.beam_parts(frame.grid.pixel),
        "beam_error": facts.beam_error,
        "warm": facts.is_flux and not cold,
        "anchor": _anchor(frame, tile),
        "corner": _corner(frame, tile),
        "halo": frame.halo,
        "derived": facts.derived,
        "interferometer": facts.interferometer,
    }


def _with_used_beam(plane: Plane, frame: Frame, facts: BandFacts) -> Plane:
    """Return the plane with the beam that its sources are fitted under, which may not be the stated one."""
    return replace(plane, beam_size=facts.beam_share**2 * facts.beam_size, real_beam=facts.beam_parts(frame.grid.pixel))


def _sharing_masks(channels: list[Channel]) -> list[Channel]:
    """Return the channels with one mask for all the complete planes of a lattice."""
    masks: dict[Lattice, Array] = {}

    def shared(plane: Plane) -> Plane:
        return replace(plane, valid=masks.setdefault(plane.lattice, plane.valid)) if plane.complete else plane

    return [
        replace(channel, observed=shared(channel.observed), detection=shared(channel.detection)) for channel in channels
    ]


class DeviceBands:
    """Each map goes to the device once, at its own size, unless the field is so large that none is `kept` there.

    `bands` give the maps that were read. The column density, if the run makes one, counts as the last band.
    """

    def __init__(
        self, backend: Backend, setup: Setup, tile: Tile, bands: list[Callable[[], Prepared]], kept: bool = True
    ) -> None:
        self.backend, self.setup, self.tile, self.bands = backend, setup, tile, bands
        self._corner = _corner(setup.frame, tile)

        def maps_of(number: int) -> tuple[DeviceMap, DeviceMap | None]:
            facts = plane_facts(setup.frame, tile, setup.frame.bands[number])
            options = {"mended": not facts["derived"], "kept": kept}
            noise = bands[number]().noise
            observed = DeviceMap(backend, lambda: bands[number]().observed, noise=noise, **options, **facts)
            if bands[number]().detection is None:
                return observed, None
            if "detection_image" in setup.field.maps[number].layers:  # its noise is not the map's
                noise = None
            return observed, DeviceMap(backend, lambda: _detection_of(bands[number]()), noise=noise, **options, **facts)

        self._observed, self._detection = zip(*map(maps_of, range(len(bands))), strict=True)

    def _cells(self, beam: float) -> Lattice:
        """Return the coarsest lattice that holds an image with a beam of this many pixels."""
        return Lattice.of_cells(self.tile.shape, grid_step(1.001 * beam, NODES_PER_BEAM), self._corner)

    def _lattice(self, facts: BandFacts, share: float = 1.0) -> Lattice:
        """Return the lattice on which the preset wants a band, if its beam is this `share` of the stated one."""
        if not self.setup.settings.steps.on_lattices:
            return Lattice.of_points(self.tile.shape)
        return self._cells(share * float(ellipses.axes(facts.beam_size)[1]))

    @cached_property
    def dust(self) -> DustFit:
        """Return the fits that give the column density. Saturated peaks are left blank in them."""
        plan = self.setup.density
        assert plan is not None
        pairs = zip(plan.bands, plan.recipe.beams, strict=True)
        planes = [self._observed[number].unmended().on(self._cells(beam)) for number, beam in pairs]
        return DustFit(self.backend, plan.recipe, planes)

    def _density(self, on_lattice: bool) -> Plane:
        frame, plan = self.setup.frame, self.setup.density
        assert plan is not None
        noise = noisiest([self.bands[number]().noise for number in plan.bands])
        plane = replace(self.dust.density, noise=noise, **plane_facts(frame, self.tile, frame.bands[-1]))
        return plane if on_lattice else on_grid(self.backend, plane)

    def _without_hidden(self, plane: Plane, bands: list[int]) -> Plane:
        """Return a derived plane, masked where the user's own detection image or mask of one of the `bands` is."""
        for own in (self._detection[number] for number in bands):
            if own is not None:
                shown = own.unmended().on(plane.lattice, remember=False).valid
                plane = replace(plane, image=plane.image * shown, valid=plane.valid & shown, complete=False)
        return plane

    def _searched(self, number: int, lattice: Lattice) -> Plane:
        """Return what is searched in a band's place: itself as a column density, the user's own image, or itself."""
        plan, own = self.setup.density, self._detection[number]
        if plan and number in (plan.bands[band] for band in corrected_bands(plan, self.setup.field)):
            column = self.dust.as_column(plan.bands.index(number), self._observed[number].unmended().on(lattice))
            return replace(self._without_hidden(column, [number]), warm=False)
        return (own or self._observed[number]).on(lattice)

    def channels(self) -> list[Channel]:
        """Return all the bands as the method gets them."""
        setup, frame = self.setup, self.setup.frame

        def observed(number: int) -> Plane:
            facts = frame.bands[number]
            return _with_used_beam(self._observed[number].on(self._lattice(facts, facts.beam_share)), frame, facts)

        planes = self.backend.each(observed, range(len(self.bands)), math.prod(self.tile.shape))
        channels = [
            Channel(
                observed=plane,
                detection=self._searched(number, self._lattice(facts)),
                detect=facts.detect,
                smooth="detection_image" not in setup.field.maps[number].layers,
                wavelength=facts.wavelength,
                own=self._detection[number] is not None,
            )
            for number, (facts, plane) in enumerate(zip(frame.bands, planes, strict=False))
        ]
        if setup.density:
            density = self._density(setup.settings.steps.on_lattices)
            searched = self._without_hidden(density, setup.density.bands)
            channels.append(Channel(density, searched, frame.bands[-1].detect, True, own=searched is not density))
        self.forget_planes()
        return _sharing_masks(channels)

    def forget_planes(self) -> None:
        """Let go of the maps' planes. The maps themselves stay on the device."""
        for item in filter(None, (*self._observed, *self._detection)):
            item.forget_planes()

    def on_grid(self, number: int) -> Plane:
        """Return a band on the working grid, with its saturated peaks filled and the beam that its sources have."""
        if number == len(self.bands):
            return self._density(on_lattice=False)
        plane = self._observed[number].on(Lattice.of_points(self.tile.shape), remember=False)
        return _with_used_beam(plane, self.setup.frame, self.setup.frame.bands[number])

    def observed_image(self, number: int, plane: Plane | None = None) -> Later[np.ndarray]:
        """Return, for later, a band on the working grid in its own unit, with NaN where it has no data.

        `plane` is what `on_grid` gave, if that is at hand.
        """
        if number == len(self.bands):
            return to_host(self.backend, plane or self.on_grid(number))
        return self._image(self.bands[number]().observed, self._observed[number], plane)

    def detection_image(self, number: int) -> np.ndarray | None:
        """Return the user's own detection image of a band on the working grid, or its masked map, or else None."""
        own = self._detection[number] if number < len(self.bands) else None
        return None if own is None else self._image(_detection_of(self.bands[number]()), own).get()

    def searched_image(self, number: int) -> Later[np.ndarray]:
        """Return, for later, what the default preset searches in a band's place, on the working grid."""
        plan = self.setup.density
        if plan and number == len(self.bands):
            return to_host(self.backend, self._without_hidden(self.on_grid(number), plan.bands))
        plane = self._searched(number, Lattice.of_points(self.tile.shape))
        self.forget_planes()
        return to_host(self.backend, plane)

    def _image(self, pixels: Pixels, item: DeviceMap, plane: Plane | None = None) -> Later[np.ndarray]:
        if pixels.placement is None:
            return Later.known(pixels.image)
        if plane is None or item.holes:
            plane = item.unmended().on(Lattice.of_points(self.tile.shape), remember=False)
        return to_host(self.backend, plane)


def _detection_of(band: Prepared) -> Pixels:
    assert band.detection is not None
    return band.detection
