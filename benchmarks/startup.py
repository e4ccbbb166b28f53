"""The time from launch to a controller's first beams, and its memory, with and without a cache."""

import os
import subprocess
import sys
import tempfile
import time

from benchmarks.tables import row, table

PROGRAM = """
import resource, sys, numpy, safebeam as sb
controller = sb.Controller(sb.Spec(7, 0.1, 0.1, sb.GaussianError(0.002)), sys.argv[1])
controller.prepare(8, 8)
assert controller.step(numpy.eye(8)).served.all()
for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN):
    print(resource.getrusage(who).ru_maxrss // 1024)
"""


def main() -> None:
    table("Up to the first 8×8 beams.", "Method", "Start", "Seconds", "Peak MB", "A compiler's")
    for method in ("loading", "bernstein"):
        with tempfile.TemporaryDirectory() as cache:
            for name in ("first", "later"):
                command, began = [sys.executable, "-c", PROGRAM, method], time.perf_counter()
                output = subprocess.check_output(
                    command, env=os.environ | {"SAFEBEAM_CACHE_DIR": cache}
                )
                row(
                    f"`{method}`",
                    name,
                    f"{time.perf_counter() - began:.1f}",
                    *output.decode().split(),
                )


if __name__ == "__main__":
    main()
