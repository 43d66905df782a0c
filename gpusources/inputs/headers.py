"""Wavelength, telescope and beam, from the many ways in which headers state them."""

import contextlib
import re

from astropy.io.fits import Header

from gpusources.inputs import quantities
from gpusources.inputs.spectral import PLANE_WAVELENGTH, SEVERAL_PLANES

Beam = tuple[float, float, float]

WAVELENGTH_KEYS = (
    "WAVELNTH",
    "WAVE",
    "WAVELEN",
    "WAVELENG",
    "WVLNGTH",
    "WAVELENGTH",
    "LAMBDA",
    "WAVECENT",
    "FILTER",
    "DETECTOR",
)
FREQUENCY_KEYS = ("RESTFRQ", "RESTFREQ", "FREQ", "FREQUENC")
SPIRE_ARRAYS = {"PSW": 250.0, "PMW": 350.0, "PLW": 500.0}
PARALLEL_BEAMS = {70: 8.4, 100: 9.4, 160: 13.5, 250: 18.2, 350: 24.9, 500: 36.3}
NOMINAL_PACS_BEAMS = {70: 5.6, 100: 6.8, 160: 11.3}
SLOW_PARALLEL = "Herschel PACS, slow parallel mode"
SPIRE_AREAS = {250: 469.35, 350: 831.27, 500: 1804.31}
#: Other cameras: what TELESCOP and INSTRUME must show, and the FWHM by wavelength.
CAMERAS: dict[str, tuple[str, dict[float, float]]] = {
    "SCUBA-2": (r"SCUBA.?2", {450: 9.8, 850: 14.6}),  # of Gaussians with about the area of the whole beam
    "LABOCA": (r"LABOCA", {870: 19.2}),  # Siringo et al. 2009
    "NIKA2": (r"NIKA.?2", {1150: 11.1, 2000: 17.6}),  # Perotto et al. 2020
    "HAWC+": (r"HAWC.?(\+|PLUS)", {53: 4.85, 89: 7.8, 154: 13.6, 214: 18.2}),  # Harper et al. 2018
    "MIRI": (
        r"MIRI",
        {5.6: 0.207, 7.7: 0.269, 10: 0.328, 11.3: 0.375, 12.8: 0.42, 15: 0.488, 18: 0.591, 21: 0.674, 25.5: 0.803},
    ),
    "IRAC": (r"IRAC|SPITZER", {3.6: 1.66, 4.5: 1.72, 5.8: 1.88, 8.0: 1.98}),  # Fazio et al. 2004
    "MIPS": (r"MIPS|SPITZER", {24: 6.0, 70: 18.0, 160: 40.0}),  # Rieke et al. 2004
}
#: Spitzer's headers give a band by the number of its channel.
CHANNELS = {"IRAC": {"1": 3.6, "2": 4.5, "3": 5.8, "4": 8.0}, "MIPS": {"1": 24.0, "2": 70.0, "3": 160.0}}
NIKA2_BEAMS = {"FWHM_260": 1150.0, "FWHM_150": 2000.0}  # the cards of its pipeline, and their wavelengths
KELVINS = {"k": 1.0, "kelvin": 1.0, "mk": 1e-3, "uk": 1e-6}


def text(header: Header, key: str) -> str:
    """Return a value as text, without the comment that some writers put inside it."""
    value = header.get(key)
    return re.split(r"\s+/", str(value))[0].strip() if isinstance(value, str | int | float) else ""


def find_wavelength(header: Header) -> tuple[float, str] | None:
    """Return the wavelength in microns, and the keyword that gave it."""
    if header.get(SEVERAL_PLANES):
        return header[PLANE_WAVELENGTH], "CRVAL, of its plane"
    if "JWST" in text(header, "TELESCOP").upper():  # its filters are named in hundredths of a micron
        names = [re.fullmatch(r"F([0-9]{3,4})[WMNC]2?", text(header, key).upper()) for key in ("PUPIL", "FILTER")]
        if name := next(filter(None, names), None):
            return int(name[1]) / 100, "FILTER"
    if array := re.fullmatch(r"(?i)brightness_([12]mm|[123])", text(header, "EXTNAME")):  # of NIKA2
        return 2000.0 if array[1][0] == "2" else 1150.0, "EXTNAME"  # its arrays 1 and 3 are those of 1 mm
    if microns := CHANNELS.get(text(header, "INSTRUME").upper(), {}).get(text(header, "CHNLNUM")):
        return microns, "CHNLNUM"
    for key in WAVELENGTH_KEYS:
        value = text(header, key)
        if key in ("FILTER", "DETECTOR"):
            if array := re.search("|".join(SPIRE_ARRAYS), value.upper()):
                return SPIRE_ARRAYS[array[0]], key
            value = re.sub(r"(?i)^(pacs|spire|mips|irac)[\s_-]*", "", value)
        with contextlib.suppress(ValueError):  # 0 and other text stand for none
            number, unit = quantities.split(value)
            if key in ("FILTER", "DETECTOR") and not unit and number < 20:  # a slot in a wheel, or a chip
                continue
            unit = unit or _stated_unit(header.comments[key]) or _stated_unit(text(header, "WAVEUNIT"))
            return quantities.wavelength(f"{number} {unit or _likely_unit(number)}"), key
    if PLANE_WAVELENGTH in header:
        return header[PLANE_WAVELENGTH], "CRVAL"
    for key in FREQUENCY_KEYS:
        with contextlib.suppress(ValueError):
            number, unit = quantities.split(text(header, key))
            unit = unit or _stated_unit(header.comments[key])
            return quantities.wavelength(f"{number} {unit or ('GHz' if number < 1e5 else 'Hz')}"), key
    return None


