"""The contenders that encrypt: inspace, the program's own TLS, and two pairs of tunnels."""

import os
from collections import Counter
from pathlib import Path

from .results import INSPACE, OWN_TLS, PLAIN, SPIPED, STUNNEL
from .rig import (CIPHER_SUITE, LOOPBACK, PORT, Argv, Certificate, Host, Proxy, Rig, Upgraded,
                  kernel_counters)

STUNNEL_CONFIG = """
foreground = yes
syslog = no
debug = err
[tunnel]
client = {client}
accept = {source}
connect = {target}
cert = {own.path}
key = {own.key}
CAfile = {peer.path}
verifyPeer = yes
sslVersionMin = TLSv1.3
ciphersuites = {suite}
curves = X25519:prime256v1
"""


def certify(host: Host) -> Certificate:
    """Self-signed, so that there is no chain to check, and P-256, which signs fastest."""
    made = Certificate(host.new_path("certificate.pem"), host.new_path("key.pem"))
    host.run(["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256",
              "-noenc", "-subj", f"/CN={host.name}", "-addext", f"subjectAltName=IP:{host.ip()}",
              "-out", made.path, "-keyout", made.key])
    return made


class Encrypted(Upgraded):
    """Each end takes only a key from its peer list."""

    def prepare(self) -> None:
        super().prepare()
        self.variables["INSPACE_ENCRYPT"] = "trusted"
        for host, peer in (self.client, self.server), (self.server, self.client):
            host.inspace("peers", "add", peer.name, peer.inspace("key").text.strip())

    def check(self, change: Counter[str]) -> bool:
        return super().check(change) and all(
            change[f"{end}_encrypted"] == change[f"{end}_upgraded"]
            for end in ("connects", "accepts"))


class OwnTls(Rig):
    """The server's only port speaks nothing but TLS 1.3."""

    def prepare(self) -> None:
        self.certificate = certify(self.server)


class Tunnel(Proxy):
    """The client dials an entrance on its own host, and the server has no port of its own."""

    def ends(self, entrance: str, middle: str, behind: Path) -> tuple[Argv, Argv]:
        """The commands for the client's host and for the server's."""
        raise NotImplementedError

    def start_proxy(self, behind: Path | None, reads_proxy_header: bool) -> None:
        assert behind, "a tunnel leads to a Unix socket"
        self.address = LOOPBACK
        ends = self.ends(f"{LOOPBACK}:{PORT}", self.server.endpoint(PORT), behind)
        for host, argv in zip((self.client, self.server), ends):
            self.services.append(self.start(host, argv).wait_listening(PORT))

    def counters(self) -> Counter[str]:
        return super().counters() + Counter(entered=kernel_counters(self.client)["PassiveOpens"])

    def check(self, change: Counter[str]) -> bool:
        return change["entered"] > 0 and change["PassiveOpens"] > 0


class Stunnel(Tunnel):
    """Each end checks the other's certificate, and sessions are resumed."""

    def ends(self, entrance: str, middle: str, behind: Path) -> tuple[Argv, Argv]:
        def end(host: Host, **settings: object) -> Argv:
            config = host.new_path("stunnel.conf")
            config.write_text(STUNNEL_CONFIG.format(suite=CIPHER_SUITE, **settings))
            return ["stunnel4", config]

        near, far = certify(self.client), certify(self.server)
        return (end(self.client, client="yes", source=entrance, target=middle, own=near, peer=far),
                end(self.server, client="no", source=middle, target=behind, own=far, peer=near))


class Spiped(Tunnel):
    """With forward secrecy, as the others have."""

    def ends(self, entrance: str, middle: str, behind: Path) -> tuple[Argv, Argv]:
        key = self.server.new_path("spiped.key")
        key.write_bytes(os.urandom(32))
        common = ["spiped", "-F", "-g", "-n", 1000, "-k", key]
        return ([*common, "-e", "-s", entrance, "-t", middle],
                [*common, "-d", "-s", middle, "-t", behind])


ENCRYPTING = {PLAIN: Rig, INSPACE: Encrypted, OWN_TLS: OwnTls, STUNNEL: Stunnel, SPIPED: Spiped}
