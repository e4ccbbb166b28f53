import json
import os

import pytest

from tests.controller.service.running import ROOT, make_keys, run, serve_command, serving, started
from tests.protocol.peers import free_endpoint, until


@pytest.fixture(scope="module")
def station(tmp_path_factory):
    found = "(pkg-config --exists libzmq msgpack || pkg-config --exists libzmq msgpack-c)"
    if run("sh", "-c", f"command -v cc && command -v make && {found}").returncode:
        missing = pytest.fail if os.environ.get("CI") else pytest.skip
        missing("needs a C compiler, make, pkg-config, libzmq3-dev and libmsgpack-dev")
    program = tmp_path_factory.mktemp("c") / "station"
    flags = "CFLAGS=-O1 -Wall -Wextra -Wpedantic -Werror"
    built = run("make", "-C", ROOT / "protocol" / "c", f"OUT={program}", flags)
    assert built.returncode == 0, built.stderr
    return program


def test_closes_the_loop_under_curve_and_gets_its_promise(station, tmp_path):
    make_keys(tmp_path)
    with serve_command("--key", "controller.key", "--allow", ".", cwd=tmp_path) as controller:
        result = run(
            station, controller.endpoint, "300", "station.key", "controller.pub", cwd=tmp_path
        )
    assert (result.returncode, result.stderr) == (0, "")
    summary = json.loads(result.stdout)
    assert summary["slots"] == 300
    assert summary["served_fraction"] > 0.99
    assert 0 < summary["outage_delivered"] < summary["outage_target"]


@pytest.mark.parametrize("options", [["-s", "300"], ["-s", "12", "-r"]])
def test_closes_the_loop_on_a_band(station, options):
    with serving() as server:
        result = run(station, *options, server.endpoint, "100")
    assert (result.returncode, result.stderr) == (0, "")
    summary = json.loads(result.stdout)
    assert summary["served_fraction"] > 0.95
    assert summary["outage_delivered"] < 1.1 * summary["outage_target"]


def test_asks_in_every_slot_and_sounds_in_every_third(station):
    with serving() as server:
        result = run(station, "-s", "12", "-r", "-p", "3", server.endpoint, "600")
        assert (server.switchboard.counts["sounded"] >= 200, result.stderr) == (True, "")
    summary = json.loads(result.stdout)
    assert summary["served_fraction"] > 0.5
    assert summary["outage_delivered"] < 1 - summary["served_fraction"] + summary["outage_target"]


def test_starts_first_and_outlives_a_controller(station):
    endpoint = free_endpoint()
    with started(station, endpoint, "1000000") as process:
        for _ in range(2):
            with serving(endpoint) as server:
                until(lambda: server.switchboard.counts["solved"] > 30)
                assert process.poll() is None
