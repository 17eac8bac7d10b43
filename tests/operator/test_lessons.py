"""The whitelist learns only what holds for every program, and not for long at first."""

import socket

from harness import tell, wait_until

LARGE = ",".join(["200:" + "ab" * 250] * 3)


def test_a_server_that_is_tried_and_then_wrapped_is_soon_upgraded(ends):
    client, server = ends
    with server.host.listen(80):
        assert client.connect(server.host.ip(), 80) == "legacy"
    server.serve(80)

    wait_until(lambda: client.connect(server.host.ip(), 80) == "upgraded", "another try")


def test_require_does_not_wait_for_that(ends):
    client, server = ends
    client.load([f"{server.host.endpoint(80)} legacy learned"])
    server.serve(80)

    assert client.connect(server.host.ip(), 80) == "known-legacy"
    assert client.connect(server.host.ip(), 80, env={"INSPACE_REQUIRE": 1}) == "upgraded"


def test_large_options_on_a_narrow_path_block_only_large_options(ends):
    client, server = ends
    server.host.nft("table ip path { chain input { type filter hook input priority 0; "
                    "tcp flags syn ip length > 500 drop; }; }")
    server.serve(80)
    large = {"env": {"INSPACE_OPTIONS": LARGE}}

    assert client.connect(server.host.ip(), 80, **large) == "blocked"
    assert client.states() == {}
    assert client.connect(server.host.ip(), 80) == "upgraded"
    assert client.connect(server.host.ip(), 80, **large) == "known-blocked"
    client.host.inspace("whitelist", "flush")
    assert client.connect(server.host.ip(), 80, **large) == "blocked"


def test_link_local_servers_on_different_links_are_told_apart(net, console):
    def serve():
        with socket.create_server(("::", 80), family=socket.AF_INET6) as listener:
            tell()
            return [listener.accept() for _ in range(9)]

    links = []
    for name, wrapped in ("legacy", False), ("upgraded", True):
        server = net.host(name, daemon=wrapped)
        near, far = net.link(console.host, server)
        console.host.add_link_local("fe80::1", near.name)
        server.add_link_local("fe80::2", far.name)
        server.spawn(serve, wrapped=wrapped).hear()
        links.append(f"fe80::2%{near.name}")

    outcomes = [console.connect(address, 80) for address in links * 2]
    assert outcomes[:2] == ["legacy", "upgraded"] and outcomes[3] == "upgraded"
    assert outcomes[2] in ("known-legacy", "legacy") and console.states() == {}
