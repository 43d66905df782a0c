"""The parameters of the search for filaments, which is the same in all presets."""

from dataclasses import dataclass

from gpusources.method.parameters import parameter


@dataclass(frozen=True)
class FilamentParameters:
    """The numbers that `--set` changes. `docs/filaments.md` describes the steps that they enter."""

    filament_significance: float = parameter(2.3, "The mean significance along a stretch of a crest", "sigma", 1, 1000)
    filament_point: float = parameter(1.3, "The significance of a point of its crest", "sigma", 0.5, 1000)
    filament_least_scale: float = parameter(1.9, "The finest scale that is searched", "beams", 0.7, 100)
    filament_most_scale: float = parameter(1.0, "The coarsest one", "maximum sizes", 0.1, 4)
    filament_noise_reach: float = parameter(40.0, "The radius within which sigma is found", "beams", 5, 500)
    filament_gap: float = parameter(6.0, "How far a crest may go on unseen, as under a core", "beams", 0, 100)
    filament_length: float = parameter(
        6.0, "The least length of a filament or a net of them", "widths of its scale", 1, 100
    )
    filament_elongation: float = parameter(1.5, "The least length of one filament", "FWHM", 0, 100)
    filament_widest: float = parameter(3.0, "The largest FWHM", "maximum sizes", 0.2, 20)
