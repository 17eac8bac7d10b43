"""inspace.h on an encrypted connection, and what is kept where."""

import base64
import os
import socket

from api import kit as api
from compat.scenarios.kit import (Background, attempt, libc, listener, pair, read_exactly, settle,
                                  tcp, unread)
from harness import noise, option

PEER_KEY, PEER_NAME, PEER_USER, SESSION_ID, REKEY = range(16, 21)
ENCRYPTED = 4


def test_who_the_peer_is(run):
    def ask():
        ends, other = pair(), pair()[0]
        assert api.get(other, SESSION_ID, 32) != api.get(ends[0], SESSION_ID, 32)
        assert attempt(api.get, other, PEER_NAME, 9) == "ERANGE"
        assert attempt(api.get, tcp(), PEER_KEY, 32) == "ENOTCONN"
        assert attempt(api.put, listener(), REKEY, 1) == "ENOTCONN"
        return [[api.info(end)[1] & 7, *(api.get(end, name, 300) for name in range(16, 20))]
                for end in ends]

    key = base64.b64decode(run.host.inspace("key").text)
    client, server = run(ask, encrypt="trusted")
    assert client[:4] == [api.FRAMED | ENCRYPTED, key, b"localhost\0", b"\0"]
    assert server[:4] == [api.FRAMED | ENCRYPTED, key, b"localhost\0", b"root\0"]
    assert client[4] == server[4] and len(client[4]) == 32


def test_without_encryption_there_is_no_key_and_no_cipher(net):
    def ask():
        a, b = api.connection()
        with open("/proc/self/maps") as maps:
            return (api.info(a)[:2], attempt(api.get, a, PEER_KEY, 32),
                    attempt(api.put, a, REKEY, 1), "inspace-cipher" in maps.read())

    assert net.host("host", daemon=True).call(ask, wrapped=True) == (
        ("upgraded", api.FRAMED), "ENOKEY", "ENOKEY", False)


def test_our_options_are_hidden_and_cannot_be_sent(run):
    def exchange():
        a, b = api.connection(server={api.RECEIVE: 1})
        ours = (noise.REKEY, noise.END, noise.URGENT, noise.key_options(b"\1"),
                noise.retry_option(b"t"))
        refusals = {attempt(api.put, a, api.SEND, one) for one in ours}
        api.put(a, REKEY, 1)
        api.put(a, api.MODE, api.OFF)
        a.send(b"ab")
        api.send_with(a, option(200, b"x"), b"cd")
        settle(a, b)
        return (refusals, read_exactly(b, 4), api.take_options(b), api.get(b, api.PEER_SUFFIX, 99),
                b.send(b"e"), a.recv(9), [flags & 7 for flags in api.framing(a, b)])

    assert run(exchange) == ({"EINVAL"}, b"abcd", [(2, 200, b"x")], b"", 1, b"e", [7, 7])


def test_a_list_of_options_that_needs_many_records(run):
    def exchange():
        a, b = api.connection(server={api.RECEIVE: 1})
        sent = [(0, 200, bytes([n % 256]) * (n % 20)) for n in range(5500)]
        api.send_with(a, b"".join(option(kind, data) for _, kind, data in sent), b"end")
        taken = []
        while (payload := attempt(b.recv, 9)) == "ENOBUFS":
            taken += api.take_options(b)
        return payload, taken + api.take_options(b) == sent

    assert run(exchange) == (b"end", True)


def shared_memory():
    """All that has been written to the library's memfds."""
    content = b""
    for name in os.listdir("/proc/self/fd"):
        if "memfd:inspace" in attempt(os.readlink, f"/proc/self/fd/{name}"):
            with open(f"/proc/self/fd/{name}", "rb", buffering=0) as file:
                end = 0
                while isinstance(start := attempt(file.seek, end, os.SEEK_DATA), int):
                    end = file.seek(start, os.SEEK_HOLE)
                    content += os.pread(file.fileno(), end - start, start)
    return content


def test_no_plaintext_is_in_shared_memory(run):
    def leave_things_unread():
        a, b = api.connection(server={api.RECEIVE: 1})
        if os.fork() == 0:
            os._exit(0)
        api.send_with(a, option(200, b"secret option"), b"secret payload " * 500)
        first, content = b.recv(3), shared_memory()
        return first, len(content) > 7000, b"secret" in content, api.take_options(b)

    assert run(leave_things_unread) == (b"sec", True, False, [(0, 200, b"secret option")])


def test_a_rekey_by_one_process_is_followed_by_the_others(run):
    def rekey_in_child():
        a, b = pair()
        if (child := os.fork()) == 0:
            for _ in range(3):
                api.put(a, REKEY, 1)
                a.send(b"child")
            os._exit(read_exactly(b, 12) != b"childchildch")
        status = os.waitpid(child, 0)[1]
        a.send(b" parent")
        return status, read_exactly(b, 10)

    assert run(rekey_in_child) == (0, b"ild parent")


def test_fionread_of_a_long_queue(run):
    def count():
        a, b = pair([(socket.SOL_SOCKET, socket.SO_RCVBUF, 200_000)])
        Background(a.sendall, bytes(100_000)).result()
        settle(a, b)
        counts = [unread(b), len(b.recv(1000)), unread(b), len(b.recv(1000)), a.send(b"more")]
        settle(a, b)
        return counts + [unread(b), unread(b)]

    assert run(count) == [100_000, 1000, 99_000, 1000, 4, 98_004, 98_004]


def test_a_null_buffer_loses_nothing(run):
    def misuse():
        a, b = pair()
        a.send(b"kept")
        return libc("write", a, None, 4), libc("read", b, None, 4), b.recv(9)

    assert run(misuse) == ("EFAULT", "EFAULT", b"kept")
