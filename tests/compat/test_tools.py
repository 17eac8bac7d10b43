"""OpenSSH, git, rsync, socat, netcat, iperf3 and bash."""
import json
import shutil

import pytest

PORT = 7000

SSHD = """
HostKey {key}
AuthorizedKeysFile {key}.pub
PidFile none
StrictModes no
UsePAM no
SetEnv HOME={home}
Subsystem sftp internal-sftp
"""


def start_echo(server):
    server.start(["socat", "-t30", f"TCP-LISTEN:{PORT},fork", "EXEC:cat"],
                 wrapped=True).wait_listening(PORT)


@pytest.mark.root
def test_openssh(net, hosts, blob):
    """sshd executes itself for each connection, and first reads it from a seccomp sandbox."""
    client, server = hosts
    key, config = net.directory / "key", server.directory / "sshd_config"
    server.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key])
    config.write_text(SSHD.format(key=key, home=server.directory))
    private_run = 'mount -t tmpfs -o mode=755 none /run && mkdir /run/sshd && exec "$@"'
    server.start(["unshare", "--mount", "sh", "-c", private_run, "sh", shutil.which("sshd"), "-D",
                  "-e", "-f", config], wrapped=True).wait_listening(22)

    known_hosts = client.directory / "known_hosts"
    known_hosts.write_text(f"{server.ip()} {key.with_suffix('.pub').read_text()}")
    options = ["-F", "none", "-i", key, "-o", f"UserKnownHostsFile={known_hosts}",
               "-o", "BatchMode=yes", "-o", "KexAlgorithms=curve25519-sha256"]
    ssh = client.run(["ssh", *options, server.ip(), "cat"], wrapped=True, input=blob.read_bytes())
    assert ssh.output == blob.read_bytes()
    copy = server.directory / "copy"
    client.run(["scp", *options, blob, f"{server.ip()}:{copy}"], wrapped=True)
    assert copy.read_bytes() == blob.read_bytes()


def test_git(hosts, blob):
    client, server = hosts
    url = f"git://{server.ip()}/project"
    server.run(["git", "init", "--bare", "--initial-branch=main", "project"])
    server.start(["git", "daemon", "--export-all", "--enable=receive-pack",
                  f"--base-path={server.directory}"], wrapped=True).wait_listening(9418)

    client.run(["git", "init", "--initial-branch=main", "work"])
    shutil.copy(blob, client.directory / "work")
    git = ["git", "-C", "work", "-c", "user.name=test", "-c", "user.email=test@example.com"]
    client.run([*git, "add", "blob"])
    client.run([*git, "commit", "-m", "Add a blob"])
    client.run([*git, "push", url, "main"], wrapped=True)
    client.run(["git", "clone", url, "clone"], wrapped=True)
    assert (client.directory / "clone/blob").read_bytes() == blob.read_bytes()


@pytest.mark.root
def test_rsync(hosts, blob):
    client, server = hosts
    config = server.directory / "rsyncd.conf"
    config.write_text(f"log file = /dev/stderr\nreverse lookup = no\nuse chroot = no\nuid = 0\n"
                      f"[files]\npath = {server.directory}\nread only = no\n")
    server.start(["rsync", "--daemon", "--no-detach", f"--config={config}"],
                 wrapped=True).wait_listening(873)
    url = f"rsync://{server.ip()}/files/copy"
    client.run(["rsync", blob, url], wrapped=True)
    client.run(["rsync", url, "copy"], wrapped=True)
    assert (client.directory / "copy").read_bytes() == blob.read_bytes()


@pytest.mark.parametrize("child", ["EXEC:cat", "EXEC:cat,nofork"])
def test_socat(hosts, blob, child):
    client, server = hosts
    server.start(["socat", "-t30", f"TCP-LISTEN:{PORT},fork", child],
                 wrapped=True).wait_listening(PORT)
    for _ in range(2):
        socat = client.run(["socat", "-t30", "-", f"TCP:{server.endpoint(PORT)}"], wrapped=True,
                           input=blob.read_bytes())
        assert socat.output == blob.read_bytes()


@pytest.mark.parametrize("sender", ["client", "server"])
def test_netcat(hosts, blob, sender):
    def start(host, *arguments):
        if host.name == sender:
            return host.start(["nc.openbsd", "-nN", *arguments], wrapped=True,
                              input=blob.read_bytes())
        return host.start(["nc.openbsd", "-nd", *arguments], wrapped=True)

    client, server = hosts
    ends = start(server, "-l", PORT).wait_listening(PORT), start(client, server.ip(), PORT)
    assert b"".join(end.finish().output for end in ends) == blob.read_bytes()


@pytest.mark.parametrize("flags", [["--parallel", 4], ["--reverse"], ["--zerocopy"]],
                         ids=lambda flags: flags[0])
def test_iperf3(hosts, flags):
    """iperf3 checks no data, so the receiver keeps a single stream's, which repeats a pattern."""
    client, server = hosts
    copy = (client if "--reverse" in flags else server).directory / "copy"
    keep = [] if "--parallel" in flags else ["--file", copy]
    keeps = {host: keep if copy.parent == host.directory else [] for host in hosts}
    serving = server.start(["iperf3", "--server", "--one-off", *keeps[server]],
                           wrapped=True).wait_listening(5201)
    run = client.run(["iperf3", "--client", server.ip(), "--bytes", "10M", "--length", 10_000,
                      "--repeating-payload", "--json", *flags, *keeps[client]], wrapped=True)
    serving.finish()
    assert json.loads(run.text)["end"]["sum_received"]["bytes"] > 1_000_000
    if keep:
        data = copy.read_bytes()
        pattern = b"\0" if "--zerocopy" in flags else b"0123456789"
        restarts = data.replace(pattern, b"").split(pattern[:1])  # after each short write
        assert len(data) > 1_000_000 and all(map(pattern[1:].startswith, restarts))


def test_bash(hosts, blob):
    client, server = hosts
    start_echo(server)
    bash = client.run(["bash", "-c", f"""
        exec 3<>/dev/tcp/{server.ip()}/{PORT}
        echo "a builtin" >&3; printf '%s\\n' "and another" >&3
        read -r first <&3; read -r -u 3 second
        echo "$first, $second"
        cat {blob} >&3 &
        head -c {blob.stat().st_size} <&3
    """], wrapped=True)
    assert bash.output == b"a builtin, and another\n" + blob.read_bytes()
