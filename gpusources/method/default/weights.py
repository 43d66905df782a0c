"""The weight of each measure of `scoring`, and its typical value. `python -m bench.score` writes this."""

PEAK = {
    "near": (1.15, 2.08),
    "quiet": (1.53, 2.56),
    "prominence": (1.38, -0.64),
    "ridge": (0.25, 0.0),
    "oval": (-1.57, -2.26),
    "lopsided": (-0.84, -2.17),
    "shoulder": (1.14, 0.92),
    "neighbour": (-0.13, 0.31),
    "ring": (-2.31, -0.1),
    "scale": (1.27, 0.55),
    "tracer": (1.34, 1.0),
    "excess": (1.84, 0.0),
    "edge": (-1.8, 0.0),
    "hidden": (0.38, 0.0),
    "opposite": (-1.24, 0.0),
    "constant": (3.22, 0.0),
}

SOURCE = {
    "peak": (0.24, 4.29),
    "support": (0.42, 1.8),
    "relief": (0.67, 2.5),
    "significance": (1.31, 2.08),
    "mass": (0.33, 2.88),
    "plain": (2.86, 0.0),
    "clarity": (0.61, 3.55),
    "colour": (1.21, 0.0),
    "elongation": (-10.04, 0.0),
    "extent": (-5.84, 0.0),
    "lopsided": (-1.04, -2.44),
    "hidden": (-1.29, 0.0),
    "edge": (-4.24, 0.0),
    "constant": (4.38, 0.0),
}
