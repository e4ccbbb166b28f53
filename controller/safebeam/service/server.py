"""The threads that take turns at the socket.

The thread that reads an update also solves it and sends the reply, so a lone cell pays for no
hand-off. With more cells, or once a job has run for a while, another thread takes over the socket
first. Each busy cell has a thread of its own, so the kernel shares the cores among them.
"""

import sys
import threading
import time
from collections.abc import Callable

from safebeam.numerics.host import one_blas_thread
from safebeam.service.garbage import Collector
from safebeam.service.session import Job, Session
from safebeam.service.switchboard import Switchboard
from safebeam_protocol import Csi, Request, Sounding
from safebeam_protocol.sockets import Router

# Between rounds of housekeeping. Less notices a long job or a stop sooner, and wakes more often.
_TICK_S = 0.05
# How long a lone cell's job may keep the socket waiting. Less hands the socket over more often.
_UNATTENDED_S = 0.02
# A sleep that took longer than this was not of our choosing: the process was paused.
_PAUSE_S = 2 * _TICK_S
# Frames that are read before a job starts. More find newer updates, and hold that job up. The
# socket takes them from each peer in turn.
_MAX_BATCH = 64
# How long running jobs get to end, once the server is told to stop.
_STOP_S = 0.5
# How long a thread that runs Python, such as a compile, may keep others from the interpreter.
_SWITCH_S = 2e-4


