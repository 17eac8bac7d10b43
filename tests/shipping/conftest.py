"""A fresh clone and a package built from it, for the tests that install them."""

import fcntl
import os
import shutil
import subprocess

import pytest

from harness import build


def run(*argv, **how):
    result = subprocess.run(argv, capture_output=True, text=True, **how)
    assert result.returncode == 0, result.stdout[-4000:] + result.stderr[-4000:]


def clone_and_package(directory):
    shutil.rmtree(directory, ignore_errors=True)
    directory.mkdir(0o755)
    run("git", "clone", "--quiet", build.SOURCE.as_uri(), directory / "inspace")
    run("dpkg-buildpackage", "--build=binary", "--no-sign", cwd=directory / "inspace",
        env=os.environ | {"DEB_BUILD_OPTIONS": "noautodbgsym"})
    (directory / "inspace.deb").symlink_to(next(directory.glob("inspace_*.deb")).name)


@pytest.fixture(scope="session")
def shared(tmp_path_factory, worker_id):
    """What a test machine sees as /mnt: a clone of HEAD in inspace/, and its inspace.deb."""
    own = tmp_path_factory.getbasetemp()
    common = own if worker_id == "master" else own.parent
    directory = common / "shipping"
    with open(common / "shipping.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (directory / "inspace.deb").exists():
            clone_and_package(directory)
    return directory
