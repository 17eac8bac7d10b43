"""Where the programs under test are."""

import os
from pathlib import Path

TESTS = Path(__file__).resolve().parent.parent
SOURCE = TESTS.parent
BUILD = Path(os.environ.get("TEST_BUILD", SOURCE / "build")).resolve()

# A second build directory, whose daemon runs in place of the first's.
SANITIZED = os.environ.get("TEST_SANITIZED_BUILD")

LIBRARY = BUILD / "preload/libinspace.so"
RELAY = BUILD / "preload/inspace-relay"
CIPHER = BUILD / "preload/inspace-cipher.so"
CLI = BUILD / "cli/inspace"
DAEMON = Path(SANITIZED or BUILD).resolve() / "daemon/inspaced"
PYTHON = "/usr/bin/python3"


def build_path(relative):
    """The path of something that meson built, such as "tests/harness/delay-line"."""
    path = BUILD / relative
    if not path.exists():
        raise FileNotFoundError(f"{path} is not built: run ninja -C {BUILD}")
    return path
