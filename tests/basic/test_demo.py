"""The part of scripts/demo that follows the build."""

import os
import re

import pytest

from harness import build


@pytest.mark.unsanitized  # it starts daemons of its own
@pytest.mark.parametrize("user", [{}, pytest.param({"user": 1234}, marks=pytest.mark.root)],
                         ids=["root", "user-namespace"])
def test_the_demo_shows_encryption_and_both_handshakes_and_leaves_nothing(net, user):
    host = net.host("alone")
    for path in (build.TESTS, build.SOURCE / "scripts"):
        tree = net.share(path).parent
    for path in (build.LIBRARY, build.RELAY, build.CIPHER, build.DAEMON, build.CLI,
                 build.build_path("tests/harness/delay-line")):
        copy = tree / "build" / path.relative_to(build.BUILD)
        copy.parent.mkdir(parents=True, exist_ok=True)
        os.link(net.share(path), copy)
    scratch = host.new_path("tmp")
    scratch.mkdir()
    scratch.chmod(0o777)

    demo = host.run([build.PYTHON, tree / "scripts/demo.py"], env={"TMPDIR": scratch}, **user)
    encrypted, stranger, upgraded, legacy = re.split(
        "A stranger|an upgraded server|A legacy server", demo.text)
    assert re.search(r"- SYN-U -.*\n.*- SYN/ACK-U -.*\n.*- ACK -.*client's key", encrypted)
    clear, sealed = ("".join(re.findall(r"\b[0-9a-f]{2} ", dump))
                     for dump in encrypted.split("as captured")[1:])
    assert b"hunter2".hex(" ") in clear and sealed and b"hunter2".hex(" ") not in sealed
    assert "untrusted-peer" in stranger and "inspace peers add NAME " in stranger
    assert re.search(r"SYN-U .*1,0\d\d bytes of options", upgraded) and "SYN/ACK-U" in upgraded
    assert "Upgraded" in upgraded and "Hello from nginx." in upgraded
    assert "SYN/ACK-U" not in legacy and "RST" in legacy and "Hello from nginx." in legacy
    assert not list(scratch.iterdir())
