"""The notes under a published table, which define its flags, its kinds and how it was measured."""

from astropy.table import Table

from gpusources.dust import cores
from gpusources.method.flags import BLENDED_SHARE, GLOBAL_MEANINGS, INNER_SIZE, MEANINGS
from gpusources.outputs.catalog import is_fitted
from gpusources.outputs.cores import BLIND, is_blind, kinds_of

GETSOURCES = "Men'shchikov et al. (2012, A&A 542, A81)"
KONYVES = "Konyves et al. (2015, A&A 584, A91)"
KIND_MEANINGS = {
    "protostellar": "it has a compact source between 20 and 90 microns",
    "prestellar": f"starless, with a Bonnor-Ebert ratio of at most {cores.BOUND:g}",
    "candidate": f"starless, with a ratio of at most {cores.CANDIDATE:g} (beam / FWHM)^{cores.CANDIDATE_POWER:g}",
    "unbound": "starless, with a higher ratio",
    cores.CORE: "a core of dust. No band can tell whether it is starless",
    cores.IONISED: "free-free emission: its spectral index is below 2 by more than its error. It has no mass",
    cores.CLUMP: f"the beam is over {cores.WIDEST_CORE:g} pc wide, and so cannot show a single core",
}
BLENDING = (
    "no other footprint overlaps much with its own",
    f"over {BLENDED_SHARE:.0%} of its footprint, or of a neighbour's, is shared",
    f"a smaller source lies within the inner {INNER_SIZE**2:.0%} of its footprint",
    f"it lies within the inner {INNER_SIZE**2:.0%} of a larger source's footprint",
)
ORIGINS = {
    "sed": "a modified blackbody that was fitted to the fluxes",
    "assumed": "the fluxes, at an assumed temperature",
    "density": "the map of column density",
}
EDITS = {
    "added": "the source was added at a given position",
    "remeasured": "it was measured again, after a neighbour was added or dropped",
    "kind, reliable, temperature, comment": "the authors set that",
}


def table_notes(catalog: Table) -> dict[str, list[str]]:
    """Return the notes by the keys that headings name. Each is a sentence, and then its definitions if it has any."""
    blending = {f"{digit}": f"{word}: {BLENDING[digit]}" for digit, word in enumerate(GLOBAL_MEANINGS)}
    notes = {
        "blending": ["The highest that holds in any band:", *_defined(blending)],
        "flags": ["The sum of these:", *_defined({f"{flag.value}": text for flag, text in MEANINGS.items()})],
        "origins": ["The mass comes from:", *_defined(ORIGINS)],
        "edits": ["Changes to the catalog as it was extracted:", *_defined(EDITS)],
        "radius": [
            "Each axis counts as at least half a beam. Where one is smaller the source is unresolved, and < marks its"
            " radius. That and its Bonnor-Ebert ratio are then upper limits, and its mean densities lower limits."
        ],
    }
    if "cores" in catalog.meta:
        notes["kinds"] = _kinds(catalog)
    return notes | _measurement(catalog)


def _defined(meanings: dict[str, str]) -> list[str]:
    return [f"{word} = {meaning}" for word, meaning in meanings.items()]


def _kinds(catalog: Table) -> list[str]:
    """Return the note on the kinds that a catalog can have."""
    about = catalog.meta["cores"]
    opening = "The kinds:" if about.get("millimetre") else f"The kinds, after {KONYVES}:"
    meanings = {kind: KIND_MEANINGS[kind] for kind in kinds_of(catalog)}
    meanings["(blank)"] = "it is no core of the cloud, or no band that traces mass shows it"
    return [f"{BLIND}. {opening}" if is_blind(about) else opening, *_defined(meanings)]


def _measurement(catalog: Table) -> dict[str, list[str]]:
    """Return the notes on significances and fluxes, which depend on the preset."""
    common = " They are given also where the band does not show the source. Errors leave out the calibration."
    if is_fitted(catalog):
        significance = "The fitted signal over the fluctuations round it."
        fluxes = f"Peaks and fluxes are of profiles that were fitted with their neighbours and backgrounds.{common}"
    else:
        significance = f"The peak in a single scale over that scale's sigma, by Eq. 17 of {GETSOURCES}."
        fluxes = (
            f"Peaks and fluxes are of deblended footprints, above an interpolated background.{common} They are those"
            f" of Eq. 16 of {GETSOURCES}, and so also leave out the background's and the deblending's errors."
        )
    return {"significance": [significance], "fluxes": [fluxes]}
