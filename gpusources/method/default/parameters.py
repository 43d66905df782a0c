"""The parameters of the default preset. `python -m bench.weights` fits those of the score."""

from dataclasses import dataclass
from typing import ClassVar

from gpusources.method.parameters import parameter


def _weight(default: float, term: str) -> float:
    """Return the field of a weight in the score."""
    return parameter(default, f"The weight in the score of {term}", "", -10, 10)


@dataclass(frozen=True)
class DefaultParameters:
    """The numbers that `--set` changes. `docs/method.md` has the equations that they enter."""

    threshold: float = parameter(0.5, "The goodness of a reliable source", "", 0.01, 0.99)
    tentative: float = parameter(0.1, "How far below that a source is still listed, as tentative", "", 0, 1)

    height_weight: float = _weight(0.82, "ln A, the height over the whole map's sigma")
    noise_weight: float = _weight(0.38, "ln B, the significance against the noise")
    ridge_weight: float = _weight(-0.9, "M, the level of a ridge that runs on from the peak")
    warm_weight: float = _weight(-2.51, "ln of a peak's width over a point's, in a band that shows heat")
    warm_cost: float = parameter(0.5, "What a score in a band of heat loses in a cloud", "", -10, 10)
    colour_weight: float = _weight(1.65, "ln of the significance in the cold excess over the best")
    unclear: float = parameter(2.2, "The significance of a fit that costs 1 in the score", "sigma", 0, 100)
    clear_weight: float = _weight(1.0, "ln of the fit's significance over `bonus_significance`, where it is above")
    bonus_significance: float = parameter(12.0, "Above this significance a fit adds to the score", "sigma", 1, 1e6)
    excess_significance: float = parameter(
        12.0, "A source with this significance in the cold excess loses nothing for its colour", "sigma", 1, 1e6
    )
    hidden_significance: float = parameter(12.0, "What a source of the second search needs", "sigma", 1, 1e6)
    edge_significance: float = parameter(
        12.0, "What a source needs if only one band shows it, and an edge cuts it there", "sigma", 1, 1e6
    )
    point_weight: float = _weight(0.48, "how far it is a point on nothing but noise, from 0 to 1")
    compact_weight: float = _weight(0.45, "the square of the beam over its peak's width, times A / B up to 1")
    emission_weight: float = _weight(0.23, "M plus the share of its error that is no noise, for an interferometer")
    deep_weight: float = _weight(0.89, "ln of B over `highest_noise`, for an interferometer")
    highest_noise: float = parameter(7.9, "The B that an interferometer's peaks of noise reach", "sigma", 1, 100)
    map_drop_weight: float = _weight(1.5, "D, the least drop of the map round the fitted source, less `usual_drop`")
    usual_drop: float = parameter(0.24, "The D that adds nothing to the score", "", 0, 1)
    zero_point: float = parameter(-2.5, "The constant in a peak's score", "", -20, 20)
    most_height: float = parameter(20.0, "A counts up to this", "sigma", 1, 1e6)
    most_noise: float = parameter(30.0, "B counts up to this", "sigma", 1, 1e6)
    least_height: float = parameter(5.0, "The B that a peak needs", "sigma", 1, 100)
    cut_height: float = parameter(30.0, "The B that a peak needs if an edge cuts it", "sigma", 1, 1e6)
    least_drop: float = parameter(0.2, "The P that a peak needs", "", 0.01, 1)
    least_significance: float = parameter(
        4.75, "What a fit needs against noise for a goodness of 0.5", "sigma", 0.1, 100
    )
    least_in_cirrus: float = parameter(1.8, "What it needs against cirrus", "sigma", 0.1, 100)
    proposal: float = parameter(-1.3, "The score that a peak needs to count", "", -20, 20)
    reach: float = parameter(20.0, "The radius within which the noise is found", "beams", 5, 200)
    same_source: float = parameter(0.65, "Peaks this near to one another are one source", "widths", 0.1, 2)
    fine_first: float = parameter(0.4, "Of those, the best less this times ln of its width leads", "", 0, 10)
    averaging: float = parameter(0.97, "At coarse scales, the evidence of N images is divided by N to this", "", 0, 2)
    independence: float = parameter(0.62, "At the scale of the beam, that power is lower by this", "", 0, 1)
    residual_search: bool = parameter(True, "Search again, with the fitted sources subtracted")
    leftover: float = parameter(0.005, "Of a subtracted source's height: the sigma of what its fit leaves", "", 0, 1)

    cold_excess: bool = parameter(True, "Use a long band less the cirrus that a short band predicts")
    colour_reach: float = parameter(10.0, "The sigma of the area in which the cirrus has one colour", "beams", 2, 100)

    sampling: float = parameter(2.6, "The samples of a stamp across a source's FWHM", "", 1.5, 4)
    ridge_ratio: float = parameter(6.0, "How much slower a ridge varies along its crest than across it", "", 1, 20)
    shift: float = parameter(0.25, "How far a fit may move a source", "FWHM", 0, 1)
    most_growth: float = parameter(3.0, "The largest FWHM, over that which its peaks suggest", "", 1, 20)
    position_scatter: float = parameter(0.08, "Of a source's position about that of its peaks", "FWHM", 0.001, 3)
    size_scatter: float = parameter(0.16, "Of ln FWHM about that which its peaks suggest", "", 0.01, 3)
    shape_scatter: float = parameter(0.2, "Of its two ellipticities about 0", "", 0.01, 3)
    usual_edge: float = parameter(0.6, "The edge expected of a profile: 0 a Gaussian, 1 a flat-cored sphere", "", -1, 1)
    profile_scatter: float = parameter(0.5, "Of the edge about that, and of the cusp about 0", "", 0.001, 3)
    shown: float = parameter(2.0, "An image has no weight in a shape below this significance", "sigma", 0, 100)
    resolved_share: float = parameter(0.3, "The chance that a source with no neighbours is resolved", "", 0.001, 0.999)
    beam_scatter: float = parameter(0.015, "Of ln FWHM of a point about that of its beam", "", 0.001, 1)
    envelope: float = parameter(4.0, "The significance that a point and its envelope both need", "sigma", 0, 1e6)
    compact: float = parameter(1.25, "An envelope is tried round compact sources up to this FWHM", "beams", 1, 10)
    compact_significance: float = parameter(12.0, "What a compact source needs for that trial", "sigma", 1, 1e6)
    envelope_size: float = parameter(1.7, "The least FWHM expected of an envelope", "beams", 1, 10)
    envelope_scatter: float = parameter(0.22, "Of ln FWHM of an envelope about that", "", 0.01, 3)
    same_shape: float = parameter(0.65, "Of two sources whose images correlate above this, one is dropped", "", 0.1, 1)
    piece_significance: float = parameter(
        25.0, "What a source needs for its neighbours to be tried as its pieces", "sigma", 1, 1e6
    )
    piece_left: float = parameter(
        2.5, "What one of them must have left beside their joint fit, to stay", "sigma", 0, 100
    )
    mismatch: float = parameter(0.03, "The least error of a flux, as a share of it", "", 0.001, 1)
    error_factor: float = parameter(2.0, "True errors on cirrus over those that a residual implies", "", 0.1, 10)
    iterations: int = parameter(30, "The most iterations of a fit", "", 1, 10000)
    tolerance: float = parameter(0.1, "The change at which a fit has converged", "errors", 1e-4, 1)

    #: Every source is a point. The option of this name sets it, and `--set` does not.
    point_sources: bool = False

    #: This preset cannot do without these.
    vetting: ClassVar[bool] = True
    uneven_noise: ClassVar[bool] = True

    #: Names of earlier releases that did several jobs. Each is still accepted, and sets all that took its place.
    split: ClassVar[dict[str, tuple[str, ...]]] = {
        "clear": (
            "bonus_significance",
            "excess_significance",
            "hidden_significance",
            "edge_significance",
            "compact_significance",
        )
    }

    #: Names of earlier releases. They are still accepted, and do nothing.
    retired: ClassVar[tuple[str, ...]] = (
        "resolved",
        "drop_weight",
        "subtraction",
        "sure",
        "searches",
        "window",
        "bright_window",
        "smoothness",
        "grain",
        "usual_wing",
        "wing_scatter",
    )
