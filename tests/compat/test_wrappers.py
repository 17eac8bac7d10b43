"""Other libraries that stand in front of libc see the program's calls, and we see theirs."""
import shutil
import socket
import sysconfig

import pytest

from harness import assert_upgraded, build
from harness.web import PAGE, Nginx, curl

SOCKS_PORT = 1080
LIBRARIES = f"/usr/lib/{sysconfig.get_config_var('MULTIARCH')}"

# The library, the variable that names its configuration, and the text of that.
SOCKS_WRAPPERS = {
    "proxychains": ("libproxychains.so.4", "PROXYCHAINS_CONF_FILE",
                    "strict_chain\nquiet_mode\n[ProxyList]\nsocks5 {0} {1}\n"),
    "torsocks": (f"{LIBRARIES}/torsocks/libtorsocks.so", "TORSOCKS_CONF_FILE",
                 "TorAddress {0}\nTorPort {1}\n"),
    "tsocks": ("libtsocks.so", "TSOCKS_CONF_FILE",
               "local = {0}/255.255.255.255\nserver = {0}\nserver_port = {1}\nserver_type = 5\n"),
}


@pytest.fixture(params=["ours first", "ours last"])
def preload(request, net):
    def variable(*others):
        names = [net.library, *others] if request.param == "ours first" else [*others, net.library]
        return {"LD_PRELOAD": " ".join(map(str, names))}
    return variable


@pytest.mark.parametrize("name", SOCKS_WRAPPERS)
def test_a_socks_wrapper_reaches_its_proxy_on_an_upgraded_connection(net, hosts, preload, name):
    client, server = hosts
    library, variable, text = SOCKS_WRAPPERS[name]
    config = client.new_path("socks.conf")
    config.write_text(text.format(server.ip(), SOCKS_PORT))
    server.configure("address add 198.18.9.9/32 dev lo")  # to which the client has no route
    Nginx(server, wrapped=True)
    server.start(["microsocks", "-i", server.ip(), "-p", SOCKS_PORT],
                 wrapped=True).wait_listening(SOCKS_PORT)

    env = preload(library) | {variable: config, "INSPACE_REQUIRE": 1}
    assert curl(client, "http://198.18.9.9/", env=env).output == PAGE
    assert [event["peer"] for event in client.log.connections()] == [server.endpoint(SOCKS_PORT)]


def talk_to_self(address):
    with socket.create_server((address, 7000)) as listener:
        client, server = socket.create_connection((address, 7000)), listener.accept()[0]
        client.sendall(b"hello")
        return server.recv(9)


def test_socket_wrapper_still_keeps_a_program_off_the_network(net, preload, tmp_path_factory):
    host = net.host("host", daemon=True)
    directory = tmp_path_factory.mktemp("sw")
    env = preload("libsocket_wrapper.so") | {"SOCKET_WRAPPER_DIR": directory}
    assert host.call(talk_to_self, "127.0.0.7", env=env) == b"hello"
    assert not host.log.events()


@pytest.mark.parametrize("library", ["libsocket_wrapper.so", "libuid_wrapper.so"])
def test_a_wrapper_that_passes_calls_on_passes_them_to_us(net, preload, library):
    host = net.host("host", daemon=True)
    assert host.call(talk_to_self, "127.0.0.1", env=preload(library)) == b"hello"
    assert_upgraded(host, count=2)


def test_fakeroot_talks_to_its_daemon_from_within_the_programs_calls(net, preload):
    host = net.host("host", daemon=True)
    variable = preload("libfakeroot-tcp.so")["LD_PRELOAD"]
    file = host.new_path("file")
    script = f"touch {file}; chown 1234 {file}; stat -c %u {file}"
    run = host.run(["fakeroot-tcp", "env", f"LD_PRELOAD={variable}", "sh", "-c", script],
                   wrapped=True, env={"FAKEROOTDONTTRYCHOWN": 1})
    assert (run.text, file.stat().st_uid) == ("1234\n", 0)
    assert host.log.events("connect", outcome="upgraded")


def test_a_second_copy_of_the_library_stands_back(net, preload):
    host = net.host("host", daemon=True)
    directory = host.new_path("copy")
    directory.mkdir()
    shutil.copy(build.CIPHER, directory)
    env = preload(shutil.copy(net.library, directory)) | {"INSPACE_REQUIRE": 1}
    job = host.spawn(talk_to_self, "127.0.0.1", env=env)
    assert (job.result(), job.error_text) == (b"hello", "")
    assert_upgraded(host, count=2)


# gcc's runtimes are libraries that come after ours, and clang's are part of the program.
@pytest.mark.parametrize("compiler", ["gcc", "clang"])
@pytest.mark.parametrize("sanitizer", ["address", "thread"])
def test_a_sanitized_program(net, compiled, sanitizer, compiler):
    host = net.host("host", daemon=True)
    program = compiled("sanitized", f"-fsanitize={sanitizer}", compiler=compiler)
    run = host.run([program], wrapped=True)
    assert (run.text, run.error_text) == ("hello\n", "")
    assert_upgraded(host, count=2)


def test_asan_still_checks_the_calls_that_we_serve(net, compiled):
    host = net.host("host", daemon=True)
    run = host.run([compiled("sanitized", "-fsanitize=address"), "overflow"], wrapped=True,
                   check=False)
    assert "heap-buffer-overflow" in run.error_text
    assert_upgraded(host, count=2)