def _stated_unit(comment: str) -> str:
    words = re.findall(r"[a-z]+", comment.lower())
    return next((w for w in words if w in quantities.HERTZ or w.removesuffix("s") in quantities.MICRONS), "")


def _likely_unit(number: float) -> str:
    return "m" if number < 0.05 else "mm" if number < 3.3 else "um"


def find_telescope(header: Header) -> str:
    """Return `Herschel`, the name of another telescope or instrument, or an empty text."""
    names = [text(header, key) for key in ("TELESCOP", "INSTRUME")]
    names = [name for name in names if name.lower() not in ("", "unknown", "none", "n/a")]
    herschel = r"(?i)(?<!william )herschel|^HSO$|^PACS|^SPIRE|^P[SML]W$"
    if any(re.search(herschel, name) for name in (*names, text(header, "DETECTOR"))):
        return "Herschel"
    return names[0] if names else ""


def find_beam(header: Header, wavelength: float | None = None) -> tuple[Beam, str] | None:
    """Return the header's beam, and where it stands. Raises ValueError for one that cannot be right."""
    if "BMAJ" in header:
        factor = "arcsec" if "arcsec" in header.comments["BMAJ"].lower() else "deg"
        wide, narrow = (quantities.split(text(header, key) or text(header, "BMAJ")) for key in ("BMAJ", "BMIN"))
        axes = [_typed(quantities.angle(f"{number} {unit or factor}")) for number, unit in (wide, narrow)]
        turn = quantities.split(text(header, "BPA") or 0)[0]
        return (max(axes), min(axes), turn if axes[0] >= axes[1] else turn + 90), "BMAJ"
    for key, microns in NIKA2_BEAMS.items():
        if key in header and wavelength and abs(wavelength / microns - 1) < 0.2:
            fwhm = quantities.angle(text(header, key))
            return (fwhm, fwhm, 0.0), key
    for line in reversed(list(header.get("HISTORY", []))):
        if match := re.search(r"BMAJ=\s*(\S+)\s+BMIN=\s*(\S+)\s+BPA=\s*(\S+)", str(line)):
            major, minor, turn = quantities.beam([f"{match[1]} deg", f"{match[2]} deg", match[3]])
            return (_typed(major), _typed(minor), turn), "HISTORY"
    history = " ".join(map(str, header.get("HISTORY", [])))
    if found := re.findall(r"restoration:\s*(\S+) by\s+(\S+)\s+\(arcsec\)\s+at\s+pa\s+(\S+)", history):  # CASA's
        return quantities.beam(found[-1]), "HISTORY"
    return None


def _typed(value: float) -> float:
    """Return an angle as a person would type it: headers hold degrees, often in single precision."""
    return float(f"{value:.6g}")


def camera_beam(header: Header, telescope: str, wavelength: float | None) -> tuple[float, str] | None:
    """Return the FWHM of a camera that the header or the user names, and its name."""
    names = " ".join([telescope, text(header, "TELESCOP"), text(header, "INSTRUME")])
    for camera, (pattern, beams) in CAMERAS.items():
        for band, fwhm in beams.items():
            if wavelength and abs(wavelength / band - 1) < 0.05 and re.search(pattern, names, re.IGNORECASE):
                return fwhm, camera
    return None


def brightness_unit(unit: str, wavelength: float) -> str | None:
    """Return a unit of brightness temperature as one of Jy/sr, by the Rayleigh-Jeans law. None for any other unit."""
    match = re.fullmatch(r"(?i)\s*(\w+?)(?:[\s_]*\(?\s*(?:RJ|T_?mb|T_?b)\)?)?\s*", unit)
    kelvins = KELVINS.get(match[1].lower()) if match else None
    return (kelvins and f"{kelvins * 2 * 1.380649e-23 / (1e-6 * wavelength) ** 2 * 1e26:.9g} Jy/sr") or None


def herschel_band(wavelength: float | None) -> int | None:
    """Return the Herschel band within 3% of a wavelength."""
    return next((band for band in PARALLEL_BEAMS if wavelength and abs(wavelength / band - 1) < 0.03), None)


def herschel_beam(band: int, header: Header) -> tuple[float, str]:
    """Return the instrument's FWHM, which for PACS depends on how the field was scanned, and the reason for it."""
    if band in SPIRE_AREAS:
        return PARALLEL_BEAMS[band], "Herschel SPIRE"
    mode = " ".join(text(header, key) for key in ("OBS_MODE", "INSTMODE", "CUSMODE")).lower()
    slow = text(header, "SCANSP").lower() in ("slow", "low", "medium")
    with contextlib.suppress(ValueError):
        slow = quantities.split(text(header, "SCANVELO"))[0] <= 30
    if slow and "parallel" not in mode:
        return NOMINAL_PACS_BEAMS[band], "Herschel PACS, nominal"
    return PARALLEL_BEAMS[band], SLOW_PARALLEL if slow else "Herschel PACS, fast parallel mode"


def is_herschel_beam(band: int, fwhm: float) -> bool:
    """Return whether a map is at the instrument's own resolution, and not smoothed."""
    return 0.9 * NOMINAL_PACS_BEAMS.get(band, PARALLEL_BEAMS[band]) <= fwhm <= 1.1 * PARALLEL_BEAMS[band]
