"""The programs that are measured: how to start each server, and how to read each client."""

import csv
import json
import re
from pathlib import Path

from harness import build_path, namespace

from .results import Invalid
from .rig import PORT, Argv, Hop, Process, Rig

CONNECTIONS = 32
PAGE_SIZE = 1024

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
    server {{ listen {port} {header}; root .; }}
}}
"""


def serve_iperf(rig: Rig) -> None:
    rig.serve(["iperf3", "--server", "--port", rig.inner_port, "--interval", 0])


def iperf(rig: Rig, sendfile: bool = False, seconds: int = 1) -> float:
    """Gbit/s, as received."""
    rig.server.wait_listening(rig.inner_port)  # it listens anew for each client
    argv = ["iperf3", "--client", rig.address, "--port", PORT, "--json", "--time", seconds]
    report = json.loads(rig.run([*argv, "--zerocopy"] if sendfile else argv))
    if "error" in report:
        raise Invalid(f"iperf3: {report['error']}")
    return float(report["end"]["sum_received"]["bits_per_second"]) / 1e9


def serve_nginx(rig: Rig) -> None:
    site: Path = rig.server.new_path("site")
    site.mkdir()
    (site / "page").write_bytes(b"x" * PAGE_SIZE)
    (site / "nginx.conf").write_text(NGINX.format(
        user="nobody nogroup" if namespace.is_real_root() else "root root",
        port=rig.inner_port, header="proxy_protocol" if isinstance(rig, Hop) else ""))
    rig.serve(["nginx", "-e", "stderr", "-p", site, "-c", "nginx.conf"], reads_proxy_header=True)


def wrk(rig: Rig, keep_alive: bool) -> float:
    """Requests a second."""
    header = [] if keep_alive else ["--header", "Connection: close"]
    text = rig.run(["wrk", "--threads", 1, "--connections", CONNECTIONS, "--duration", 1, *header,
                    f"http://{rig.address}:{PORT}/page"])
    rate = re.search(r"Requests/sec: *([\d.]+)", text)
    if not rate or "errors" in text or "Non-2xx" in text:
        raise Invalid(f"wrk: {text}")
    return float(rate[1])


def serve_redis(rig: Rig) -> None:
    rig.serve(["redis-server", "--port", rig.inner_port, "--bind", "0.0.0.0", "--save", "",
               "--protected-mode", "no"])


def redis(rig: Rig, requests: int) -> float:
    """Requests a second."""
    text = rig.run(["redis-benchmark", "-h", rig.address, "-p", PORT, "-c", CONNECTIONS,
                    "-n", requests, "-t", "set", "--csv"])
    return float(next(csv.DictReader(text.splitlines()))["rps"])


def load_command(*arguments: object) -> Argv:
    return [build_path("tests/bench/load"), *arguments]


def serve_echo(rig: Rig) -> Process:
    return rig.serve(load_command("serve", rig.inner_port))


def load(rig: Rig, *arguments: object) -> dict[str, float]:
    return dict(json.loads(rig.run(load_command(*arguments))))
