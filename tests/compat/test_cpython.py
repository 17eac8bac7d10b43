"""CPython's own tests: whatever passes without the library passes with it."""
import collections
import json
from pathlib import Path

import pytest

from harness import build

RUNNER = Path(__file__).parent / "programs/cpython_suite.py"
MODULES = ["test_socket", "test_ssl", "test_selectors", "test_asyncio", "test_httplib",
           "test_ftplib", "test_socketserver"]


class Run:
    """One module's tests, or some of them. A host with a daemon runs them under the library."""

    def __init__(self, host, module, *tests):
        self.host, self.path = host, host.new_path("results.json")
        self.process = host.start([build.PYTHON, "-B", RUNNER, self.path, module, *tests],
                                  wrapped=host.daemon is not None, env={"TMPDIR": host.directory})

    def results(self):
        self.process.finish(timeout=900)
        results = json.loads(self.path.read_text())
        return set(results["passed"]), results["failed"]


def failures(module, plain, upgraded):
    expected, passed = plain.results()[0], upgraded.results()[0]
    outcomes = collections.Counter(record.get("reason", "upgraded")
                                   for record in upgraded.host.log.events("connect"))
    print(f"{module}: {len(expected)} pass without the library, and {len(expected & passed)} "
          f"of those with it. Connections: {dict(outcomes)}")
    assert expected
    assert outcomes["upgraded"] or module == "test_selectors"  # which uses socketpair alone
    if expected <= passed:
        return {}

    # Some of these tests depend on timing, and the machine was busy with all the others.
    print("Running again:", *sorted(expected - passed), sep="\n  ")
    again, failed = Run(upgraded.host, module, *expected - passed).results()
    return {name: failed.get(name, "no result") for name in expected - passed - again}


@pytest.mark.slow
@pytest.mark.impatient
@pytest.mark.unsanitized
def test_cpython(net):
    """The modules mostly sleep, so they run side by side. Pass -s to see the figures."""
    runs = {module: (Run(net.host(f"{module}-plain"), module),
                     Run(net.host(module, daemon=True), module)) for module in MODULES}
    failed = {}
    for module, pair in runs.items():
        failed |= failures(module, *pair)
    assert not failed, "\n".join(f"{name}\n{text}" for name, text in failed.items())
