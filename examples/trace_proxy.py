#!/usr/bin/python3
"""A TCP proxy that tells the server a trace ID and the original client's address.

Both ride on the SYN-U, so the server needs no PROXY protocol and its bytes are unchanged.
A legacy server works too, and learns neither.

    INSPACE_LOG=/var/log/nginx/inspace.log inspace run -- nginx      # on the server
    inspace run -- ./trace_proxy.py PORT SERVER SERVER_PORT
"""
import contextlib
import secrets
import socket
import socketserver
import struct
import sys
import threading

# From inspace.h
SOL_INSPACE, INSPACE_INFO, INSPACE_SUFFIX, STATE_UPGRADED = 0x4953, 1, 8, 3
INFO = struct.Struct("II32s")

# Experiment identifiers (RFC 6994) of this example's own.
TRACE_ID, CLIENT_ADDRESS = b"tr", b"ca"


def option(exid: bytes, text: str) -> bytes:
    return bytes([254, 4 + len(text)]) + exid + text.encode("ascii")


def pump(source: socket.socket, sink: socket.socket) -> None:
    try:
        while data := source.recv(65536):
            sink.sendall(data)
        sink.shutdown(socket.SHUT_WR)
    except OSError:
        for end in source, sink:
            with contextlib.suppress(OSError):
                end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                end.shutdown(socket.SHUT_RD)


class Tracer(socketserver.BaseRequestHandler):
    def handle(self) -> None:
        trace_id = secrets.token_hex(16)
        host, port = self.client_address[:2]
        client = f"{host[7:]}:{port}" if "." in host else f"[{host}]:{port}"
        options = option(TRACE_ID, trace_id) + option(CLIENT_ADDRESS, client)

        name, service = sys.argv[2:]
        family, *_, target = socket.getaddrinfo(name, service, type=socket.SOCK_STREAM)[0]
        with socket.socket(family) as server:
            server.setsockopt(SOL_INSPACE, INSPACE_SUFFIX, options)
            server.connect(target)
            state, _, reason = INFO.unpack(server.getsockopt(SOL_INSPACE, INSPACE_INFO, INFO.size))
            outcome = "sent" if state == STATE_UPGRADED else reason.rstrip(b"\0").decode()
            sys.stdout.write(f"{trace_id} {client} {outcome}\n")
            sys.stdout.flush()

            replies = threading.Thread(target=pump, args=(server, self.request))
            replies.start()
            pump(self.request, server)
            replies.join()


class Proxy(socketserver.ThreadingTCPServer):
    address_family = socket.AF_INET6
    allow_reuse_address = daemon_threads = True
    request_queue_size = socket.SOMAXCONN


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    with Proxy(("::", int(sys.argv[1])), Tracer) as proxy:
        try:
            proxy.socket.getsockopt(SOL_INSPACE, INSPACE_INFO, INFO.size)
        except OSError:
            sys.exit("trace_proxy.py: run this under libinspace.so")
        proxy.serve_forever()
