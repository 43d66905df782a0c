"""Train the network that scores the default preset's peaks, and write its weights into the package."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from itertools import count, repeat
from pathlib import Path

import numpy as np

from gpusources.method.default.peaks import WEIGHTS
from training.examples import Examples, examples_of, map_names


def all_examples(seed: int, folder: Path) -> Examples:
    """Return the examples of all maps. Each map has a seed of its own, so the order of the work does not matter."""
    with ProcessPoolExecutor() as pool:
        by_map = list(pool.map(examples_of, repeat(seed), count(), repeat(folder), map_names()))
    return Examples(*(np.concatenate(values) for values in zip(*by_map, strict=True)))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m training", description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--data", type=Path, default=Path(__file__).parents[2] / "shared/data", help="the real maps")
    parser.add_argument("-o", "--output", type=Path, default=Path(str(WEIGHTS)))
    options = parser.parse_args()
    examples = all_examples(options.seed, options.data)
    print(f"{len(examples.is_model)} peaks, of which {examples.is_model.sum()} stand for model cores", flush=True)
    from training.fit import fitted_weights  # JAX must start after the other processes have been made

    np.savez(options.output, *fitted_weights(examples, options.seed))


if __name__ == "__main__":
    main()
