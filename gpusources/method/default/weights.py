"""The weight of each measure of `scoring`, and its typical value. `python -m bench.score` writes this."""

PEAK = {
    "near": (1.37, 2.13),
    "quiet": (1.44, 2.68),
    "prominence": (1.31, -0.64),
    "ridge": (0.23, 0.0),
    "oval": (-1.43, -2.27),
    "lopsided": (-0.8, -2.18),
    "shoulder": (1.02, 0.92),
    "neighbour": (-0.18, 0.3),
    "ring": (-2.07, -0.1),
    "scale": (1.11, 0.55),
    "tracer": (1.19, 0.7),
    "excess": (1.63, 0.0),
    "edge": (-1.74, 0.0),
    "hidden": (0.46, 0.0),
    "opposite": (-0.95, 0.0),
    "constant": (2.96, 0.0),
}

SOURCE = {
    "peak": (0.29, 4.0),
    "support": (0.42, 1.1),
    "significance": (1.51, 2.08),
    "firm": (0.64, 2.58),
    "clarity": (0.55, 3.38),
    "free": (0.6, 1.61),
    "colour": (1.25, 0.0),
    "elongation": (-7.79, 0.0),
    "extent": (-2.76, 0.0),
    "ridge": (-4.88, 0.0),
    "scale": (-1.02, 0.55),
    "lopsided": (-0.98, -2.43),
    "hidden": (-0.59, 0.0),
    "excess": (-0.33, 0.0),
    "edge": (-3.29, 0.0),
    "constant": (4.16, 0.0),
}
