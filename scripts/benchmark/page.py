"""The generated parts of docs/performance.md."""

import os
import platform
import re
import subprocess
from pathlib import Path

from .chart import chart
from .results import Row
from .tables import LAYOUTS, table

PEERS = ("curl", "haproxy", "iperf3", "mptcpize", "nginx", "openssl", "redis", "spiped", "stunnel",
         "wrk")
PACKAGES = {"redis": "redis-server", "stunnel": "stunnel4"}


def package_version(name: str) -> str:
    package = PACKAGES.get(name, name)
    try:
        query = ["dpkg-query", "--show", "--showformat", "${source:Upstream-Version}", package]
        return f"{name} {subprocess.check_output(query, text=True)}"
    except (OSError, subprocess.CalledProcessError):
        return name


def machine() -> str:
    model = re.search(r"^model name\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    congestion = Path("/proc/sys/net/ipv4/tcp_congestion_control").read_text().strip()
    return (f"{model[1] if model else platform.machine()} with {os.cpu_count()} processors, "
            f"Linux {platform.release().partition('-')[0]} with {congestion};\n"
            f"{', '.join(map(package_version, PEERS))}.")


def update(page: Path, rows: list[Row]) -> None:
    """Fills each place between <!-- NAME --> and <!-- end -->, and draws the chart beside it."""
    text = page.read_text()
    for name, part in {"machine": machine(), **{k: table(k, rows) for k in LAYOUTS}}.items():
        before, mark, rest = text.partition(f"<!-- {name} -->\n")
        _, end, after = rest.partition("<!-- end -->\n")
        if not end:
            raise ValueError(f"{page} has no place for the {name} table")
        text = f"{before}{mark}\n{part}\n\n{end}{after}"
    page.write_text(text)
    page.with_suffix(".svg").write_text(chart(rows))
