"""`gpusources doctor`."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option, echo

from gpusources.cli import options as o
from gpusources.errors import InputError


@o.takes("device")
def doctor(
    report: Annotated[
        Path | None, Option(metavar="FILE", help="Run the benchmark too, and write it all to a file to send to us.")
    ] = None,
    compiling: Annotated[
        bool, Option("--compile", help="Compile every CUDA kernel for each architecture. It needs no GPU.")
    ] = False,
    **options: Any,
) -> None:
    """Show versions and devices, and check each GPU against the CPU."""
    from gpusources.results.parity import benchmark, examine, examine_kernels

    device = options["device"] or "auto"
    with ExitStack() as stack:
        try:
            file = report and stack.enter_context(report.open("x", encoding="utf-8"))
        except OSError as error:
            raise InputError(f"{report}: cannot be made ({error.strerror}). Give another name.") from None

        def say(line: str) -> None:
            echo(line)
            if file:
                print(line, file=file, flush=True)

        healthy = examine(device, say)
        if compiling:
            healthy &= examine_kernels(say)
        if report:
            benchmark(device, say)
    if not healthy:
        raise Exit(1)
