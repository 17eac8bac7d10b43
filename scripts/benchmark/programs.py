"""The programs that are measured: how to start each server, and how to read each client."""

import csv
import json
import re
from pathlib import Path

from harness import build_path, namespace

from .results import Effort, Invalid
from .rig import CIPHER_SUITE, PORT, Argv, Hop, Process, Rig

CONNECTIONS = 32
PAGE_SIZE = 512  # so that a whole reply fits one of spiped's blocks, and so one packet
FILE_SIZE = 16 << 20

NGINX = """
daemon off;
user {user};
worker_processes 1;
pid nginx.pid;
error_log stderr warn;
events {{ worker_connections 1000; }}
http {{
    client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp;
    uwsgi_temp_path tmp; scgi_temp_path tmp;
    access_log off;
    keepalive_requests 100000000;
    open_file_cache max=10;
    server {{
        listen {listen};
        root .;
        location /file {{ sendfile on; output_buffers 1 256k; }}
        {tls}
    }}
}}
"""

NGINX_TLS = """
        ssl_certificate {certificate.path};
        ssl_certificate_key {certificate.key};
        ssl_protocols TLSv1.3;
        ssl_ecdh_curve X25519:prime256v1;
        ssl_conf_command Ciphersuites {suite};
        ssl_conf_command Options KTLS;
"""


def serve_iperf(rig: Rig) -> None:
    rig.serve(["iperf3", "--server", "--port", rig.inner_port, "--interval", 0])


def iperf(rig: Rig, effort: Effort, sendfile: bool = False, seconds: int = 1) -> float:
    """Gbit/s, as received."""
    rig.server.wait_listening(rig.inner_port)  # it listens anew for each client
    length = "--bytes=20M" if effort.quick else f"--time={seconds}"
    argv = ["iperf3", "--client", rig.address, "--port", PORT, "--json", length]
    report = json.loads(rig.run([*argv, "--zerocopy"] if sendfile else argv))
    if "error" in report:
        raise Invalid(f"iperf3: {report['error']}")
    return float(report["end"]["sum_received"]["bits_per_second"]) / 1e9


def serve_nginx(rig: Rig) -> None:
    site: Path = rig.server.new_path("site")
    site.mkdir()
    (site / "page").write_bytes(b"x" * PAGE_SIZE)
    (site / "file").write_bytes(b"x" * FILE_SIZE)
    path = rig.unix_path()
    listen, tls = f"unix:{path}" if path else str(rig.inner_port), ""
    if isinstance(rig, Hop):
        listen += " proxy_protocol"
    if rig.certificate:
        listen += " ssl"
        tls = NGINX_TLS.format(certificate=rig.certificate, suite=CIPHER_SUITE)
    (site / "nginx.conf").write_text(NGINX.format(
        user="nobody nogroup" if namespace.is_real_root() else "root root", listen=listen, tls=tls))
    rig.serve(["nginx", "-e", "stderr", "-p", site, "-c", "nginx.conf"], path,
              reads_proxy_header=True)


def url(rig: Rig, name: str) -> str:
    return f"{'https' if rig.certificate else 'http'}://{rig.address}:{PORT}/{name}"


def trust(rig: Rig) -> Argv:
    """The same flag serves curl and redis-benchmark."""
    return ["--cacert", rig.certificate.path] if rig.certificate else []


def wrk(rig: Rig, keep_alive: bool) -> float:
    """Requests a second."""
    header = [] if keep_alive else ["--header", "Connection: close"]
    text = rig.run(["wrk", "--threads", 1, "--connections", CONNECTIONS, "--duration", 1, *header,
                    url(rig, "page")])
    rate = re.search(r"Requests/sec: *([\d.]+)", text)
    if not rate or "errors" in text or "Non-2xx" in text:
        raise Invalid(f"wrk: {text}")
    return float(rate[1])


def download(rig: Rig, count: int) -> float:
    """Gbit/s over `count` fetches of the file, after one that opens the connection."""
    text = rig.run(["curl", "--silent", "--show-error", "--fail", "--fail-early", *trust(rig),
                    "--output", "/dev/null", "--write-out", "%{size_download} %{time_total}\n",
                    url(rig, f"file?[0-{count}]")])
    sizes, seconds = zip(*(map(float, line.split()) for line in text.splitlines()[1:]))
    if sum(sizes) != count * FILE_SIZE:
        raise Invalid(f"curl: {text}")
    return float(sum(sizes) * 8 / sum(seconds) / 1e9)


def serve_redis(rig: Rig) -> None:
    path = rig.unix_path()
    listen: Argv = ["--port", 0, "--unixsocket", path] if path else ["--port", rig.inner_port]
    if rig.certificate:
        listen = ["--port", 0, "--tls-port", rig.inner_port, "--tls-auth-clients", "no",
                  "--tls-cert-file", rig.certificate.path, "--tls-key-file", rig.certificate.key,
                  "--tls-protocols", "TLSv1.3", "--tls-ciphersuites", CIPHER_SUITE]
    rig.serve(["redis-server", *listen, "--bind", "0.0.0.0", "--save", "",
               "--protected-mode", "no"], path)


def redis(rig: Rig, requests: int) -> float:
    """Requests a second."""
    tls = ["--tls", *trust(rig)] if rig.certificate else []
    text = rig.run(["redis-benchmark", "-h", rig.address, "-p", PORT, *tls, "-c", CONNECTIONS,
                    "-n", requests, "-t", "set", "--csv"])
    return float(next(csv.DictReader(text.splitlines()))["rps"])


def load_command(*arguments: object) -> Argv:
    return [build_path("tests/bench/load"), *arguments]


def serve_echo(rig: Rig) -> Process:
    return rig.serve(load_command("serve", rig.inner_port))


def load(rig: Rig, *arguments: object) -> dict[str, float]:
    return dict(json.loads(rig.run(load_command(*arguments))))
