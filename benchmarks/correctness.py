"""No false promise, no false `infeasible`, and how often the Newton engine certifies."""

from collections import Counter

import numpy as np
from scipy import stats

import safebeam as sb
from benchmarks.problems import sampled_misses, varied
from benchmarks.tables import parser, row, table
from safebeam.design.solver import Solver
from safebeam.problem import pose

METHODS = ("sphere", "bernstein", "decomposition", "bounded")
PROVEN = (sb.Status.OPTIMAL, sb.Status.INFEASIBLE)
DRAWS = 4000
COLUMNS = (
    "problems",
    "higher rank",
    "certified",
    "by steps on the beams alone",
    "false promises",
    "compared with conic",
    "false infeasible",
    "bounds crossed",
    "powers over 1e-3 apart",
)


def audit(method: str, seed: int, compare: bool, largest: int = 8) -> Counter[str]:
    """The `COLUMNS` that one problem counts towards."""
    H, spec = varied(seed, method == "bounded", largest)
    solution = sb.solve(H, spec, method, "newton")
    quick = Solver(method, "newton", method == "bounded").solve(pose(H, spec), conic_time_s=0)
    # Rank is by the paper's test. A relaxation that was not solved counts as a failure to certify.
    higher = solution.status not in PROVEN and solution.rank is not None and solution.rank.max() > 1
    found = {
        "problems": True,
        "higher rank": higher,
        "certified": solution.status in PROVEN,
        "by steps on the beams alone": quick.status in PROVEN,
        "compared with conic": compare,
    }
    if solution.W is not None:
        misses = sampled_misses(H, solution.W, spec, DRAWS)
        implausible = stats.binom.sf(misses - 1, DRAWS, spec.outage) < 1e-6
        exact = sb.outage_probability(H, solution.W, spec)
        found["false promises"] = bool((implausible | (exact > spec.outage)).any())
    if compare:
        other = sb.solve(H, spec, method, "conic")
        pairs = ((solution, other), (other, solution))
        found["false infeasible"] = any(
            a.status == "infeasible" and b.W is not None for a, b in pairs
        )
        found["bounds crossed"] = any(a.lower_bound > b.power * (1 + 1e-6) for a, b in pairs)
        if solution.status == other.status == "optimal":
            found["powers over 1e-3 apart"] = abs(solution.power / other.power - 1) > 1e-3
    return Counter({name: int(value) for name, value in found.items()})


def main() -> None:
    count = 200 if parser(__doc__).parse_args().quick else 2000
    caption = "The share certified is of the problems that are not of higher rank."
    table(caption, "Method", *(name.capitalize() for name in COLUMNS), "Share certified")
    for method in METHODS:
        # The conic engine takes the first of each size that is quick, and a few that are not.
        shapes = [varied(seed, False)[0].shape for seed in range(count)]
        order = sorted(range(count), key=shapes.__getitem__)
        sample = {
            s for s in range(count // 5) if np.prod(shapes[s]) * shapes[s][1] <= 150 or s < 20
        }
        total = sum((audit(method, seed, seed in sample) for seed in order), Counter[str]())
        share = total["certified"] / (total["problems"] - total["higher rank"])
        row(method, *(total[name] for name in COLUMNS), f"{share:.2%}")


if __name__ == "__main__":
    main()
