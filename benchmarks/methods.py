"""Feasibility, power and outage of each method, with and without bisection.

Three users and antennas, 11 dB, outage 0.1 and noise 0.1. Nothing here depends on timing.
"""

import numpy as np

import safebeam as sb
from benchmarks.tables import parser, row, table

SETTINGS = (
    (
        sb.GaussianError(0.002),
        ("bernstein", "sphere", "decomposition", "soc", "socp", "exact", "loading"),
    ),
    (sb.BoundedError(0.02), ("bounded", "soc", "socp")),
)
BISECTED = ("bernstein", "sphere", "decomposition", "bounded", "socp")


def compare(name: str, solutions: list[sb.Solution], reference: list[sb.Solution]) -> None:
    """Power is compared on the draws that both serve; outage is the worst user's."""
    pairs = zip(solutions, reference, strict=True)
    ratios = [a.power / b.power for a, b in pairs if a.W is not None and b.W is not None]
    outages = [s.outage.max() for s in solutions if s.outage is not None]
    power_db = 10 * np.log10(np.median(ratios))
    row(name, len(outages), f"{power_db:+.2f}", f"{np.median(outages):.2g}")


def main() -> None:
    num_draws = 5 if parser(__doc__).parse_args().quick else 100
    channels = np.random.default_rng(0).standard_normal((num_draws, 3, 3, 2)) @ [1, 1j] / 2**0.5
    for error, methods in SETTINGS:
        spec = sb.Spec(11, 0.1, 0.1, error)
        reference = [sb.solve(H, spec, methods[0]) for H in channels]
        names = f"Served of {num_draws}", f"Median dB over `{methods[0]}`", "Median outage"
        table(str(error), "Method", *names)
        for method in methods:
            compare(f"`{method}`", [sb.solve(H, spec, method) for H in channels], reference)
            if method in BISECTED:
                solutions = [sb.solve(H, spec, method, bisection=True) for H in channels]
                compare(f"`{method}`, bisection", solutions, reference)


if __name__ == "__main__":
    main()
