"""Controllers on loopback: in a thread of the test, or as the real command."""

import subprocess
import sys
import threading
from contextlib import contextmanager
from pathlib import Path

from safebeam.service.server import Server
from safebeam_protocol.keys import ClientKeys, ServerKeys, create_keys
from safebeam_protocol.sockets import Router
from tests.protocol.peers import ANY_PORT, PATIENCE_S

ROOT = Path(__file__).parents[3]
BIN = Path(sys.executable).parent


@contextmanager
def serving(endpoint=ANY_PORT, keys=None, max_cells=64, expiry_s=600, warm_up=lambda: None):
    """A `Server`, with its `endpoint` added."""
    router = Router(endpoint, keys)
    server = Server(router, max_cells, expiry_s)
    server.endpoint = router.endpoint
    thread = threading.Thread(target=server.run, args=(warm_up, lambda: None))
    thread.start()
    try:
        yield server
        assert thread.is_alive(), "the server died"
    finally:
        server.stop()
        thread.join()
        router.close()


@contextmanager
def started(*command, **options):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, text=True, **pipes, **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def serve_command(*arguments, bind=ANY_PORT, **options):
    """`safebeam serve` once it is ready, with its `endpoint` added."""
    command = BIN / "safebeam", "serve", "--bind", bind, "--exit-with-stdin", *arguments
    with started(*command, **options) as process:
        process.endpoint = process.stdout.readline().strip()
        assert process.endpoint, process.stderr.read()
        yield process


def run(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_S, **options)


def make_keys(folder, allowed=("station",), others=()):
    """The controller's keys, and each client's by name."""
    secret, public = create_keys(folder / "controller")
    pairs = {name: create_keys(folder / name) for name in (*allowed, *others)}
    clients = {name: ClientKeys.load(pair[0], public) for name, pair in pairs.items()}
    return ServerKeys.load(secret, [pairs[name][1] for name in allowed]), clients
