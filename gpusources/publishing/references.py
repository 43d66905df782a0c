"""The BibTeX entries of what the paragraph on the method cites."""

import re
from typing import NamedTuple

from gpusources.publishing.latex import latex_text


class Article(NamedTuple):
    """An article in Astronomy & Astrophysics."""

    author: str
    title: str
    year: int
    volume: int
    pages: str


ARTICLES = {
    "menshchikov2012": Article(
        author=r"Men'shchikov, A. and Andr{\'e}, Ph. and Didelon, P. and others",
        title="A multi-scale, multi-wavelength source extraction method: getsources",
        year=2012,
        volume=542,
        pages="A81",
    ),
    "palmeirim2013": Article(
        author=r"Palmeirim, P. and Andr{\'e}, Ph. and Kirk, J. and others",
        title="Herschel view of the {Taurus B211/3} filament and striations: evidence of filamentary growth?",
        year=2013,
        volume=550,
        pages="A38",
    ),
    "konyves2015": Article(
        author=r"K{\"o}nyves, V. and Andr{\'e}, Ph. and Men'shchikov, A. and others",
        title="A census of dense cores in the {Aquila} cloud complex:"
        " {SPIRE/PACS} observations from the {Herschel Gould Belt} survey",
        year=2015,
        volume=584,
        pages="A91",
    ),
    "menshchikov2021": Article(
        author="Men'shchikov, A.",
        title="Multiscale, multiwavelength extraction of sources and filaments"
        " using separation of the structural components: getsf",
        year=2021,
        volume=649,
        pages="A89",
    ),
}
SOFTWARE = {"author": "{The gpusources developers}", "title": "{gpusources}", "year": 2026}


def bibliography(text: str, version: str) -> str:
    """Return the entries of this software and of the articles that some LaTeX cites."""
    cited = set(re.findall(r"\\cite\{(\w+)\}", text))
    entries = [_entry("misc", "gpusources", SOFTWARE | {"note": f"Software, version {latex_text(version)}"})]
    for key in (key for key in ARTICLES if key in cited):
        entries.append(_entry("article", key, ARTICLES[key]._asdict() | {"journal": r"A\&A"}))
    return "\n".join(entries)


def _entry(kind: str, key: str, fields: dict[str, object]) -> str:
    lines = ",\n".join(f"  {name} = {{{value}}}" for name, value in fields.items())
    return f"@{kind}{{{key},\n{lines}\n}}\n"
