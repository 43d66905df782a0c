"""What the steps of the method hand to one another. Lengths are in pixels."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from gpusources.backends.protocol import Array, Backend, Point
from gpusources.errors import NumericalError
from gpusources.method.ellipses import MOFFAT_WING
from gpusources.method.saturation import Hole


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
    tracer: float = 0.0  # how well it shows mass rather than heat, from 0 to 1
    beam_error: float = 0.0  # how far its beam departs from an ellipse, as a share of the peak
    is_excess: bool = False  # the cold excess, in which a source may be a hole
    anchor: Point = (0.0, 0.0)  # a place on the sky that every coarse grid has, however the map is cut or turned
    halo: float = np.inf  # see `Frame.halo`
    derived: bool = False  # it was made from the other bands
    holes: tuple[Hole, ...] = ()  # its saturated peaks, which were filled

    @property
    def beam(self) -> float:
        """The FWHM of the round beam with the same area."""
        return float(np.linalg.det(self.beam_size) ** 0.25)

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

    def arrays(self) -> dict[str, np.ndarray]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        return cls(**{field.name: np.concatenate([getattr(p, field.name) for p in parts]) for field in fields(cls)})


@dataclass
class Detections(Rows):
    """Sources before they are measured."""

    scale: np.ndarray  # by band: the first estimate of the FWHM, never below the beam
    significance: np.ndarray  # by band, Eq. 17
    elongation: np.ndarray  # Eq. 13, at the footprinting scale


@dataclass
class Sources(Detections):
    """Measured sources. Peaks are in the image's unit, and fluxes in that unit times pixels. NaN is not measured."""

    peak: np.ndarray
    peak_err: np.ndarray
    flux: np.ndarray
    flux_err: np.ndarray
    size: np.ndarray  # by band: the size matrix at half maximum
    wing: np.ndarray  # by band: of the profile
    footprint: np.ndarray  # by band: the size matrix of the footprint
    active: np.ndarray  # by band: the footprint counts in the background and in the flags
    flags: np.ndarray
    point: np.ndarray  # by band: the part of the peak that is a point source
    body: np.ndarray  # by band: the size matrix of the rest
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
        return cls(
            **{field.name: getattr(found, field.name).copy() for field in fields(Detections)},
            **{
                name: np.full(found.scale.shape, np.nan)
                for name in ("peak", "peak_err", "flux", "flux_err", "sharpness")
            },
            size=size,
            wing=np.full(found.scale.shape, MOFFAT_WING),
            footprint=size.copy(),
            active=np.ones(found.scale.shape, bool),
            flags=np.zeros(found.scale.shape, np.int32),
            point=np.zeros(found.scale.shape),
            body=size.copy(),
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
