"""The paragraph that states how a run was made, in LaTeX."""

from collections import defaultdict
from dataclasses import asdict
from typing import Any

import numpy as np
from astropy.table import Table

from gpusources.dust.cores import WIDEST_CORE
from gpusources.dust.model import split_opacity
from gpusources.dust.protostars import WARM_DUST
from gpusources.method.presets import preset_named
from gpusources.outputs.catalog import filled, is_fitted, words
from gpusources.outputs.cores import has_only_clumps, is_blind, main_samples
from gpusources.publishing.latex import latex_text
from gpusources.publishing.tables import beam_text

#: What the `edited` column says of a row, and how the paragraph counts such rows.
EDITS = {
    "added": "added",
    "kind": "given another kind",
    "reliable": "accepted or rejected",
    "temperature": "given their own temperature",
}
WINGS = {"psf": "a point-spread function", "given": "a given profile", "stars": "the map's own bright points"}


def _listed(names: list[Any]) -> str:
    names = [latex_text(name) for name in names]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def _bands(bands: list[dict[str, Any]]) -> str:
    """Return the words for some bands, like "the bands at 250 and 350 µm and the column density"."""
    microns = [f"{band['wavelength']:.4g}" for band in bands if band["wavelength"]]
    others = [band for band in bands if not band["wavelength"]]
    parts = [rf"the band{'s' * (len(microns) > 1)} at {_listed(microns)}\,$\mu$m"] if microns else []
    parts += ["the column density" if "dust" in band else f"the map {latex_text(band['title'])}" for band in others]
    return " and ".join(parts)


def _sources(count: int) -> str:
    return "1 source" if count == 1 else f"{count} sources"


def _whole_beams(bands: list[dict[str, Any]]) -> list[str]:
    """Return the sentences on where the beams' wings came from, and on the errors of those that are guesses."""
    by_origin = defaultdict(list)
    for band in (band for band in bands if len(band.get("profile", {}).get("shares", ())) > 1):
        by_origin[WINGS.get(band["profile"]["origin"], "the camera's known profile")].append(band)
    sentences = [f"In {_bands(own)} the fluxes count the beam's wings, by {how}." for how, own in by_origin.items()]
    if guessed := [band for band in bands if band.get("profile", {}).get("error", 0) >= 0.05]:
        sentences.append(f"In {_bands(guessed)} the errors allow for a beam that is not well known.")
    return sentences


def _extraction(catalog: Table) -> list[str]:
    meta, settings = catalog.meta, catalog.meta["settings"]
    bands, is_summed = meta["bands"], not is_fitted(catalog)
    in_order = sorted(bands, key=lambda band: not band["wavelength"])  # as `_bands` names them
    beams = _listed([beam_text(band) for band in in_order])
    sentences = [
        rf"We used \texttt{{gpusources}} {latex_text(meta['version'])} \cite{{gpusources}} with its"
        f" {settings['preset']} preset, on {_bands(bands)}.",
        f"The FWHM of the beams are {beams} arcsec." if len(bands) > 1 else f"The beam's FWHM is {beams} arcsec.",
    ]
    if survey := meta.get("survey"):
        sentences.append(
            f"Each of the {survey['fields']} fields was extracted alone. A source that two show counts once."
        )
    if measured := [band for band in bands if "used_beam" in band]:
        sentences.append(f"In {_bands(measured)} that is the width of the most compact sources, not the stated beam.")
    sentences += [] if is_summed else _whole_beams(bands)
    if moved := [band for band in bands if "shift" in band]:
        sentences.append(f"We moved {_bands(moved)} to align the compact sources with those of the other bands.")
    if _is_at_positions(catalog):
        sentences.append("Sources were measured at given positions.")
    else:
        how = r"as in \texttt{getsources}" if is_summed else r"as peaks in the single scales of \texttt{getsources}"
        searched = [band for band in bands if band["detect"]]
        where = "" if len(searched) == len(bands) else f", in {_bands(searched)}"
        sentences.append(rf"Sources were found {how} \cite{{menshchikov2012}}{where}.")
    sentences.append(
        "Fluxes are sums over deblended footprints, above an interpolated background."
        if is_summed
        else "Fluxes are those of profiles that were fitted together with their neighbours and their backgrounds."
    )
    if corrected := [band for band in bands if f"primary_beam_{band['name']}" in catalog.colnames]:
        sentences.append(f"Peaks and fluxes in {_bands(corrected)} are corrected for the primary beam.")
    if uneven := [band for band in bands if "noise" in band.get("origins", {})]:
        sentences.append(f"In {_bands(uneven)} the noise is uneven, and sources were detected against its map.")
    if settings.get("point_sources"):
        return [*sentences, "Every source was taken to be a point."]
    sizes = sorted(band["max_size"] for band in settings["band"])
    span = " to ".join(dict.fromkeys(f"{float(f'{size:.3g}'):g}" for size in (sizes[0], sizes[-1])))
    sentences.append(f"The maximum size of a source was {span} arcsec.")
    if changes := settings.get("method"):
        sentences.append(f"We set {_listed([f'{name} = {value}' for name, value in changes.items()])}.")
    return sentences


