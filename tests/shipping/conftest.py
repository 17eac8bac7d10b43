"""A fresh clone and a package built from it, for the tests that install them."""

import os
import subprocess

import pytest

from harness import build


def run(*argv, **how):
    result = subprocess.run(argv, capture_output=True, text=True, **how)
    assert result.returncode == 0, result.stdout[-4000:] + result.stderr[-4000:]


@pytest.fixture(scope="session")
def shared(tmp_path_factory):
    """What a test machine sees as /mnt: a clone of HEAD in inspace/, and its inspace.deb."""
    directory = tmp_path_factory.mktemp("shipping")
    directory.chmod(0o755)
    run("git", "clone", "--quiet", build.SOURCE.as_uri(), directory / "inspace")
    run("dpkg-buildpackage", "--build=binary", "--no-sign", cwd=directory / "inspace",
        env=os.environ | {"DEB_BUILD_OPTIONS": "noautodbgsym"})
    (directory / "inspace.deb").symlink_to(next(directory.glob("inspace_*.deb")).name)
    return directory
