"""Asking a controller how it is, without opening a cell."""

import time

from safebeam_protocol.codec import decode, encode
from safebeam_protocol.keys import ClientKeys
from safebeam_protocol.messages import Health, Heartbeat, ProtocolError
from safebeam_protocol.sockets import Dealer


def check_health(
    endpoint: str, keys: ClientKeys | None = None, timeout_s: float = 2.0
) -> Health | None:
    """The controller's answer, or None if there is none within `timeout_s`."""
    deadline = time.monotonic() + timeout_s
    socket = Dealer(endpoint, keys)
    try:
        sent = False
        while (left := deadline - time.monotonic()) > 0:
            sent = sent or socket.send(encode(Heartbeat()))
            if socket.readable():
                reply = decode(socket.receive())
                if not isinstance(reply, Health):
                    raise ProtocolError(f"{endpoint} answered with {reply!r}")
                return reply
            socket.wait(min(left, 0.05))
        return None
    finally:
        socket.close()
