"""The time from launch to a controller's first beams, and its memory, with and without a cache."""

import os
import subprocess
import sys
import tempfile
import time

from benchmarks.tables import row, table

PROGRAM = """
import resource, numpy, safebeam as sb
controller = sb.Controller(sb.Spec(7, 0.1, 0.1, sb.GaussianError(0.002)))
controller.prepare(8, 8)
assert controller.step(numpy.eye(8)).served.all()
for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN):
    print(resource.getrusage(who).ru_maxrss // 1024)
"""


def main() -> None:
    goal = "Goals: 90 s for the first start, 3 s for later ones, and 500 MB."
    table(goal, "Start", "Seconds", "Peak MB", "Peak MB of a compiling child")
    with tempfile.TemporaryDirectory() as cache:
        for name in ("first", "second", "third"):
            began, environment = time.perf_counter(), os.environ | {"SAFEBEAM_CACHE_DIR": cache}
            output = subprocess.check_output([sys.executable, "-c", PROGRAM], env=environment)
            row(name, f"{time.perf_counter() - began:.1f}", *output.decode().split())


if __name__ == "__main__":
    main()
