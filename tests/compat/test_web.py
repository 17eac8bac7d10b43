"""curl, wget, nginx and haproxy."""
import signal
from pathlib import Path

import pytest

from harness import namespace, wait_until

NGINX = """
daemon off;
user {user};
worker_processes 2;
pid nginx.pid;
error_log stderr warn;
events {{ }}
http {{
    access_log off;
    client_max_body_size 0;
    {temporary}
    sendfile on;
    tcp_nopush on;
    ssl_certificate {certificate};
    ssl_certificate_key {certificate};
    server {{
        listen [::]:80 ipv6only=off {listen};
        listen [::]:443 ipv6only=off ssl http2;
        root {root};
        location /upload/ {{ root .; dav_methods PUT; }}
        location /proxy/ {{ proxy_pass http://127.0.0.1/; }}
        location /version {{ return 200 "{version}"; }}
    }}
}}
"""

HAPROXY = """
global
    nbthread 2
    maxconn 100
defaults
    mode {mode}
    timeout connect 30s
    timeout client 30s
    timeout server 30s
    {option}
listen front
    bind :8080
    server nginx 127.0.0.1:80
"""


class Nginx:
    def __init__(self, host, root, certificate, listen=""):
        self.host, self.config = host, host.directory / "nginx.conf"
        self.fields = dict(
            user="nobody nogroup" if namespace.is_real_root() else "root root",
            root=root, certificate=certificate, listen=listen,
            temporary="".join(f"{kind}_temp_path {kind};"
                              for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")))
        (host.directory / "upload").mkdir()
        (host.directory / "upload").chmod(0o777)
        self.configure("first")
        self.master = host.start(["nginx", "-e", "stderr", "-p", host.directory, "-c", self.config],
                                 wrapped=True).wait_listening(443)

    def configure(self, version):
        self.config.write_text(NGINX.format(version=version, **self.fields))

    def workers(self):
        pid = self.master.pid
        return set(Path(f"/proc/{pid}/task/{pid}/children").read_text().split())


@pytest.fixture
def nginx(hosts, blob, certificate):
    return Nginx(hosts[1], blob.parent, certificate)


def curl(client, *arguments):
    return client.run(["curl", "--silent", "--show-error", "--fail", *arguments],
                      wrapped=True).output


@pytest.mark.parametrize("scheme", ["http", "https"])
def test_curl(hosts, nginx, blob, certificate, scheme, family):
    client, server = hosts
    site = f"{scheme}://{server.endpoint(80 if scheme == 'http' else 443, family)}"
    curl(client, "--cacert", certificate, "--upload-file", blob, f"{site}/upload/copy")
    fetched = curl(client, "--cacert", certificate, f"{site}/upload/copy", f"{site}/blob")
    assert fetched == blob.read_bytes() * 2


def test_curl_with_fast_open(hosts, blob, certificate):
    client, server = hosts
    server.sysctl("net.ipv4.tcp_fastopen", 3)
    Nginx(server, blob.parent, certificate, listen="fastopen=16")
    for _ in range(2):
        assert curl(client, "--tcp-fastopen", f"http://{server.ip()}/blob") == blob.read_bytes()


@pytest.mark.parametrize("scheme", ["http", "https"])
def test_wget(hosts, nginx, blob, certificate, scheme):
    client, server = hosts
    wget = client.run(["wget", "--tries=1", "--ca-certificate", certificate, "-O", "-",
                       f"{scheme}://{server.ip()}/blob"], wrapped=True)
    assert wget.output == blob.read_bytes()


@pytest.mark.parametrize("listen", ["", "reuseport", "deferred"])
def test_nginx_workers(hosts, blob, certificate, listen):
    client, server = hosts
    Nginx(server, blob.parent, certificate, listen)
    curl(client, "--parallel", "--parallel-immediate", "-o", "copy#1",
         f"http://{server.ip()}/blob?[1-12]")
    assert [copy.read_bytes() == blob.read_bytes()
            for copy in client.directory.glob("copy*")] == [True] * 12


def test_nginx_proxy_pass(hosts, nginx, blob):
    """The workers run as nobody, so they connect through the session that the master opened."""
    client, server = hosts
    curl(client, "--upload-file", blob, f"http://{server.ip()}/proxy/upload/copy")
    assert curl(client, f"http://{server.ip()}/proxy/upload/copy") == blob.read_bytes()
    assert len(server.log.events("connect")) == 2


def test_nginx_reload(hosts, nginx, blob):
    client, server = hosts
    assert curl(client, f"http://{server.ip()}/version") == b"first"
    wait_until(lambda: len(nginx.workers()) == 2, "two workers")
    old_workers = nginx.workers()
    slow = client.start(["curl", "--silent", "--limit-rate", "4M", f"http://{server.ip()}/blob"],
                        wrapped=True)
    slow.wait_until(lambda: slow.output, "the download to begin")

    nginx.configure("second")
    nginx.master.send_signal(signal.SIGHUP)
    wait_until(lambda: curl(client, f"http://{server.ip()}/version") == b"second", "the reload")
    assert slow.finish().output == blob.read_bytes()
    wait_until(lambda: not old_workers & nginx.workers(), "the old workers to end")
    assert curl(client, f"http://{server.ip()}/blob") == blob.read_bytes()


@pytest.mark.parametrize("mode, option", [
    ("http", ""), ("tcp", ""), ("tcp", "option splice-request\noption splice-response")],
    ids=["http", "tcp", "splice"])
def test_haproxy(hosts, nginx, blob, mode, option):
    client, server = hosts
    config = server.directory / "haproxy.cfg"
    config.write_text(HAPROXY.format(mode=mode, option=option))
    server.start(["haproxy", "-f", config], wrapped=True).wait_listening(8080)
    url = f"http://{server.endpoint(8080)}/upload/copy"
    curl(client, "--upload-file", blob, url)
    assert curl(client, url, url) == blob.read_bytes() * 2
    assert server.log.events("connect")
