"""Fixtures for the tests of real programs."""
import random
import subprocess
from pathlib import Path

import pytest

from harness import assert_upgraded, build_path


@pytest.fixture
def hosts(net):
    """A client and a server. Both must make connections, and every one must be upgraded."""
    client, server = net.pair()
    yield client, server
    assert_upgraded(client, server)


@pytest.fixture
def host(net):
    return net.host("host", daemon=True)


@pytest.fixture
def steps(net):
    return str(net.share(build_path("tests/compat/steps")))


@pytest.fixture
def static(net):
    return str(net.share(build_path("tests/compat/steps-static")))


@pytest.fixture
def blob(net):
    """A file of random bytes, which any user may read."""
    path = net.directory / "blob"
    path.write_bytes(random.Random(0).randbytes(3_000_000))
    path.chmod(0o644)
    return path


@pytest.fixture(scope="session")
def certificate(tmp_path_factory):
    """A key and its certificate, in one file, for the server of `hosts`."""
    path = tmp_path_factory.mktemp("tls") / "server.pem"
    subprocess.run(["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt",
                    "ec_paramgen_curve:P-256", "-nodes", "-subj", "/CN=198.18.1.2", "-addext",
                    "subjectAltName=IP:198.18.1.2,IP:2001:db8:1::2", "-keyout", path, "-out", path],
                   check=True, capture_output=True)
    return path


@pytest.fixture
def compiled(tmp_path):
    """Builds a C program of programs/ that needs more than the build itself may ask for."""
    def compile_with(name, *flags, compiler="cc"):
        source = Path(__file__).parent / "programs" / f"{name}.c"
        subprocess.run([compiler, "-D_GNU_SOURCE", "-o", tmp_path / name, source, *flags],
                       check=True)
        return tmp_path / name
    return compile_with
