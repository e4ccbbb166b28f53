import itertools
from itertools import combinations

import numpy as np
import pytest
from scipy.optimize import minimize

import safebeam as sb
from safebeam.control.best_effort import closest_beams, plain_beams
from safebeam.problem import pose
from tests.controller.control.cells import channel, sampled_outage, spec

TWINS = np.tile(channel(1, 3), (2, 1))


@pytest.mark.parametrize("budget_ms", [None, 1.0])
def test_admission_serves_about_as_many_as_exhaustive_search(budget_ms):
    capped, admitted, possible = spec(max_power=4), 0, 0
    controller = sb.Controller(capped, engine="newton", clock=lambda: 0.0)
    for H in channel(20, 6, 4):
        decision = controller.step(H, budget_ms)
        assert (sampled_outage(H, decision, 500)[decision.served] <= 0.1).all()
        assert not decision.W[:, ~decision.served].any()
        admitted += decision.served.sum()
        subsets = (users for size in (4, 3, 2) for users in combinations(range(6), size))
        possible += len(next(u for u in subsets if sb.solve(H[[*u]], capped).W is not None))
    assert admitted >= 0.95 * possible


@pytest.mark.parametrize("priority", [[1, 3], [3, 1]])
def test_priority_decides_between_users_who_exclude_each_other(priority):
    controller = sb.Controller(spec(priority=priority))
    for _ in range(200):
        assert controller.step(TWINS).served.tolist() == [value == 3 for value in priority]


def test_equals_take_turns_even_when_one_costs_more():
    controller = sb.Controller(spec(max_power=25))
    shares = np.mean([controller.step(TWINS * [[1], [0.4]]).served for _ in range(400)], axis=0)
    assert shares.sum() == 1
    assert shares.min() > 0.35


@pytest.mark.parametrize("budget_ms", [None, 1.0])
def test_relax_lowers_every_target_by_the_least_amount(budget_ms):
    H, targets = channel(5, 4), np.array([7, 8, 9, 7, 8])
    capped = spec(sinr_db=targets, max_power=5)
    controller = sb.Controller(capped, engine="newton", overload="relax", clock=lambda: 0.0)
    decision = controller.step(H, budget_ms)
    assert decision.served.all()
    assert np.ptp(targets - decision.sinr_db) < 1e-9
    assert (sampled_outage(H, decision) <= 0.1).all()
    assert sb.solve(H, spec(sinr_db=decision.sinr_db + 0.1, max_power=5)).status == "infeasible"


def test_relax_leaves_out_a_user_that_no_target_would_suit():
    H = channel(3, 4) * [[1], [0], [1]]
    decision = sb.Controller(spec(), overload="relax").step(H)
    assert decision.served.tolist() == [True, False, True]
    assert (decision.sinr_db == 7).all()


def test_best_effort_loads_power_under_the_caps_instead_of_scaling_it():
    H = channel(3, 4) * [[1], [0.2], [1]]
    problem = pose(H, spec(max_power=1, max_antenna_power=0.3))
    W, scaled = closest_beams(problem), plain_beams(problem, H[None])[0]
    shares = np.abs(scaled) ** 2 / (np.abs(scaled) ** 2).sum(axis=0)
    gains = np.abs(H @ scaled) ** 2 / (np.abs(scaled) ** 2).sum(axis=0)
    gains *= np.where(np.eye(3), 1 / problem.sinr, -1) / 0.1

    def shortfall(powers):
        return ((gains @ powers - 1) ** 2).sum()

    room = {"type": "ineq", "fun": lambda p: np.append(0.3 - shares @ p, 1 - p.sum())}
    best = minimize(shortfall, np.zeros(3), bounds=[(0, None)] * 3, constraints=room)
    assert shortfall((np.abs(W) ** 2).sum(axis=0)) == pytest.approx(best.fun, rel=0.02)
    assert shortfall((np.abs(scaled) ** 2).sum(axis=0)) > 1.5 * best.fun


@pytest.mark.parametrize("method", ["bernstein", "loading"])
def test_a_budget_of_a_few_solves_serves_nearly_as_many(method):
    """Each reading of the clock costs a tick, so time is counted in attempts."""
    ticks, crowded = itertools.count(), spec(sinr_db=13, max_power=20, max_antenna_power=5)
    hurried = sb.Controller(crowded, method, clock=lambda: 1e-4 * next(ticks))
    hurried.prepare(6, 6)
    patient, channels = sb.Controller(crowded, method), channel(40, 6, 6)
    served = sum(hurried.step(H, 1.6).served.sum() for H in channels)
    assert served >= 0.93 * sum(patient.step(H).served.sum() for H in channels)
