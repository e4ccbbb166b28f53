"""What a real radio does to its CSI."""

import numpy as np
import pytest

import safebeam as sb
from tests.controller.control.cells import antenna_powers, channel, sampled_outage, spec


@pytest.mark.parametrize("method", ["bernstein", "soc", "loading", "exact"])
@pytest.mark.parametrize("dead", [0, 1e-10])
def test_the_other_antennas_serve_when_one_is_dead(method, dead):
    H, asked = channel(3, 6), spec(max_antenna_power=[5, 5, dead, 5, 5, 5])
    without = sb.solve(np.delete(H, 2, axis=1), spec(), method)
    controller = sb.Controller(asked, method, clock=lambda: 0.0)
    for found in (controller.step(H), controller.step(H, 1000), sb.solve(H, asked, method)):
        assert found.power == pytest.approx(without.power, rel=1e-3)
        assert antenna_powers(found)[2] == 0
    assert found.status == ("feasible" if dead else without.status)
    assert (sampled_outage(H, controller.step(H)) <= 0.11).all()
    assert sb.solve_batch([H], asked, method)[0].power == pytest.approx(without.power, rel=1e-3)


@pytest.mark.parametrize("method", ["bernstein", "exact"])
@pytest.mark.parametrize("cap", [None, 100])
def test_a_slot_of_noise_takes_no_more_power_than_a_served_one(method, cap):
    controller = sb.Controller(spec(max_power=cap), method)
    usual = np.median([controller.step(H).power for H in channel(10, 3, 6)])
    for noise in 0.002**0.5 * channel(50, 3, 6, seed=1):
        decision = controller.step(noise)
        assert decision.power <= 2 * usual
        assert (decision.reason == sb.Reason.UNPREDICTABLE).all()
    assert controller.step(channel(3, 6)).served.all()


def test_best_effort_seldom_gives_a_beam_to_noise_even_in_the_first_step():
    def beams(H):
        return sb.Controller(spec(), "loading", clock=lambda: 0.0).step(H, 0).W.any(axis=1)

    assert beams(channel(200, 3, 6)).all()
    assert beams(0.002**0.5 * channel(200, 3, 6)).mean() < 0.01


def test_a_null_subcarrier_is_left_alone():
    H = channel(12, 2, 6)
    H[5] *= 0.002**0.5
    decision = sb.Controller(spec(), "loading").step(H)
    assert np.flatnonzero(~decision.served.all(axis=1)).tolist() == [5]
    assert not decision.W[5].any()


def test_a_nan_is_placed_and_the_remedy_named():
    H = channel(3, 4)
    H[2, 1] = np.nan
    with pytest.raises(ValueError, match=r"row 2.*a row of zeros skips a user"):
        sb.Controller(spec()).step(H)


def test_every_reason_is_given():
    H, reason = channel(2, 4), sb.Reason
    assert (sb.Controller(spec(error=None)).step(H).reason == reason.LEARNING).all()
    assert (sb.Controller(spec(), "nominal").step(H).reason == reason.NOT_ROBUST).all()
    assert (sb.Controller(spec()).step(H, 0).reason == reason.OUT_OF_TIME).all()
    assert sorted(sb.Controller(spec()).step(H[[0, 0]]).reason) == [0, reason.NOT_ADMITTED]
    assert sb.Controller(spec()).step(H * [[1], [0]]).reason.tolist() == [0, reason.UNPREDICTABLE]
