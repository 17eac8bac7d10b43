"""Fixtures and options for the namespace tests. docs/testing.md describes them."""

import os

import pytest

pytest.register_assert_rewrite("harness")

from harness import Network, build, daemon, namespace  # noqa: E402

# Before pytest-xdist starts a thread: only a process with one may enter a user namespace.
namespace.isolate()
daemon.Daemon.favoured = True


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests marked slow")
    parser.addoption("--no-skips", action="store_true", help="fail any test that is skipped")
    parser.addoption("--encrypted", action="store_true",
                     help="run every program with INSPACE_ENCRYPT=require, and watch the wire")


def pytest_configure(config):
    Network.encrypted = config.getoption("encrypted")


def pytest_collection_modifyitems(config, items):
    def wanted(item):
        if item.get_closest_marker("unsanitized") and build.SANITIZED:
            return False
        if item.get_closest_marker("unencrypted") and config.getoption("encrypted"):
            return False
        if item.get_closest_marker("kem") and not os.environ.get("TEST_KEM_LIBRARIES"):
            return False
        return config.getoption("slow") or not item.get_closest_marker("slow")

    config.hook.pytest_deselected(items=[item for item in items if not wanted(item)])
    items[:] = filter(wanted, items)


def pytest_runtest_setup(item):
    if item.get_closest_marker("root") and not namespace.is_real_root():
        pytest.skip("needs root outside a user namespace")


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item):
    report = (yield).get_result()
    if report.skipped and not hasattr(report, "wasxfail") and item.config.getoption("no_skips"):
        report.outcome = "failed"
        report.longrepr = f"not allowed by --no-skips: {report.longrepr[2]}"
    if report.failed:
        for network in Network.open_networks:
            report.sections.extend(network.evidence())


@pytest.fixture
def net(request):
    """An empty Network, which ends with the test."""
    with Network(patient=not request.node.get_closest_marker("impatient")) as network:
        yield network


@pytest.fixture(params=[4, 6], ids=["ipv4", "ipv6"])
def family(request):
    """Runs a test for each IP version. Pass it to Host.ip or Host.endpoint."""
    return request.param
