"""The paragraph that states how a run was made, in LaTeX, and the BibTeX entries that it cites."""

import re
from typing import Any

from astropy.table import Table

from gpusources.outputs.catalog import words
from gpusources.publishing.formats import latex_text

_ARTICLE = (
    "@article{{{},\n  author = {{{}}},\n  journal = {{A\\&A}},\n  year = {},\n  volume = {},\n  pages = {{{}}}\n}}\n"
)
ARTICLES = {
    "menshchikov2012": (r"Men'shchikov, A. and Andr{\'e}, Ph. and Didelon, P. and others", 2012, 542, "A81"),
    "palmeirim2013": (r"Palmeirim, P. and Andr{\'e}, Ph. and Kirk, J. and others", 2013, 550, "A38"),
    "konyves2015": (r"K{\"o}nyves, V. and Andr{\'e}, Ph. and Men'shchikov, A. and others", 2015, 584, "A91"),
    "menshchikov2021": ("Men'shchikov, A.", 2021, 649, "A89"),
}
_SOFTWARE = (
    "@misc{{gpusources,\n  title = {{gpusources}},\n  key = {{gpusources}},\n  note = {{Software, version {}}}\n}}\n"
)


def _listed(names: list[Any]) -> str:
    names = [latex_text(name) for name in names]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def _extraction(catalog: Table) -> list[str]:
    meta, settings = catalog.meta, catalog.meta["settings"]
    bands, is_paper = meta["bands"], settings["preset"] == "paper"
    beams = _listed([f"{band['beam'][0]:.3g}" for band in bands])
    sentences = [
        rf"We used \texttt{{gpusources}} {latex_text(meta['version'])} \cite{{gpusources}} with its"
        f" {settings['preset']} preset, in the bands {_listed([band['title'] for band in bands])}, whose beams are"
        f" {beams} arcsec."
    ]
    if "positions" in settings or "name" in catalog.colnames:
        sentences.append("Sources were measured at given positions.")
    else:
        how = r"as in \texttt{getsources}" if is_paper else r"as peaks in the single scales of \texttt{getsources}"
        searched = _listed([band["title"] for band in bands if band["detect"]])
        sentences.append(rf"Sources were found {how} \cite{{menshchikov2012}}, in the bands {searched}.")
    sentences.append(
        "Fluxes are sums over deblended footprints, above an interpolated background."
        if is_paper
        else "Fluxes are those of profiles that were fitted together with their neighbours and their backgrounds."
    )
    sizes = sorted({round(band["max_size"]) for band in settings["band"]})
    span = f"{sizes[0]} to {sizes[-1]}" if len(sizes) > 1 else sizes[0]
    sentences.append(f"The maximum size of a source was {span} arcsec.")
    if changes := settings.get("method"):
        sentences.append(f"We set {_listed([f'{name} = {value}' for name, value in changes.items()])}.")
    return sentences


def _physics(meta: dict[str, Any]) -> list[str]:
    sentences = []
    if made := next((band for band in meta["bands"] if "dust" in band), None):
        guessed = ", with guessed zero levels" * (made["origins"].get("zero_levels") == "guessed")
        sentences.append(
            rf"The column density was made from the maps after \cite{{palmeirim2013}}"
            rf" and \cite{{menshchikov2021}}{guessed}."
        )
    if not (about := meta.get("cores")):
        return sentences
    fitted = about.get("sed_bands", ["of cold dust"])
    origin = f"modified blackbodies, fitted in the bands {_listed(fitted)}" if fitted else "the column density"
    corrected = "a" if meta["settings"].get("colour_correction") else "no"
    sentences += [
        f"Masses are for a distance of {about['distance']:g} pc. They come from {origin}, with {corrected} colour"
        rf" correction, for an opacity of ${about['opacity']:g}\,(\lambda/300\,\mu\mathrm{{m}})^{{-{about['beta']:g}}}$"
        rf" cm$^2$\,g$^{{-1}}$ and {about['mu']:g} hydrogen masses per molecule.",
        f"Cores were classed by their Bonnor-Ebert mass at {about['gas_temperature']:g} K, after"
        r" \cite{konyves2015}.",
    ]
    if about.get("protostar_bands") == []:
        sentences.append("No band could show a protostar, so protostellar cores count as starless.")
    if about.get("completeness"):
        sentences.append("The mass function is corrected for its completeness, which injected cores gave.")
    return sentences


def method_text(catalog: Table) -> str:
    """One sentence a line. `catalog` has all the rows."""
    sentences = _extraction(catalog) + _physics(catalog.meta)
    if actions := [edit["action"] for edit in catalog.meta["settings"].get("edits", ())]:
        added = sum("added" in done for done in words(catalog, "edited"))
        changes = f"{actions.count('drop')} dropped, {added} added, and {actions.count('set')} other changes"
        sentences.append(f"We edited the catalog ({changes}).")
    sentences.append(f"The tables list the {int(catalog['reliable'].sum())} reliable sources.")
    return "\n".join(sentences) + "\n"


def bibliography(text: str, version: str) -> str:
    cited = set(re.findall(r"\\cite\{(\w+)\}", text))
    articles = [_ARTICLE.format(key, *facts) for key, facts in ARTICLES.items() if key in cited]
    return "\n".join([_SOFTWARE.format(latex_text(version)), *articles])
