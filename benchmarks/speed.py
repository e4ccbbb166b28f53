"""`Controller.step` on the Newton engine against the cached conic engine, on the same channels.

Channels come in tracks of ten slots. Newton takes every slot. The conic engine, whose time hardly
depends on the channel, takes the last slot of each of the first tracks. Medians are over slots in
which everyone is served, because only there is there one power to compare.
"""

import resource
import time
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

import safebeam as sb
from benchmarks.link_common import radio
from benchmarks.problems import standard_spec, track
from benchmarks.tables import parser, row, table
from safebeam.methods import find_method
from safebeam.numerics import blas
from safebeam.numerics.arrays import Complexes, Flags, Reals
from safebeam.problem import pose

SLOTS = 10


class Case(NamedTuple):
    antennas: int
    users: int
    method: str = "bernstein"
    correlation: float = 0.999
    correlated: bool = False

    @property
    def spec(self) -> sb.Spec:
        return standard_spec(self.method, self.antennas * self.correlated)


class Steps(NamedTuple):
    channels: Complexes
    ms: Reals
    powers: Reals  # infinite where not everyone was served
    optimal: Flags

    @property
    def served(self) -> Flags:
        return np.isfinite(self.powers)

    def percentile(self, share: float) -> float:
        return float(np.percentile(self.ms[self.served], share))


def milliseconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return 1e3 * (time.perf_counter() - began)


def play(case: Case, engine: str, tracks: Complexes) -> Steps:
    """Time every slot but the first of each track."""
    controller = sb.Controller(case.spec, case.method, engine)
    if engine == "newton":
        controller.prepare(case.users, case.antennas)
    ms, powers, optimal = [], [], []
    for channels in tracks:
        controller.step(channels[0])
        for H in channels[1:]:
            began = time.perf_counter()
            decision = controller.step(H)
            ms.append(1e3 * (time.perf_counter() - began))
            powers.append(decision.power if decision.served.all() else np.inf)
            optimal.append(decision.solution is not None and decision.solution.status == "optimal")
    return Steps(np.concatenate(tracks[:, 1:]), np.array(ms), np.array(powers), np.array(optimal))


@cache
def newton(case: Case, tracks: int) -> Steps:
    size = (SLOTS + 1, case.users, case.antennas, case.correlation)
    return play(case, "newton", np.array([track(seed, *size) for seed in range(tracks)]))


@cache
def conic(case: Case, tracks: int, samples: int) -> tuple[float, float]:
    """The median time, and the largest relative difference from Newton's power."""
    fast = newton(case, tracks)
    slots = [slot for slot in range(SLOTS - 1, len(fast.ms), SLOTS) if fast.served[slot]][:samples]
    slow = play(case, "conic", fast.channels[None, [slots[0], *slots]])
    return float(np.median(slow.ms)), float(np.abs(fast.powers[slots] / slow.powers - 1).max())


def against_conic(tracks: int, samples: int) -> None:
    names = ("Case", "Ratio", "Conic ms", "Newton ms", "p99 ms", "All served", "Certified")
    table("Newton against the cached conic engine.", *names, "Power differs by")
    square = Case(8, 8)
    for name, case, baseline in (
        ("4×4, II", Case(4, 4), None),
        ("4×4, III", Case(4, 4, "decomposition"), None),
        ("8×8, II", square, None),
        ("8×8, III", Case(8, 8, "decomposition"), None),
        ("8×8, I", Case(8, 8, "sphere"), None),
        ("8×8, IV", Case(8, 8, "bounded"), None),
        ("8×8, `exact`, against conic II", Case(8, 8, "exact"), square),
        ("8×8, II, cold starts", Case(8, 8, correlation=0), square),
        ("8×8, II, correlation 0.99", Case(8, 8, correlation=0.99), square),
        ("8×8, II, correlated errors", Case(8, 8, correlated=True), None),
    ):
        fast = newton(case, tracks)
        slow_ms, difference = conic(
            baseline or case, tracks, samples * (4 if case.users < 8 else 1)
        )
        row(
            name,
            f"{slow_ms / fast.percentile(50):,.0f}×",
            f"{slow_ms:,.0f}",
            f"{fast.percentile(50):.3f}",
            f"{fast.percentile(99):.2f}",
            f"{fast.served.mean():.0%}",
            "" if case.method == "exact" else f"{fast.optimal[fast.served].mean():.1%}",
            "" if baseline else f"{difference:.0e}",
        )


