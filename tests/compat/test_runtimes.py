"""Python, Node.js and Java, each as client and as server."""
from pathlib import Path

import pytest

from harness import build

PORT = 7000
PROGRAMS = Path(__file__).parent / "programs"


def check_echo(hosts, blob, program, *arguments, env=None):
    client, server = hosts
    place = [server.ip(), PORT, *arguments]
    server.start([*program, "server", *place], wrapped=True, env=env).wait_listening(PORT, 60)
    run = client.run([*program, "client", *place], wrapped=True, env=env, input=blob.read_bytes(),
                     timeout=60)
    assert run.output == blob.read_bytes()


@pytest.mark.parametrize("tls", [False, True], ids=["plain", "ssl"])
@pytest.mark.parametrize("style", ["sockets", "asyncio"])
def test_python(hosts, blob, certificate, style, tls):
    check_echo(hosts, blob, [build.PYTHON, PROGRAMS / "echo.py", style], *[certificate] * tls)


@pytest.mark.slow
@pytest.mark.parametrize("io_uring", [0, 1])
def test_node(hosts, blob, io_uring):
    check_echo(hosts, blob, ["node", PROGRAMS / "echo.js"], env={"UV_USE_IO_URING": io_uring})


@pytest.mark.slow
def test_java(hosts, blob):
    check_echo(hosts, blob, ["java", "-XX:-UsePerfData", PROGRAMS / "Echo.java"])
