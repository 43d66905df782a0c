"""What the steps of the method hand to one another. Lengths are in pixels."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np

from gpusources.backends.protocol import Array, Backend, Later, Point, Shape
from gpusources.errors import NumericalError
from gpusources.method.lattice import Lattice
from gpusources.method.saturation import Hole
from gpusources.sky.beams import BeamParts
from gpusources.sky.noise import NoiseMap
from gpusources.sky.pixels import Pixels


@dataclass(frozen=True, eq=False)
class Plane:
    """One image of one band on the device, as (value - offset) / unit. Masked nodes hold 0.

    It lies on a lattice that suits its beam. All lengths and positions are still those of the working grid.
    """

    name: str
    image: Array
    valid: Array
    complete: bool  # no node is masked
    offset: float
    unit: float
    lattice: Lattice
    grid_shape: Shape  # of the working grid's window
    beam_size: np.ndarray  # see `ellipses` for size matrices
    max_size: float
    pixel: float = 1.0  # the side of the map's own pixels
    blur: float = 0.0  # the squared FWHM that the means over the lattice's cells add to the beam
    real_beam: BeamParts | None = None  # without it, the beam is the Gaussian of `beam_size`
    beam_error: float = 0.0  # how far its beam departs from an ellipse, as a share of the peak
    warm: bool = False  # it shows heat more than mass, and another detection image shows mass
    anchor: Point = (0.0, 0.0)  # a place on the sky that every coarse grid has, however the map is cut or turned
    corner: Point = (0.5, 0.5)  # the corner of pixels that is nearest to it. Four cells of every lattice meet there.
    halo: float = np.inf  # see `Frame.halo`
    derived: bool = False  # it was made from the other bands
    interferometer: bool = False  # it lacks the large scales
    noise: NoiseMap | None = None  # where it is uneven
    holes: tuple[Hole, ...] = ()  # its saturated peaks, which were filled
    pixels: Callable[[], Pixels] | None = None  # gives the map's own pixels, on the host, unless it is derived

    @cached_property
    def beam(self) -> float:
        """Return the FWHM of the round beam with the same area."""
        return float(np.linalg.det(self.beam_size) ** 0.25)

    @property
    def beam_parts(self) -> BeamParts:
        """Return the beam as a sum of Gaussians."""
        return self.real_beam or BeamParts(np.ones(1), self.beam_size[None])

    @property
    def blurred_beam_parts(self) -> BeamParts:
        """Return the beam as the lattice shows it, with the blur of its cells."""
        shares, sizes = self.beam_parts
        return BeamParts(shares, sizes + self.blur * np.eye(2))

    def sample(self, backend: Backend, points: np.ndarray, image: Array = None) -> Later[np.ndarray]:
        """Return, for later, the bilinear values of its image, or of another on its lattice, at the points x + iy."""
        columns, rows = self.lattice.to_nodes(points.real.ravel(), points.imag.ravel())
        asked = backend.sample([self.image if image is None else image], columns, rows)
        return asked.then(lambda values: values.reshape(points.shape))

    def ring_sums(self, backend: Backend, ellipses: np.ndarray) -> Later[np.ndarray]:
        """Return, for later, `Backend.ring_sums` of its valid nodes, each counted as the pixels of its cell."""
        asked = backend.ring_sums(self.image, self.valid, self.lattice.ellipses(ellipses))
        return asked.then(lambda sums: self.lattice.step**2 * sums)


@dataclass(frozen=True)
class Channel:
    """One band. Sources are found in `detection` and measured in `observed`; often they are one plane."""

    observed: Plane
    detection: Plane
    detect: bool
    smooth: bool  # the detection image is not the user's own, so the paper's smoothing applies
    wavelength: float | None = None  # microns
    own: bool = False  # the detection image or its mask is the user's, so the map itself must not be searched


@dataclass
class Rows:
    """Arrays whose first axis runs over sources. A second axis runs over bands."""

    x: np.ndarray
    y: np.ndarray

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: np.ndarray | slice) -> Self:
        if isinstance(rows, np.ndarray) and rows.dtype == bool:
            rows = np.flatnonzero(rows)  # each array would count the mask again
        return replace(self, **{name: value[rows] for name, value in self.arrays().items()})

    def key(self) -> dict[str, list]:
        """Return the arrays as plain lists, for the key of a checkpoint."""
        return {name: values.tolist() for name, values in self.arrays().items()}

    def moved(self, right: float, down: float) -> Self:
        """Return the rows with their positions shifted by so many pixels."""
        return replace(self, x=self.x + right, y=self.y + down)

    def copy(self) -> Self:
        """Return the rows with arrays of their own."""
        return replace(self, **{name: value.copy() for name, value in self.arrays().items()})

    def put(self, rows: np.ndarray | slice, part: "Rows") -> None:
        """Give some rows the values that `part` has."""
        for name, values in part.arrays().items():
            getattr(self, name)[rows] = values

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the arrays by the names of their fields."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        """Return the rows of all the `parts`, one after another."""
        return cls(**{field.name: np.concatenate([getattr(p, field.name) for p in parts]) for field in fields(cls)})


@dataclass
class Shapes(Rows):
    """What a source looks like in all bands, before their beams. With these the fluxes follow from the maps alone."""

    model: np.ndarray  # the size matrix of its body, or in the paper preset that which gives its footprints
    profile: np.ndarray  # the body's edge and cusp: see `FitOperations`. The paper preset has none.
    enveloped: np.ndarray  # it has a point within the body

    @staticmethod
    def unknown(x: np.ndarray, y: np.ndarray) -> "Shapes":
        """Return positions whose shapes are yet to be fitted, and are NaN."""
        return Shapes(x, y, np.full((len(x), 2, 2), np.nan), np.full((len(x), 2), np.nan), np.zeros(len(x), bool))


@dataclass
class Detections(Rows):
    """Sources before they are measured."""

    scale: np.ndarray  # by band: the first estimate of the FWHM, never below the beam
    significance: np.ndarray  # by band, Eq. 17
    elongation: np.ndarray  # Eq. 13, at the footprinting scale


@dataclass
class Sources(Detections, Shapes):
    """Measured sources. Peaks are in the image's unit, and fluxes in that unit times pixels. NaN is not measured."""

    peak: np.ndarray
    peak_err: np.ndarray
    flux: np.ndarray
    flux_err: np.ndarray
    aperture: np.ndarray  # by band: the plain sum in the footprint
    aperture_err: np.ndarray
    size: np.ndarray  # by band: the size matrix at half maximum
    shared: np.ndarray  # by band: the correlation of the flux's error with what all bands' errors have in common
    wing_factor: np.ndarray  # by band: the factor in the flux for the wing of the beam
    footprint: np.ndarray  # by band: the size matrix of the footprint
    active: np.ndarray  # by band: the footprint counts in the background and in the flags
    flags: np.ndarray
    parts: np.ndarray  # by band: the fitted fluxes of the body and the point
    sharpness: np.ndarray  # by band: the FWHM of its own pixels, free of any beam, where that was measured
    goodness: np.ndarray
    doubt: np.ndarray  # a `Doubt`, or 0 for a reliable source

    @property
    def reliable(self) -> np.ndarray:
        """Return whether each source is free of doubt."""
        return self.doubt == 0

    @classmethod
    def unmeasured(cls, found: Detections) -> Self:
        """Return round sources of their first size, with nothing measured."""
        size = found.scale[..., None, None] ** 2 * np.eye(2)
        shapes = Shapes.unknown(found.x, found.y).arrays()
        measured = "peak", "peak_err", "flux", "flux_err", "aperture", "aperture_err", "shared", "sharpness"
        return cls(
            **(shapes | {field.name: getattr(found, field.name).copy() for field in fields(Detections)}),
            **{name: np.full(found.scale.shape, np.nan) for name in measured},
            size=size,
            wing_factor=np.ones(found.scale.shape),
            footprint=size.copy(),
            active=np.ones(found.scale.shape, bool),
            flags=np.zeros(found.scale.shape, np.int32),
            parts=np.zeros((*found.scale.shape, 2)),
            goodness=np.zeros(len(found)),
            doubt=np.zeros(len(found), np.int8),
        )


class Observer:
    """An observer is told of progress and of intermediate products. This one ignores them."""

    def advance(self, share: float) -> None:
        """Learn that another `share` of the current stage is done."""

    def note(self, table: str, **row: float | str) -> None:
        """Take one row of a table of diagnostics."""

    def offer(self, kind: str, band: str, make: Callable[[], np.ndarray], scale: float = 0.0, step: int = 1) -> None:
        """Take or leave an image that `make` would bring to the host. `band` is empty for one of all bands."""


def require_finite(values: np.ndarray, what: str) -> np.ndarray:
    """Return the values, or stop the run if one is not finite: a NaN would quietly empty the catalog."""
    if not np.isfinite(values).all():
        raise NumericalError(f"A value that is not finite arose in {what}. Please report this, with the run's inputs.")
    return values
