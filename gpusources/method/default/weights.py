"""The weight of each measure of `scoring`, and its typical value. `python -m bench.score` writes this."""

PEAK = {
    "near": (1.32, 2.0),
    "quiet": (1.58, 2.54),
    "prominence": (1.0, -0.65),
    "ridge": (-0.07, 0.0),
    "oval": (-1.39, -2.24),
    "lopsided": (-0.78, -2.12),
    "shoulder": (0.91, 0.93),
    "neighbour": (-0.09, 0.34),
    "ring": (-2.25, -0.1),
    "scale": (1.23, 0.55),
    "tracer": (1.44, 0.7),
    "excess": (1.83, 0.0),
    "edge": (-1.43, 0.0),
    "hidden": (0.43, 0.0),
    "opposite": (-1.08, 0.0),
    "constant": (2.34, 0.0),
}

SOURCE = {
    "peak": (0.29, 3.86),
    "support": (0.44, 1.14),
    "significance": (1.29, 2.08),
    "firm": (0.66, 2.54),
    "clarity": (0.54, 3.36),
    "free": (0.48, 1.61),
    "colour": (1.14, 0.0),
    "elongation": (-9.55, 0.0),
    "ridge": (-2.85, 0.0),
    "scale": (-1.09, 0.55),
    "lopsided": (-0.93, -2.42),
    "hidden": (-0.68, 0.0),
    "excess": (-0.45, 0.0),
    "edge": (-3.11, 0.0),
    "constant": (3.82, 0.0),
}
