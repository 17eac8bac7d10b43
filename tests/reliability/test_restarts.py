"""Daemons are killed, restarted and stopped at random, under load. See docs/reliability.md."""

import collections
import json
import random
import signal
import time

import pytest

from harness import wait_until
from reliability import load

PINNED, LEARNED = 7000, 7001
OPTIONS = ",".join(f"254.1a2b:{'c5' * 240}" for _ in range(4))

# How each client opens connections, to where, and with what settings.
CLIENTS = [
    (load.blocking, 4, PINNED, {}),
    (load.polling, 6, PINNED, {"INSPACE_OPTIONS": OPTIONS}),
    (load.like_curl, 4, LEARNED, {"INSPACE_MODE": "handshake"}),
    (load.blocking, 6, LEARNED, {"INSPACE_HANDSHAKE": "explicit", "INSPACE_PREFER": "space"}),
    (load.polling, 4, PINNED, {"INSPACE_LAYOUT": "tail"}),
    (load.fast_open, 4, PINNED, {}),
]
WRITE_THROUGH_DAEMON = {4, 5}  # their first write goes with the handshake
HELD_OPEN = 16
MEMORY_SLACK_KIB = 2048

# Or one answer from a server without its daemon would keep the load on plain TCP for an hour.
FORGETFUL = "".join(f"expire-{name} = 1s\n"
                    for name in ("upgraded", "legacy", "blocked", "blocked-max"))


def kill(host, pause):
    host.daemon.stop(signal.SIGKILL)
    time.sleep(pause / 4)
    host.start_daemon()


def restart(host, pause):
    host.daemon.stop()
    time.sleep(pause / 4)
    host.start_daemon()


def stop(host, pause):
    host.daemon.send_signal(signal.SIGSTOP)
    time.sleep(1.5 * pause)  # on either side of the library's patience
    host.daemon.send_signal(signal.SIGCONT)


class Soak:
    def __init__(self, net):
        self.client, self.server = net.pair(daemons=False)
        self.client.start_daemon(config=FORGETFUL)
        self.server.start_daemon()
        self.journal, self.tally = net.directory / "journal", load.Tally(net.directory / "tally")
        self.strikes = collections.Counter()
        for family in (4, 6):
            self.client.inspace("whitelist", "add", self.server.endpoint(PINNED, family))

        def spawn(host, *call, env={}):
            # With an arena for each thread, malloc's own growth would hide a leak.
            quiet = {"INSPACE_LOG": None, "MALLOC_ARENA_MAX": 1}
            return host.spawn(*call, wrapped=True, env=env | quiet)

        self.pids = [pid for port in (PINNED, LEARNED) for pid in spawn(
            self.server, load.serve, port, self.journal, port == LEARNED).hear()]
        self.holder = spawn(self.client, load.keep_talking, len(CLIENTS),
                            (self.server.ip(), PINNED), HELD_OPEN, self.tally,
                            env={"INSPACE_REQUIRE": "1"})
        self.holder.hear()
        self.jobs = [
            spawn(self.client, load.churn, number, opening, (self.server.ip(family), port),
                  self.tally, env=env)
            for number, (opening, family, port, env) in enumerate(CLIENTS)
        ]
        self.pids += [job.pid for job in self.jobs]

    def await_upgrades(self, count, clients=range(len(CLIENTS))):
        before = self.tally.upgraded()
        wait_until(lambda: all(self.tally.upgraded()[n] >= before[n] + count for n in clients),
                   f"{count} more Upgraded Connections from each client")

    def run(self, ways, connections, least_strikes):
        chance = random.Random(connections)
        pinned = [number for number, client in enumerate(CLIENTS) if client[2] == PINNED]
        plan = []
        while sum(self.tally.upgraded()) < connections or self.strikes.total() < least_strikes:
            plan = plan or chance.sample([(way, host) for way in ways for host in self.hosts()],
                                         2 * len(ways))
            way, host = plan.pop()
            way(host, chance.random())
            self.strikes[way, host] += 1
            self.await_upgrades(chance.randint(1, max(20, connections // 250)), pinned)
        self.await_upgrades(5)

    def finish(self):
        """Leaves the programs idle, but running."""
        self.tally.stop()
        for job in self.jobs:
            job.hear()
        assert self.holder.result() > 0

    def hosts(self):
        return self.client, self.server

    def mishaps(self):
        for job in self.jobs:
            job.tell()
        return {serial: what for job in self.jobs for serial, what in job.result().items()}


def lingering(host):
    """Connections, and the daemon's holders of ports, that are not on their way out."""
    return host.run(["ss", "-Htn", "state", "established", "state", "close-wait"]).text


def assert_idle(host):
    def handshakes():
        counters = json.loads(host.inspace("status", "--json").text)["counters"]
        return counters["calls"] + counters["half_open"]

    wait_until(lambda: not lingering(host), f"{host.name}'s connections to end")
    wait_until(lambda: not handshakes(), f"{host.name}'s handshakes to end")


@pytest.mark.parametrize("ways, connections, least_strikes", [
    ([kill], 1000, 4), ([restart], 1000, 4), ([stop], 1000, 4),
    pytest.param([kill, restart, stop], 100_000, 60,
                 marks=[pytest.mark.slow, pytest.mark.unsanitized]),  # too long to run twice
], ids=["killed", "restarted", "stopped", "100000"])
@pytest.mark.impatient
def test_daemons_come_and_go(net, ways, connections, least_strikes):
    soak = Soak(net)
    soak.await_upgrades(20)
    before = [load.holdings(pid) for pid in soak.pids]
    soak.run(ways, connections, least_strikes)
    soak.finish()
    for host in soak.hosts():
        assert_idle(host)
    after = [load.holdings(pid) for pid in soak.pids]
    mishaps, verdicts = soak.mishaps(), load.read_journal(soak.journal)
    growth = max(late[1] - early[1] for early, late in zip(before, after))
    print(f"{soak.tally.total()} connections, {sum(soak.tally.upgraded())} upgraded;",
          {f"{way.__name__} {host.name}": count for (way, host), count in soak.strikes.items()},
          f"mishaps: {collections.Counter(mishaps.values())}; most growth: {growth} KiB")

    assert not verdicts["wrong"]
    assert all(late[0] <= early[0] + 1 for early, late in zip(before, after)), "descriptors leak"
    assert growth < MEMORY_SLACK_KIB
    assert set(mishaps.values()) <= {"ECONNRESET"}
    heard = mishaps.keys() & set(verdicts["ok"] + verdicts["cut"])
    assert {serial // load.SERIALS for serial in heard} <= WRITE_THROUGH_DAEMON
    assert len(heard) <= len(WRITE_THROUGH_DAEMON) * soak.strikes[kill, soak.client]
    assert len(mishaps) <= (len(CLIENTS) * soak.strikes[kill, soak.server]
                            + len(WRITE_THROUGH_DAEMON) * soak.strikes[kill, soak.client])
