"""docs/encryption.md works as typed, on two machines that have just installed the package."""

import re
import subprocess
import time

import pytest

from harness import build
from harness.wait import TIMEOUT
from shipping.machine import boot

ADDRESSES = {"web": "198.18.0.1", "db": "198.18.0.2"}
SSH = """
    mkdir -p /root/.ssh /run/sshd; cd /root/.ssh
    rm -f id_* config; ssh-keygen -q -t ed25519 -N '' -f id_ed25519
    printf 'StrictHostKeyChecking no\\nUserKnownHostsFile /dev/null\\nLogLevel error\\n' >config
    /usr/sbin/sshd -f /dev/null -h /root/.ssh/id_ed25519 -o StrictModes=no -o UsePAM=yes
    cat id_ed25519.pub"""


def session(page):
    """Each command of the page's console blocks: its host, itself, and the lines shown after it."""
    blocks = re.findall(r"```console\n(.*?)```", (build.SOURCE / page).read_text(), re.S)
    steps = re.split(r"^(\w+)# (.*)\n", "".join(blocks), flags=re.M)[1:]
    return list(zip(steps[::3], steps[1::3], map(str.splitlines, steps[2::3])))


def shows(output, lines):
    return all(re.search(".*".join(map(re.escape, re.split(" *… *", line))), output)
               for line in lines)


def type_in(machine, command, lines):
    """One that shows output is repeated until it does, as a server may still be starting."""
    script = f"cd; set +e; {{ {command}\n}} >>/tmp/$$ 2>&1; status=$?; cat /tmp/$$; exit $status"
    deadline = time.monotonic() + TIMEOUT
    while not shows(output := machine.sh(script, check=not lines).stdout, lines):
        assert time.monotonic() < deadline, f"{command}\n{output}"
        time.sleep(0.1)


def join(machines):
    web, db = machines.values()
    subprocess.run(["ip", "link", "add", "eth0", "netns", str(web.pid), "type", "veth",
                    "peer", "name", "eth0", "netns", str(db.pid)], check=True)
    hosts = "".join(f"{address} {name}\n" for name, address in ADDRESSES.items())
    keys = "".join(machine.sh(SSH).stdout for machine in machines.values())
    for name, machine in machines.items():
        machine.sh(f"ip address add {ADDRESSES[name]}/24 dev eth0; ip link set eth0 up")
        machine.write("/etc/hosts", "127.0.0.1 localhost\n" + hosts)
        machine.write("/root/.ssh/authorized_keys", keys)


@pytest.mark.slow
@pytest.mark.root
@pytest.mark.unsanitized
def test_the_guide(shared):
    steps = session("docs/encryption.md")
    assert len(steps) > 20
    with boot(shared) as web, boot(shared) as db:
        machines = {"web": web, "db": db}
        join(machines)
        for machine in machines.values():
            machine.sh("dpkg -i /mnt/inspace.deb")
        db.sh("systemd-run /usr/bin/python3 -m http.server -d /srv --bind 127.0.0.1 9100")
        first_key = db.sh("inspace key").stdout
        for host, command, lines in steps:
            type_in(machines[host], command, lines)

        assert db.sh("inspace key").stdout == db.sh("cat /root/next.pub").stdout != first_key
        assert first_key.strip() not in web.sh("inspace peers").stdout
        assert not web.succeeds("curl -s http://db:9101/")


def test_the_readme_begins_as_the_guide_does():
    lead = session("README.md")
    assert lead and lead == session("docs/encryption.md")[:len(lead)]


def test_the_guides_peer_list_is_read(net):
    host = net.host("host", daemon=True)
    listing = re.search(r"```\n(version 1\n.*?)```",
                        (build.SOURCE / "docs/encryption.md").read_text(), re.S)
    (host.state_directory / "peers").write_text(listing[1])
    rows = [row.split() for row in host.inspace("peers").text.splitlines()[1:]]
    assert [(row[0], *row[2:]) for row in rows] == [
        ("web", "no", "10.1.0.0/16,2001:db8::/32"), ("backup", "yes", "anywhere")]