class Server:
    """Reads the socket, and runs the jobs that the switchboard gives out.

    `run` changes settings of the whole process: garbage collection, thread switching and the
    threads of BLAS.

    Args:
        expiry_s: The silence after which a cell is closed.
        spin_s: How long a lone cell's socket is polled before the thread sleeps on it.
    """

    def __init__(
        self, router: Router, max_cells: int, expiry_s: float, spin_s: float = 0.0
    ) -> None:
        self.switchboard = Switchboard(router.send, max_cells, expiry_s)
        self._router = router
        self._spin_s = spin_s
        self._max_threads = 2 * max_cells + 1  # closed cells may still be ending a job
        self._lock = threading.Lock()  # guards the socket, the switchboard and all below
        self._needed = threading.Condition(self._lock)
        self._threads = 0  # that have been started for the socket and the jobs
        self._spare = 0  # those of them that sleep until they are needed
        self._called = False  # whether one has been woken or started, and has yet to take the lock
        self._running = 0  # jobs, and the warm-up
        self._stepping = 0  # those of the jobs that are updates, soundings or requests
        self._watched = False  # whether a thread waits on the socket
        self._read_s = time.perf_counter()  # when the socket was last read
        self._collector: Collector | None = None
        self._stopping = False
        self._closed = False
        self._failure: BaseException | None = None

    def run(self, warm_up: Callable[[], object], announce: Callable[[], object]) -> bool:
        """Answer until `stop`. Once `warm_up` has returned, become ready, and `announce` that.

        Returns whether every job ended in time; one that did not is still running.
        """
        switch_s = sys.getswitchinterval()
        sys.setswitchinterval(_SWITCH_S)
        self._running += 1
        self._start(lambda: self._become_ready(warm_up, announce))
        try:
            with one_blas_thread:
                while not self._stopping:
                    with self._lock:
                        self._keep_house(time.perf_counter())
                    time.sleep(_TICK_S)
        finally:
            ended = self._close()
            sys.setswitchinterval(switch_s)
        if self._failure is not None:
            raise self._failure
        return ended

    def stop(self) -> None:
        """Safe in a signal handler, and in any thread."""
        self._stopping = True

    def _become_ready(self, warm_up: Callable[[], object], announce: Callable[[], object]) -> None:
        try:
            warm_up()
        finally:
            with self._lock:
                self._running -= 1
        with self._lock:
            if self._stopping:
                return
            self._collector = Collector()
            self.switchboard.ready = True
        announce()

    def _keep_house(self, now_s: float) -> None:
        if not self._watched and now_s - self._read_s > _UNATTENDED_S:
            self._call_thread()
        # Silence is judged as of the last read, so that a stalled controller expires nobody.
        self.switchboard.expire(self._read_s)
        self._collect()

    def _collect(self) -> None:
        if self._collector is not None:
            closed_cells = self.switchboard.counts["closed"]
            self._collector.tend(self._stepping > 0, closed_cells)

    def _call_thread(self) -> None:
        """Wake a spare thread, or start one, to take the next job or to watch the socket.

        A thread that is on its way calls the next itself, if there is work for two. Calling more
        meanwhile would start threads that nothing needs, and each keeps its own working memory.
        """
        if self._called:
            return
        if self._spare:
            self._spare -= 1
            self._called = True
            self._needed.notify()
        elif self._threads < self._max_threads:
            self._threads += 1
            self._called = True
            self._start(self._work)

    def _start(self, task: Callable[[], None]) -> None:
        def guarded() -> None:
            try:
                task()
            except BaseException as error:
                if self._failure is None:
                    self._failure = error
                self.stop()

        threading.Thread(target=guarded, name="cells", daemon=True).start()

    def _work(self) -> None:
        """Read the socket, and then run a job, sleep as a spare, or watch the socket; and again.

        The thread holds the lock, except while it sleeps or runs a job. `waited_s` is how long the
        frames that it reads next may have lain in the socket, which counts against their budgets.
        """
        waiting = self.switchboard.waiting
        with self._lock:
            self._called = False
            waited_s = self._unseen_wait_s()
            while not self._stopping:
                drained = self._read(waited_s)
                if waiting:
                    session = waiting.popleft()
                    others_unheard = len(self.switchboard.sessions) > 1 and not self._watched
                    if waiting or others_unheard:
                        self._call_thread()
                    waited_s = self._run(session, session.take(time.perf_counter()))
                elif self._watched:
                    self._spare += 1
                    self._needed.wait()
                    self._called = False
                    waited_s = self._unseen_wait_s()
                else:
                    waited_s = self._watch(_TICK_S if drained else 0.0)

    def _read(self, waited_s: float) -> bool:
        """Pass frames to the switchboard, and say whether none is left."""
        for _ in range(_MAX_BATCH):
            self._read_s = time.perf_counter()
            if not self._router.readable():
                return True
            route, key, frame = self._router.receive()
            self.switchboard.receive(route, key, frame, self._read_s - waited_s)
        return False

    def _watch(self, timeout_s: float) -> float:
        """Sleep on the socket. Returns how long frames have waited, if the process was paused."""
        # With more cells, spinning would take a core, and the interpreter, from their jobs.
        alone = len(self.switchboard.sessions) == 1 and not self._running
        self._watched = True
        self._lock.release()
        try:
            self._router.wait(timeout_s, self._spin_s if alone else 0.0)
        finally:
            self._lock.acquire()
            self._watched = False
        was_paused = time.perf_counter() - self._read_s > _PAUSE_S
        return self._unseen_wait_s() if was_paused else 0.0

    def _run(self, session: Session, job: Job) -> float:
        """Run `job` and reply. Returns how long any frames have waited unseen meanwhile."""
        steps = 1 if type(job.message) in (Csi, Sounding, Request) else 0
        self._running += 1
        self._stepping += steps
        self._lock.release()
        try:
            reply = session.run(job, time.perf_counter())
        finally:
            self._lock.acquire()
            self._running -= 1
            self._stepping -= steps
        if self._closed:
            return 0.0
        unseen = not self._watched and self._router.readable()
        self.switchboard.finish(session, job, reply)
        if type(job.message) is not Sounding:  # which a request tends to follow at once
            self._collect()
        return self._unseen_wait_s() if unseen else 0.0

    def _unseen_wait_s(self) -> float:
        """ZeroMQ does not say when a frame came, so take the middle of the time nobody looked."""
        return 0.0 if self._watched else (time.perf_counter() - self._read_s) / 2

    def _close(self) -> bool:
        self._stopping = True
        deadline = time.perf_counter() + _STOP_S
        while (self._running or self._watched) and time.perf_counter() < deadline:
            time.sleep(_TICK_S / 10)
        with self._lock:
            self._closed = True
            self._needed.notify_all()
            if self._collector is not None:
                self._collector.close()
            return not self._running