def _reliability(catalog: Table) -> list[str]:
    """Return the sentences on what makes a source reliable, with the run's own numbers."""
    meta = catalog.meta
    numbers = asdict(preset_named(meta["settings"]["preset"]).parameters) | meta.get("parameters", {})
    if not is_fitted(catalog):
        rule = f"its significance is at least {numbers['reliable']:g} in a detection band"
        if numbers["confirmation"] and sum(band["detect"] for band in meta["bands"]) > 1:
            rule += f", and {numbers['confirmation']:g} in the rms of those bands"
    elif _is_at_positions(catalog):
        least = numbers["least_significance"] * (numbers["threshold"] / (1 - numbers["threshold"])) ** 0.5
        return [f"A source is reliable if the significance of its fit is at least {least:.3g} in a detection band."]
    else:
        is_learned = "listed" in meta.get("parameters", {})
        evidence = "a neural network's score of the map round its peaks" if is_learned else "the height of its peaks"
        rule = (
            f"its goodness is at least {numbers['threshold']:g}. That runs from 0 to 1, and combines {evidence}"
            " with the significance of its fit"
        )
    sentences = [f"A source is reliable if {rule}."]
    if numbers.get("vetting", True):
        sentences.append("Hot pixels and sidelobes are rejected, and a saturated source is always reliable.")
    return sentences


def _is_at_positions(catalog: Table) -> bool:
    """Return whether a run measured given positions, and searched for nothing."""
    return "positions" in catalog.meta["settings"] or "name" in catalog.colnames


def _mass_origins(catalog: Table) -> list[str]:
    """Return a sentence for each way in which the reliable sources got their masses, with how many did."""
    about, rows = catalog.meta["cores"], catalog[np.asarray(catalog["reliable"])]
    fitted = [band for band in catalog.meta["bands"] if band["name"] in about.get("sed_bands", ())]
    bands = _bands(fitted) or "the bands of cold dust"
    origins, sentences = words(rows, "mass_from"), []
    if count := (origins == "sed").sum():
        given = catalog.meta["settings"].get("temperature")
        drawn = f", with temperatures drawn toward {given:g} K where the fluxes say little" if given else ""
        sentences.append(f"For {_sources(count)} they come from modified blackbodies, fitted in {bands}{drawn}.")
    is_assumed = origins == "assumed"
    is_own = np.isfinite(filled(rows, "given_temperature")) if "given_temperature" in rows.colnames else False
    for chosen, which in ((is_assumed & ~np.asarray(is_own), "an assumed"), (is_assumed & is_own, "their own given")):
        if chosen.any():
            used = filled(rows, "mass_temperature")[chosen]
            kelvins = " to ".join(dict.fromkeys(f"{value:.3g}" for value in (np.min(used), np.max(used))))
            sentences.append(
                f"For {_sources(chosen.sum())} they come from the fluxes in {bands},"
                f" at {which} temperature of {kelvins} K."
            )
    if count := (origins == "density").sum():
        sentences.append(f"For {_sources(count)} they come from the column density.")
    return sentences


def _corrections(catalog: Table) -> list[str]:
    """Return the sentences on the corrections that the reliable sources' masses really got."""
    meta, rows = catalog.meta, catalog[np.asarray(catalog["reliable"])]
    from_fluxes = np.isin(words(rows, "mass_from"), ("sed", "assumed"))
    if not from_fluxes.any():
        return []
    if corrected := [band for band in meta["bands"] if band["name"] in meta["cores"]["passbands"]]:
        sentences = [f"The masses from fluxes allow for the passbands of {_bands(corrected)}."]
    else:
        sentences = ["No colour correction was made."]
    if "warm_mass" in rows.colnames and (count := int((filled(rows, "warm_mass") > 0).sum())):
        sentences.append(
            f"For {_sources(count)} with a protostar, the fit had a second part at {WARM_DUST:g} K,"
            " which gives the excess in the band that shows the protostar."
        )
    depths = filled(rows, "optical_depth")[from_fluxes] if "optical_depth" in rows.colnames else np.empty(0)
    if not (meta["settings"].get("optical_depth") and np.isfinite(depths).any()):
        return [*sentences, "The dust was taken to be optically thin."]
    unknown = int(np.isnan(depths).sum())
    but = f", but for {_sources(unknown)} whose depth is not known" * bool(unknown)
    return [*sentences, f"The masses from fluxes are corrected for the optical depth at each peak{but}."]


