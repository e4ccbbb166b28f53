"""Key files, and the rule for addresses. Nothing here opens a socket."""

import pytest
import zmq

from safebeam_protocol import ClientKeys
from safebeam_protocol.keys import ServerKeys, create_keys
from safebeam_protocol.sockets import Router, check_access

BEYOND_LOOPBACK = [
    "0.0.0.0",
    "*",
    "[::]",
    "192.0.2.1",
    "eth0",
    "127.0.0.1.example",
    "127.0.0.1:1;0",
]


@pytest.fixture
def pair(tmp_path):
    return create_keys(tmp_path / "keys" / "a.b")


@pytest.mark.parametrize("host", BEYOND_LOOPBACK)
def test_other_addresses_need_keys_or_the_flag(host, monkeypatch):
    endpoint = f"tcp://{host}:5555"
    monkeypatch.setattr(zmq, "Context", lambda: pytest.fail("the check must come first"))
    with pytest.raises(ValueError, match=r"--key and --allow.*--insecure"):
        Router(endpoint)
    check_access(endpoint, None, insecure=True)
    check_access(endpoint, ServerKeys(b"", frozenset()), insecure=False)


@pytest.mark.parametrize("host", ["127.0.0.1", "127.1.2.3", "localhost", "[::1]"])
def test_loopback_needs_nothing(host):
    assert check_access(f"tcp://{host}:*", None, insecure=False) is None


@pytest.mark.parametrize(
    "endpoint", ["5555", "tcp://127.0.0.1", "udp://127.0.0.1:1", "tcp://127.0.0.1:70000"]
)
def test_a_bad_endpoint_is_explained(endpoint):
    with pytest.raises(ValueError, match="tcp://ADDRESS:PORT"):
        check_access(endpoint, None, insecure=True)


def test_a_file_is_not_replaced_by_a_socket(pair):
    with pytest.raises(ValueError, match="would delete"):
        check_access(f"ipc://{pair[0]}", None, insecure=False)


def test_a_new_pair_matches_is_private_and_is_never_replaced(pair):
    secret, public = pair
    keys = ClientKeys.load(secret, public)
    assert zmq.curve_public(keys.secret) == keys.server
    assert secret.stat().st_mode & 0o077 == 0
    with pytest.raises(FileExistsError):
        create_keys(secret.with_suffix(""))
    assert ClientKeys.load(secret, None) == keys


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_list_of_keys_may_have_comments_in_any_encoding(pair, tmp_path, encoding):
    keys = [zmq.curve_keypair()[0] for _ in range(2)]
    path = tmp_path / "allowed.txt"
    path.write_text(f"# café\r\n\r\n {keys[0].decode()} roof\r\n{keys[1].decode()}", encoding)
    allowed = ServerKeys.load(pair[0], [path, pair[1].parent]).allowed
    assert allowed == {*keys, pair[1].read_bytes().strip()}


@pytest.mark.parametrize("text", ["", "short", "#" * 40, "~" * 40])
def test_a_bad_key_file_is_named(pair, text):
    pair[1].write_text(text)
    with pytest.raises(ValueError, match=r"a\.b\.pub"):
        ClientKeys.load(*pair)


def test_swapped_halves_are_noticed(pair):
    with pytest.raises(ValueError, match="wrong half"):
        ClientKeys.load(*reversed(pair))
