import gc
import runpy
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import safebeam as sb
from tests.controller.control.cells import antenna_powers, channel, sampled_outage, spec


@pytest.mark.parametrize("method", ["sphere", "bernstein", "decomposition", "soc", "exact"])
def test_a_plain_step_gives_what_solve_does(method):
    H, controller = channel(3, 4), sb.Controller(spec(), method)
    for moved in (H, H + 0.03 * channel(3, 4, seed=1)):
        decision = controller.step(moved)
        assert decision.rung == method
        assert decision.served.all()
        assert decision.power == pytest.approx(sb.solve(moved, spec(), method).power, rel=1e-3)
        assert sampled_outage(moved, decision) == pytest.approx(decision.outage, abs=0.02)


def test_the_stages_cover_the_step_from_its_first_reading_of_the_clock_to_its_last():
    readings = []
    controller = sb.Controller(spec(), clock=lambda: readings.append(0) or 1e-3 * len(readings))
    readings.clear()
    decision = controller.step(channel(3, 4))
    assert min(decision.stage_ms) > 0
    assert [sum(decision.stage_ms), decision.elapsed_ms] == pytest.approx(2 * [len(readings) - 1])


def test_nominal_beams_are_applied_but_promise_nothing():
    H = channel(3, 4)
    decision = sb.Controller(spec(), "nominal").step(H)
    assert decision.rung == "nominal"
    assert not decision.served.any()
    assert (sampled_outage(H, decision) > 0.4).all()


def test_a_published_method_is_not_served_on_its_own_bound():
    strict = spec(sinr_db=3, outage=0.001, error=sb.GaussianError(2e-5))
    with pytest.warns(UserWarning, match="not always safe"):
        decision = sb.Controller(strict, "decomposition-published").step(channel(2, 4))
    assert decision.rung == "decomposition-published"
    assert (decision.outage > 0.001).all()
    assert not decision.served.any()


def test_a_zero_channel_is_a_result():
    H, controller = channel(3, 4), sb.Controller(spec())
    H[1] = 0
    assert controller.step(H).served.tolist() == [True, False, True]
    decision = controller.step(np.zeros((3, 4)))
    assert (decision.rung, decision.power) == ("best-effort", 0)


def checked_step(size, scale, sinr_db, caps, overload, budget_ms, seed):
    limits = {"max_power": caps[0], "max_antenna_power": caps[1]}
    ticks = iter(np.arange(0, 10, 3e-5))
    controller = sb.Controller(
        spec(sinr_db=sinr_db, **limits), overload=overload, clock=lambda: next(ticks)
    )
    controller.prepare(*size)  # or preparing would spend the budget
    H = scale * channel(*size, seed=seed)
    decision = controller.step(H, budget_ms)
    assert antenna_powers(decision).max() <= caps[1]
    assert antenna_powers(decision).sum() == pytest.approx(decision.power)
    assert decision.power <= caps[0]
    outage = sb.outage_probability(H, decision.W, spec(sinr_db=decision.sinr_db))
    assert (outage[decision.served] <= 0.1 + 1e-6).all()
    return decision


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    size=st.tuples(st.integers(1, 6), st.integers(1, 5)),
    scale=st.sampled_from([1e-100, 1e-6, 0.1, 1, 1e6, 1e100]),
    sinr_db=st.floats(-10, 30),
    caps=st.tuples(st.floats(0.01, 100), st.floats(0.01, 100)),
    overload=st.sampled_from(["admit", "relax"]),
    budget_ms=st.sampled_from([None, 0, 1]),
    seed=st.integers(0, 99),
)
def test_beams_are_finite_within_the_caps_and_served_only_if_safe(**case):
    checked_step(**case)


@pytest.mark.parametrize("overload", ["admit", "relax"])
@pytest.mark.parametrize("budget_ms", [None, 1])
def test_safe_beams_are_served_where_the_caps_leave_room(overload, budget_ms):
    assert checked_step((2, 4), 1, 3, (20, 8), overload, budget_ms, seed=1).served.all()


