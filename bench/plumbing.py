"""Our two own writers beside those of the libraries, on Aquila's catalog, repeated to 4,000 rows."""

import tempfile
from pathlib import Path

import numpy as np
from astropy.table import Table
from regions import Regions

import gpusources
from bench.common import print_table
from bench.paths import clocked
from bench.public import aquila_maps
from gpusources.outputs.catalog import write_table
from gpusources.outputs.region_file import region_text


def main() -> None:
    found = Table(gpusources.extract(aquila_maps(), distance=436, telescope="Herschel").catalog)
    catalog = found[np.arange(4000) % len(found)]
    shapes = Regions.parse(region_text(catalog, False), format="ds9")
    with tempfile.TemporaryDirectory() as folder:
        ours, theirs = Path(folder, "ours.ecsv"), Path(folder, "theirs.ecsv")
        writers = {
            "catalog.ecsv; astropy": (lambda: write_table(catalog, ours, "ecsv"), lambda: catalog.write(theirs)),
            "sources.reg; regions": (lambda: region_text(catalog, False), lambda: shapes.serialize(format="ds9")),
        }
        rows = [(name, *map(clocked, both)) for name, both in writers.items()]
    print_table([("File; library", "Ours, seconds", "The library's"), *rows])


if __name__ == "__main__":
    main()
