"""docs/kernels.md and the tests beside this file say the same."""

import re
from pathlib import Path

from harness import build

HERE = Path(__file__)


def rows():
    """Each assumption's users, and its test."""
    page = (build.SOURCE / "docs/kernels.md").read_text()
    return re.findall(r"^\|[^|]+\|([^|]+)\|[^|]+\| `(\w+)` \|$", page, re.M)


def test_each_assumption_is_listed_once_and_has_its_test():
    tests = [name for path in HERE.parent.glob("test_*.py") if path != HERE
             for name in re.findall(r"^def test_(\w+)", path.read_text(), re.M)]
    assert tests and sorted(name for _, name in rows()) == sorted(tests)


def test_the_code_that_relies_on_each_exists():
    paths = [path for users, _ in rows() for path in re.findall(r"`(.*?)`", users)]
    assert paths and [path for path in paths if not (build.SOURCE / path).exists()] == []
