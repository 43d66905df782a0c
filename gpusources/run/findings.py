"""What the sources say of the maps, once all of a field's are known: offsets, beams and saturation."""

import math
from dataclasses import replace

import numpy as np

from gpusources.method.data import Sources
from gpusources.method.flags import Flag
from gpusources.method.sharpness import BEAMS_AGREE, LEAST_PROBES, measured_beam
from gpusources.method.stars import Stars, most_wing, profile_of_stars
from gpusources.run.monitor import Monitor
from gpusources.sky.beams import Profile
from gpusources.sky.frame import BandFacts, Correction, Frame

MISALIGNED = 0.2  # beams: a point that is off by less loses under 5% of its flux
SAME_WIDTH = 0.07  # sources whose FWHM differ by less than this share have one width
SAME_BEAM = 0.03  # two beams whose FWHM and areas differ by less than this share give much the same fluxes
#: A camera's beam gives way to the sources' own width below this share of it. An interferometer's map is restored with
#: its beam, which therefore holds down to `BEAMS_AGREE`.
CAMERA_AGREES = 0.9
#: From so many microns on, the points of a cloud are protostars, whose envelopes would pass for the beam's wings.
ENVELOPE_WAVELENGTH = 40.0


def measured_beams(frame: Frame, sources: Sources) -> list[float | None]:
    """Return each band's beam in arcsec as its compact sources show it, or None where they do not."""
    pixel = frame.grid.pixel
    found = (
        measured_beam(widths, band.fwhm / pixel, band.pixel / pixel)
        for widths, band in zip(sources.sharpness.T, frame.bands, strict=True)
    )
    return [round(beam * pixel, 2) if beam > 0 else None for beam in found]


def corrections(frame: Frame, sources: Sources, stars: dict[int, Stars], offsets: np.ndarray) -> list[Correction]:
    """Return, by band, the beam that its sources show, and how far it is to be moved.

    `stars` are those of the bands whose beams are guesses, by number. `offsets` are those of `alignment.offsets`.
    """
    found, in_cloud = [], any(band.is_density for band in frame.bands)
    for number, (band, beam) in enumerate(zip(frame.bands, measured_beams(frame, sources), strict=True)):
        widths = sources.sharpness[:, number] * frame.grid.pixel
        profile = _shown_beam(band, beam, widths, stars.get(number), in_cloud)
        is_as_stated = profile.widths == band.profile.widths
        share = 1.0 if is_as_stated else min(profile.fwhm, band.fwhm * profile.fwhm / band.profile.fwhm) / band.fwhm
        found.append(Correction(share, profile, _shift(frame, band, offsets[number])))
    return found


def _shift(frame: Frame, band: BandFacts, offset: np.ndarray) -> tuple[float, float]:
    """Return a band's offset in pixels if that is certain and matters, and else zeros."""
    dx, dy, error = offset.tolist()
    is_off = math.hypot(dx, dy) > max(3 * error, MISALIGNED * band.fwhm / frame.grid.pixel) and not band.derived
    return (round(dx, 3), round(dy, 3)) if is_off else (0.0, 0.0)


def _shown_beam(
    band: BandFacts, beam: float | None, widths: np.ndarray, stars: Stars | None, in_cloud: bool
) -> Profile:
    """Return the beam that a band's sources are to be fitted under, given the `beam` that their `widths` share."""
    stated = band.profile
    has_envelopes = in_cloud and (band.wavelength or math.inf) >= ENVELOPE_WAVELENGTH
    measured = profile_of_stars(stars, *band.beam[:2]) if stars and not has_envelopes else None
    if measured and measured.error < stated.error:
        in_area, in_width = abs(measured.area / stated.area - 1), abs(measured.fwhm / stated.fwhm - 1)
        if in_width > SAME_BEAM or in_area > max(SAME_BEAM, 2 * measured.error):
            return measured
        return replace(stated, error=min(max(in_area, measured.error), stated.error))
    if stars and stated.origin == "Gaussian":
        stated = replace(stated, error=min(most_wing(stars), stated.error))
    if beam and beam < (CAMERA_AGREES if band.is_flux and not band.interferometer else BEAMS_AGREE[0]) * stated.fwhm:
        return replace(stated.scaled(beam / stated.fwhm), origin=f"{stated.origin}, narrowed")
    # SCUBA-2's core was measured as 13 arcsec in 2013 and as 11 in 2021. No header says which holds.
    widths, earlier = widths[np.isfinite(widths)], band.earlier_profile
    if earlier and len(widths) >= LEAST_PROBES and (abs(widths / earlier.fwhm - 1) < SAME_WIDTH).mean() > 0.8:
        return earlier
    return stated


