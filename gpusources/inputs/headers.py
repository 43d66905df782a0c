"""Wavelength, telescope and beam, from the many ways in which headers state them."""

import contextlib
import re

from astropy.io.fits import Header

from gpusources.inputs import quantities

Beam = tuple[float, float, float]

WAVELENGTH_KEYS = ("WAVELNTH", "WAVE", "WAVELEN", "WAVELENG", "WVLNGTH", "WAVELENGTH", "LAMBDA", "FILTER", "DETECTOR")
FREQUENCY_KEYS = ("RESTFRQ", "RESTFREQ", "FREQ", "FREQUENC")
SPIRE_ARRAYS = {"PSW": 250.0, "PMW": 350.0, "PLW": 500.0}
PARALLEL_BEAMS = {70: 8.4, 100: 9.4, 160: 13.5, 250: 18.2, 350: 24.9, 500: 36.3}
NOMINAL_PACS_BEAMS = {70: 5.6, 100: 6.8, 160: 11.3}
SPIRE_AREAS = {250: 469.35, 350: 831.27, 500: 1804.31}


def text(header: Header, key: str) -> str:
    """A value as text, without the comment that some writers put inside it."""
    value = header.get(key)
    return re.split(r"\s+/", str(value))[0].strip() if isinstance(value, str | int | float) else ""


def find_wavelength(header: Header) -> tuple[float, str] | None:
    """The wavelength in microns, and the keyword that gave it."""
    for key in WAVELENGTH_KEYS:
        value = text(header, key)
        if key in ("FILTER", "DETECTOR"):
            if array := re.search("|".join(SPIRE_ARRAYS), value.upper()):
                return SPIRE_ARRAYS[array[0]], key
            value = re.sub(r"(?i)^(pacs|spire|mips)[\s_-]*", "", value)
        with contextlib.suppress(ValueError):  # 0 and other text stand for none
            number, unit = quantities.split(value)
            if key in ("FILTER", "DETECTOR") and not unit and number < 20:  # a slot in a wheel, or a chip
                continue
            unit = unit or _stated_unit(header.comments[key]) or _stated_unit(text(header, "WAVEUNIT"))
            return quantities.wavelength(f"{number} {unit or _likely_unit(number)}"), key
    axes = [f"CRVAL{axis}" for axis in (3, 4, 5) if text(header, f"CTYPE{axis}").upper().startswith("FREQ")]
    for key in (*axes, *FREQUENCY_KEYS):
        with contextlib.suppress(ValueError):
            number, unit = quantities.split(text(header, key))
            unit = unit or (text(header, f"CUNIT{key[-1]}") if key in axes else _stated_unit(header.comments[key]))
            return quantities.wavelength(f"{number} {unit or ('GHz' if number < 1e5 else 'Hz')}"), key
    return None


def _stated_unit(comment: str) -> str:
    words = re.findall(r"[a-z]+", comment.lower())
    return next((w for w in words if w in quantities.HERTZ or w.removesuffix("s") in quantities.MICRONS), "")


def _likely_unit(number: float) -> str:
    return "m" if number < 0.05 else "mm" if number < 3.3 else "um"


def find_telescope(header: Header) -> str:
    """`Herschel`, the name of another telescope or instrument, or nothing."""
    names = [text(header, key) for key in ("TELESCOP", "INSTRUME")]
    names = [name for name in names if name.lower() not in ("", "unknown", "none", "n/a")]
    herschel = r"(?i)(?<!william )herschel|^HSO$|^PACS|^SPIRE|^P[SML]W$"
    if any(re.search(herschel, name) for name in (*names, text(header, "DETECTOR"))):
        return "Herschel"
    return names[0] if names else ""


def find_beam(header: Header) -> tuple[Beam, str] | None:
    """The header's beam, and where it stands. Raises ValueError for one that cannot be right."""
    if "BMAJ" in header:
        factor = "arcsec" if "arcsec" in header.comments["BMAJ"].lower() else "deg"
        major, minor = (quantities.split(text(header, key) or text(header, "BMAJ")) for key in ("BMAJ", "BMIN"))
        axes = [quantities.angle(f"{number} {unit or factor}") for number, unit in (major, minor)]
        turn = quantities.split(text(header, "BPA") or 0)[0]
        return (max(axes), min(axes), turn if axes[0] >= axes[1] else turn + 90), "BMAJ"
    for line in reversed(list(header.get("HISTORY", []))):
        if match := re.search(r"BMAJ=\s*(\S+)\s+BMIN=\s*(\S+)\s+BPA=\s*(\S+)", str(line)):
            return quantities.beam([f"{match[1]} deg", f"{match[2]} deg", match[3]]), "HISTORY"
    return None


def herschel_band(wavelength: float | None) -> int | None:
    """The Herschel band within 3% of a wavelength."""
    return next((band for band in PARALLEL_BEAMS if wavelength and abs(wavelength / band - 1) < 0.03), None)


def herschel_beam(band: int, header: Header) -> tuple[float, str]:
    """The instrument's FWHM, which for PACS depends on how the field was scanned, and the reason for it."""
    if band in SPIRE_AREAS:
        return PARALLEL_BEAMS[band], "Herschel SPIRE"
    mode = " ".join(text(header, key) for key in ("OBS_MODE", "INSTMODE", "CUSMODE")).lower()
    slow = text(header, "SCANSP").lower() in ("slow", "low", "medium")
    with contextlib.suppress(ValueError):
        slow = quantities.split(text(header, "SCANVELO"))[0] <= 30
    if slow and "parallel" not in mode:
        return NOMINAL_PACS_BEAMS[band], "Herschel PACS, nominal"
    return PARALLEL_BEAMS[band], "Herschel PACS, fast parallel mode"


def is_herschel_beam(band: int, fwhm: float) -> bool:
    """Whether a map is at the instrument's own resolution, and not smoothed."""
    return 0.9 * NOMINAL_PACS_BEAMS.get(band, PARALLEL_BEAMS[band]) <= fwhm <= 1.1 * PARALLEL_BEAMS[band]