def against_square(tracks: int) -> None:
    table(
        "Multiples of the median Newton step at 8×8, Method II.", "Case", "Ratio", "ms", "Certified"
    )
    square = newton(Case(8, 8), tracks)

    def compare(name: str, ms: float, certified: str = "") -> None:
        row(name, f"{ms / square.percentile(50):.2f}×", f"{ms:.3f}", certified)

    compare("p99, everyone served", square.percentile(99))
    compare("p99, overloaded slots too", float(np.percentile(square.ms, 99)))
    for name, case in (
        ("64 antennas, 8 users", Case(64, 8)),
        ("64 antennas, 16 users", Case(64, 16)),
        ("32 antennas, 8 users, correlated errors", Case(32, 8, correlated=True)),
    ):
        large = newton(case, tracks // 5)
        compare(name, large.percentile(50), f"{large.optimal.mean():.0%}")
    copies = [np.eye(128) + 1e-3 for _ in range(100)]
    factorising = np.median([milliseconds(partial(blas.factorise, H)) for H in copies])
    compare("One Cholesky factorisation of its 128 unknowns", float(factorising))
    print(f"\nPeak memory so far: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024} MB.")


def hard_cases(tracks: int) -> None:
    table("Cases that cost more than the usual.", "Case", "ms", "Against", "ms", "Ratio", "Proven")

    def learned(antennas: int) -> float:
        moving = {"fading": "clustered", "doppler_hz": 10, "angle_spread_deg": 60}
        spec, _, csi = radio(10 * tracks, antennas=antennas, channel=moving)
        controller = sb.Controller(spec, "exact")
        steps = [controller.step(H, csi_time_ms=t, apply_time_ms=t + 2) for t, H in enumerate(csi)]
        settled = steps[len(steps) // 2 :]
        return float(np.median([step.elapsed_ms for step in settled if step.served.all()]))

    few, many = np.median([(learned(8), learned(32)) for _ in range(3)], axis=0)
    row(
        "32×4 `exact`, learned errors", f"{many:.2f}", "8×4", f"{few:.2f}", f"{many / few:.1f}×", ""
    )
    usual = track(0, tracks, 3, 16, 0.0)
    weak = usual * np.array([[1], [1], [0.03]])
    for method in ("sphere", "bernstein", "decomposition"):
        solve = partial(sb.solve, spec=standard_spec(), method=method)
        proven = np.mean([solve(H).status in ("optimal", "infeasible") for H in weak])
        slow, fast = (
            np.median([milliseconds(partial(solve, H)) for H in each]) for each in (weak, usual)
        )
        figures = f"{slow:.1f}", "no weak user", f"{fast:.2f}", f"{slow / fast:.0f}×"
        row(f"16×3 `{method}`, one user 30 dB down", *figures, f"{proven:.0%}")


def batch(tracks: int) -> None:
    table(
        "`solve_batch`, Method II, correlation 0.999.",
        "Size",
        "Ratio",
        "One thread ms",
        "Two threads ms",
    )
    for antennas, users in ((8, 4), (8, 6), (8, 8), (64, 16)):
        length = 32 * (tracks // 8 + 1 if users > 8 else tracks)
        solve = partial(sb.solve_batch, track(4, length, users, antennas, 0.999), standard_spec())
        runs = [[milliseconds(partial(solve, threads=count)) for count in (1, 2)] for _ in range(3)]
        one, two = np.median(runs, axis=0)
        row(f"{length} of {antennas}×{users}", f"{one / two:.2f}×", f"{one:.0f}", f"{two:.0f}")


def other_baselines(tracks: int, samples: int) -> None:
    from safebeam.design.conic import ConicEngine  # after the memory is measured

    table("Other baselines for Method II, unverified.", "Size", "Baseline", "ms", "Times Newton")
    method = find_method("bernstein", bounded=False)
    for case in (Case(4, 4), Case(8, 8)):
        fast = newton(case, tracks)
        problems = [pose(H, case.spec) for H in fast.channels[fast.served][::SLOTS][: samples // 3]]
        for name, engine in (
            ("Clarabel, uncached", ConicEngine(cached=False)),
            ("SCS, cached", ConicEngine("SCS")),
        ):
            engine.prepare(problems[0], method)
            ms = np.median([milliseconds(partial(engine.solve, p, method)) for p in problems])
            row(
                f"{case.antennas}×{case.users}",
                name,
                f"{ms:,.0f}",
                f"{ms / fast.percentile(50):,.0f}×",
            )


def main() -> None:
    tracks, samples = (10, 3) if parser(__doc__).parse_args().quick else (100, 9)
    against_square(tracks)
    hard_cases(tracks)
    batch(tracks // 3)
    against_conic(tracks, samples)
    other_baselines(tracks, samples)


if __name__ == "__main__":
    main()