def changes_the_fit(frame: Frame, found: list[Correction]) -> bool:
    """Return whether some corrections are more than new errors of the beams."""
    pairs = zip(frame.bands, found, strict=True)
    return any(any(new.shift) or new.profile.widths != band.profile.widths for band, new in pairs)


def _tell_of_beam(band: BandFacts, beam: float | None, monitor: Monitor) -> None:
    """Say which beam a band's sources are fitted under, if it is not the stated one, or if they contradict that."""
    profile = band.profile
    if profile == band.earlier_profile:
        monitor.say(
            f"{band.label}: nearly all its clear sources show the camera's earlier beam, with a core of"
            f" {profile.fwhm:.3g} arcsec. They are fitted under that."
        )
    if profile.origin == "stars":
        monitor.say(
            f"{band.label}: its beam is taken from its own bright points. It is {profile.fwhm:.3g} arcsec wide, and has"
            f" an area of {profile.area:.4g} square arcsec. If they are no points, give --psf {band.name}=FILE."
        )
    least = BEAMS_AGREE[0] * (band.fwhm if band.beam_share != 1 and not band.earlier_profile else profile.fwhm)
    if beam and not least < beam < BEAMS_AGREE[1] * max(band.fwhm, profile.fwhm):
        monitor.warn(
            f"{band.label}: its most compact sources are {beam:.3g} arcsec wide, but its beam is taken to be"
            f" {band.fwhm:.3g} ({band.origins['beam']}). If they are points, give --beam {band.name}={beam:.3g}:"
            " peaks, sizes, and fluxes from a map in Jy/beam depend on it."
        )


def warn_of_maps(frame: Frame, sources: Sources, offsets: np.ndarray, is_fitted: bool, monitor: Monitor) -> None:
    """Warn of bands that were or should be moved, of beams that the sources contradict, and of impossible fluxes."""
    for band, offset, beam in zip(frame.bands, offsets, measured_beams(frame, sources), strict=True):
        dx, dy = band.shift if any(band.shift) else _shift(frame, band, offset)
        if dx or dy:
            done = "It has been moved back by that, in the catalog and in the images."
            remedy = "Misaligned bands make false sources. Correct its WCS, or leave it out of --detect."
            monitor.warn(
                f"{band.label}: its compact sources are offset from the other bands' by {dx:+.1f}, {dy:+.1f} pixels in"
                f" x, y ({np.hypot(dx, dy) * frame.grid.pixel:.1f} arcsec). {done if any(band.shift) else remedy}"
            )
        _tell_of_beam(band, beam, monitor)
    if count := (sources.flags & Flag.TOO_BRIGHT).any(axis=1).sum():
        monitor.warn(
            f"{count} source(s) claim more light than a map has there. They are tentative, and have the flag TOO_BRIGHT"
            f" ({Flag.TOO_BRIGHT:d}) in that band. Check its beam, or give a smaller --max-size."
        )
    cut_short = (sources.flags & Flag.ABOVE_MAXIMUM).all(axis=1) & sources.reliable
    if cut_short.any() and is_fitted:
        monitor.say(
            f"{cut_short.sum()} reliable source(s) reach the maximum size, so their fluxes are lower limits. They have"
            f" the flag ABOVE_MAXIMUM ({Flag.ABOVE_MAXIMUM:d}). Give a larger --max-size to measure them."
        )
    saturated = sources.flags & Flag.SATURATED > 0
    if saturated.any():
        labels = ", ".join(band.label for band, column in zip(frame.bands, saturated.T, strict=True) if column.any())
        monitor.warn(
            f"{labels}: {saturated.any(axis=1).sum()} source(s) have a blank or clipped peak. Their peaks and fluxes"
            f" come from their flanks, and have the flag SATURATED ({Flag.SATURATED:d})."
        )
