"""These tests hold both ends of their connections in one wrapped process."""
import pytest

from harness import assert_upgraded


@pytest.fixture
def host(net):
    return net.host("host", daemon=True)


@pytest.fixture
def upgraded(host):
    """Runs the function that it decorates. Each connection that it makes must be upgraded."""
    def run(function, **how):
        result = host.call(function, wrapped=True, timeout=60, **how)
        assert_upgraded(host)
        return result
    return run


@pytest.fixture
def wire(host):
    """Gives the SYN-U, the SYN/ACK-U, and the octets that followed each."""
    capture = host.capture("lo")

    def look():
        syn, syn_ack = (capture.wait(kind=kind)[0] for kind in ("SYN-U", "SYN/ACK-U"))
        return syn, syn_ack, capture.stream(syn), capture.stream(syn_ack)
    return look
