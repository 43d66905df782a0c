"""What the steps of the method hand to one another. Lengths are in pixels."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import NamedTuple, Self

import numpy as np

from gpusources.backends.protocol import Array, Backend, Point
from gpusources.errors import NumericalError
from gpusources.method.saturation import Hole


class BeamParts(NamedTuple):
    """A beam as two Gaussians."""

    share: float  # of the flux that is in the core
    core: np.ndarray  # size matrices
    wing: np.ndarray


@dataclass(frozen=True, eq=False)
class Plane:
    """One image of one band on the device, as (value - offset) / unit. Masked pixels hold 0."""

    name: str
    image: Array
    valid: Array
    complete: bool  # no pixel is masked
    offset: float
    unit: float
    beam_size: np.ndarray  # see `ellipses` for size matrices
    max_size: float
    wings: BeamParts | None = None  # where the real beam is known
    beam_error: float = 0.0  # how far its beam departs from an ellipse, as a share of the peak
    warm: bool = False  # it shows heat more than mass, and another detection image shows mass
    anchor: Point = (0.0, 0.0)  # a place on the sky that every coarse grid has, however the map is cut or turned
    halo: float = np.inf  # see `Frame.halo`
    derived: bool = False  # it was made from the other bands
    holes: tuple[Hole, ...] = ()  # its saturated peaks, which were filled

    @property
    def beam(self) -> float:
        """The FWHM of the round beam with the same area."""
        return float(np.linalg.det(self.beam_size) ** 0.25)

    @property
    def beam_parts(self) -> BeamParts:
        return self.wings or BeamParts(1.0, self.beam_size, self.beam_size)

    @classmethod
    def upload(cls, backend: Backend, name: str, image: np.ndarray, beam_size: np.ndarray, max_size: float) -> Self:
        """Normalise a host image whose masked pixels are NaN: float32 could not square 1e22, or bear a large offset."""
        valid = np.isfinite(image)
        complete = bool(valid.all())
        values = image.ravel() if complete else image[valid]
        sample = values[:: max(values.size // 200_000, 1) | 1].astype(float)
        offset = float(np.median(sample)) if sample.size else 0.0
        span = max(float(values.max()) - offset, offset - float(values.min())) if values.size else 0.0
        unit = max(float(sample.std()), 1e-3 * span) if span else 1.0
        unit = 2.0 ** round(np.log2(unit))  # so that the histograms of all tiles have the same bins
        normal = (image - np.float32(offset)) / np.float32(unit)
        if not complete:
            normal[~valid] = 0
        return cls(name, backend.upload(normal), backend.upload(valid), complete, offset, unit, beam_size, max_size)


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
        return replace(self, **{name: value[rows] for name, value in self.arrays().items()})

    def key(self) -> dict[str, list]:
        """Plain values, for the key of a checkpoint."""
        return {name: values.tolist() for name, values in self.arrays().items()}

    def moved(self, right: float, down: float) -> Self:
        return replace(self, x=self.x + right, y=self.y + down)

    def copy(self) -> Self:
        return self[np.arange(len(self))]

    def put(self, rows: np.ndarray | slice, part: "Rows") -> None:
        """Give some rows the values that `part` has."""
        for name, values in part.arrays().items():
            getattr(self, name)[rows] = values

    def arrays(self) -> dict[str, np.ndarray]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        return cls(**{field.name: np.concatenate([getattr(p, field.name) for p in parts]) for field in fields(cls)})


@dataclass
class Shapes(Rows):
    """What a source looks like in all bands, before their beams. With these the fluxes follow from the maps alone."""

    model: np.ndarray  # the size matrix of its body, or in the paper preset that which gives its footprints
    profile: np.ndarray  # the body's edge and cusp: see `FitOperations`. The paper preset has none.
    enveloped: np.ndarray  # it has a point within the body

    @staticmethod
    def unknown(x: np.ndarray, y: np.ndarray) -> "Shapes":
        """Positions alone."""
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
        return self.doubt == 0

    @classmethod
    def unmeasured(cls, found: Detections) -> Self:
        """Round sources of their first size, with nothing measured."""
        size = found.scale[..., None, None] ** 2 * np.eye(2)
        shapes = Shapes.unknown(found.x, found.y).arrays()
        measured = "peak", "peak_err", "flux", "flux_err", "shared", "sharpness"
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
    """Is told of progress and of intermediate products. This one ignores them."""

    def advance(self, share: float) -> None:
        """Another `share` of the current stage is done."""

    def note(self, table: str, **row: float | str) -> None:
        """One row of a table of diagnostics."""

    def offer(self, kind: str, band: str, make: Callable[[], np.ndarray], scale: float = 0.0, step: int = 1) -> None:
        """An image that `make` would bring to the host. `band` is empty for an image of all bands."""


def require_finite(values: np.ndarray, what: str) -> np.ndarray:
    """Pass values through, or stop the run: a NaN compares false, and would quietly empty the catalog."""
    if not np.isfinite(values).all():
        raise NumericalError(f"A value that is not finite arose in {what}. Please report this, with the run's inputs.")
    return values