def _physics(catalog: Table) -> list[str]:
    meta, sentences = catalog.meta, []
    if made := next((band for band in meta["bands"] if "dust" in band), None):
        guessed = ", with guessed zero levels" * (made["origins"].get("zero_levels") == "guessed")
        sentences.append(
            rf"The column density was made from the maps after \cite{{palmeirim2013}}"
            rf" and \cite{{menshchikov2021}}{guessed}."
        )
    if searched := meta["settings"].get("found_with"):
        sentences.append(f"The sources were found in a column density for an opacity index of {searched['beta']:g}.")
    if not (about := meta.get("cores")):
        return sentences
    opacity, wavelength = split_opacity(meta["settings"].get("opacity", about["opacity"]))
    where = "the distance of each field" if not about["distance"] else f"a distance of {about['distance']:g} pc"
    sentences += [
        f"Masses are for {where}, for an opacity of"
        rf" ${opacity:g}\,(\lambda/{wavelength:.5g}\,\mu\mathrm{{m}})^{{-{about['beta']:g}}}$"
        rf" cm$^2$\,g$^{{-1}}$ and {about['mu']:g} hydrogen masses per molecule.",
        *_mass_origins(catalog),
        *_corrections(catalog),
    ]
    if "clump" in words(catalog, "kind"):
        sentences.append(f"Where the beam is wider than {WIDEST_CORE:g} pc, a source is called a clump.")
    if has_only_clumps(catalog):
        return sentences + _completeness(catalog)
    if not about["millimetre"]:
        sentences.append(
            rf"Cores were classed by their Bonnor-Ebert mass at {about['gas_temperature']:g} K,"
            r" after \cite{konyves2015}."
        )
    elif "spectral_index" in catalog.colnames:
        sentences.append("A source whose spectral index is below 2 by more than its error is ionised, and has no mass.")
    if is_blind(about):
        sentences.append("No band could show a protostar, so protostellar cores count as starless.")
    return sentences + _completeness(catalog)


def _completeness(catalog: Table) -> list[str]:
    """Return the sentences on the completeness limit, and on the masses that the slope rests on."""
    about = catalog.meta["cores"]
    fit, sentences = about.get(main_samples(catalog)[0]), []
    if "mass_limit" in catalog.colnames:
        limit = np.nanmedian(filled(catalog, "mass_limit")[np.asarray(catalog["reliable"])])
        sentences.append(
            r"Injected cores gave the 90\% completeness limit at each core's place."
            rf" Its median is {limit:.2g}\,$M_\odot$."
        )
        how = "and above each core's own limit"
    else:
        how = "where a power law fits best"
        if limit := about.get("limit"):
            sentences.append(rf"Injected cores gave a 90\% completeness limit of {limit:.2g}\,$M_\odot$.")
        else:
            sentences.append("No completeness limit was measured.")
    if fit:
        sentences.append(rf"The mass function's slope is fitted above {fit['limit']:.2g}\,$M_\odot$, {how}.")
    if about.get("completeness"):
        sentences.append("The lognormal fit of the mass function is corrected for the completeness of injected cores.")
    return sentences


def _edits(catalog: Table) -> list[str]:
    """Return a sentence that counts the edits, if there are any that change a result."""
    actions = [edit["action"] for edit in catalog.meta["settings"].get("edits", ())]
    if not actions:
        return []
    done = words(catalog, "edited") if "edited" in catalog.colnames else np.array([], str)
    counts = {"dropped": actions.count("drop")}
    counts |= {phrase: sum(word in text for text in done) for word, phrase in EDITS.items()}
    changes = [f"{count} {phrase}" for phrase, count in counts.items() if count]
    return [f"We edited the list of sources: {_listed(changes)}."] if changes else []


def _false_sources(catalog: Table, false_count: int | None) -> list[str]:
    """Return the sentences on what is known of false sources."""
    if _is_at_positions(catalog):
        return []
    if false_count is not None:
        return [
            f"With their sign turned, the source-free maps give {_sources(false_count)} that would be reliable."
            " That estimates the false sources from noise and artefacts, but not those from real structure."
        ]
    unknown = "The share of false sources in these maps was not measured."
    if "listed" not in catalog.meta.get("parameters", {}):
        return [unknown]
    expected = np.nansum(1 - filled(catalog, "goodness")[np.asarray(catalog["reliable"])])
    return [
        f"{unknown} In simulated skies the goodness is about the chance that a source is true,"
        f" which would make {expected:.0f} of the reliable ones false."
        " A real cloud may have more, as knots of cirrus and of filaments pass for sources."
    ]


def _robustness(table: Table) -> list[str]:
    """Return a sentence on how far the counts and the slope move with the cut, given the `robustness_table`."""
    cuts, counts = table["goodness"], table["sources"]
    sentence = f"Cuts in goodness from {cuts[0]:g} to {cuts[-1]:g} leave {counts[0]} to {counts[-1]} sources"
    if "slope" in table.colnames and np.isfinite(slopes := filled(table, "slope")).any():
        sentence += f", and give slopes from {np.nanmin(slopes):.2f} to {np.nanmax(slopes):.2f}"
    return [f"{sentence}."]


def method_text(catalog: Table, robustness: Table, false_count: int | None) -> str:
    """Return the paragraph, with one sentence a line. `catalog` has all the rows, also the tentative ones."""
    sentences = _extraction(catalog) + _reliability(catalog) + _false_sources(catalog, false_count) + _edits(catalog)
    sentences += _physics(catalog) + _robustness(robustness)
    sentences.append(f"The tables list the {int(catalog['reliable'].sum())} reliable sources.")
    return "\n".join(sentences) + "\n"