@pytest.mark.parametrize(
    ("field", "arguments"),
    [
        ("H", {"H": [[np.nan, 1]]}),
        ("H", {"H": [1, 2]}),
        ("priority", {"H": channel(3, 4)}),
        ("budget_ms", {"budget_ms": -1}),
        ("budget_ms", {"budget_ms": np.nan}),
        ("budget_ms", {"budget_ms": "1"}),
        ("user_ids", {"user_ids": [1]}),
        ("user_ids", {"user_ids": [1, 1]}),
        ("user_ids", {"user_ids": [1.5, 2]}),
        ("csi_time_ms", {"apply_time_ms": 1}),
        ("csi_time_ms", {"csi_time_ms": np.inf}),
        ("apply_time_ms", {"csi_time_ms": 2, "apply_time_ms": 1, "user_ids": [5, 6]}),
        ("apply_until_ms", {"csi_time_ms": 0, "apply_time_ms": 2, "apply_until_ms": 1}),
    ],
)
def test_bad_input_names_its_field_and_changes_nothing(field, arguments):
    H = channel(2, 4)
    troubled, calm = (sb.Controller(spec(priority=[1, 2]), learning=True) for _ in range(2))
    for controller in (troubled, calm):
        controller.step(H)
        controller.report_outage([0], [10], [9])
    with pytest.raises(ValueError, match=field):
        troubled.step(**{"H": H} | arguments)
    assert gc.isenabled()
    found, wanted = troubled.step(H), calm.step(H)
    assert found.served.all()
    np.testing.assert_allclose(found.W, wanted.W, rtol=1e-9)


@pytest.mark.parametrize(
    ("field", "call"),
    [
        ("spec", lambda: sb.Controller(None)),
        ("method", lambda: sb.Controller(spec(), "bounded")),
        ("engine", lambda: sb.Controller(spec(), engine="abacus")),
        ("overload", lambda: sb.Controller(spec(), overload="drop")),
        ("ageing", lambda: sb.Controller(spec(), ageing=10)),
        ("doppler_hz", lambda: sb.Ageing(-1)),
        ("model", lambda: sb.Ageing(1, "rician")),
        ("num_users", lambda: sb.Controller(spec()).prepare(0, 4)),
        ("method", lambda: sb.Controller(spec()).update_spec(spec(error=sb.BoundedError(1)))),
        ("outage_slots", lambda: sb.Controller(spec()).report_outage([0], [1], [2])),
        ("promised_slots", lambda: sb.Controller(spec()).report_outage([0], [1, 1], [0])),
    ],
)
def test_bad_settings_name_their_field(field, call):
    with pytest.raises(ValueError, match=field):
        call()


def test_the_spec_and_the_size_change_at_run_time():
    controller = sb.Controller(spec(), "soc")
    for new, size in (
        (spec(), (3, 4)),
        (spec(sinr_db=[3, 4, 5]), (3, 4)),
        (spec(error=sb.BoundedError(0.01)), (3, 4)),
        (spec(), (2, 6)),
    ):
        controller.update_spec(new)
        expected = sb.solve(channel(*size), new, "soc").power
        assert controller.step(channel(*size)).power == pytest.approx(expected, rel=1e-3)


def test_the_collector_is_off_during_a_step():
    collecting = []
    controller = sb.Controller(spec(), clock=lambda: collecting.append(gc.isenabled()) or 0.0)
    controller.step(channel(2, 4))
    assert set(collecting) == {False}
    assert gc.isenabled()


def test_the_embedding_example(capsys):
    example = Path(__file__).parents[3] / "examples" / "embed.py"
    assert len(example.read_text().splitlines()) <= 10
    names = runpy.run_path(str(example))
    assert capsys.readouterr().out.count("served") == 5
    assert names["controller"].step(names["H"]).served.all()
