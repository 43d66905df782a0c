"""`gpusources cores`."""

from typing import Any

from gpusources.cli import options as o
from gpusources.config.options import PHYSICS


@o.takes(*PHYSICS)
def cores(folder: o.Run, **options: Any) -> None:
    """Add masses, temperatures, kinds and the mass function to a finished run, or revise them."""
    from gpusources.cli.display import Display, show, warn_of_new
    from gpusources.results.finished import Workshop
    from gpusources.results.opening import revise
    from gpusources.run.workers import Cluster

    with Display() as display:
        workshop = Workshop(display, Cluster(device="cpu", monitor=display))
        before, after = revise(folder, lambda finished, at_hand: finished.with_masses(options, at_hand), workshop)
        warn_of_new(before, after, display)
    show(after, f"See catalog.ecsv and report.html in {folder}")
