"""The weight of each measure of `scoring`, and its typical value. `python -m bench.score` writes this."""

PEAK = {
    "near": (1.38, 2.13),
    "quiet": (1.46, 2.68),
    "prominence": (1.33, -0.64),
    "ridge": (0.23, 0.0),
    "oval": (-1.44, -2.27),
    "lopsided": (-0.79, -2.18),
    "shoulder": (1.04, 0.92),
    "neighbour": (-0.18, 0.3),
    "ring": (-2.07, -0.1),
    "scale": (1.13, 0.55),
    "tracer": (1.19, 0.7),
    "excess": (1.63, 0.0),
    "edge": (-1.76, 0.0),
    "hidden": (0.48, 0.0),
    "opposite": (-1.1, 0.0),
    "constant": (2.99, 0.0),
}

SOURCE = {
    "peak": (0.24, 4.26),
    "support": (0.42, 1.79),
    "relief": (0.7, 2.59),
    "significance": (1.33, 2.08),
    "mass": (0.35, 2.95),
    "clarity": (0.6, 3.57),
    "colour": (1.2, 0.0),
    "elongation": (-23.32, 0.0),
    "extent": (-5.22, 0.0),
    "lopsided": (-1.03, -2.45),
    "hidden": (-1.22, 0.0),
    "edge": (-4.25, 0.0),
    "constant": (4.5, 0.0),
}
