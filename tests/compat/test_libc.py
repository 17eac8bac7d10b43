"""Code that is bound straight to libc, or that libc serves from within."""
import ctypes
import errno
import os
import socket
import struct
import subprocess

import pytest

from compat.scenarios import kit
from harness import assert_upgraded, build, tell
from harness.web import PAGE, Nginx

PORT = 7000
LM_ID_NEWLM = -1
# Old names for system and popen, which no header declares.
UNDECLARED_ALIASES = {"__libc_system", "_IO_popen"}


def serve_echo(host):
    def run():
        listener = socket.create_server(("", PORT))
        tell()
        while True:
            with listener.accept()[0] as sock:
                sock.sendall(sock.recv(99))

    host.spawn(run, wrapped=True).hear()


def php(host, code, **how):
    return host.run(["php", "-r", code], wrapped=True, **how)


def test_a_php_extension_reads_what_php_itself_connected(hosts):
    client, server = hosts
    serve_echo(server)
    assert php(client, f"""$f = stream_socket_client('tcp://{server.ip()}:{PORT}');
        fwrite($f, 'hello'); echo socket_read(socket_import_stream($f), 99);""").text == "hello"


def test_php_curl(hosts):
    client, server = hosts
    url = Nginx(server, wrapped=True).url()
    assert php(client, f"curl_exec(curl_init('{url}'));").output == PAGE


def test_php_curl_is_held_to_require(net):
    client, server = net.pair()
    url = Nginx(server).url()
    run = php(client, f"var_dump(curl_exec(curl_init('{url}')));", env={"INSPACE_REQUIRE": 1})
    assert run.text == "bool(false)\n"
    assert client.log.events("connect", outcome="failed", reason="legacy")


def test_cffi(hosts):
    def run(address):
        import cffi
        ffi = cffi.FFI()
        ffi.cdef("ssize_t send(int, void *, size_t, int); ssize_t recv(int, void *, size_t, int);")
        libc, space = ffi.dlopen("libc.so.6"), ffi.new("char[99]")
        with socket.create_connection((address, PORT)) as sock:
            libc.send(sock.fileno(), ffi.from_buffer(b"hello"), 5, 0)
            return ffi.unpack(space, libc.recv(sock.fileno(), space, 99, 0))

    client, server = hosts
    serve_echo(server)
    assert client.call(run, server.ip(), wrapped=True) == b"hello"


def functions_of(path):
    """The address, name and version of each."""
    lines = subprocess.check_output(["nm", "-D", "--defined-only", path], text=True).splitlines()
    return [(address, *name.replace("@@", "@").partition("@")[::2])
            for address, kind, name in map(str.split, lines) if kind in "TW"]


def test_glibc_looks_symbols_up_in_the_table_that_its_dynamic_section_names(net):
    """Every version of every function that we export, and each other name for one of them."""
    def owners(symbols):
        program, libc = ctypes.CDLL(None), ctypes.CDLL("libc.so.6")
        program.dlvsym.restype = ctypes.c_void_p
        found = set()
        for name, version in symbols:
            address = program.dlvsym(ctypes.c_void_p(libc._handle), name.encode(), version.encode())
            info = (ctypes.c_char_p * 4)()
            program.dladdr(ctypes.c_void_p(address), info)
            found.add((os.path.basename(info[0].decode()), name))
        return found

    ours = {name for _, name, _ in functions_of(net.library)}
    with open("/proc/self/maps") as maps:
        theirs = functions_of(next(line.split()[-1] for line in maps if "/libc.so.6" in line))
    addresses = {address for address, name, _ in theirs if name in ours}
    symbols = [(name, version) for address, name, version in theirs
               if address in addresses and name not in UNDECLARED_ALIASES]

    found = net.host("host").call(owners, symbols, wrapped=True)
    assert len(found) > 80 and {item for item in found if item[0] != "libinspace.so"} == set()


def test_glibc_runs_an_initfirst_constructor_before_all_others(net):
    run = net.host("host").run(["true"], env={
        "LD_PRELOAD": f"{net.library} libproxychains.so.4", "LD_DEBUG": "files"}, check=False)
    first = next(line for line in run.error_text.splitlines() if "calling init:" in line)
    assert first.endswith("libinspace.so")


BOUND_TO_LIBC = """import ctypes, socket, sys
libc, space = ctypes.CDLL("libc.so.6"), ctypes.create_string_buffer(99)
sock = socket.create_connection((sys.argv[1], sys.argv[2]))
libc.write(sock.fileno(), b"hello", 5), libc.read(sock.fileno(), space, 99)
print(space.value.decode())"""


