"""Each scenario gives the same transcript on an Upgraded Connection as on plain TCP."""
import importlib
import inspect
from pathlib import Path

import pytest

from compat.scenarios.kit import own_errors
from compat.scenarios.opening import SILENT_PORT, SLOW_PORT, UNREACHABLE
from harness import Network, build, build_path

MODULES = ["stream", "ending", "waiting", "readiness", "urgent", "foreign", "calls", "opening",
           "processes", "corners", "flags", "sandbox", "queued"]
MIXES = ["mix.calls", "mix.calls_with_urgent_data", "mix.short_writes"]
# These forge frames (tests/records forges records), rely on falling back to plain TCP, or start a
# program without the variables, which then follow it.
UNENCRYPTED = ("foreign.", "corners.a_listener_raises_sigio", "opening.bad_addresses",
               "processes.an_unconnected_socket_is_passed",
               "processes.the_environment_is_as_given")

FIREWALL = f"""
table inet scenarios {{
    set opened {{ type ipv4_addr; flags dynamic; }}
    chain input {{
        type filter hook input priority 0
        tcp dport {SILENT_PORT} drop
        tcp dport {SLOW_PORT + 1} add @opened {{ ip daddr }}
        tcp dport {SLOW_PORT} ip daddr != @opened drop
    }}
}}"""


def scenarios(module):
    members = vars(importlib.import_module(f"compat.scenarios.{module}"))
    return [f"{module}.{name}" for name, member in members.items()
            if inspect.isgeneratorfunction(member) and not name.startswith("_")]


@pytest.fixture(scope="module")
def hosts():
    with Network(patient=True) as net:
        hosts = {"plain": net.host("plain"), "upgraded": net.host("upgraded", daemon=True)}
        for host in hosts.values():
            host.nft(FIREWALL)
            host.configure(f"route add unreachable {UNREACHABLE} table local")
            host.sysctl("net.ipv4.tcp_fastopen", 3)
        yield hosts


def compare(hosts, *scenario):
    env = {"PYTHONPATH": Path(__file__).parent, "PYTHONDONTWRITEBYTECODE": 1,
           "STEPS": build_path("tests/compat/steps")}
    hosts["upgraded"].log.clear()
    plain, upgraded = runs = [
        host.start([build.PYTHON, "-S", "-m", "scenarios", transport, *scenario],
                   wrapped=transport == "upgraded", env=env)
        for transport, host in hosts.items()]
    for run in runs:
        run.finish(check=False, timeout=90).host.processes.remove(run)

    assert plain.returncode == 0 and plain.text, plain.error_text
    errors = own_errors(upgraded.error_text.encode()).decode()
    assert (upgraded.text + errors).splitlines() == plain.text.splitlines()
    assert upgraded.returncode == 0
    if Network.encrypted:
        hosts["upgraded"].sealed_wire.check()


@pytest.mark.parametrize("scenario", [
    pytest.param(name, marks=[pytest.mark.unencrypted] if name.startswith(UNENCRYPTED) else [])
    for module in MODULES for name in scenarios(module)])
def test_scenario(hosts, scenario):
    compare(hosts, scenario)


@pytest.mark.parametrize(
    "seed", [*range(2), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 25))])
@pytest.mark.parametrize("mix", MIXES)
def test_random(hosts, mix, seed):
    compare(hosts, mix, seed)
