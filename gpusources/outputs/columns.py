"""Every column of the catalog, declared once: its meaning, its unit, and its UCD for the VOTable."""

from typing import NamedTuple


class Declared(NamedTuple):
    description: str
    unit: str | None = None  # a band's peaks and fluxes have that band's
    ucd: str | None = None


PAPER = "Men'shchikov et al. (2012)"
SOURCE_COLUMNS = {
    "id": Declared("Number of the source", ucd="meta.id;meta.main"),
    "name": Declared("Its name in the table of --positions", ucd="meta.id"),
    "x": Declared("Column of the working grid, from 0", "pix", "pos.cartesian.x"),
    "y": Declared("Row of the working grid, from 0", "pix", "pos.cartesian.y"),
    "ra": Declared("ICRS right ascension", "deg", "pos.eq.ra;meta.main"),
    "dec": Declared("ICRS declination", "deg", "pos.eq.dec;meta.main"),
    "glon": Declared("Galactic longitude", "deg", "pos.galactic.lon"),
    "glat": Declared("Galactic latitude", "deg", "pos.galactic.lat"),
    "significance": Declared("Significances of the detection bands, added in quadrature", ucd="stat.snr"),
    "goodness": Declared(
        f"How sure the source is, at most 1: from its score, or in the paper presets by Eq. 19 of {PAPER}",
        ucd="meta.code.qual",
    ),
    "flag": Declared("0 isolated, 1 blended, 2 sub-structured, 3 sub-structuring", ucd="meta.code"),
    "reliable": Declared("False for a tentative source", ucd="meta.code.qual"),
    "doubt": Declared("Why a source is tentative", ucd="meta.note"),
    "model_major": Declared("Major FWHM of the model that all bands share, without the beam", "arcsec", "phys.angSize"),
    "model_minor": Declared("Its minor FWHM", "arcsec", "phys.angSize"),
    "model_pa": Declared("Its position angle, east of ICRS north", "deg", "pos.posAng"),
    "model_edge": Declared("Its edge: 0 for a Gaussian, 1 for a flat-cored sphere", ucd="stat.fit.param"),
    "model_cusp": Declared("How much narrower that core is than a third of the sphere", ucd="stat.fit.param"),
    "model_point": Declared("Whether it has a point source within it", ucd="meta.code"),
}
#: Each has a band's name after an underscore.
BAND_COLUMNS = {
    "significance": Declared(
        f"The fitted signal over the fluctuations round it, or in the paper presets by Eq. 17 of {PAPER}",
        ucd="stat.snr",
    ),
    "flag": Declared("Sum of the flag bits", ucd="meta.code"),
    "peak": Declared("Peak above the background, deblended", ucd="phot.flux.density.sb"),
    "peak_err": Declared("Error of the peak", ucd="stat.error;phot.flux.density.sb"),
    "flux": Declared("Total flux, deblended, with the aperture correction", ucd="phot.flux.density"),
    "flux_err": Declared("Error of the total flux", ucd="stat.error;phot.flux.density"),
    "shared_err": Declared(
        "Correlation of that error with the part that all bands have in common", ucd="stat.correlation"
    ),
    "fwhm_major": Declared("Major FWHM, with the beam", "arcsec", "phys.angSize"),
    "fwhm_minor": Declared("Minor FWHM, with the beam", "arcsec", "phys.angSize"),
    "pa": Declared("Position angle of the major axis, east of ICRS north", "deg", "pos.posAng"),
    "aperture_correction": Declared("Factor in the total flux for the wings of the beam", ucd="arith.factor"),
    "aperture_flux": Declared(
        "Plain sum in the footprint, less the background and the neighbours, with no correction",
        ucd="phot.flux.density",
    ),
    "aperture_flux_err": Declared("Error of that sum", ucd="stat.error;phot.flux.density"),
    "primary_beam": Declared(
        "The primary beam there, if the run has it. Peaks and fluxes are corrected for it",
        ucd="arith.factor;instr.beam",
    ),
}
CORE_COLUMNS = {
    "background_density": Declared(
        "Column density of H2 under it, where the run has that map", "cm-2", "phys.columnDensity"
    ),
    "peak_density": Declared("Its peak column density above that", "cm-2", "phys.columnDensity"),
    "background_temperature": Declared(
        "Temperature of the dust round it, where the run has that map", "K", "phys.temperature"
    ),
    "mass": Declared("Mass of gas and dust", "solMass", "phys.mass"),
    "mass_err": Declared(
        "Its error, with calibration and temperature, without opacity and distance", "solMass", "stat.error;phys.mass"
    ),
    "mass_from": Declared(
        "sed, assumed (fluxes at an assumed temperature) or density (a column density map)", ucd="meta.code"
    ),
    "mass_temperature": Declared("The temperature that the mass rests on, fitted or assumed", "K", "phys.temperature"),
    "temperature": Declared("Temperature of the dust, where the fluxes give it", "K", "phys.temperature"),
    "temperature_err": Declared("Its error", "K", "stat.error;phys.temperature"),
    "sed_chi2": Declared("Chi square of the fit, with two parameters", ucd="stat.fit.chi2"),
    "warm_mass": Declared("The part of a protostar's mass that it heats, taken to be at 40 K", "solMass", "phys.mass"),
    "optical_depth": Declared(
        "Of the dust at its peak. Masked if the peak is too bright for the temperature",
        ucd="phys.absorption.opticalDepth",
    ),
    "radius": Declared(
        "The mean FWHM without the beam, which counts as the outer radius; at least half a beam",
        "pc",
        "phys.size.radius",
    ),
    "radius_observed": Declared("The mean FWHM with the beam", "pc", "phys.size.radius"),
    "mean_density": Declared("Mean density of H2, within the radius", "cm-3", "phys.density"),
    "alpha_be": Declared("The critical Bonnor-Ebert mass over the mass", ucd="phys.mass;arith.ratio"),
    "kind": Declared(
        "protostellar, prestellar, candidate or unbound; with only millimetre bands, core or ionised;"
        " clump where the beam is too wide to show a core; masked for what is no core",
        ucd="src.class",
    ),
    "luminosity": Declared(
        "Luminosity of a protostar, between the shortest and the longest band", "solLum", "phys.luminosity"
    ),
    "bolometric_temperature": Declared(
        "Bolometric temperature of a protostar, over the same bands", "K", "phys.temperature"
    ),
    "mass_limit": Declared(
        "The mass at which 90% of cores are found at this place, by the trials", "solMass", "phys.mass"
    ),
    "completeness": Declared("The share of the cores of its mass that are found there", ucd="stat.probability"),
    "survey_mass": Declared("The mass by the rules of Konyves et al. (2015)", "solMass", "phys.mass"),
    "survey_core": Declared("It passes their selection of cores", ucd="meta.code"),
}
#: Of the CORE_COLUMNS, a catalog has these only where its maps or its trials give them.
OPTIONAL = "warm_mass", "optical_depth", "mass_limit", "completeness"
INDEX_COLUMNS = {
    "spectral_index": Declared(
        "The power of the frequency that its flux goes as, beyond 600 microns", ucd="spect.index"
    ),
    "spectral_index_err": Declared("Its error, with calibration", ucd="stat.error;spect.index"),
}
ON_FILAMENT = {
    "filament": Declared("The filament whose crest is nearest, if that is within its FWHM", ucd="meta.id.parent"),
    "filament_offset": Declared("Distance from that crest", "arcsec", "pos.angDistance"),
}
EDIT_COLUMNS = {
    "edited": Declared(
        "What an edit did to the row: added, remeasured, kind, reliable, temperature or comment", ucd="meta.note"
    ),
    "given_temperature": Declared("The temperature that an edit gave it", "K", "phys.temperature"),
    "comment": Declared("The user's comment", ucd="meta.note"),
}
SURVEY_COLUMNS = {
    "field": Declared("The field of the survey that measured it", ucd="meta.id;obs.field"),
    "field_id": Declared("Its id in that field", ucd="meta.id"),
    "distance": Declared("Distance of that field", "pc", "pos.distance"),
}
SURVEY_BAND_COLUMNS = {
    "wavelength": Declared("Wavelength of the band in that field", "um", "em.wl"),
    "beam_major": Declared("Major FWHM of its beam there", "arcsec", "phys.angSize;instr.beam"),
    "beam_minor": Declared("Minor FWHM of that beam", "arcsec", "phys.angSize;instr.beam"),
}
COLUMNS = SOURCE_COLUMNS | SURVEY_COLUMNS | INDEX_COLUMNS | CORE_COLUMNS | ON_FILAMENT | EDIT_COLUMNS


def split_name(name: str, bands: list[str]) -> tuple[str, str | None]:
    """Return a column's name as the key that declares it and its band, which is None for a column of no band."""
    for band in bands if name not in COLUMNS else ():
        key = name.removesuffix(f"_{band}")
        if key != name and key in BAND_COLUMNS | SURVEY_BAND_COLUMNS:
            return key, band
    return name, None


def declaration(name: str, bands: list[str]) -> Declared | None:
    """Return what is declared of a column in a catalog that has these bands, or None if the column is not ours."""
    key, band = split_name(name, bands)
    return COLUMNS.get(key) if band is None else (BAND_COLUMNS | SURVEY_BAND_COLUMNS)[key]
