"""Sockets in SCM_RIGHTS: the real one, no relay, and nothing of the sender's other connections."""
import ctypes
import json
import os
import re
import resource
import socket
import struct
import subprocess
from pathlib import Path

import pytest

from compat.scenarios import kit
from compat.scenarios.kit import Background, attempt, deliver, libc, read_exactly, read_to_end
from harness import assert_upgraded, build_path, hear, tell
from harness.host import NOBODY

PORT = 7000
PROGRAMS = Path(__file__).parent / "programs"
SO_COOKIE = 57


@pytest.fixture(params=[False, True], ids=["framed", "encrypted"])
def encrypted(net, request):
    if request.param:
        net.variables["INSPACE_ENCRYPT"] = "require"
    return "INSPACE_ENCRYPT" in net.variables


@pytest.fixture
def host(net, encrypted):
    host = net.host("host", daemon=True)
    yield host
    assert {event.get("encrypted", False) for event in host.log.events("accept")} == {encrypted}


def give(channel, sock):
    return socket.send_fds(channel, [b"x"], [sock.fileno()])


def take(channel):
    return socket.socket(fileno=socket.recv_fds(channel, 1, 1)[1][0])


def cookie(sock):
    return struct.unpack("Q", sock.getsockopt(socket.SOL_SOCKET, SO_COOKIE, 8))[0]


