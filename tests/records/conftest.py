import pytest

from harness.sealed import SealedWire


@pytest.fixture
def run(net):
    """Calls a function that makes encrypted connections to itself, and watches the wire."""
    host = net.host("host", daemon=True)
    net.enter(SealedWire(host))

    def call(function, *arguments, **variables):
        env = {f"INSPACE_{name.upper()}": value for name, value in variables.items()}
        result = host.call(function, *arguments, wrapped=True, timeout=60,
                           env={"INSPACE_ENCRYPT": "require"} | env)
        assert host.log.connections(encrypted=True)
        return result

    call.host = host
    return call
