"""Bare ZeroMQ peers on loopback, and patient waiting: timeouts here only end a failing test."""

import socket
import time

import numpy as np
import zmq

from safebeam_protocol import CellSpec, Health, Hello, Welcome, decode, encode
from safebeam_protocol.codec import decode_with_session

PATIENCE_S = 240  # enough for a first compile
ANY_PORT = "tcp://127.0.0.1:*"
SPEC = CellSpec(sinr_db=7.0, outage=0.1, noise_power=0.1, error_variance=0.002)
HELLO = Hello("cell", SPEC, engine="newton")
H = np.array([[1, 0.2j, 0.1], [0.3, -1, 0.4j]])


def free_endpoint():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return f"tcp://127.0.0.1:{listener.getsockname()[1]}"


def until(condition):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + PATIENCE_S
    while not (value := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.005)
    return value


def reply(client, kind):
    """The next reply of this `kind` that a `Client` gets; only welcomes may come before it."""

    def arrived():
        replies = client.wait(0.05)
        assert all(isinstance(each, kind | Welcome) for each in replies), replies
        return [each for each in replies if isinstance(each, kind)]

    return until(arrived)[0]


class Clock:
    """Stands still until `now` is changed."""

    now = 0.0

    def __call__(self):
        return self.now


class Bare:
    def __init__(self, kind):
        self.socket = zmq.Context.instance().socket(kind)
        self.socket.linger = 0
        self.socket.rcvtimeo = 1000 * PATIENCE_S

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()


class Station(Bare):
    """A base station that sends exactly what it is told to."""

    def __init__(self, endpoint, session, keys=None):
        super().__init__(zmq.DEALER)
        self.session = session
        if keys is not None:
            self.socket.curve_secretkey, self.socket.curve_serverkey = keys
            self.socket.curve_publickey = zmq.curve_public(keys.secret)
        self.socket.connect(endpoint)

    def send(self, *messages):
        for message in messages:
            self.socket.send(message if type(message) is bytes else encode(message, self.session))

    def receive(self, health=False):
        while isinstance(message := decode(self.socket.recv()), Health) and not health:
            pass
        return message

    def ask(self, message):
        self.send(message)
        return self.receive()

    def open(self, hello=HELLO):
        assert self.ask(hello) == Welcome(hello.revision)
        return self


class ScriptedController(Bare):
    def __init__(self):
        super().__init__(zmq.ROUTER)
        self.socket.bind(ANY_PORT)
        self.endpoint = self.socket.last_endpoint.decode()

    def receive(self, client):
        until(lambda: client.poll() is None or self.socket.poll(5))
        self.route, frame = self.socket.recv_multipart()
        self.session, message = decode_with_session(frame)
        return message

    def send(self, message):
        frame = message if type(message) is bytes else encode(message, self.session)
        self.socket.send_multipart([self.route, frame])

    def welcome(self, client):
        self.send(Welcome(self.receive(client).revision))
        reply(client, Welcome)
