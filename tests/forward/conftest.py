"""A client, a forwarder and a target in a row. The middle host does not route."""

import types

import pytest

from harness import build


@pytest.fixture
def row(net):
    def make(family=4, target_family=None, ends_have_daemons=True, **far_link):
        client = net.host("client", daemon=ends_have_daemons)
        middle = net.host("middle", daemon=True)
        target = net.host("target", daemon=ends_have_daemons)
        net.link(client, middle)
        net.link(middle, target, **far_link)
        forwarder = middle.start(
            [build.CLI, "forward", "8080", target.endpoint(80, target_family or family)])
        forwarder.wait_for_output("Forwarding")
        return types.SimpleNamespace(client=client, middle=middle, target=target,
                                     forwarder=forwarder, address=(middle.ip(family), 8080))
    return make
