"""The parameters of the default preset."""

from dataclasses import dataclass
from typing import ClassVar

from gpusources.method.parameters import parameter


def _weight(default: float, term: str) -> float:
    """Return the field of a weight in the score."""
    return parameter(default, f"The weight in the score of {term}", "", -10, 10)


@dataclass(frozen=True)
class DefaultParameters:
    """The numbers that `--set` changes. `docs/method.md` has the equations that they enter."""

    threshold: float = parameter(0.5, "The goodness of a reliable source. It only labels the rows.", "", 0.01, 0.99)
    listed: float = parameter(0.15, "The goodness that a source needs to be listed at all", "", 0.01, 0.99)

    height_weight: float = _weight(0.85, "ln A, the height over the whole map's sigma")
    quiet_weight: float = _weight(2.4, "ln of how far A falls short of 2, as it does in a map's quiet parts")
    noise_weight: float = _weight(2.46, "ln B, the height over the noise")
    width_weight: float = _weight(-0.79, "ln of the FWHM that the network gives a peak, over the beam")
    elongation_weight: float = _weight(-4.1, "ln of a fitted source's ratio of axes, where the beam is round")
    interferometer_weight: float = _weight(1.35, "the map's being an interferometer's, which has little cirrus")
    warm_weight: float = _weight(-1.5, "ln of a peak's width over a point's, in a band that shows heat")
    warm_cost: float = parameter(4.9, "What a score in a band of heat loses in a cloud", "", -10, 10)
    colour_weight: float = _weight(7.0, "ln of the significance in the cold excess over the best")
    cloud_gain: float = parameter(4.1, "What a score in the images of mass gains in a cloud", "", -10, 10)
    cloud_width_weight: float = _weight(-3.6, "ln of a source's FWHM over the beam, in a cloud")
    faint_cost: float = parameter(1.9, "What a barely significant fit costs in the score", "", 0, 100)
    clear_weight: float = _weight(4.4, "ln of the fit's significance over `bonus_significance`, where it is above")
    bonus_significance: float = parameter(12.0, "Above this significance a fit adds to the score", "sigma", 1, 1e6)
    excess_significance: float = parameter(
        9.0, "A source with this significance in the cold excess loses nothing for its colour", "sigma", 1, 1e6
    )
    hidden_significance: float = parameter(12.0, "What a source of the second search needs", "sigma", 1, 1e6)
    edge_significance: float = parameter(
        12.0, "What a source needs if only one band shows it, and an edge cuts it there", "sigma", 1, 1e6
    )
    clear_drop: float = parameter(0.15, "Below this drop D of the map round it, a source's score falls", "", -1, 1)
    flat_cost: float = parameter(10.0, "It falls by this times what D lacks", "", 0, 1000)
    zero_point: float = parameter(-5.53, "The constant in a peak's score", "", -20, 20)
    least_height: float = parameter(5.0, "The B that a peak needs", "sigma", 1, 100)
    cut_height: float = parameter(30.0, "The B that a peak needs if an edge cuts it", "sigma", 1, 1e6)
    least_significance: float = parameter(
        3.5, "What a fit needs against noise for a goodness of 0.5", "sigma", 0.1, 100
    )
    least_in_cirrus: float = parameter(2.3, "What it needs against cirrus", "sigma", 0.1, 100)
    proposal: float = parameter(-3.6, "The score that a peak needs to count", "", -20, 20)
    reach: float = parameter(20.0, "The radius within which the noise is found", "beams", 5, 200)
    same_source: float = parameter(0.7, "Peaks this near to one another are one source", "widths", 0.1, 2)
    fine_first: float = parameter(0.4, "Of those, the best less this times ln of its width leads", "", 0, 10)
    independence: float = parameter(1.0, "At the beam's scale, N images give N to this times the evidence", "", 0, 2)
    cloud_weight: float = parameter(
        12.0, "In a cloud, the column density and the cold excess each count as so many bands", "", 1, 1000
    )
    residual_search: bool = parameter(True, "Search again, with the fitted sources subtracted")
    leftover: float = parameter(0.005, "Of a subtracted source's height: the sigma of what its fit leaves", "", 0, 1)

    cold_excess: bool = parameter(True, "Use the weighted sum of bands that keeps a cold core and cancels cirrus")
    core_temperature: float = parameter(10.5, "That of the core which the cold excess keeps", "K", 5, 50)
    colour_reach: float = parameter(10.0, "The sigma of the area in which the cirrus has one colour", "beams", 2, 100)

    sampling: float = parameter(2.6, "The samples of a stamp across a source's FWHM", "", 1.5, 4)
    ridge_ratio: float = parameter(6.0, "How much slower a ridge varies along its crest than across it", "", 1, 20)
    shift: float = parameter(0.25, "How far a fit may move a source", "FWHM", 0, 1)
    most_growth: float = parameter(3.0, "The largest FWHM, over that which its peaks suggest", "", 1, 20)
    position_scatter: float = parameter(0.1, "Of a source's position about that of its peaks", "FWHM", 0.001, 3)
    size_scatter: float = parameter(0.15, "Of ln FWHM about that which its peaks suggest", "", 0.01, 3)
    shape_scatter: float = parameter(0.2, "Of its two ellipticities about 0", "", 0.01, 3)
    usual_edge: float = parameter(0.6, "The edge expected of a profile: 0 a Gaussian, 1 a flat-cored sphere", "", -1, 1)
    profile_scatter: float = parameter(0.5, "Of the edge about that, and of the cusp about 0", "", 0.001, 3)
    shown: float = parameter(1.6, "An image has no weight in a shape below this significance", "sigma", 0, 100)
    resolved_share: float = parameter(0.3, "The chance that a source with no neighbours is resolved", "", 0.001, 0.999)
    beam_scatter: float = parameter(0.015, "Of ln FWHM of a point about that of its beam", "", 0.001, 1)
    envelope: float = parameter(4.5, "The significance that a point and its envelope both need", "sigma", 0, 1e6)
    compact: float = parameter(1.2, "An envelope is tried round compact sources up to this FWHM", "beams", 1, 10)
    compact_significance: float = parameter(12.0, "What a compact source needs for that trial", "sigma", 1, 1e6)
    envelope_size: float = parameter(1.65, "The least FWHM expected of an envelope", "beams", 1, 10)
    envelope_scatter: float = parameter(0.22, "Of ln FWHM of an envelope about that", "", 0.01, 3)
    same_shape: float = parameter(0.65, "Of two sources whose images correlate above this, one is dropped", "", 0.1, 1)
    piece_significance: float = parameter(
        25.0, "What a source needs for its neighbours to be tried as its pieces", "sigma", 1, 1e6
    )
    piece_left: float = parameter(
        2.5, "What one of them must have left beside their joint fit, to stay", "sigma", 0, 100
    )
    mismatch: float = parameter(0.03, "The least error of a flux, as a share of it", "", 0.001, 1)
    error_factor: float = parameter(1.9, "True errors on cirrus over those that a residual implies", "", 0.1, 10)
    iterations: int = parameter(30, "The most iterations of a fit", "", 1, 10000)
    tolerance: float = parameter(0.1, "The change at which a fit has converged", "errors", 1e-4, 1)

    #: Every source is a point. The option of this name sets it, and `--set` does not.
    point_sources: bool = False

    @property
    def least_goodness(self) -> float:
        """Return the goodness from which a source is listed. Only a `threshold` below `listed` moves that."""
        return min(self.listed, self.threshold)

    #: This preset cannot do without these.
    vetting: ClassVar[bool] = True
    uneven_noise: ClassVar[bool] = True
