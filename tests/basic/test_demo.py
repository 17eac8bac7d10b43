"""The part of scripts/demo that follows the build."""

import os
import re

import pytest

from harness import build


@pytest.mark.unsanitized  # it starts daemons of its own
@pytest.mark.parametrize("user", [{}, pytest.param({"user": 1234}, marks=pytest.mark.root)],
                         ids=["root", "user-namespace"])
def test_the_demo_shows_both_handshakes_and_leaves_nothing(net, user):
    host = net.host("alone")
    for path in (build.TESTS, build.SOURCE / "scripts"):
        tree = net.share(path).parent
    for path in (build.LIBRARY, build.RELAY, build.DAEMON,
                 build.build_path("tests/harness/delay-line")):
        copy = tree / "build" / path.relative_to(build.BUILD)
        copy.parent.mkdir(parents=True, exist_ok=True)
        os.link(net.share(path), copy)
    scratch = host.new_path("tmp")
    scratch.mkdir()
    scratch.chmod(0o777)

    demo = host.run([build.PYTHON, tree / "scripts/demo.py"], env={"TMPDIR": scratch}, **user)
    upgraded, legacy = demo.text.split("A legacy server")
    assert re.search(r"SYN-U .*1,0\d\d bytes of options", upgraded) and "SYN/ACK-U" in upgraded
    assert "Upgraded" in upgraded and "Hello from nginx." in upgraded
    assert "SYN/ACK-U" not in legacy and "RST" in legacy and "Hello from nginx." in legacy
    assert not list(scratch.iterdir())
