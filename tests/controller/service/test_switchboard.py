"""Rules that depend on time, with no socket and no clock."""

from safebeam.service.switchboard import Switchboard
from safebeam_protocol import Code, Health, Heartbeat, Welcome, decode, encode
from tests.protocol.peers import HELLO


class Bench:
    def __init__(self, max_cells):
        self.sent = []
        self.board = Switchboard(lambda _, frame: self.sent.append(frame), max_cells, expiry_s=10)

    def ask(self, message, session, now_s, key=""):
        self.board.receive(b"route", key, encode(message, session), now_s)
        while self.board.waiting:
            cell = self.board.waiting.popleft()
            job = cell.jobs.popleft()
            self.board.finish(cell, job, cell.run(job, now_s))
        return decode(self.sent[-1])


def test_at_the_limit_only_a_restarted_station_gets_its_place_back():
    bench = Bench(max_cells=1)
    assert bench.ask(HELLO, 1, now_s=0) == Welcome(0)
    assert bench.ask(HELLO, 2, now_s=0.5).code == Code.BUSY
    assert bench.ask(HELLO._replace(cell="other"), 2, now_s=1).code == Code.BUSY
    assert bench.ask(HELLO, 2, now_s=1, key="other").code == Code.BUSY
    assert bench.ask(HELLO, 2, now_s=1) == Welcome(0)
    assert [cell.label for cell in bench.board.sessions.values()] == ["cell#2"]


def test_heartbeats_put_off_expiry():
    bench = Bench(max_cells=2)
    bench.ask(HELLO, 1, now_s=0)
    bench.ask(HELLO, 2, now_s=0)
    bench.ask(Heartbeat(), 1, now_s=9)
    bench.board.expire(11)
    assert bench.ask(Heartbeat(), 1, now_s=11) == Health(ready=True, cells=1)
    assert bench.ask(Heartbeat(), 2, now_s=11).code == Code.UNKNOWN_CELL


def test_a_refused_hello_holds_no_place():
    bench = Bench(max_cells=1)
    assert bench.ask(HELLO, 0, now_s=0).code == Code.MALFORMED
    assert bench.ask(HELLO._replace(method="magic"), 1, now_s=0).code == Code.BAD_INPUT
    assert bench.ask(HELLO, 2, now_s=0) == Welcome(0)
