"""`exact` against Method II, with and without the paper's bisection."""

import time

import numpy as np

import safebeam as sb
from benchmarks.problems import standard_spec, track
from benchmarks.tables import parser, row, table

SETTINGS = (
    ("3×3, 11 dB", 3, 3, standard_spec(sinr_db=11)),
    ("5×5, 9 dB", 5, 5, standard_spec(sinr_db=9)),
    ("8×6 correlated, 7 dB, outage 0.01", 8, 6, standard_spec(correlated=8, outage=0.01)),
)
DESIGNS = (("bernstein", False), ("bernstein", True), ("exact", False))


def main() -> None:
    draws = 50 if parser(__doc__).parse_args().quick else 500
    names = ("Setting", "Design", f"Served of {draws}", "Median dB saved", "Above II", "Converged")
    table("`exact` beside Method II.", *names, "Median outage / target", "Median ms")
    for setting, antennas, users, spec in SETTINGS:
        channels = track(0, draws, users, antennas, correlation=0)
        baseline = np.array([sb.solve(H, spec).power for H in channels])
        for method, bisection in DESIGNS:
            solutions, seconds = [], []
            for H in channels:
                began = time.perf_counter()
                solutions.append(sb.solve(H, spec, method, bisection=bisection))
                seconds.append(time.perf_counter() - began)
            powers, both = np.array([s.power for s in solutions]), np.isfinite(baseline)
            served = [s for s in solutions if s.outage is not None]
            outages = np.concatenate([s.outage for s in served if s.outage is not None])
            row(
                setting,
                method + " + bisection" * bisection,
                len(served),
                f"{np.median(10 * np.log10(baseline[both] / powers[both])):.2f}",
                (powers > baseline).sum(),
                f"{np.mean([s.converged for s in served]):.1%}" if method == "exact" else "",
                f"{np.median(outages / spec.outage):.3f}",
                f"{1e3 * np.median(seconds):.2f}",
            )


if __name__ == "__main__":
    main()
