"""Runs that decide more often than they sound."""

import numpy as np
import pytest

from safebeam_sim.results import read_run
from safebeam_sim.runs.comparison import Remote, run_designs
from safebeam_sim.runs.replay import Changes, replay_run
from safebeam_sim.scenario import make_scenario, with_overrides
from safebeam_sim.simulate import run_in_process
from tests.controller.service.running import serving

MOVING = make_scenario(
    {
        "slots": 1000,
        "users": 3,
        "subbands": 4,
        "spec": {"max_power": 12, "sinr_db": -10},
        "channel": {"doppler_hz": 30},
        "csi": {"model": "raw", "interval_slots": 5, "delay_slots": 1},
        "controller": {"objective": "rate", "learning": True, "decide_slots": 1},
    }
)
# Users differ, come and go, and lose feedback.
RESTLESS = with_overrides(
    MOVING,
    {
        "slots": 300,
        "spec.sinr_db": [-10, -9, -8],
        "csi.error_variance": [0.002, 0.003, 0.004],
        "csi.loss": 0.2,
        "traffic.stay_slots": 60,
        "traffic.away_slots": 20,
    },
)


@pytest.mark.parametrize("method", ["loading", "rzf"])
def test_a_design_that_predicts_carries_more_and_keeps_its_promise(method):
    often = with_overrides(MOVING, {"controller.method": method})
    once = with_overrides(often, {"controller.decide_slots": None})
    often, once = run_in_process(often), run_in_process(once)
    assert (often.due.sum(), once.due.sum()) == (999, 200)
    assert sum(often.goodputs) > 1.1 * sum(once.goodputs)
    assert often.outcomes.promised.mean() > 0.95
    assert often.broken.mean() < 0.125


def test_one_decision_for_each_sounding_is_what_a_rival_makes_of_updates():
    apart = with_overrides(MOVING, {"controller.method": "rzf", "controller.decide_slots": 5})
    together = with_overrides(apart, {"controller.decide_slots": None})
    np.testing.assert_array_equal(*(run_in_process(each).sinr_db for each in (apart, together)))


def test_a_rival_promises_nothing_to_a_user_that_it_has_not_heard():
    run = run_in_process(with_overrides(RESTLESS, {"controller.method": "zf"}))
    assert run.refusals()["learning"] > 0
    assert np.isfinite(run.sinr_db[run.served]).all()


def test_sockets_and_a_replay_give_the_same_run(tmp_path):
    with serving() as server:
        run_designs([RESTLESS], tmp_path, Remote(server.endpoint), lambda: None)
    run = read_run(tmp_path)
    assert (run.missed.any(), run.served.mean() > 0.3) == (False, True)
    np.testing.assert_allclose(replay_run(run.path, Changes(), tmp_path / "again").rate, run.rate)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"controller.decide_slots": 6}, "at most csi.interval_slots, 5, not 6"),
        ({"controller.decide_slots": 0}, "controller.decide_slots"),
        ({"controller.ageing": "ignored"}, "decide_slots needs times"),
    ],
)
def test_a_pace_that_cannot_be_kept_is_refused(changes, cause):
    with pytest.raises(ValueError, match=cause):
        with_overrides(MOVING, changes)