@pytest.fixture
def confined(net, compiled):
    """The command that runs that script under a seccomp rule, with the library."""
    return lambda rule, server: [compiled("confined"), rule, "env", f"LD_PRELOAD={net.library}",
                                 build.PYTHON, "-c", BOUND_TO_LIBC, server.ip(), PORT]


def test_memory_deny_write_execute_is_no_obstacle(hosts, confined):
    client, server = hosts
    serve_echo(server)
    assert client.run(confined("no-new-code", server)).text == "hello\n"


@pytest.mark.parametrize("require", [0, 1])
@pytest.mark.unencrypted  # it falls back to plain TCP
def test_if_libc_cannot_be_changed_sockets_stay_plain(net, confined, require):
    client, server = net.pair()
    serve_echo(server)
    run = client.run(confined("no-unguarding", server), env={"INSPACE_REQUIRE": require},
                     check=False)

    assert client.log.events("process", reason="libc-bypassed")
    assert [(event["outcome"], event["reason"]) for event in client.log.connections()] == [
        ("failed" if require else "ordinary", "libc-bypassed")]
    assert run.text == ("" if require else "hello\n")
    assert ("plain TCP is forbidden" in run.error_text) == bool(require)


def second_libc():
    program = ctypes.CDLL(None)
    program.dlmopen.restype = ctypes.c_void_p
    handle = program.dlmopen(ctypes.c_long(LM_ID_NEWLM), b"libc.so.6", os.RTLD_NOW)
    return handle and ctypes.CDLL("second", handle=handle)


@pytest.mark.unencrypted  # it falls back to plain TCP
def test_a_second_libc_gets_relays_and_plain_tcp(net):
    def run(address):
        before = socket.create_connection((address, PORT))
        libc, space, replies = second_libc(), ctypes.create_string_buffer(99), []
        for sock in before, None:
            sock = sock or socket.create_connection((address, PORT))
            libc.write(sock.fileno(), b"hello", 5)
            size = libc.read(sock.fileno(), space, 99)
            replies.append(space.raw[:size])
        return replies

    client, server = net.pair()
    serve_echo(server)
    assert client.call(run, server.ip(), wrapped=True) == [b"hello", b"hello"]
    assert [event.get("reason") for event in client.log.connections()] == [None, "libc-bypassed"]
    assert len(client.log.events("relay")) == 1


def test_a_second_libc_is_refused_under_require(net):
    job = net.host("host").spawn(second_libc, wrapped=True, env={"INSPACE_REQUIRE": 1})
    assert job.result() is None
    assert "plain TCP is forbidden" in job.error_text


def test_asynchronous_io_is_refused_on_a_framed_socket_alone(net, compiled):
    host = net.host("host", daemon=True)
    refused = os.strerror(errno.EOPNOTSUPP)
    assert host.run([compiled("async_io", "-laio")], wrapped=True).text.splitlines() == [
        *(f"{call}: {refused}" for call in ("aio_read", "aio_write", "lio_listio", "io_submit")),
        "before the socket: 1", "file: 5", "socket: hello"]
    assert_upgraded(host, count=2)


@pytest.mark.parametrize("call", ["sendto", "sendmsg", "sendmmsg"])
def test_fast_open_on_a_socket_that_came_unseen_is_held_to_require(net, compiled, call):
    def run(library, address):
        fd = ctypes.CDLL(library).inline_socket()
        name = kit.buffer(struct.pack("=H", socket.AF_INET) + struct.pack("!H4s8x", PORT, address))
        data = kit.buffer(b"secret")
        messages = kit.mmsghdrs([data])
        messages[0].header.name, messages[0].header.name_size = ctypes.addressof(name), len(name)
        return kit.libc(call, fd, *{"sendto": (data, 6, socket.MSG_FASTOPEN, name, len(name)),
                                    "sendmsg": (messages, socket.MSG_FASTOPEN),
                                    "sendmmsg": (messages, 1, socket.MSG_FASTOPEN)}[call])

    client, server = net.pair()
    server.listen(PORT)
    capture = client.capture()
    library = str(compiled("inline_socket", "-shared", "-fPIC"))
    assert client.call(run, library, socket.inet_aton(server.ip()), wrapped=True,
                       env={"INSPACE_REQUIRE": 1}) == "EPROTONOSUPPORT"
    assert not capture.segments()
