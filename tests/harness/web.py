"""Unmodified nginx and curl on test hosts."""

import random
import socket

from . import namespace

CONFIG = """
daemon off;
user {user};
worker_processes {workers};
pid nginx.pid;
error_log stderr warn;
events {{ worker_connections 512; }}
http {{
    client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp;
    uwsgi_temp_path tmp; scgi_temp_path tmp;
    log_format brief '$remote_addr $remote_port $pid $status $request';
    access_log access.log brief;
    sendfile on;
    server {{ listen {port} {listen}; listen [::]:{port} {listen}; root www; }}
}}
"""

PAGE = b"Hello from nginx.\n"
LARGE = random.Random(1).randbytes(1_000_003)


class Nginx:
    """Serves PAGE at / and LARGE at /large, on both IP versions."""

    def __init__(self, host, port=80, workers=1, listen="", **how):
        self.host, self.port = host, port
        self.directory = host.new_path("site")
        self.www = self.directory / "www"
        self.www.mkdir(parents=True)
        (self.www / "index.html").write_bytes(PAGE)
        (self.www / "large").write_bytes(LARGE)
        user = "nobody nogroup" if namespace.is_real_root() else "root root"
        config = CONFIG.format(user=user, workers=workers, port=port, listen=listen)
        (self.directory / "nginx.conf").write_text(config)

        argv = ["nginx", "-e", "stderr", "-p", self.directory, "-c", "nginx.conf"]
        self.process = host.start(argv, **how)
        # nginx writes this file once all its sockets listen.
        self.process.wait_until((self.directory / "nginx.pid").exists, "nginx to listen")

    def url(self, path="/", family=4):
        return f"http://{self.host.endpoint(self.port, family)}{path}"

    def requests(self, count=1):
        """The access log, once it has `count` lines: address, port, worker, status, request."""
        def lines():
            return (self.directory / "access.log").read_text().splitlines()

        self.process.wait_until(lambda: len(lines()) >= count, f"{count} requests")
        return [line.split(" ", 4) for line in lines()]


def curl(host, *arguments, wrapped=True, **how):
    argv = ["curl", "--silent", "--show-error", "--fail", "--globoff", *arguments]
    return host.run(argv, wrapped=wrapped, **how)


def get(address, path="/", port=80, tos=0):
    """For Host.call: fetches a body with a blocking socket, whose TOS or traffic class is set."""
    with socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET) as connection:
        if connection.family == socket.AF_INET6:
            connection.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, tos)
        else:
            connection.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, tos)
        connection.connect((address, port))
        connection.sendall(f"GET {path} HTTP/1.0\r\n\r\n".encode())
        return connection.makefile("rb").read().partition(b"\r\n\r\n")[2]
