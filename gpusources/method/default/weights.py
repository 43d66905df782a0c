"""The weight of each measure of `scoring`, and its typical value. `python -m bench.score` writes this."""

PEAK = {
    "near": (1.34, 2.0),
    "quiet": (1.57, 2.53),
    "prominence": (1.0, -0.65),
    "ridge": (-0.06, 0.0),
    "oval": (-1.4, -2.24),
    "lopsided": (-0.79, -2.12),
    "shoulder": (0.92, 0.93),
    "neighbour": (-0.09, 0.34),
    "ring": (-2.27, -0.1),
    "scale": (1.22, 0.55),
    "tracer": (1.44, 0.7),
    "excess": (1.82, 0.0),
    "edge": (-1.43, 0.0),
    "hidden": (0.43, 0.0),
    "opposite": (-1.0, 0.0),
    "constant": (2.33, 0.0),
}

SOURCE = {
    "peak": (0.29, 3.87),
    "support": (0.44, 1.13),
    "significance": (1.37, 2.08),
    "firm": (0.65, 2.55),
    "clarity": (0.55, 3.35),
    "free": (0.52, 1.61),
    "colour": (1.2, 0.0),
    "elongation": (-9.03, 0.0),
    "extent": (-2.62, 0.0),
    "ridge": (-4.42, 0.0),
    "scale": (-0.96, 0.55),
    "lopsided": (-0.95, -2.42),
    "hidden": (-0.67, 0.0),
    "excess": (-0.39, 0.0),
    "edge": (-3.01, 0.0),
    "constant": (4.04, 0.0),
}
