"""Real programs at full speed, as a ratio to plain TCP."""

from collections.abc import Callable, Iterator
from functools import partial

from . import programs
from .encrypting import ENCRYPTING
from .results import INSPACE, PLAIN, BestPeer, Effort, Row
from .rig import EVERYONE, PORT, KnownLegacy, Rig, Whitelisted, compare, daemon_counters, preloading

LONG_RTT = 0.040
REQUESTS, CONNECTS, GIGABITS = "requests/s", "connections/s", "Gbit/s"

keep_alive = partial(programs.wrk, keep_alive=True)
reconnect = partial(programs.wrk, keep_alive=False)


class BesideIdle(Rig):
    """Plain TCP on hosts whose daemons run."""

    def prepare(self) -> None:
        self.start_daemon(self.client)
        self.start_daemon(self.server)


class BesideServing(BesideIdle):
    """The server's daemon has a listener, so each packet passes its raw socket's filter."""

    def prepare(self) -> None:
        super().prepare()
        listener = [*preloading(self.server), *programs.load_command("serve", PORT + 1)]
        self.start(self.server, listener).wait_until(
            lambda: daemon_counters(self.server)["listeners"], "the listener's upgrade")


def bulk(effort: Effort) -> Iterator[Row]:
    """One framed stream, written and then sent with sendfile"""
    for title, sendfile, must, aim in ("iperf3", False, 0.95, 1.00), ("sendfile", True, 0.90, 0.98):
        trial = partial(programs.iperf, effort=effort, sendfile=sendfile)
        samples = compare(EVERYONE, programs.serve_iperf, trial, effort.rounds)
        yield Row("rate", f"Bulk transfer, {title}", GIGABITS, samples, must, aim)


def nginx(effort: Effort) -> Iterator[Row]:
    """Keep-alive requests from wrk"""
    samples = compare(EVERYONE, programs.serve_nginx, keep_alive, effort.rounds)
    yield Row("rate", "Keep-alive requests, nginx", REQUESTS, samples, 0.93, 0.98)


def redis(effort: Effort) -> Iterator[Row]:
    """Keep-alive requests from redis-benchmark"""
    trial = partial(programs.redis, requests=effort.scale(60_000))
    samples = compare(EVERYONE, programs.serve_redis, trial, effort.rounds)
    yield Row("rate", "Keep-alive requests, redis", REQUESTS, samples, BestPeer(), 0.95)


def legacy(effort: Effort) -> Iterator[Row]:
    """New connections to a known legacy server"""
    samples = compare({PLAIN: Rig, INSPACE: KnownLegacy}, programs.serve_nginx, reconnect,
                      effort.rounds)
    yield Row("rate", "New connections, known legacy server", CONNECTS, samples, 0.90, 0.98)


def upgraded(effort: Effort) -> Iterator[Row]:
    """New Upgraded Connections to a whitelisted server"""
    samples = compare(EVERYONE, programs.serve_nginx, reconnect, effort.rounds)
    yield Row("rate", "New Upgraded Connections", CONNECTS, samples, BestPeer(), 0.80)


def encrypted_bulk(effort: Effort) -> Iterator[Row]:
    """A large file from nginx to curl, encrypted"""
    trial = partial(programs.download, count=effort.scale(24))
    samples = compare(ENCRYPTING, programs.serve_nginx, trial, effort.rounds)
    yield Row("encrypted", "Encrypted bulk, nginx", GIGABITS, samples, BestPeer(), BestPeer(1.3))


def encrypted_nginx(effort: Effort) -> Iterator[Row]:
    """Keep-alive requests from wrk, encrypted"""
    samples = compare(ENCRYPTING, programs.serve_nginx, keep_alive, effort.rounds)
    yield Row("encrypted", "Encrypted keep-alive, nginx", REQUESTS, samples, BestPeer(), 0.85)


def encrypted_redis(effort: Effort) -> Iterator[Row]:
    """Keep-alive requests from redis-benchmark, encrypted"""
    trial = partial(programs.redis, requests=effort.scale(40_000))
    samples = compare(ENCRYPTING, programs.serve_redis, trial, effort.rounds)
    yield Row("encrypted", "Encrypted keep-alive, redis", REQUESTS, samples, BestPeer(), 0.85)


def encrypted_new(effort: Effort) -> Iterator[Row]:
    """New encrypted connections"""
    samples = compare(ENCRYPTING, programs.serve_nginx, reconnect, effort.rounds)
    yield Row("encrypted", "New encrypted connections", CONNECTS, samples, BestPeer(2.5), 0.25)


def distance(effort: Effort) -> Iterator[Row]:
    """Bulk transfer over a round trip of 40 ms"""
    trial = partial(programs.iperf, effort=effort, seconds=3)
    samples = compare({PLAIN: Rig, INSPACE: Whitelisted}, programs.serve_iperf, trial,
                      (effort.rounds + 1) // 2, LONG_RTT)
    yield Row("rate", "Bulk transfer, 40 ms round trip", GIGABITS, samples, 0.90)


def bystander(effort: Effort) -> Iterator[Row]:
    """Other programs' plain TCP, beside a daemon"""
    loads: list[tuple[str, str, Callable[[Rig], None], Callable[[Rig], float]]] = [
        ("bulk", GIGABITS, programs.serve_iperf, partial(programs.iperf, effort=effort)),
        ("keep-alive", REQUESTS, programs.serve_nginx, keep_alive),
        ("connections", CONNECTS, programs.serve_nginx, reconnect),
    ]
    daemons: dict[str, type[Rig]] = {"an idle": BesideIdle, "a serving": BesideServing}
    musts = {"an idle": 0.98, "a serving": 0.97}
    for title, unit, serve, trial in loads:
        samples = compare({PLAIN: Rig} | daemons, serve, trial, effort.rounds)
        for which in daemons:
            yield Row("rate", f"Beside {which} daemon: {title}", unit,
                      {PLAIN: samples[PLAIN], INSPACE: samples[which]}, musts[which], 1.00)
