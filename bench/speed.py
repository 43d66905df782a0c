"""Time by stage and peak memory of the whole command, beside the FFT baseline and the peers."""

import argparse
import json
import shutil
import time
from typing import Any

import numpy as np
from astropy.io import fits
from scipy import fft

from bench.common import SCRATCH, paper_field, print_table, timed_command
from bench.peers import run_peer

#: Pixels on a side, sources, and further options.
CASES: dict[str, tuple[int, int, tuple[str, ...]]] = {
    "paper-field": (1800, 467, ()),
    "no-report": (1800, 467, ("--no-report",)),
    "paper-preset": (1800, 467, ("--preset", "paper")),
    "crowded": (1800, 4670, ()),
    "largest": (6234, 4000, ()),
}
PEER_SETTINGS = {"sep": (3, 4), "photutils": (3, 5), "astrodendro": (4, 2)}


def baseline() -> float:
    """The inverse FFTs of a direct implementation: 99 scales, 6 bands and 2 extractions."""
    modes = fft.rfft2(np.random.default_rng(0).standard_normal((2160, 2160), np.float32))
    start = time.perf_counter()
    for _ in range(1188):
        fft.irfft2(modes, (2160, 2160), workers=2)
    return time.perf_counter() - start


def run_case(name: str, device: str, reference: float, environment: dict[str, str] | None = None) -> list[Any]:
    size, sources, options = CASES[name]
    shutil.rmtree(folder := SCRATCH / "out", ignore_errors=True)
    command = "extract", *paper_field(size, sources), "-o", folder, "--threads", 2, "--device", device, *options
    seconds, memory, output = timed_command(*command, environment=environment)
    stages = output[output.rindex("(") + 1 : output.rindex(")")]
    report = (
        (folder / "report.html").stat().st_size / 1e6
        if "report.html" in json.loads((folder / "run.json").read_text())["files"]
        else ""
    )
    return [
        name + ", first run" * bool(environment),
        f"{seconds:.1f}",
        seconds / reference,
        f"{1e6 * seconds / size**2:.1f}",
        memory,
        report,
        stages,
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--skip", nargs="*", default=[], choices=[*CASES, "first-run", "peers"])
    options = parser.parse_args()
    reference = baseline()
    print(f"Baseline: {reference:.1f} s. --help: {min(timed_command('--help')[0] for _ in range(3)):.2f} s.\n")
    shutil.rmtree(cache := SCRATCH / "cache", ignore_errors=True)
    empty = {"NUMBA_CACHE_DIR": str(cache), "CUPY_CACHE_DIR": str(cache)}
    rows = [] if "first-run" in options.skip else [run_case("paper-field", options.device, reference, empty)]
    for preset in ("default", "paper"):  # fills the usual caches
        timed_command(
            "extract",
            *paper_field(300, 12),
            "-o",
            SCRATCH / "warm",
            "--overwrite",
            "--preset",
            preset,
            "--device",
            options.device,
        )
    rows += [run_case(name, options.device, reference) for name in CASES if name not in options.skip]
    maps = [fits.PrimaryHDU(*fits.getdata(path, header=True)) for path in paper_field()]
    for peer, setting in PEER_SETTINGS.items() if "peers" not in options.skip else ():
        start = time.perf_counter()
        run_peer(peer, setting, maps)
        seconds = time.perf_counter() - start
        rows.append(
            [
                peer,
                f"{seconds:.1f}",
                seconds / reference,
                "",
                "",
                "",
                "one threshold a band; no start-up, reading or writing",
            ]
        )
    print_table([("Case", "Seconds", "Baselines", "µs a pixel", "Peak GB", "Report MB", "Seconds by stage"), *rows])


if __name__ == "__main__":
    main()
