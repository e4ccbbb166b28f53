"""The switchboard and its cells, with no socket and no clock."""

from contextlib import suppress

from benchmarks.fuzz import mutants
from safebeam.service.switchboard import Switchboard
from safebeam_protocol import (
    Code,
    Csi,
    Goodbye,
    Health,
    Heartbeat,
    OutageReport,
    ProtocolError,
    Welcome,
    decode,
    encode,
)
from safebeam_protocol.codec import decode_with_session
from tests.protocol.peers import HELLO


class Bench:
    def __init__(self, max_cells):
        self.sent = []
        self.board = Switchboard(lambda _, frame: self.sent.append(frame), max_cells, expiry_s=10)

    def ask(self, message, session, now_s, key=""):
        self.deliver(encode(message, session), now_s, key)
        return decode(self.sent[-1])

    def deliver(self, frame, now_s, key=""):
        self.board.receive(b"route", key, frame, now_s)
        while self.board.waiting:
            cell = self.board.waiting.popleft()
            job = cell.jobs.popleft()
            self.board.finish(cell, job, cell.run(job, now_s))


def test_at_the_limit_a_quiet_cells_name_gives_no_rights():
    bench = Bench(max_cells=1)
    assert bench.ask(HELLO, 1, now_s=0) == Welcome(0)
    assert bench.ask(HELLO, 2, now_s=5).code == Code.BUSY
    assert bench.ask(Heartbeat(), 1, now_s=5) == Health(ready=True, cells=1)
    bench.board.expire(16)
    assert bench.ask(HELLO, 2, now_s=16) == Welcome(0)
    assert [cell.label for cell in bench.board.sessions.values()] == ["cell#2"]


def test_goodbye_frees_a_place_but_unfinished_jobs_cannot_pile_up():
    bench, running = Bench(max_cells=1), []
    for session in (1, 2):
        bench.board.receive(b"route", "", encode(HELLO, session), 0)
        cell = bench.board.waiting.popleft()
        running.append((cell, cell.jobs.popleft()))
        bench.ask(Goodbye(), session, now_s=0)
    assert bench.ask(HELLO, 3, now_s=0).code == Code.BUSY
    bench.board.finish(*running[0], Welcome(0))
    assert bench.ask(HELLO, 3, now_s=0) == Welcome(0)


def test_mutated_frames_reach_a_cell_and_never_fault_it():
    bench = Bench(max_cells=64)
    for frame in mutants(3000, seed=2):
        with suppress(ProtocolError):
            session, message = decode_with_session(frame)
            if isinstance(message, Csi | OutageReport):
                bench.ask(Goodbye(), session, now_s=0)
                bench.ask(HELLO._replace(learning=True), session, now_s=0)
        bench.deliver(frame, now_s=0)
    counts = bench.board.counts
    assert counts["solved"] > 10
    assert counts[Code.BAD_INPUT] > 10
    assert counts[Code.INTERNAL] == 0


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
