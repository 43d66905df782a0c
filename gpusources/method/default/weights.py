"""The weight of each measure of `scoring`, and its typical value. `python -m bench.score` writes this."""

PEAK = {
    "near": (1.24, 2.07),
    "quiet": (1.46, 2.59),
    "prominence": (1.46, -0.64),
    "ridge": (0.4, 0.0),
    "oval": (-1.51, -2.26),
    "lopsided": (-0.81, -2.16),
    "shoulder": (1.05, 0.92),
    "neighbour": (-0.08, 0.31),
    "ring": (-2.28, -0.1),
    "scale": (1.27, 0.55),
    "tracer": (1.24, 1.0),
    "excess": (1.73, 0.0),
    "edge": (-1.49, 0.0),
    "hidden": (0.4, 0.0),
    "opposite": (-1.33, 0.0),
    "constant": (3.08, 0.0),
}

SOURCE = {
    "peak": (0.24, 4.19),
    "support": (0.43, 1.79),
    "relief": (0.69, 2.55),
    "significance": (1.42, 2.08),
    "mass": (0.35, 2.94),
    "clarity": (0.6, 3.55),
    "colour": (1.19, 0.0),
    "elongation": (-10.0, 0.0),
    "extent": (-5.23, 0.0),
    "lopsided": (-1.05, -2.43),
    "hidden": (-1.19, 0.0),
    "edge": (-4.16, 0.0),
    "constant": (4.52, 0.0),
}
