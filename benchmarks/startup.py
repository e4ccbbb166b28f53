"""The time of a first and of a later start, of the controller and of `safebeam-sim run`."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.tables import parser, row, table

PROGRAM = """
import resource, sys, numpy, safebeam as sb
controller = sb.Controller(sb.Spec(7, 0.1, 0.1, sb.GaussianError(0.002)), sys.argv[1])
controller.prepare(8, 8)
assert controller.step(numpy.eye(8)).served.all()
for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN):
    print(resource.getrusage(who).ru_maxrss // 1024)
"""
SIMULATE = "from safebeam_sim.cli import main; main()"


def starts(arguments: list[str], checkout: Path, count: int) -> list[tuple[float, str]]:
    """The seconds and the output of so many starts, of which the first finds no kernels."""
    packages = os.pathsep.join(
        str(checkout / each) for each in ("controller", "simulator", "protocol")
    )
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"SAFEBEAM_CACHE_DIR": f"{folder}/cache", "PYTHONPATH": packages}
        results = []
        for _ in range(count):
            began = time.perf_counter()
            output = subprocess.check_output(
                [sys.executable, "-c", *arguments],
                cwd=folder,
                env=environment,
                stderr=subprocess.DEVNULL,
                text=True,
            )
            results.append((time.perf_counter() - began, output))
    return results


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--beside", type=Path, help="another checkout, to time in turns")
    options, here = arguments.parse_args(), Path(__file__).parents[1]
    others = [options.beside.resolve()] if options.beside else []
    columns = ["First, s", "Later, s", *["The other's first, s", "Ratio"] * len(others)]
    table("A whole `safebeam-sim run`, with its baseline and report.", "Scenario", *columns)
    for scenario in ([], ["ofdm"]):
        command = [SIMULATE, "run", *scenario]
        (first, _), (later, _) = starts(command, here, 2)
        beside = [starts(command, other, 1)[0][0] for other in others]
        compared = (cell for each in beside for cell in (f"{each:.0f}", f"{first / each:.2f}"))
        row(*scenario or ["default"], f"{first:.0f}", f"{later:.0f}", *compared)
    if options.quick:
        return
    table("Up to the first 8×8 beams.", "Method", "Start", "Seconds", "Peak MB", "A compiler's")
    for method in ("loading", "bernstein"):
        runs = starts([PROGRAM, method], here, 2)
        for name, (seconds, output) in zip(("first", "later"), runs, strict=True):
            row(f"`{method}`", name, f"{seconds:.1f}", *output.split())


if __name__ == "__main__":
    main()
