"""What an operator does again and again. The directory's name rules out a helper module."""

import json
import signal
import socket

import pytest

from harness import tell, wait_until


class Console:
    """An operator at one host."""

    def __init__(self, host):
        self.host = host

    def json(self, *arguments, **how):
        return json.loads(self.host.inspace(*arguments, "--json", **how).text)

    def refusal(self, status, *arguments, **how):
        """Returns the complaint of a command that must end with this status."""
        result = self.host.inspace(*arguments, check=False, **how)
        assert (result.returncode, result.text) == (status, ""), result.error_text
        return result.error_text

    def states(self):
        return {f"{entry['address']}:{entry['port']}": entry["state"]
                for entry in self.json("whitelist", "list")}

    def wait_for_entry(self, state):
        """Returns the only entry, once it has this state."""
        wait_until(lambda: list(self.states().values()) == [state], f"one {state} entry")
        return self.json("whitelist", "list")[0]

    def load(self, lines):
        return self.host.inspace("whitelist", "import", "-", input="\n".join(lines))

    def reload(self, text):
        """Returns what the daemon says to a new configuration."""
        daemon = self.host.daemon
        before = len(daemon.error_text)
        self.host.config_path.write_bytes(text if isinstance(text, bytes) else text.encode())
        daemon.send_signal(signal.SIGHUP)
        wait_until(lambda: daemon.error_text[before:].endswith("\n"), "an answer to SIGHUP")
        return daemon.error_text[before:]

    def admit_everyone(self):
        self.host.socket_path.chmod(0o666)

    def connect(self, address, port, **how):
        """Makes one connection from a wrapped program, and returns its outcome or reason."""
        def connect():
            socket.create_connection((address, port)).close()

        self.host.log.clear()
        self.host.call(connect, wrapped=True, **how)
        record, = self.host.log.wait("connect")
        return record.get("reason", record["outcome"])

    def serve(self, port, **how):
        """Starts a wrapped server that accepts connections and keeps them."""
        def serve():
            listener = socket.create_server(("::", port), family=socket.AF_INET6,
                                            dualstack_ipv6=True)
            tell()
            return [listener.accept() for _ in range(100)]

        job = self.host.spawn(serve, wrapped=True, **how)
        job.hear()
        return job

    def drop_syn_data(self):
        """Has this host drop each IPv4 SYN that is longer than its headers can be."""
        self.host.nft("table ip path { chain input { type filter hook input priority 0; "
                      "tcp flags syn ip length > 80 drop; }; }")

    def take_syn_data(self):
        """Has this host's later listeners take Fast Open data with no cookie."""
        self.host.sysctl("net.ipv4.tcp_fastopen", 0x603)


@pytest.fixture
def console(net):
    """A lone host with a daemon."""
    return Console(net.host("host", daemon=True))


@pytest.fixture
def ends(net):
    """A client and a server. The delay keeps the SYN-U's deadline well away on a busy machine."""
    client, server = net.pair(rtt=0.02)
    return Console(client), Console(server)
