"""What the sources say of the maps, once all of a field's are known: offsets, beams and saturation."""

import numpy as np

from gpusources.method.data import Sources
from gpusources.method.flags import Flag
from gpusources.method.sharpness import BEAMS_AGREE, LEAST_PROBES, measured_beam
from gpusources.planning.monitor import Monitor
from gpusources.sky.frame import BandFacts, Frame

MISALIGNED = 1.0  # pixels
SAME_WIDTH = 0.07  # sources whose FWHM differ by less than this share have one width


def measured_beams(frame: Frame, sources: Sources) -> list[float | None]:
    """In arcsec, where the compact sources show one."""
    pixel = frame.grid.pixel
    found = (
        measured_beam(widths, band.fwhm / pixel, band.pixel / pixel)
        for widths, band in zip(sources.sharpness.T, frame.bands, strict=True)
    )
    return [round(beam * pixel, 2) if beam > 0 else None for beam in found]


def beam_shares(frame: Frame, sources: Sources) -> list[float]:
    """Return, by band, the FWHM that its sources are to be fitted under, over the stated one."""
    shares = []
    for band, beam, widths in zip(frame.bands, measured_beams(frame, sources), sources.sharpness.T, strict=True):
        is_overstated = beam and beam < BEAMS_AGREE[0] * band.beam_parts[0][1]
        shares.append((beam if beam and is_overstated else _earlier_core(band, widths * frame.grid.pixel)) / band.fwhm)
    return shares


def _earlier_core(band: BandFacts, widths: np.ndarray) -> float:
    """Return the FWHM of the core of the camera's earlier beam if nearly all clear sources have it, or else the stated.

    SCUBA-2's was measured as 13 arcsec in 2013 and as 11 in 2021, with much the same area. No header says which holds.
    """
    widths = widths[np.isfinite(widths)]
    if not band.earlier_parts or len(widths) < LEAST_PROBES:
        return band.fwhm
    _, core = band.earlier_parts[0]
    return core if (abs(widths / core - 1) < SAME_WIDTH).mean() > 0.8 else band.fwhm


def warn_of_maps(frame: Frame, sources: Sources, offsets: np.ndarray, monitor: Monitor) -> None:
    for band, (dx, dy, error), beam in zip(frame.bands, offsets, measured_beams(frame, sources), strict=True):
        if np.hypot(dx, dy) > max(MISALIGNED, 3 * error):
            monitor.warn(
                f"{band.label}: its compact sources are offset from the other bands' by {dx:+.1f},"
                f" {dy:+.1f} pixels in x, y ({np.hypot(dx, dy) * frame.grid.pixel:.1f} arcsec). Misaligned bands make"
                " false sources. Correct its WCS, or leave it out of --detect."
            )
        if len(band.used_parts) > 1 and band.beam_share != 1:
            monitor.say(
                f"{band.label}: nearly all its clear sources show the camera's earlier beam, with a core of"
                f" {band.used_parts[0][1]:.3g} arcsec and not {band.beam_parts[0][1]:.3g}. They are fitted under that."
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
