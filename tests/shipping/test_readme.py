"""The README's examples work as typed, on a machine that has just installed the package."""

import json
import re

import pytest

from harness import build
from shipping.machine import boot, eventually

pytestmark = [pytest.mark.slow, pytest.mark.root, pytest.mark.unsanitized]


def test_try_it(shared):
    section = (build.SOURCE / "README.md").read_text().split("\n## Try it\n")[1].split("\n## ")[0]
    server, client, shown, others = re.findall(r"```\w*\n(.*?)\n```", section, re.S)

    with boot(shared) as machine:
        machine.sh("dpkg -i /mnt/inspace.deb")
        machine.sh(f"{server} >/dev/null 2>/tmp/terminal &")
        eventually(lambda: machine.succeeds("ss -Hltn | grep -q :8080"), "the server")
        assert "<html" in machine.sh(client).stdout
        terminal = machine.sh("cat /tmp/terminal").stdout
        machine.sh(others)

    assert json.loads(terminal.splitlines()[0])["outcome"] == "upgraded"
    for line in shown.splitlines():
        assert re.search(re.escape(line).replace("…", ".*").replace("40112", r"\d+"), terminal)
