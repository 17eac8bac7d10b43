"""Unmodified PostgreSQL on a test host. It runs as another user, so its tests need root."""

import shutil
from pathlib import Path

from .host import NOBODY


def program(name):
    return max(Path("/usr/lib/postgresql").glob("*/bin")) / name


def start(host, port=5432, family=4, **how):
    """Lets the user `test` in from the host's networks. A later call uses the same database."""
    data = host.directory / "data"
    if not data.exists():
        data.mkdir()
        shutil.chown(data, NOBODY)
        host.socket_path.chmod(0o666)
        host.run([program("initdb"), "--no-sync", "--auth=trust", "--username=test", data],
                 user=NOBODY, timeout=120)
        (data / "pg_hba.conf").write_text("host all all samenet trust\n")
    argv = [program("postgres"), "-D", data, "-h", host.ip(family), "-p", port, "-k", "", "-F",
            "-c", "shared_memory_type=mmap", "-c", "dynamic_shared_memory_type=mmap"]
    return host.start(argv, user=NOBODY, **how).wait_for_output("ready to accept connections")
