"""The two ZeroMQ sockets, set up so that neither blocks, lingers or grows without bound."""

import errno
import ipaddress
import logging
import math
import os
import selectors
import socket
import time
from pathlib import Path
from typing import Any

import zmq

from safebeam_protocol import limits
from safebeam_protocol.keys import ClientKeys, ServerKeys

_log = logging.getLogger("safebeam.access")

# Plain integers and pyzmq's compiled layer: its enums and wrappers cost more than libzmq does.
_NOW, _NOW_WITH_MORE = int(zmq.DONTWAIT), int(zmq.DONTWAIT | zmq.SNDMORE)
_EVENTS, _POLLIN = int(zmq.EVENTS), int(zmq.POLLIN)
_send = zmq.backend.Socket.send
# `select` fails on a descriptor past 1,023, which a host with many files open will give us.
_Selector: type[selectors.BaseSelector] = getattr(
    selectors, "PollSelector", selectors.SelectSelector
)
_give_way = getattr(os, "sched_yield", lambda: None)

_RECEIVE_QUEUE, _SEND_QUEUE = 16, 256  # frames, for each connection
_COPIED_BYTES = 8192  # of a frame, up to which a copy costs no more than a view
_RECONNECT_MS = 50
_LINGER_MS = 100
_NAP_S = 5e-5  # between looks, in the last millisecond of a wait


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return False


def check_access(endpoint: str, keys: ServerKeys | None, insecure: bool) -> None:
    """Refuse to listen beyond this machine without CURVE, unless that was asked for."""
    transport, _, address = endpoint.partition("://")
    host, _, port = address.rpartition(":")
    has_port = port == "*" or (port.isdecimal() and int(port) < 2**16)
    if not (transport == "ipc" and address) and not (transport == "tcp" and host and has_port):
        raise ValueError(f"endpoint {endpoint!r} must be tcp://ADDRESS:PORT or ipc://PATH")
    if transport == "ipc" and Path(address).is_file():
        raise ValueError(f"{address} is a file, which listening there would delete")
    if transport == "tcp" and not is_loopback(host) and keys is None and not insecure:
        raise ValueError(
            f"{endpoint} can be reached from other machines: give --key and --allow "
            "(see `safebeam keys`), or --insecure to let anyone connect"
        )


def _refuse_a_live_path(endpoint: str) -> None:
    """libzmq would take an ipc path from whoever listens there."""
    if not endpoint.startswith("ipc://"):
        return
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        if probe.connect_ex(endpoint.removeprefix("ipc://")) in (0, errno.EAGAIN):
            raise OSError(errno.EADDRINUSE, os.strerror(errno.EADDRINUSE), endpoint)


def _contents(part: zmq.Frame) -> bytes | memoryview:
    return part.buffer if len(part) > _COPIED_BYTES else part.bytes


class _Socket:
    """One thread at a time may use a socket, and one other may `wait` on it meanwhile."""

    def __init__(self, context: zmq.Context[Any], kind: int, endpoint: str) -> None:
        self._socket: zmq.Socket[bytes] = context.socket(kind)
        self._socket.linger = _LINGER_MS
        self._socket.rcvhwm = _RECEIVE_QUEUE
        self._socket.sndhwm = _SEND_QUEUE
        # A frame somewhat too long gets an error reply; past this, libzmq drops the connection.
        self._socket.maxmsgsize = limits.MAX_FRAME_BYTES * 3 // 2
        self._socket.ipv6 = "[" in endpoint
        self._signal = _Selector()
        self._signal.register(self._socket.fileno(), selectors.EVENT_READ)
        self._get, self._receive = self._socket.get, self._socket.recv

    def readable(self) -> bool:
        return bool(self._get(_EVENTS) & _POLLIN)

    def wait(self, timeout_s: float, spin_s: float = 0.0) -> None:
        """Sleep until something may have changed. `readable` must have just said no.

        Unlike ZeroMQ's own poll, this neither touches the socket nor rounds to milliseconds. For
        the first `spin_s` it polls instead, since a core that has slept is slow for a while after.
        """
        began = time.perf_counter()
        while (left_s := began + timeout_s - time.perf_counter()) > 0:
            spinning = timeout_s - left_s < spin_s
            whole_s = 0.0 if spinning else (math.floor(1e3 * left_s) - 0.5) / 1e3  # it rounds up
            if self._signal.select(whole_s):
                return
            if spinning:
                _give_way()
            elif whole_s < 0:
                time.sleep(min(left_s, _NAP_S))


