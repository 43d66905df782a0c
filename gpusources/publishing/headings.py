"""How each column of a published table is headed: its label at the CDS, its symbol, and its explanation.

A published table stands alone. So these explanations need no other page, and are not taken from the run's catalog.
"""

from typing import NamedTuple


class Heading(NamedTuple):
    """In a band's column, `@` stands for the band. Names in braces are facts of the run."""

    label: str
    symbol: str  # in LaTeX
    explanation: str
    note: str | None = None  # the key of the note under the table
    decimals: int | None = None  # where the precision is always the same


SOURCE_HEADINGS = {
    "name": Heading("Name", "Name", "Name of the source, from its J2000 position"),
    "id": Heading("Seq", "No.", "Number of the source"),
    "field": Heading("Field", "Field", "Field of the survey that measured it"),
    "ra": Heading("RAdeg", r"$\alpha$", "Right ascension (ICRS)"),
    "dec": Heading("DEdeg", r"$\delta$", "Declination (ICRS)"),
    "glon": Heading("GLON", "$l$", "Galactic longitude"),
    "glat": Heading("GLAT", "$b$", "Galactic latitude"),
    "significance": Heading("Sig", r"$\Xi$", "Significances of the detection bands, added in quadrature", decimals=1),
    "flag": Heading("Flag", "Flag", "Blending flag", note="blending"),
    "spectral_index": Heading(
        "SpIndex", r"$\alpha_\mathrm{mm}$", "Spectral index beyond 600 microns, as a power of the frequency"
    ),
    "spectral_index_err": Heading("e_SpIndex", "", "Error of the spectral index, with calibration"),
    "peak_density": Heading(
        "NH2peak", r"$N_\mathrm{peak}$", "Peak column density of H2 above the background, {resolution}"
    ),
    "background_density": Heading("NH2bg", r"$N_\mathrm{bg}$", "Column density of H2 of the background"),
    "radius_limit": Heading("l_Rad", "", "Limit flag on the radius", note="radius"),
    "radius": Heading("Rad", "$R$", "Radius: the mean FWHM without the beam", note="radius"),
    "radius_observed": Heading("Robs", r"$R_\mathrm{obs}$", "Mean FWHM with the beam"),
    "mass": Heading("Mass", "$M$", "Mass of gas and dust"),
    "mass_err": Heading("e_Mass", "", "Error of the mass, with calibration and temperature, not opacity and distance"),
    "mass_from": Heading("n_Mass", "From", "Origin of the mass", note="origins"),
    "temperature": Heading("Tdust", r"$T_\mathrm{dust}$", "Fitted temperature of the dust"),
    "temperature_err": Heading("e_Tdust", "", "Error of the temperature"),
    "mass_temperature": Heading("Tmass", "$T_M$", "Temperature that the mass rests on, fitted or assumed", decimals=1),
    "mean_column_density": Heading("NH2ave", r"$N_\mathrm{ave}$", "Mean column density of H2 within the radius"),
    "peak_volume_density": Heading(
        "npeak", r"$n_\mathrm{peak}$", "Peak density of H2, of a Gaussian sphere of the observed FWHM, {resolution}"
    ),
    "mean_density": Heading("nave", r"$n_\mathrm{ave}$", "Mean density of H2 within the radius"),
    "alpha_be": Heading(
        "alphaBE", r"$\alpha_\mathrm{BE}$", "Critical Bonnor-Ebert mass at {gas_temperature} K, over the mass"
    ),
    "kind": Heading("Type", "Kind", "Kind of the core", note="kinds"),
    "luminosity": Heading("Lum", "$L$", "Luminosity of a protostar, over the bands {luminosity_bands}"),
    "bolometric_temperature": Heading(
        "Tbol", r"$T_\mathrm{bol}$", "Bolometric temperature of a protostar, over the same bands"
    ),
    "filament": Heading("Fil", "Fil.", "Number of the filament that it lies on"),
    "optical_depth": Heading("tau", r"$\tau$", "Optical depth of the dust at the peak"),
    "mass_limit": Heading("Mlim", r"$M_\mathrm{lim}$", "Mass at which 90% of injected cores are found at this place"),
    "distance": Heading("Dist", "$d$", "Distance of the field"),
    "edited": Heading("Edit", "Edit", "What the authors changed", note="edits"),
    "comment": Heading("Com", "Comment", "Comment of the authors"),
    "other_name": Heading("OName", "Other name", "Name in the list of positions that were measured"),
}
BAND_HEADINGS = {
    "significance": Heading("Sig@", r"$\Xi_{@}$", "Significance @", note="significance", decimals=1),
    "peak": Heading("Sp@", r"$S^\mathrm{peak}_{@}$", "Peak above the background @{peak_unit}", note="fluxes"),
    "peak_err": Heading("e_Sp@", "", "Error of the peak @"),
    "flux": Heading("S@", "$S_{@}$", "Total flux @{flux_unit}", note="fluxes"),
    "flux_err": Heading("e_S@", "", "Error of the total flux @"),
    "fwhm_major": Heading("Maj@", "$a_{@}$", "Major FWHM @, with the beam"),
    "fwhm_minor": Heading("Min@", "$b_{@}$", "Minor FWHM @, with the beam"),
    "pa": Heading("PA@", r"$\mathrm{PA}_{@}$", "Position angle @, east of north", decimals=1),
    "flag": Heading("f_S@", r"$\mathrm{Flags}_{@}$", "Flags @", note="flags"),
    "primary_beam": Heading("PB@", r"$\mathrm{PB}_{@}$", "Primary beam @. Peak and flux are corrected", decimals=3),
    "wavelength": Heading("lambda@", r"$\lambda_{@}$", "Wavelength of the field's band @"),
    "beam_major": Heading("Bmaj@", r"$\theta^\mathrm{maj}_{@}$", "Major FWHM of the field's beam @"),
    "beam_minor": Heading("Bmin@", r"$\theta^\mathrm{min}_{@}$", "Minor FWHM of the field's beam @"),
}
