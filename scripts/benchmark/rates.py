"""Real programs at full speed, as a ratio to plain TCP."""

from collections.abc import Callable, Iterator
from functools import partial

from . import programs
from .results import INSPACE, PLAIN, Effort, Row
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
    for title, sendfile in ("iperf3", False), ("sendfile", True):
        trial = partial(programs.iperf, sendfile=sendfile)
        samples = compare(EVERYONE, programs.serve_iperf, trial, effort.rounds)
        yield Row("rate", f"Bulk transfer, {title}", GIGABITS, samples, 0.90, 0.98)


def nginx(effort: Effort) -> Iterator[Row]:
    """Keep-alive requests from wrk"""
    samples = compare(EVERYONE, programs.serve_nginx, keep_alive, effort.rounds)
    yield Row("rate", "Keep-alive requests, nginx", REQUESTS, samples, 0.90, 0.98)


def redis(effort: Effort) -> Iterator[Row]:
    """Keep-alive requests from redis-benchmark"""
    trial = partial(programs.redis, requests=effort.scale(60_000))
    samples = compare(EVERYONE, programs.serve_redis, trial, effort.rounds)
    yield Row("rate", "Keep-alive requests, redis", REQUESTS, samples, 0.90, 0.98)


def legacy(effort: Effort) -> Iterator[Row]:
    """New connections to a known legacy server"""
    samples = compare({PLAIN: Rig, INSPACE: KnownLegacy}, programs.serve_nginx, reconnect,
                      effort.rounds)
    yield Row("rate", "New connections, known legacy server", CONNECTS, samples, 0.90, 0.98)


def upgraded(effort: Effort) -> Iterator[Row]:
    """New Upgraded Connections to a whitelisted server"""
    samples = compare(EVERYONE, programs.serve_nginx, reconnect, effort.rounds)
    yield Row("rate", "New Upgraded Connections", CONNECTS, samples, 0.25, 0.55)


def distance(effort: Effort) -> Iterator[Row]:
    """Bulk transfer over a round trip of 40 ms"""
    trial = partial(programs.iperf, seconds=1 if effort.quick else 3)
    samples = compare({PLAIN: Rig, INSPACE: Whitelisted}, programs.serve_iperf, trial,
                      (effort.rounds + 1) // 2, LONG_RTT)
    yield Row("rate", "Bulk transfer, 40 ms round trip", GIGABITS, samples, 0.90)


def bystander(effort: Effort) -> Iterator[Row]:
    """Other programs' plain TCP, beside a daemon"""
    loads: list[tuple[str, str, Callable[[Rig], None], Callable[[Rig], float]]] = [
        ("bulk", GIGABITS, programs.serve_iperf, programs.iperf),
        ("keep-alive", REQUESTS, programs.serve_nginx, keep_alive),
        ("connections", CONNECTS, programs.serve_nginx, reconnect),
    ]
    daemons: dict[str, type[Rig]] = {"an idle": BesideIdle, "a serving": BesideServing}
    for title, unit, serve, trial in loads:
        samples = compare({PLAIN: Rig} | daemons, serve, trial, effort.rounds)
        for which in daemons:
            yield Row("rate", f"Beside {which} daemon: {title}", unit,
                      {PLAIN: samples[PLAIN], INSPACE: samples[which]}, 0.98)
