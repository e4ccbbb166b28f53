"""Users admitted at 4 antennas and 6 users, against a search of every subset."""

from dataclasses import replace
from itertools import combinations

import numpy as np

import safebeam as sb
from benchmarks.link_common import header, radio, ratio
from benchmarks.tables import parser, row
from safebeam.numerics.arrays import Complexes

CASES: tuple[tuple[str, float, dict[str, float]], ...] = (
    ("bernstein", 0.002, {"sinr_db": 7}),
    ("bernstein", 0.002, {"sinr_db": 15}),
    ("bernstein", 0.002, {"sinr_db": 0, "max_power": 0.3}),
    ("bernstein", 0.002, {"sinr_db": 7, "max_antenna_power": 0.5}),
    ("bernstein", 0.05, {"sinr_db": 0}),
    ("exact", 0.002, {"sinr_db": 11, "max_power": 10}),
    ("sphere", 0.002, {"sinr_db": 11, "max_power": 10}),
)


def most_users(H: Complexes, spec: sb.Spec, method: str) -> int:
    """The size of the largest subset that `method` can serve."""
    for size in range(len(H), 0, -1):
        for users in combinations(range(len(H)), size):
            if sb.solve(H[list(users)], spec, method, "newton").W is not None:
                return size
    return 0


def main() -> None:
    options = parser(__doc__, seed=0).parse_args()
    slots = 20 if options.quick else 100
    cell = {"antennas": 4, "users": 6, "channel": {"doppler_hz": 100}, "seed": options.seed}
    header(
        "Users served by admission, and by exhaustive search with the same method.",
        *("Method", "Error variance", "Spec", "Exhaustive", "Admitted", "Ratio"),
    )
    for method, variance, targets in CASES:
        spec, _, csi = radio(slots, spec=targets, **cell)
        spec = replace(spec, error=sb.GaussianError(variance))
        controller = sb.Controller(spec, method)
        admitted = [controller.step(H).served.sum() for H in csi]
        possible = [most_users(H, spec, method) for H in csi]
        settings = ", ".join(f"{key} {value}" for key, value in targets.items())
        means = (f"{np.mean(counts):.2f}" for counts in (possible, admitted))
        row(method, variance, settings, *means, ratio(admitted, possible))


if __name__ == "__main__":
    main()
