"""How many threads the server starts."""

import threading

from safebeam.service.server import Server
from safebeam_protocol import Csi
from tests.controller.service.running import serving
from tests.protocol.peers import PATIENCE_S, H, Station


def test_a_thread_that_is_slow_to_start_does_not_make_the_server_start_more(monkeypatch):
    started = []
    released = threading.Event()
    work = Server._work

    def slow_after_the_first(server):
        started.append(threading.current_thread())
        if threading.current_thread() is not started[0]:
            released.wait(PATIENCE_S)
        work(server)

    monkeypatch.setattr(Server, "_work", slow_after_the_first)
    with (
        serving() as server,
        Station(server.endpoint, 1) as one,
        Station(server.endpoint, 2) as other,
    ):
        one.open()
        other.open()
        for slot in range(10):
            assert one.ask(Csi(slot, H)).served.all()
            assert other.ask(Csi(slot, H)).served.all()
        released.set()
    assert len(started) == 2
