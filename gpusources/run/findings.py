"""What the sources say of the maps, once all of a field's are known: offsets, beams, saturation and noisy rims."""

import numpy as np

from gpusources.method.data import Sources
from gpusources.method.flags import Doubt, Flag
from gpusources.method.quality import FINAL
from gpusources.method.vetting import BEAMS_AGREE, measured_beam
from gpusources.run.monitor import Monitor
from gpusources.run.setup import Setup
from gpusources.sky.frame import Frame

MISALIGNED = 1.0  # pixels
NOISY = 1.3  # times the typical noise


def doubt_on_rims(setup: Setup, sources: Sources) -> None:
    """Where a map's own plane says that it is noisy, a source must be significant against that noise."""
    noise = np.ones(sources.significance.shape)
    for band, item in enumerate(setup.field.maps):
        noise[:, band] = setup.field.noise_at(item, sources.x, sources.y)
    significance = np.nan_to_num(sources.significance) * setup.frame.detect
    noisy = noise[np.arange(len(noise)), significance.argmax(axis=1)] > NOISY
    if setup.settings.steps.fitted:  # a fit's significance is already against the noise where it lies
        weak = significance.max(axis=1) < FINAL.tentative
    else:
        weak = (significance / np.maximum(noise, 1)).max(axis=1) < FINAL.reliable
    sources.doubt[noisy & weak & sources.reliable] = Doubt.EDGE


def measured_beams(frame: Frame, sources: Sources) -> list[float | None]:
    """In arcsec, where the compact sources show one."""
    pixel = frame.grid.pixel
    found = (
        measured_beam(widths, band.fwhm / pixel) for widths, band in zip(sources.sharpness.T, frame.bands, strict=True)
    )
    return [round(beam * pixel, 2) if beam > 0 else None for beam in found]


def warn_of_maps(frame: Frame, sources: Sources, offsets: np.ndarray, monitor: Monitor) -> None:
    for band, (dx, dy, error), beam in zip(frame.bands, offsets, measured_beams(frame, sources), strict=True):
        if np.hypot(dx, dy) > max(MISALIGNED, 3 * error):
            monitor.warn(
                f"{band.label}: its compact sources are offset from the other bands' by {dx:+.1f},"
                f" {dy:+.1f} pixels in x, y ({np.hypot(dx, dy) * frame.grid.pixel:.1f} arcsec). Misaligned bands make"
                " false sources. Correct its WCS, or leave it out of --detect."
            )
        if beam and not BEAMS_AGREE[0] * band.beam_parts[0][1] < beam < BEAMS_AGREE[1] * band.fwhm:
            monitor.warn(
                f"{band.label}: its most compact sources are {beam:.3g} arcsec wide, but its beam is taken to be"
                f" {band.fwhm:.3g} ({band.origins['beam']}). If they are points, give --beam {band.name}={beam:.3g}:"
                " peaks, sizes, and fluxes from a map in Jy/beam depend on it."
            )
    if count := (sources.flags & Flag.TOO_BRIGHT).any(axis=1).sum():
        monitor.warn(
            f"{count} source(s) claim more light than a map has there. They are tentative, and have the flag TOO_BRIGHT"
            f" ({Flag.TOO_BRIGHT:d}) in that band. Check its beam, or give a smaller --max-size."
        )
    saturated = sources.flags & Flag.SATURATED > 0
    if saturated.any():
        labels = ", ".join(band.label for band, column in zip(frame.bands, saturated.T, strict=True) if column.any())
        monitor.warn(
            f"{labels}: {saturated.any(axis=1).sum()} source(s) have a blank or clipped peak. Their peaks and fluxes"
            f" come from their flanks, and have the flag SATURATED ({Flag.SATURATED:d})."
        )