class Dealer(_Socket):
    """A base station's socket. It queues nothing while there is no connection."""

    def __init__(self, endpoint: str, keys: ClientKeys | None = None) -> None:
        super().__init__(zmq.Context.instance(), zmq.DEALER, endpoint)
        self._socket.immediate = True
        self._socket.reconnect_ivl = _RECONNECT_MS
        if keys is not None:
            self._socket.curve_secretkey = keys.secret
            self._socket.curve_publickey = zmq.curve_public(keys.secret)
            self._socket.curve_serverkey = keys.server
        try:
            self._socket.connect(endpoint)
        except zmq.ZMQError as error:
            self.close()
            raise ValueError(
                f"cannot connect to {endpoint!r} ({zmq.strerror(error.errno or 0)}); "
                "an endpoint looks like tcp://127.0.0.1:5555"
            ) from None

    def send(self, frame: bytes) -> bool:
        """False if there is no connection, or its queue is full."""
        try:
            _send(self._socket, frame, _NOW)
        except zmq.Again:
            return False
        return True

    def receive(self) -> bytes | memoryview:
        """The next frame, once `readable`. A long one is a view of ZeroMQ's own buffer."""
        return _contents(self._receive(_NOW, False))

    def close(self) -> None:
        self._socket.close()


class Router(_Socket):
    """The controller's socket. With `keys`, only the allowed clients get through to it."""

    def __init__(
        self, endpoint: str, keys: ServerKeys | None = None, insecure: bool = False
    ) -> None:
        check_access(endpoint, keys, insecure)
        _refuse_a_live_path(endpoint)
        self._context: zmq.Context[Any] = zmq.Context()
        super().__init__(self._context, zmq.ROUTER, endpoint)
        self._authenticator = None if keys is None else self._authenticate(keys)
        try:
            self._socket.bind(endpoint.replace("tcp://localhost:", "tcp://127.0.0.1:"))
        except zmq.ZMQError as error:
            self.close()
            raise OSError(error.errno, zmq.strerror(error.errno or 0), endpoint) from None
        self.endpoint = self._socket.get_string(zmq.LAST_ENDPOINT)

    def send(self, route: bytes, frame: bytes) -> None:
        """Dropped if the peer has gone, or has stopped reading."""
        _send(self._socket, route, _NOW_WITH_MORE)
        _send(self._socket, frame, _NOW)

    def receive(self) -> tuple[bytes, str, bytes | memoryview]:
        """Once `readable`: the route back, the sender's proven public key if any, and the frame.

        A message in several parts, which the protocol forbids, comes as an empty frame. A long
        frame is a view of ZeroMQ's own buffer.
        """
        route, part = self._receive(_NOW), self._receive(_NOW, False)
        whole = not part.more
        while part.more:
            part = self._receive(_NOW, False)
        key = "" if self._authenticator is None else str(part.get("User-Id"))
        if not whole:
            return route, key, b""
        return route, key, _contents(part)

    def close(self) -> None:
        self._socket.close()
        if self._authenticator is not None:
            self._authenticator.stop()
        self._context.term()

    def _authenticate(self, keys: ServerKeys) -> Any:
        from zmq.auth.thread import ThreadAuthenticator

        authenticator = ThreadAuthenticator(self._context)
        authenticator.start()
        authenticator.configure_curve_callback("safebeam", _AllowList(keys))
        self._socket.curve_secretkey = keys.secret
        self._socket.curve_server = True
        self._socket.zap_domain = b"safebeam"
        # Otherwise libzmq admits any key once the authenticator is gone.
        self._socket.zap_enforce_domain = True
        return authenticator


class _AllowList:
    def __init__(self, keys: ServerKeys) -> None:
        # Whoever holds the controller's own secret may check on it.
        self._allowed = keys.allowed | {zmq.curve_public(keys.secret)}
        self._last_refused = b""

    def callback(self, domain: str, key: bytes) -> bool:
        if key not in self._allowed and key != self._last_refused:
            self._last_refused = key
            _log.warning("refused a key that is not allowed", extra={"key": key.decode()})
        return key in self._allowed
