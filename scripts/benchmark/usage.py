"""What a process has used, from /proc."""

import os
import re
from pathlib import Path


def processor_seconds(pid: int) -> float:
    """Includes the kernel's work on packets that the process sent."""
    threads = Path(f"/proc/{pid}/task").glob("*/schedstat")
    return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9


def own_memory(pid: int) -> int:
    """Resident octets, anonymous and shared, so without mapped files."""
    status = Path(f"/proc/{pid}/status").read_text()
    return 1024 * sum(map(int, re.findall(r"^Rss(?:Anon|Shmem):\s*(\d+)", status, re.MULTILINE)))


def descriptors(pid: int) -> int:
    return len(os.listdir(f"/proc/{pid}/fd"))
