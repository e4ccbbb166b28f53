import pytest

from tests.examples.debian import install_client


@pytest.fixture(scope="session")
def debian_python(tmp_path_factory):
    return install_client(tmp_path_factory.mktemp("debian"))
