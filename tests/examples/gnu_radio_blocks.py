"""Tests that import GNU Radio. `test_gnu_radio.py` runs them under the system's Python."""

import numpy as np
import pmt
import pytest
from gnuradio import blocks, gr

from air import Air
from modem import PILOT_SAMPLES, SLOT_SAMPLES, Receivers, pilots, symbols
from safebeam_link import Link, Timing
from safebeam_precoder import Precoder
from safebeam_protocol import Beamformers, Client, Csi, OutageReport, Welcome
from tests.protocol.peers import HELLO, Clock, H, ScriptedController, free_endpoint, until

W = np.array([[1, 0.5j], [0.2, -1], [1j, 0]])


class Idle:
    """In place of a client that the test must not poll, since the link's thread does."""

    def poll(self):
        return []


def receive(controller, kind):
    while not isinstance(message := controller.receive(Idle()), kind):
        if isinstance(message, type(HELLO)):
            controller.send(Welcome(message.revision))
    return message


def answer(controller, link, slot, W):
    while (update := receive(controller, Csi)).slot != slot:
        pass
    controller.send(Beamformers(slot, W, [True, False], [0.1, 1], [7, 7], "bernstein"))
    until(lambda: link.answered == slot)
    return update


def stream(block, inputs, outputs=0):
    graph, sinks = gr.top_block(), [blocks.vector_sink_c() for _ in range(outputs)]
    for port, samples in enumerate(inputs):
        graph.connect(blocks.vector_source_c(samples.tolist()), (block, port))
    for port, sink in enumerate(sinks):
        graph.connect((block, port), sink)
    graph.run()
    return np.array([sink.data() for sink in sinks])


@pytest.fixture
def controller():
    with ScriptedController() as controller:
        yield controller


def test_without_a_controller_every_sample_passes():
    precoder = Precoder(free_endpoint(), HELLO, 2, 3, 1e3, 10)
    assert np.array_equal(stream(precoder, np.ones((2, 995)), 3), np.zeros((3, 995)))
    assert precoder.link.closed


def test_beams_begin_with_their_slot_and_stay_until_newer_ones(controller):
    precoder = Precoder(controller.endpoint, HELLO, 2, 3, 5e3, 10, lead_slots=2, hold_slots=1)
    for slot, beams in ((1, W), (5, 2 * W)):
        precoder.on_feedback(pmt.to_pmt({"slot": slot, "H": H}))
        update = answer(controller, precoder.link, slot, beams)
    assert np.array_equal(update.H, H)
    assert (update.csi_time_ms, update.apply_time_ms, update.apply_until_ms) == (10, 14, 16)
    sent = np.random.default_rng(0).normal(size=(2, 95, 2)) @ [1, 1j]
    scales = np.repeat([0, 1, 2], [30, 40, 25])
    np.testing.assert_allclose(stream(precoder, sent, 3), scales * (W @ sent), atol=1e-5)


def test_only_slots_within_a_promise_are_reported(controller):
    link = Link(Client(controller.endpoint, HELLO, clock=Clock()), Timing(1, 2, 3, None), 2, 3)
    promised = []
    for slot in range(32):
        if slot in (0, 14):  # the second is late for the first slot of its three
            link.send_estimate(max(slot - 3, 0), H)
            answer(controller, link, max(slot - 3, 0), W)
        sent = link.beams_for(slot)
        promised += [slot] * int(sent.promised[0])
        link.count(slot, sent, np.full(2, {3: 6.9, 5: 0, 14: np.nan}.get(slot, 7.0)))
    assert promised == [2, 3, 4, 14, 15]
    assert receive(controller, OutageReport) == (31, (0, 1), (5, 0), (2, 0))
    link.close()


@pytest.mark.parametrize(
    ("feedback", "cause"),
    [
        ("text", "a dictionary with an integer slot"),
        ({"slot": 0, "H": np.ones(5)}, "H has 5 values, not 2 × 3"),
        ({"slot": 9, "sinr_db": [1, 2]}, "slot 9 is not among"),
        ({"slot": -1, "H": H}, "slot must rise"),
    ],
)
def test_bad_feedback_is_named(feedback, cause, caplog):
    precoder = Precoder(free_endpoint(), HELLO, 2, 3, 1e3, 10)
    precoder.on_feedback(pmt.to_pmt(feedback))
    until(lambda: caplog.text)
    precoder.stop()
    assert cause in caplog.text


def test_the_receivers_measure_the_channel_and_the_sinr():
    slots, noise, rng = 100, 0.1, np.random.default_rng(0)
    sent = np.hstack([pilots(3) + W @ symbols(2, slot) for slot in range(slots)])
    heard = H @ sent + (noise / 2) ** 0.5 * rng.normal(size=(2, slots * SLOT_SAMPLES, 2)) @ [1, 1j]
    receivers, feedback = Receivers(2, 3), []
    receivers.message_port_pub = lambda _, message: feedback.append(pmt.to_python(message))
    stream(receivers, heard)
    assert [each["slot"] for each in feedback] == list(range(slots))
    errors = np.array([each["H"] for each in feedback]) - H.ravel()
    assert np.mean(np.abs(errors) ** 2) == pytest.approx(noise / PILOT_SAMPLES, rel=0.2)
    gains = np.abs(H @ W) ** 2
    expected_db = 10 * np.log10(gains.diagonal() / (gains.sum(axis=1) - gains.diagonal() + noise))
    measured_db = np.mean([each["sinr_db"] for each in feedback], axis=0)
    assert measured_db == pytest.approx(expected_db, abs=0.2)


def test_the_air_has_the_stated_gain_and_noise_and_repeats_from_its_seed():
    sent = np.repeat([[1, 0], [1, 0]], 20_000, axis=1)
    first, again, other = (stream(Air(2, 2, 0.01, 0.1, seed), sent, 2) for seed in (0, 0, 1))
    powers = np.mean(np.abs(first.reshape(2, 2, -1)) ** 2, axis=2)
    assert powers == pytest.approx(np.array([[2.1, 0.1]] * 2), rel=0.2)
    assert np.allclose(first, again, atol=1e-5)
    assert not np.allclose(first, other, atol=0.1)
