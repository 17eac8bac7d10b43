"""The lab's paths: a client, 40 ms of round trip, a router, and one or two servers."""

import dataclasses
from typing import Callable

from lab import rules
from lab.rules import PORT

RTT = 0.040


@dataclasses.dataclass
class Path:
    client: object
    address: str
    servers: list  # the first is upgraded


def through(rule):
    def build(net, seed):
        client, _, server = net.routed(daemons=False, rtt=RTT, rule=rule and rule())
        return Path(client, server.ip(), [server])

    return build


def lossy(spare_syns):
    return lambda net, seed: through(lambda: rules.lose_and_reorder(seed, spare_syns))(net, seed)


def strict_nat(net, seed):
    client, router, server = net.routed(daemons=False, rtt=RTT)
    router.nft("""table ip lab {
        chain out { type nat hook postrouting priority srcnat; oifname eth1 masquerade random; }
        chain through { type filter hook forward priority 0; policy drop;
            ct state established,related accept; iifname eth0 ct state new accept; }
    }""")
    router.sysctl("net.netfilter.nf_conntrack_tcp_be_liberal", 0)
    router.sysctl("net.netfilter.nf_conntrack_tcp_loose", 0)
    return Path(client, server.ip(), [server])


def split_proxy(net, seed):
    client, router, server = net.routed(daemons=False, rtt=RTT)
    config = router.new_path("haproxy.cfg")
    config.write_text(f"""
        global
            maxconn 50
        listen split
            mode tcp
            timeout connect 60s
            timeout client 60s
            timeout server 60s
            bind :{PORT}
            server origin {server.endpoint(PORT)}
    """.rstrip() + "\n")
    router.start(["haproxy", "-db", "-f", config]).wait_listening(PORT)
    return Path(client, router.ip(), [server])


def balancer(first):
    """Sends connections to the two replicas in turn, starting with servers[first]."""
    def build(net, seed):
        client, router, upgraded = net.routed(daemons=False, rtt=RTT)
        servers = [upgraded, net.host("legacy")]
        net.link(router, servers[1])
        turns = f"0 : {servers[first].ip()}, 1 : {servers[1 - first].ip()}"
        router.nft(f"""table ip lab {{ chain in {{ type nat hook prerouting priority dstnat;
                       tcp dport {PORT} dnat to numgen inc mod 2 map {{ {turns} }}; }}; }}""")
        return Path(client, router.ip(), servers)

    return build


@dataclasses.dataclass
class Case:
    """`first` is the outcome that the first connection must have, unless it is left to chance."""

    name: str
    build: Callable
    first: str | None
    env: dict = dataclasses.field(default_factory=dict)
    size: int = 50_000  # octets sent each way on each connection


CASES = [
    Case("No middlebox", through(None), "upgraded"),
    Case("NAT with strict connection tracking", strict_nat, "upgraded"),
    Case("Strips unknown options", through(rules.strip_unknown_options), "upgraded"),
    Case("Clamps MSS to 536", through(rules.clamp_mss), "upgraded"),
    Case("Rewrites sequence numbers", through(rules.rewrite_sequence_numbers), "upgraded"),
    Case("Resegments to one byte", through(rules.resegment_to_one_byte), "upgraded", size=300),
    Case("Drops a SYN with data", through(lambda: rules.drop_with_data("S")), "falls back"),
    Case("Strips SYN data", through(lambda: rules.strip_data("S")), "falls back"),
    Case("Drops a SYN/ACK with data", through(lambda: rules.drop_with_data("SA")), "falls back"),
    Case("Strips SYN/ACK data", through(lambda: rules.strip_data("SA")), "falls back"),
    Case("Split proxy (haproxy)", split_proxy, "falls back"),
    Case("HTTP-only filter", through(lambda: rules.allow_only_http(True)), "falls back"),
    Case("HTTP-only filter, tail layout", through(lambda: rules.allow_only_http(True)), "upgraded",
         env={"INSPACE_LAYOUT": "tail"}),
    Case("HTTP-only filter blind to SYN data", through(lambda: rules.allow_only_http(False)),
         "reset"),
    Case("Load balancer, upgraded replica first", balancer(0), "upgraded"),
    Case("Load balancer, legacy replica first", balancer(1), "falls back"),
    Case("Loss and reordering after the SYNs", lossy(True), "upgraded", size=20_000),
    Case("Loss and reordering throughout", lossy(False), None, size=20_000),
]
