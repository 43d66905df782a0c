"""`gpusources doctor`."""

from typer import Exit, echo

from gpusources.cli import options as o


def doctor(device: o.Device = None) -> None:
    """Show versions and devices, and check each GPU against the CPU. Paste the output into a bug report."""
    from gpusources.simulation.parity import examine

    if not examine(device or "auto", echo):
        raise Exit(1)
