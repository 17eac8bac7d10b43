"""Encrypted connections under loss, rekeys and daemons that are killed. See docs/testing.md."""

import collections
import contextlib
import itertools
import random
import signal
import socket
import struct
import time

import pytest

from harness import hear, tell, wait_until
from harness.capture import ETH_P_ALL, SO_RCVBUFFORCE
from reliability import load

PORT = 7000
CLIENTS = [(load.blocking, 4), (load.polling, 6), (load.like_curl, 4), (load.fast_open, 6)] * 2
INSPACE_REKEY, INSPACE_ENCRYPTED = 20, 4
SOL_PACKET, PACKET_STATISTICS = 263, 6
LOSS = ("table inet path { chain input { type filter hook input priority 0; "
        "meta l4proto tcp numgen random mod 2000 0 drop; }; }")
WINDOW = 12


def watch_for_plaintext():
    """Counts packets, those that show load.NOISE, in which each message ends, and those missed."""
    pieces = {load.NOISE[at:at + WINDOW] for at in range(len(load.NOISE))}
    packets = plain = 0
    with socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM) as tap:
        with contextlib.suppress(PermissionError):
            tap.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 256 << 20)
        tap.bind(("eth0", ETH_P_ALL))
        tap.settimeout(0.1)
        tell()
        while True:
            try:
                plain += tap.recv(1 << 17)[-WINDOW:] in pieces
                packets += 1
            except TimeoutError:
                with contextlib.suppress(TimeoutError):
                    hear(0)
                    break
        missed = struct.unpack("II", tap.getsockopt(SOL_PACKET, PACKET_STATISTICS, 8))[1]
    return packets, plain, missed


def exchange_on_new_key(sock, serial):
    try:
        sock.setsockopt(load.SOL_INSPACE, INSPACE_REKEY, 1)
        sock.sendall(load.message(serial, load.REQUEST))
        return load.check_response(sock, serial)
    except OSError as error:
        return load.name_of(error)


def exchange(opening, server, serial):
    """What went wrong, if anything. Every fourth connection has a second exchange on a new key."""
    with load.new_socket(server) as sock:
        try:
            opening(sock, server, load.message(serial, load.REQUEST))
            info = sock.getsockopt(load.SOL_INSPACE, load.INSPACE_INFO, 40)
            flags = struct.unpack_from("II", info)[1]
            mishap = load.check_response(sock, serial)
            if not mishap and not flags & INSPACE_ENCRYPTED:
                return "not encrypted"
            if mishap or serial % 4:
                return mishap
        except OSError as error:
            return load.name_of(error)
        # It is open now, so a daemon's death is no excuse for a reset.
        mishap = exchange_on_new_key(sock, serial)
        return mishap and f"{mishap} after a rekey"


def churn(number, opening, server, tally):
    mishaps = collections.Counter()
    for serial in itertools.count(number * load.SERIALS):
        if tally.stopped():
            return mishaps
        mishap = exchange(opening, server, serial)
        tally.add(number, not mishap)
        if mishap:
            mishaps[mishap] += 1
            time.sleep(0.01)


def test_the_watch_sees_plaintext(net):
    client, server = net.pair(daemons=False)
    watch = client.spawn(watch_for_plaintext)
    watch.hear()
    server.listen(PORT)
    client.connect(server.ip(), PORT).sendall(load.message(1, load.REQUEST)[:500])
    watch.tell()

    assert watch.result()[1] > 0


@pytest.mark.parametrize("connections, kills", [
    (1000, 2), pytest.param(100_000, 20, marks=[pytest.mark.slow, pytest.mark.unsanitized]),
])
@pytest.mark.impatient
def test_no_wrong_byte_hang_or_plaintext(net, connections, kills):
    client, server = net.pair()
    for host, other in (client, server), (server, client):
        host.inspace("peers", "add", other.name, other.inspace("key").text.strip())
        host.nft(LOSS)
    journal, tally = net.directory / "journal", load.Tally(net.directory / "tally")
    env = {"INSPACE_ENCRYPT": "trusted", "INSPACE_LOG": None}
    watch = client.spawn(watch_for_plaintext)
    watch.hear()
    server.spawn(load.serve, PORT, journal, True, wrapped=True, env=env).hear()
    jobs = [client.spawn(churn, number, opening, (server.ip(family), PORT), tally, wrapped=True,
                         env=env) for number, (opening, family) in enumerate(CLIENTS)]

    chance = random.Random(connections)
    for stretch in range(1, kills + 2):
        goal = connections * stretch // (kills + 1)
        wait_until(lambda: sum(tally.upgraded()) >= goal, f"{goal} connections", timeout=120)
        if stretch <= kills:
            host = (client, server)[stretch % 2]
            host.daemon.stop(signal.SIGKILL)
            time.sleep(chance.random() / 4)
            host.start_daemon()
    tally.stop()
    mishaps = sum((job.result() for job in jobs), collections.Counter())
    watch.tell()
    packets, plain, missed = watch.result()
    print(f"{sum(tally.upgraded())} connections, {kills} kills, {packets} packets; {mishaps}")

    # Without a daemon, a connect fails; and one that it had not yet queued is reset.
    assert set(mishaps) <= {"EPROTONOSUPPORT", "ECONNREFUSED", "ECONNRESET", "EPIPE"}
    assert mishaps["ECONNRESET"] + mishaps["EPIPE"] <= len(CLIENTS) * kills
    assert not load.read_journal(journal)["wrong"]
    assert packets > connections and (plain, missed) == (0, 0)
