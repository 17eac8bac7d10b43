"""Connections that the client closes must leave the host's ephemeral ports usable."""

import collections
import socket

import pytest
from control import caller
from harness import TIMEOUT, build_path

OTHER_PORT = 9000
KERNELS = {"port-range": [], "before-6.3": [build_path("tests/client/old-kernel")]}


def connect_and_close(host, session, address, port, listener):
    """Returns the outcome, and leaves the client's end in TIME_WAIT."""
    with host.entered():
        sock = socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET)
    with session.connect(address, port, sock, space=True) as call:
        outcome = str(call.reply())
        if outcome == "upgraded":
            sock.shutdown(socket.SHUT_WR)
            with listener.accept() as accepted:
                assert accepted.recv(1) == b""
            sock.settimeout(TIMEOUT)
            assert sock.recv(1) == b""
    return outcome


def churn(net, kernel, family, ports, connections):
    """Returns the count of each outcome, and how many ports a plain connect can then still use."""
    client, server = net.pair(daemons=False)
    client.sysctl("net.ipv4.ip_local_port_range", f"32768 {32768 + ports - 1}")
    client.start_daemon(prefix=KERNELS[kernel])
    server.start_daemon()
    address = server.ip(family)

    # Enough servers for each to see fewer connections than there are ports, as plain TCP needs too.
    listeners = [caller.Listener(server, 80 + i) for i in range(2 * connections // ports + 1)]
    outcomes = collections.Counter()
    with caller.Session(client.socket_path) as session:
        for count in range(connections):
            index = count % len(listeners)
            outcomes[connect_and_close(client, session, address, 80 + index, listeners[index])] += 1

    listener = server.listen(OTHER_PORT)
    usable = 0
    with client.entered():
        for usable in range(ports + 1):
            try:
                socket.create_connection((address, OTHER_PORT), TIMEOUT).close()
            except OSError:
                break
            listener.accept()[0].close()
    return outcomes, usable


SIZES = pytest.mark.parametrize("family, ports, connections", [
    (4, 200, 600), (6, 200, 600),
    pytest.param(4, 28232, 70000, marks=[pytest.mark.slow, pytest.mark.unsanitized]),
])


@SIZES
def test_every_port_stays_usable(net, family, ports, connections):
    outcomes, usable = churn(net, "port-range", family, ports, connections)

    assert outcomes == {"upgraded": connections}
    assert usable == ports


@SIZES
def test_before_linux_6_3_three_quarters_stay_usable(net, family, ports, connections):
    outcomes, usable = churn(net, "before-6.3", family, ports, connections)

    assert set(outcomes) == {"upgraded", "declined no-resources"}
    assert outcomes["upgraded"] >= ports // 8
    assert usable >= ports * 3 // 4
