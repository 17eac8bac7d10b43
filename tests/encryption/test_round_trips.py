"""Encryption adds no round trip: a client's first write does not wait for message 3's ACK."""

import fcntl
import socket
import struct

import pytest

from encryption.hosts import CLIENT, SERVER, introduce

PORT = 8000
SECRET = b"a request that must not wait"
SIOCOUTQNSD = 0x894B


def receive_request():
    with socket.create_server(("", PORT)) as listener:
        return listener.accept()[0].recv(len(SECRET), socket.MSG_WAITALL)


def send_request(address, how):
    """Returns how many octets the kernel still holds back, and TCP_NODELAY."""
    with socket.create_connection((address, PORT)) as sock:
        if how in ("nodelay", "cork"):
            sock.setsockopt(socket.IPPROTO_TCP, getattr(socket, f"TCP_{how.upper()}"), 1)
        if how in ("more", "cork"):
            sock.send(SECRET[:5], socket.MSG_MORE if how == "more" else 0)
        sock.send(SECRET[5:] if how in ("more", "cork") else SECRET)
        if how == "cork":
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, 0)
        [unsent] = struct.unpack("i", fcntl.ioctl(sock, SIOCOUTQNSD, bytes(4)))
        return unsent, sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)


@pytest.mark.parametrize("how", ["nagle", "nodelay", "more", "cork"])
def test_the_first_write_goes_at_once_as_on_plain_tcp(net, how):
    def without_servers_acks(segment):
        return segment if segment.sport != PORT or "S" in segment.flags else None

    client, server = net.pair(rule=without_servers_acks)
    introduce(client, server)
    capture = client.capture()
    job = server.spawn(receive_request, **SERVER)
    job.wait_until(lambda: server.log.events("listen"), "the listener")

    assert client.call(send_request, server.ip(), how, **CLIENT) == (0, how == "nodelay")
    assert job.result() == SECRET
    assert [record["encrypted"] for record in client.log.connections()] == [True]
    assert not any(SECRET[5:] in segment.data for segment in capture.segments())