def known(cookies, pid="self"):
    """Which of these sockets have their state in the arenas that a process has open."""
    words = set()
    for path in Path(f"/proc/{pid}/fd").iterdir():
        if attempt(os.readlink, path) == "/memfd:inspace (deleted)":
            content = path.read_bytes()
            words.update(memoryview(content)[:len(content) // 8 * 8].cast("Q"))
    return [index for index, each in enumerate(cookies) if each in words]


def in_child(function):
    """Forks, and gives a function that waits for the child's result."""
    reading, writing = os.pipe()
    if (pid := os.fork()) == 0:
        try:
            os.write(writing, repr(attempt(function)).encode())
        finally:
            os._exit(0)
    os.close(writing)

    def result():
        with open(reading) as pipe:
            return os.waitpid(pid, 0) and pipe.read()
    return result


def test_sendmmsg_passes_connections_and_other_descriptors_alike(host):
    def run():
        (near, far), (here, there) = kit.upgraded_pair(), socket.socketpair(type=socket.SOCK_DGRAM)
        reading, writing = os.pipe()
        passed = (reading, far.fileno(), reading)
        rights = [kit.buffer(struct.pack("Niii4x", socket.CMSG_LEN(4), socket.SOL_SOCKET,
                                         socket.SCM_RIGHTS, fd)) for fd in passed]
        payloads = [kit.buffer(b"x") for _ in passed]
        messages = kit.mmsghdrs(payloads)
        for message, control in zip(messages, rights):
            message.header.control = ctypes.addressof(control)
            message.header.control_size = len(control)
        near.sendall(b"socket")
        os.write(writing, b"pipe 1pipe 2")
        assert libc("sendmmsg", here, messages, len(passed), 0) == len(passed)
        far.close()
        return [os.read(socket.recv_fds(there, 1, 1)[1][0], 6) for _ in passed]

    assert host.call(run, wrapped=True) == [b"pipe 1", b"socket", b"pipe 2"]
    assert_upgraded(host)
    assert not host.log.events("relay")


@pytest.mark.root
def test_vsftpd(net, blob, encrypted):
    """Its broker accepts in one chroot, and passes to another user in another."""
    client, server = net.pair()
    root, config = server.directory / "ftp", server.directory / "vsftpd.conf"
    (root / "incoming").mkdir(parents=True)
    (root / "incoming").chmod(0o777)
    (server.directory / "empty").mkdir()
    os.link(blob, root / "blob")
    config.write_text(f"listen=YES\nanonymous_enable=YES\nanon_root={root}\n"
                      f"secure_chroot_dir={server.directory}/empty\n"
                      "write_enable=YES\nanon_upload_enable=YES\n")
    server.start(["/usr/sbin/vsftpd", config], wrapped=True).wait_listening(21)
    capture, url = client.capture(), f"ftp://{server.ip()}"

    assert client.run(["curl", "-sS", f"{url}/blob"], wrapped=True).output == blob.read_bytes()
    client.run(["curl", "-sS", "-T", blob, f"{url}/incoming/copy"], wrapped=True)
    assert (root / "incoming/copy").read_bytes() == blob.read_bytes()
    assert "incoming" in client.run(["curl", "-sS", f"{url}/"], wrapped=True).text
    assert_upgraded(client, server, count=6)
    assert not server.log.events("relay")
    in_clear = any(b"incoming" in segment.data for segment in capture.segments())
    assert in_clear != encrypted


@pytest.mark.parametrize("policy", ["rr", "none"])
def test_node_cluster(net, policy):
    def talk(address):
        socks = [socket.create_connection((address, PORT)) for _ in range(100)]
        for number, sock in enumerate(socks):
            sock.sendall(b"%3d" % number)
        return [int(read_exactly(sock, 3)) for sock in socks]

    client, server = net.pair()
    server.start(["node", PROGRAMS / "cluster.js", PORT], wrapped=True,
                 env={"NODE_CLUSTER_SCHED_POLICY": policy}).wait_for_output("ready")
    assert client.call(talk, server.ip(), wrapped=True) == list(range(100))
    assert_upgraded(client, server, count=100)
    assert not server.log.events("relay")


@pytest.mark.root
def test_a_thousand_in_flight_fit_the_limits_that_they_would_on_plain_tcp(host):
    def run():
        pairs, (here, there) = [kit.upgraded_pair() for _ in range(1000)], socket.socketpair()
        here.setsockopt(socket.SOL_SOCKET, 32, 1 << 20)  # SO_SNDBUFFORCE
        for number, (near, far) in enumerate(pairs):
            near.sendall(b"%4d" % number)
        os.chroot(".")
        resource.setrlimit(resource.RLIMIT_NOFILE, (2100, 8000))
        resource.setrlimit(resource.RLIMIT_NPROC, (1, 1))
        os.setuid(NOBODY)
        for near, far in pairs:
            give(here, far)
            far.close()
        passed = [take(there) for _ in pairs]
        kit.prove(*passed)
        tell(([int(sock.recv(9)) for sock in passed], os.dup(0)))
        hear()

    numbers, lowest_free = host.spawn(run, wrapped=True).hear()
    assert numbers == list(range(1000))
    assert lowest_free < 2030
    assert not host.log.events("relay")


def test_a_passed_socket_brings_nothing_of_the_others(host):
    def receive():
        with socket.create_server("\0meeting", family=socket.AF_UNIX) as server:
            tell()
            cookies = hear()
            sock = take(server.accept()[0])
        sock.sendall(sock.recv(9).upper())
        tell((sock.family, known(cookies)))
        hear()

    def send():
        (near, far), other = kit.upgraded_pair(), kit.upgraded_pair()
        channel = socket.socket(socket.AF_UNIX)
        in_child(lambda: None)()
        channel.connect("\0meeting")
        deliver(near, far, b"one two")
        first = far.recv(4)
        give(channel, far)
        tell([cookie(sock) for sock in (far, near, *other)])
        answer = near.recv(9)
        near.sendall(b"three")
        tell((first, answer, far.recv(9)))
        hear()

    receiver = host.spawn(receive, wrapped=True)
    receiver.hear()
    sender = host.spawn(send, wrapped=True)
    receiver.tell(sender.hear())
    assert receiver.hear() == (socket.AF_INET, [0])
    assert sender.hear() == (b"one ", b"TWO", b"three")
    assert not host.log.events("relay")
    listed = json.loads(host.inspace("connections", "--json").text)
    assert len(listed) == 4 and all(each["state"] == "upgraded" for each in listed)


def test_those_who_share_it_by_fork_follow_it(host):
    def run():
        (near, far), (here, there) = kit.upgraded_pair(), socket.socketpair()
        asleep = Background(far.recv, 3)
        in_child(lambda: give(here, far))()
        near.sendall(b"onetwothree")
        first, passed = asleep.result(), take(there)
        return first, passed.recv(3), in_child(lambda: far.recv(2))(), far.recv(9)

    assert host.call(run, wrapped=True) == (b"one", b"two", "b'th'", b"ree")


def test_a_sharer_that_comes_too_late_gets_an_error(host):
    def run():
        pairs, (here, there) = [kit.upgraded_pair() for _ in range(400)], socket.socketpair()
        in_child(lambda: [give(here, far) and take(there).close() for _, far in pairs])()
        for near, _ in pairs:
            near.sendall(b"hi")
        return [attempt(far.recv, 9) for _, far in pairs]

    results = host.call(run, wrapped=True)
    assert set(results[-250:]) == {b"hi"} and set(results) <= {b"hi", "ENOTCONN"}


def test_a_receiver_without_the_library_gets_a_relay_or_else_an_error(host):
    def receive(fd):
        sock = take(socket.socket(fileno=fd))
        sock.settimeout(kit.PATIENCE)
        return attempt(sock.recv, 99), attempt(sock.send, b"back")

    def send(fd, confined):
        near, far = kit.upgraded_pair()
        deliver(near, far, b"hello")
        if confined:
            resource.setrlimit(resource.RLIMIT_NPROC, (1, 1))
            os.setuid(NOBODY)
        give(socket.socket(fileno=fd), far)
        far.close()
        return attempt(read_to_end, near)

    def outcome(confined):
        with host.entered():
            here, there = socket.socketpair()
        with here, there:
            job = host.spawn(send, here.fileno(), confined, wrapped=True, pass_fds=[here.fileno()])
            return host.call(receive, there.fileno(), pass_fds=[there.fileno()]), job.result()

    assert outcome(False) == ((b"hello", 4), b"back")
    if os.getuid() == 0:
        assert outcome(True) == (("ECONNRESET", "EPIPE"), "ECONNRESET")


def test_a_relayed_program_can_send_a_file(host, blob):
    def receive(fd, path):
        with open(path, "rb") as file:
            take(socket.socket(fileno=fd)).sendfile(file)

    def send(fd):
        near, far = kit.upgraded_pair()
        give(socket.socket(fileno=fd), far)
        far.close()
        return read_to_end(near)

    with host.entered():
        here, there = socket.socketpair()
    host.spawn(receive, there.fileno(), str(blob), pass_fds=[there.fileno()])
    received = host.call(send, here.fileno(), wrapped=True, pass_fds=[here.fileno()])
    assert received == blob.read_bytes()
    assert host.log.events("relay")


def test_a_socket_can_be_peeked_at_and_passed_on(host):
    def run():
        (near, far), (here, there) = kit.upgraded_pair(), socket.socketpair()
        deliver(near, far, b"abcdefgh")
        heard = []
        for _ in range(4):
            give(here, far)
            far.close()
            ancillary = there.recvmsg(1, 99, socket.MSG_PEEK)[1]
            with socket.socket(fileno=struct.unpack("i", ancillary[0][2])[0]) as peeked:
                far = take(there)
                heard += [peeked.recv(1), far.recv(1)]
        return b"".join(heard)

    assert host.call(run, wrapped=True) == b"abcdefgh"


def test_a_listener_is_served_where_the_daemon_cannot_be_reached(host):
    def receive():
        with socket.create_server("\0meeting", family=socket.AF_UNIX) as server:
            tell()
            sock = take(server.accept()[0]).accept()[0]
        sock.sendall(sock.recv(9).upper())

    def send():
        channel = socket.socket(socket.AF_UNIX)
        channel.connect("\0meeting")
        with kit.listener() as server:
            give(channel, server)
            address = server.getsockname()
        with socket.create_connection(address) as sock:
            sock.sendall(b"hi")
            return sock.recv(9)

    receiver = host.spawn(receive, wrapped=True, env={"INSPACE_SOCKET": "/nowhere"})
    receiver.hear()
    assert host.call(send, wrapped=True) == b"HI"
    assert_upgraded(host, count=2)


@pytest.mark.parametrize("receiver", ["steps", "steps-static"])
def test_the_last_holder_ends_the_stream(net, host, receiver):
    def run(program):
        (near, far), (here, there) = kit.upgraded_pair(), socket.socketpair()
        child = subprocess.Popen([program, "receive", "say=bye"], stdin=there)
        give(here, far)
        far.close()
        return read_to_end(near), child.wait()

    program = str(net.share(build_path(f"tests/compat/{receiver}")))
    assert host.call(run, program, wrapped=True, env={"INSPACE_VERIFY_END": 1}) == (b"bye", 0)
    assert len(host.log.events("relay")) == (receiver == "steps-static")


@pytest.mark.parametrize("call, expected", [("execve", (1, b"hi")),
                                            ("memfd_create", ("EPROTO", b"hi"))])
def test_a_sandbox_passes_sockets_if_its_filter_allows_that(host, call, expected):
    def run(number):
        (near, far), (here, there) = kit.upgraded_pair(), socket.socketpair()
        deliver(near, far, b"hi")
        kit.install_filter(number)
        sent = attempt(give, here, far)
        return sent, (take(there) if sent == 1 else far).recv(9)

    macros = subprocess.run(["cc", "-E", "-dM", "-include", "sys/syscall.h", "-"], input="",
                            capture_output=True, text=True, check=True).stdout
    number = int(re.search(rf"__NR_{call} (\d+)", macros)[1])
    assert host.call(run, number, wrapped=True) == expected


@pytest.mark.parametrize("how", ["fork", "exec"])
def test_a_child_cannot_reach_connections_that_are_accepted_later(net, host, how):
    def run(steps):
        kit.UPGRADED = True
        server, clients, outcomes = kit.listener(), [], []
        for _ in range(20):
            clients.append(socket.create_connection(server.getsockname()))
            with kit.accept(server) as sock:
                if how == "exec":
                    pid = subprocess.Popen([steps, "say=!", "pause"], stdout=sock).pid
                elif (pid := os.fork()) == 0:
                    for other in server, *clients:
                        other.close()
                    sock.sendall(b"!")
                    os._exit(libc("pause"))
                clients[-1].recv(1)
                outcomes.append((pid, cookie(sock)))
        cookies = [cookie(server), *(each for _, each in outcomes)]
        return [known(cookies, pid) for pid, _ in outcomes]

    steps = str(net.share(build_path("tests/compat/steps")))
    assert host.call(run, steps, wrapped=True) == [[index] for index in range(1, 21)]
