"""Programs for test hosts, which know nothing of Inner Space."""

import contextlib
import socket

from harness import TIMEOUT, tell
from server.scene import PORT


def listen(*options, backlog=16):
    """For both IP versions. The options are set on a socket that already listens."""
    listener = socket.create_server(("", PORT), family=socket.AF_INET6, dualstack_ipv6=True,
                                    backlog=backlog)
    for setting in options:
        listener.setsockopt(*setting)
    return listener


def echo(sock):
    with sock, contextlib.suppress(ConnectionError):
        while data := sock.recv(1 << 16):
            sock.sendall(data)


def serve_echoes(*options, backlog=16):
    listener = listen(*options, backlog=backlog)
    tell()
    while True:
        echo(listener.accept()[0])


def start_echoes(host, *options, **how):
    job = host.spawn(serve_echoes, *options, **{"wrapped": True} | how)
    job.hear()
    return job


def exchange(address, messages, fast_open=False):
    """Sends each message and reads as much back. Returns what came."""
    with socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET) as sock:
        if fast_open:
            sock.sendto(messages[0], socket.MSG_FASTOPEN, (address, PORT))
        else:
            sock.connect((address, PORT))
            sock.sendall(messages[0])
        sock.settimeout(TIMEOUT)
        stream = sock.makefile("rb")
        replies = [stream.read(len(messages[0]))]
        for message in messages[1:]:
            sock.sendall(message)
            replies.append(stream.read(len(message)))
        return replies
