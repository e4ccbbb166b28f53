"""Measure each case against one `safebeam serve` process."""

import itertools
import math
import re
from collections.abc import Sequence

from safebeam.design.solver import Solver
from safebeam.methods import find_method, only_bounded
from safebeam.numerics.arrays import Complexes
from safebeam_protocol import Client, Csi
from safebeam_sim.radio import Link
from safebeam_sim.report.terminal import with_progress
from safebeam_sim.scenario import Scenario, make_scenario
from safebeam_sim.station.clocks import short_collections
from safebeam_sim.station.conversation import Conversation
from safebeam_sim.station.peers import Child, child_controller
from safebeam_sim.station.requests import cell_spec, hello
from safebeam_sim.studies.profile.load import offer
from safebeam_sim.studies.profile.samples import Case, Profile, Samples, Settings

_SLOT_CORRELATION = 0.999
_MAX_ENTRIES = 2**24


def make_cases(
    methods: Sequence[str], engines: Sequence[str], sizes: Sequence[str], num_subbands: int = 1
) -> list[Case]:
    """Every combination, warm and cold. A method that only one engine has is run on that one."""
    cases = []
    for size, name, engine in itertools.product(sizes, methods, engines):
        match = re.fullmatch(r"(\d+)[x×](\d+)", size.lower())
        if match is None:
            raise ValueError(f"--size {size!r} must be ANTENNASxUSERS, such as 8x4")
        method = find_method(name, only_bounded(name)).name
        only = Solver(method, "auto", only_bounded(name)).engine
        chosen = engine.lower() if only == "auto" else only
        cases += [
            Case(method, chosen, int(match[1]), int(match[2]), warm, num_subbands)
            for warm in (True, False)
        ]
    return list(dict.fromkeys(cases))


def run_profile(settings: Settings) -> Profile:
    scenarios = [_scenario(case, settings) for case in settings.cases]
    with child_controller(settings.cases[0].method) as child:
        pairs = with_progress(zip(settings.cases, scenarios, strict=True), "Cases", len(scenarios))
        return Profile(settings, [_measure(child, *pair) for pair in pairs])


def _scenario(case: Case, settings: Settings) -> Scenario:
    """The default targets and errors, with beams that apply one slot after their CSI."""
    angle = 2 * math.sqrt(1 - _SLOT_CORRELATION)  # since J0(x) ≈ 1 - x²/4
    return make_scenario(
        {
            "antennas": case.num_antennas,
            "users": case.num_users,
            "subbands": case.num_subbands,
            "slots": settings.num_updates,
            "seed": settings.seed,
            "period_ms": settings.period_ms,
            "channel": {"doppler_hz": angle / (2 * math.pi) * 1e3 / settings.period_ms},
            "csi": {"model": "bounded" if only_bounded(case.method) else "gaussian"},
            "controller": {
                "method": case.method,
                "engine": case.engine,
                "latency_ms": settings.period_ms,
                "budget_ms": settings.budget_ms,
            },
        }
    )


def _estimates(link: Link, scenario: Scenario) -> list[Complexes]:
    """One for each slot. Those of a wide band are too many to hold, so they go back and forth."""
    most = _MAX_ENTRIES // (scenario.subbands * scenario.users * scenario.antennas)
    drawn = [link.take(1).csi[0] for _ in range(min(scenario.slots, most))]
    return list(itertools.islice(itertools.cycle(drawn + drawn[-2:0:-1]), scenario.slots))


def _measure(child: Child, case: Case, scenario: Scenario) -> Samples:
    link, users, period_ms = Link(scenario), scenario.users, scenario.period_ms
    updates = [
        Csi(
            slot,
            H,
            user_ids=tuple(user + (0 if case.warm else slot * users) for user in range(users)),
            budget_ms=scenario.budget_ms,
            csi_time_ms=slot * period_ms,
            apply_time_ms=(slot + 1) * period_ms,
        )
        for slot, H in enumerate(_estimates(link, scenario))
    ]
    with Client(child.endpoint, hello(scenario, cell_spec(link.spec))) as client:
        controller = Conversation(client, child.check)
        try:
            controller.connect()
        except ValueError as error:
            raise ValueError(f"{case.configuration}: {error}") from None
        with short_collections():
            return offer(controller, updates, period_ms)
