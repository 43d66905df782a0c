"""Every column of the catalog, declared once: its meaning, its unit, and its UCD for the VOTable."""

from typing import NamedTuple


class Declared(NamedTuple):
    description: str
    unit: str | None = None  # a band's peaks and fluxes have that band's
    ucd: str | None = None


SOURCE_COLUMNS = {
    "id": Declared("Number of the source", ucd="meta.id;meta.main"),
    "name": Declared("Its name in the table of --positions", ucd="meta.id"),
    "x": Declared("Column of the working grid, from 0", "pix", "pos.cartesian.x"),
    "y": Declared("Row of the working grid, from 0", "pix", "pos.cartesian.y"),
    "ra": Declared("ICRS right ascension", "deg", "pos.eq.ra;meta.main"),
    "dec": Declared("ICRS declination", "deg", "pos.eq.dec;meta.main"),
    "glon": Declared("Galactic longitude", "deg", "pos.galactic.lon"),
    "glat": Declared("Galactic latitude", "deg", "pos.galactic.lat"),
    "significance": Declared("Significances of the detection bands, added in quadrature (Eq. 18)", ucd="stat.snr"),
    "goodness": Declared(
        "How sure the source is, at most 1: from its score, or by Eq. 19 in the paper preset", ucd="meta.code.qual"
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
        "The fitted signal over the fluctuations round it, or by Eq. 17 in the paper preset", ucd="stat.snr"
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
    "radius": Declared(
        "The mean FWHM without the beam, which counts as the outer radius; at least half a beam",
        "pc",
        "phys.size.radius",
    ),
    "radius_observed": Declared("The mean FWHM with the beam", "pc", "phys.size.radius"),
    "mean_density": Declared("Mean density of H2, within the radius", "cm-3", "phys.density"),
    "alpha_be": Declared("The critical Bonnor-Ebert mass over the mass", ucd="arith.ratio"),
    "kind": Declared("protostellar, prestellar, candidate or unbound; masked for what is no core", ucd="src.class"),
    "luminosity": Declared(
        "Luminosity of a protostar, between the shortest and the longest band", "solLum", "phys.luminosity"
    ),
    "bolometric_temperature": Declared(
        "Bolometric temperature of a protostar, over the same bands", "K", "phys.temperature"
    ),
    "survey_mass": Declared("The mass by the rules of Konyves et al. (2015)", "solMass", "phys.mass"),
    "survey_core": Declared("It passes their selection of cores", ucd="meta.code"),
}
ON_FILAMENT = {
    "filament": Declared("The filament whose crest is nearest, if that is within its FWHM", ucd="meta.id.parent"),
    "filament_offset": Declared("Distance from that crest", "arcsec", "pos.angDistance"),
}
EDIT_COLUMNS = {
    "edited": Declared("What an edit did to the row: added, remeasured, kind, reliable or comment", ucd="meta.note"),
    "comment": Declared("The user's comment", ucd="meta.note"),
}
COLUMNS = SOURCE_COLUMNS | CORE_COLUMNS | ON_FILAMENT | EDIT_COLUMNS


def declaration(name: str, bands: list[str]) -> Declared | None:
    """Of a column of a catalog that has these bands."""
    keys = (name.removesuffix(f"_{band}") for band in bands if name.endswith(f"_{band}"))
    return COLUMNS.get(name) or next((BAND_COLUMNS[key] for key in keys if key in BAND_COLUMNS), None)
