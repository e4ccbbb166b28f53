"""The very commands of docker/, as processes on loopback. No container engine is involved."""

import json
import os
import re
import shlex

import yaml

from safebeam_sim.results import find_logs, read_run
from tests.controller.service.running import BIN, ROOT, run, started
from tests.protocol.peers import free_endpoint

DOCKERFILE = (ROOT / "docker" / "Dockerfile").read_text()
COMPOSE_TEXT = (ROOT / "docker" / "compose.yaml").read_text()
COMPOSE = yaml.safe_load(COMPOSE_TEXT)
SERVICES = COMPOSE["services"]


def interpolated(text, variables):
    return re.sub(r"\$\{(\w+):-([^}]*)\}", lambda match: variables.get(*match.groups()), text)


def test_each_service_mounts_exactly_the_keys_that_it_uses():
    for service in SERVICES.values():
        used = re.findall(r"/run/secrets/(\S+)", interpolated(service["command"], {}))
        assert sorted(used) == sorted(service["secrets"])


def test_the_image_is_not_root_and_owns_its_kernel_cache():
    user = re.search(r"^USER \$(\w+)", DOCKERFILE, re.MULTILINE)[1]
    assert int(re.search(rf"^ARG {user}=(\d+)", DOCKERFILE, re.MULTILINE)[1]) > 0
    cache = re.search(r"SAFEBEAM_CACHE_DIR=(\S+)", DOCKERFILE)[1]
    assert f'-o "${user}" {cache}' in DOCKERFILE


def test_the_two_services_close_the_loop_under_curve(tmp_path):
    endpoint = free_endpoint()
    environment = os.environ | {
        "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",
        "SAFEBEAM_KEYS": "docker/keys",
        "SAFEBEAM_SLOTS": "50",
        **dict.fromkeys(("SAFEBEAM_BIND", "SAFEBEAM_CONNECT", "SAFEBEAM_HEALTH"), endpoint),
    }
    for name, value in SERVICES["controller"]["environment"].items():
        environment[name] = interpolated(value, environment)
    options = {"env": environment, "cwd": tmp_path}
    controller, station = (
        shlex.split(interpolated(SERVICES[name]["command"], environment))
        for name in ("controller", "station")
    )
    assert [word for word in controller + station if "://" in word] == [endpoint] * 2
    health_check = json.loads(
        re.search(r"HEALTHCHECK .*?CMD (\[.*?\])\n", DOCKERFILE, re.DOTALL)[1]
    )

    run(*re.search(r"safebeam keys .*", COMPOSE_TEXT)[0].split(), check=True, **options)
    for secret in COMPOSE["secrets"].values():
        assert (tmp_path / "docker" / secret["file"]).is_file()
    with started(*controller, **options) as process:
        assert process.stdout.readline().strip() == endpoint
        assert json.loads(run(*health_check, check=True, **options).stdout)["ready"]
        result = run(*station, **options)
        assert result.returncode == 0, result.stderr
    robust = read_run(find_logs(tmp_path / "runs")[0])
    assert robust.slots == 50
    assert robust.served.mean() > 0.9
