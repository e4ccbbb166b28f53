"""Whole bands in one step, for the least power and for the most rate."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import safebeam as sb
from safebeam_sim.radio.sinr import sinr_db
from tests.controller.control.cells import channel, spec


def loads(decision):
    return (np.abs(decision.W) ** 2).sum(axis=(0, 2))


def exact_outage(H, decision, asked):
    each = zip(H, decision.W, decision.sinr_db, strict=True)
    plain = {"error": asked.error, "noise_power": asked.noise_power}
    return np.array([sb.outage_probability(h, W, spec(sinr_db=db, **plain)) for h, W, db in each])


@pytest.mark.parametrize("method", ["loading", "soc", "bernstein", "exact", "sphere", "nominal"])
def test_each_subband_gets_what_solve_gives(method):
    H = channel(5, 3, 4)
    decision = sb.Controller(spec(), method).step(H)
    assert (decision.W.shape, decision.served.shape, decision.rung) == ((5, 4, 3), (5, 3), method)
    assert decision.served.all() == (method != "nominal")
    alone = sum(sb.solve(each, spec(), method).power for each in H)
    assert decision.power == pytest.approx(alone, rel=1e-3)
    assert decision.rate == pytest.approx(np.log2(1 + 10**0.7) * (method != "nominal"))


def checked_step(size, design, scale, target_db, caps, budget_ms, seed):
    asked = spec(sinr_db=target_db, max_power=caps[0], max_antenna_power=caps[1])
    options = {"relax": {"overload": "relax"}, "rate": {"objective": "rate"}}.get(design, {})
    ticks = itertools.count(0, 3e-5)
    method = "loading" if options else design
    controller = sb.Controller(asked, method, clock=lambda: next(ticks), **options)
    controller.prepare(*size[1:], size[0])  # or preparing would spend the budget
    H = scale * channel(*size, seed=seed)
    H[0] *= seed % 3 > 0
    for decision in (controller.step(H), controller.step(H, budget_ms)):
        assert loads(decision).max() <= caps[1]
        assert loads(decision).sum() <= caps[0]
        assert loads(decision).sum() == pytest.approx(decision.power)
        assert (exact_outage(H, decision, asked)[decision.served] <= 0.1 + 1e-6).all()
        assert ((decision.reason == 0) == decision.served).all()
    return decision


@settings(derandomize=True, deadline=None, max_examples=120)
@given(
    size=st.tuples(st.integers(1, 11), st.integers(1, 5), st.integers(1, 6)),
    design=st.sampled_from(["loading", "bernstein", "exact", "nominal", "relax", "rate"]),
    scale=st.sampled_from([1e-60, 1e-3, 0.3, 1, 1e4, 1e60]),
    target_db=st.floats(-10, 20),
    caps=st.tuples(st.floats(0.05, 100), st.floats(0.05, 100)),
    budget_ms=st.sampled_from([None, 0, 0.3, 3]),
    seed=st.integers(0, 99),
)
def test_caps_hold_for_the_sum_and_promises_are_true_on_every_rung(**case):
    checked_step(**case)


@pytest.mark.parametrize("design", ["loading", "bernstein", "exact", "relax", "rate"])
@pytest.mark.parametrize("budget_ms", [None, 3])
def test_true_promises_are_made_where_the_caps_leave_room(design, budget_ms):
    decision = checked_step((5, 2, 4), design, 1, 3, (20, 8), budget_ms, seed=1)
    assert decision.served.all()
    assert decision.rung != "held"


def test_a_tight_cap_drops_the_dearest_beams_first():
    H = channel(16, 2, 4)
    H[3, 1] *= 0.25
    free = sb.Controller(spec(), "loading").step(H)
    capped = sb.Controller(spec(max_power=0.9 * free.power), "loading").step(H)
    assert np.argwhere(~capped.served).tolist() == [[3, 1]]
    assert capped.reason[3, 1] == sb.Reason.NOT_ADMITTED


def test_caps_on_antennas_are_met_by_prices_before_anyone_is_dropped():
    H = channel(16, 3, 8) * [2, 1, 1, 1, 1, 1, 1, 1]
    cap = 0.93 * loads(sb.Controller(spec(), "loading").step(H)).max()
    decision = sb.Controller(spec(max_antenna_power=cap), "loading").step(H)
    assert decision.served.all()
    assert loads(decision).max() <= cap


def test_under_a_budget_the_band_is_safe_first_and_then_improved_in_part():
    ticks, H = itertools.count(0, 1e-4), channel(40, 3, 4)
    controller = sb.Controller(spec(), clock=lambda: next(ticks))
    controller.prepare(3, 4, 40)
    short, longer, ample = (controller.step(H, ms) for ms in (0.7, 6, 1000))
    assert (short.rung, longer.rung, ample.rung) == ("soc", "soc", "bernstein")
    assert short.served.all()
    assert short.power > longer.power > ample.power


def test_exact_falls_back_to_loading():
    ticks = itertools.count(0, 1e-4)
    controller = sb.Controller(spec(), "exact", clock=lambda: next(ticks))
    controller.prepare(3, 4, 9)
    decision = controller.step(channel(9, 3, 4), 0.7)
    assert (decision.rung, decision.served.all()) == ("loading", True)


def test_exact_with_many_antennas_and_coloured_errors_stays_close_to_its_optimum():
    roots = channel(2, 16, 3, seed=4)
    asked, H = spec(error=sb.GaussianError(0.01 * roots @ roots.conj().mT)), channel(2, 16)
    decision = sb.Controller(asked, "exact").step(H)
    assert (sb.outage_probability(H, decision.W, asked) <= 0.1 + 1e-9).all()
    assert decision.power == pytest.approx(sb.solve(H, asked, "exact").power, rel=0.03)


def for_rate(**changes):
    asked = spec(**{"sinr_db": -5, "max_power": 8} | changes)
    return sb.Controller(asked, "loading", objective="rate")


@pytest.mark.parametrize("shape", [(3, 6), (8, 3, 6)])
def test_the_rate_spends_the_cap_and_is_carried(shape):
    H = channel(*shape)
    decision = for_rate().step(H)
    truth = H + 0.002**0.5 * channel(4000, *shape, seed=7)
    bits = np.log2(1 + 10 ** (sinr_db(truth, decision.W, np.array(0.1)) / 10))
    carried = bits.reshape(4000, -1, 3).mean(axis=1)
    assert decision.power == pytest.approx(8)
    assert ((carried < decision.rate).mean(axis=0) < 0.11).all()
    assert (decision.rate > 0.85 * carried.mean(axis=0)).all()


def test_caps_on_antennas_alone_are_nearly_spent():
    decision = for_rate(max_power=None, max_antenna_power=1).step(channel(8, 3, 6))
    assert 1 - 1e-6 < loads(decision).max() <= 1
    assert decision.power > 0.85 * 6


def test_priority_shares_the_power():
    powers = (np.abs(for_rate(priority=[3, 1]).step(channel(8, 2, 6)).W) ** 2).sum(axis=(0, 1))
    assert powers[0] / powers[1] == pytest.approx(3, rel=0.1)


def test_twins_take_turns_for_the_rate():
    controller, twins = for_rate(), np.tile(channel(1, 4), (2, 1)) * [[1], [0.5]]
    served = np.array([controller.step(twins).served for _ in range(200)])
    assert (served.sum(axis=1) == 1).all()
    assert served.mean(axis=0) == pytest.approx(0.5, abs=0.1)


def test_nothing_below_the_specs_sinr_is_served():
    decision = for_rate(sinr_db=12).step(channel(16, 3, 4))
    assert 0 < decision.served.mean() < 1
    assert (decision.sinr_db[decision.served] >= 12).all()
    assert not decision.W.mT[~decision.served].any()


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("max_power", lambda: for_rate(max_power=None)),
        ("max_power", lambda: for_rate().update_spec(spec())),
        ("BoundedError", lambda: for_rate(error=sb.BoundedError(0.1))),
        ("not 'exact'", lambda: sb.Controller(spec(max_power=1), "exact", objective="rate")),
        ("objective", lambda: sb.Controller(spec(), objective="speed")),
        ("subband_width", lambda: sb.Controller(spec(), subband_width=2)),
    ],
)
def test_refusals_name_their_cause(message, call):
    with pytest.raises(ValueError, match=message):
        call()
