"""A wrapped client, facing a server that shares no code with it."""

import errno
import socket

import pytest
from client.scene import PORT, Scene
from harness import SynData, noise, option, wait_until
from harness.peer import syn_options

SECRET = b"a secret of the client's"
OWN_SOCKET_RULE = ("table inet rules { chain output { type filter hook output priority 0; "
                   "meta skuid 12345 drop; }; }")


def converse(address, fast_open=False, source_port=None):
    with socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET) as sock:
        try:
            if source_port:
                sock.bind(("", source_port))
            if fast_open:
                sock.sendto(SECRET, socket.MSG_FASTOPEN, (address, PORT))
            else:
                sock.connect((address, PORT))
                sock.sendall(SECRET)
            return sock.recv(99)
        except OSError as error:
            return errno.errorcode[error.errno]


def start(scene, level="require", *arguments, **variables):
    env = {"INSPACE_ENCRYPT": level} | {f"INSPACE_{k.upper()}": v for k, v in variables.items()}
    return scene.client.spawn(converse, scene.address, *arguments, wrapped=True, env=env)


def finish(scene, job, server, syn_u, port=PORT, **options):
    """Answers, and then has the client's secret and a reply cross."""
    # With no timestamp echo, as a program's own socket takes only that of its latest SYN-U.
    syn_ack = scene.peer.syn_ack(syn_u, server.answer(syn_u.syn_data, port, **options),
                                 options=syn_options())
    final_ack = scene.peer.expect(where=lambda segment: segment.ack == syn_ack.end)
    assert server.verify(final_ack.data)[:0] == b"", "message 3 is on the final ACK"

    def records():
        stream = scene.peer.stream(syn_u)
        return stream[4 + (int.from_bytes(stream[2:4], "big") & ~3):]

    [frame] = server.receiver.open(wait_until(records, "the first record"))
    assert frame.payload == SECRET
    scene.peer.send(final_ack.reply("PA", data=server.sender.seal(b"reply")))
    assert job.result() == b"reply"
    assert_secret_unseen(scene)
    [record] = scene.client.log.connections()
    assert (record["encrypted"], record["key"]) == (True, server.key)
    return record


def assert_secret_unseen(scene):
    assert not scene.peer.segments(lambda segment: SECRET[:8] in segment.data)


def assert_refused(scene, job, error, reason):
    assert job.result() == error
    [record] = scene.client.log.connections()
    assert (record["outcome"], record["reason"]) == ("failed", reason)
    assert {segment.kind for segment in scene.peer.segments(dport=PORT)} <= {"SYN-U", "RST"}
    assert_secret_unseen(scene)
    return record


@pytest.fixture(params=["raw", "own-socket"])
def scene(net, request):
    scene = Scene(net)
    if request.param == "own-socket":
        scene.client.nft(OWN_SOCKET_RULE)
    return scene


def test_a_trusted_server_is_shown_the_host_key_and_the_user(net, family):
    scene, server = Scene(net, family), noise.Server()
    scene.client.inspace("peers", "add", "db", server.key)
    job = start(scene, peers="db", options="210:aa")
    record = finish(scene, job, server, scene.expect_new("SYN-U"), suffix=option(211, b"\xbb"))

    assert record["name"] == "db"
    assert server.peer_key == scene.client.inspace("key").text.strip()
    assert server.peer_fields[noise.USER] == b"root"
    assert [event["kind"] for event in scene.client.log.events("option")] == [211]
    assert not scene.peer.segments(kind="SYN")


@pytest.mark.parametrize("level", ["try", "require"])
def test_a_stranger_is_shown_neither(scene, level):
    server = noise.Server()
    record = finish(scene, start(scene, level), server, scene.expect_new("SYN-U"))

    assert "name" not in record and noise.USER not in server.peer_fields
    assert server.peer_key != scene.client.inspace("key").text.strip()


@pytest.mark.parametrize("how", [
    {"layout": "tail"}, {"mode": "handshake"}, {"handshake": "explicit"},
])
@pytest.mark.parametrize("level", ["try", "require"])
def test_nothing_rides_with_a_key(net, level, how):
    scene = Scene(net)
    job = start(scene, level, True, **how)
    syn_u = scene.expect_new("SYN-U")

    assert syn_u.syn_data.payload == b""
    assert {kind for kind, _ in noise.split_options(syn_u.syn_data.suffix)} == {254}
    assert b"\x49\x4d" not in [data[:2] for _, data in noise.split_options(syn_u.syn_data.suffix)]
    finish(scene, job, noise.Server(), syn_u)


def test_a_retransmission_has_the_same_octets(scene):
    job = start(scene)
    first, second = scene.peer.expect("SYN-U"), scene.peer.expect("SYN-U")

    assert (second.sport, second.seq, second.data) == (first.sport, first.seq, first.data)
    finish(scene, job, noise.Server(), second)


@pytest.mark.parametrize("token", [b"", b"t" * 32])
def test_a_retry_is_reset_and_its_token_sent_back(scene, token):
    job = start(scene)
    first = scene.expect_new("SYN-U")
    scene.peer.syn_ack(first, SynData(suffix=noise.retry_option(token)))
    second = scene.expect_new("SYN-U")

    assert scene.peer.segments(kind="RST", sport=first.sport, seq=first.end)
    assert noise.retry_token(second.syn_data) == token
    finish(scene, job, noise.Server(), second)


def test_an_unknown_key_is_refused_with_the_command_that_would_trust_it(scene):
    server, job = noise.Server(), start(scene, "trusted")
    syn_u = scene.expect_new("SYN-U")
    scene.peer.syn_ack(syn_u, server.answer(syn_u.syn_data, PORT))

    record = assert_refused(scene, job, "EKEYREJECTED", "untrusted-peer")
    assert record["key"] == server.key
    assert "inspace peers add" in record["cause"] and server.key in record["cause"]
    scene.expect_reset(syn_u, syn_u.end)


@pytest.mark.parametrize("flags, names, port, allowed", [
    ([], "other", PORT, False),
    (["--from", "192.0.2.0/24"], "db", PORT, False),
    ([], "db", PORT + 1, False),
    (["--nat"], "other,db", PORT + 1, True),
])
def test_name_address_and_port_must_fit(net, flags, names, port, allowed):
    scene, server = Scene(net), noise.Server()
    scene.client.inspace("peers", "add", "db", server.key, *flags)
    job = start(scene, peers=names)
    syn_u = scene.expect_new("SYN-U")

    if allowed:
        finish(scene, job, server, syn_u, port)
    else:
        scene.peer.syn_ack(syn_u, server.answer(syn_u.syn_data, port))
        assert_refused(scene, job, "EKEYREJECTED", "untrusted-peer")


@pytest.mark.parametrize("answer, reason", [(None, "legacy"), (SynData(), "not-encrypted")])
def test_a_server_that_does_not_encrypt_is_refused(scene, answer, reason):
    job = start(scene)
    scene.peer.syn_ack(scene.expect_new("SYN-U"), answer)

    assert_refused(scene, job, "EPROTONOSUPPORT", reason)


def test_try_goes_on_with_a_server_that_declines(scene):
    start(scene, "try")
    scene.peer.syn_ack(scene.expect_new("SYN-U"), SynData())

    assert scene.peer.expect("DATA").data == b"\0\x18\0\1" + SECRET
    [record] = scene.client.log.wait("connect")
    assert (record["outcome"], record["encrypted"]) == ("upgraded", False)


@pytest.mark.parametrize("addition", ["option", "payload"])
def test_what_the_path_adds_to_the_answer_ends_the_handshake(scene, addition):
    job = start(scene)
    syn_u = scene.expect_new("SYN-U")
    answer = noise.Server().answer(syn_u.syn_data, PORT)
    if addition == "option":
        answer.prefix += option(210, b"\xaa")
    else:
        answer.payload = b"injected"
    scene.peer.syn_ack(syn_u, answer)

    assert_refused(scene, job, "EPROTONOSUPPORT", "bad-key-agreement")


@pytest.mark.parametrize("trouble, reason", [
    ("no-daemon", "no-daemon"), ("host-off", "host-off"), ("excluded", "excluded"),
    ("pinned", "known-legacy"), ("damaged-key", "no-host-key"), ("no-kem", "not-post-quantum"),
    ({"encrypt": "requier"}, "bad-setting"), ({"peers": "a b"}, "bad-setting"),
    ({"encrypt": "requier", "except": f":{PORT}"}, "bad-setting"), ({"mode": "off"}, "off"),
    ({"options": "x"}, "bad-setting"),
], ids=str)
def test_whatever_goes_wrong_nothing_is_sent(net, trouble, reason):
    scene = Scene(net, config={"host-off": "enabled = no", "excluded": f"exclude = :{PORT}",
                               "no-kem": "post-quantum = require"}.get(str(trouble), ""))
    if trouble in ("no-daemon", "damaged-key"):
        scene.client.daemon.stop()
    if trouble == "damaged-key":
        (scene.client.state_directory / "host-key").write_text("damaged")
        scene.client.start_daemon()
    if trouble == "pinned":
        scene.pin("legacy")
    if trouble == "no-kem":  # where libcrypto has it, the path has no room
        scene.client.configure("link set eth0 mtu 1280")
    variables = trouble if isinstance(trouble, dict) else {}
    job = start(scene, **variables)

    assert_refused(scene, job, "EPROTONOSUPPORT", reason)
    assert scene.peer.segments(dport=PORT) == []
    if reason == "bad-setting":
        assert f"INSPACE_{next(iter(variables)).upper()}" in job.error_text


def test_an_exempt_peer_gets_plain_tcp(net):
    scene = Scene(net)
    start(scene, "trusted", **{"except": scene.address})

    assert scene.peer.expect("SYN").data == b""


@pytest.mark.parametrize("route", ["unreachable", "throw"])
def test_an_address_with_no_route_gives_the_kernels_error(net, route):
    host = net.host("host", daemon=True)
    host.configure(f"route add {route} 192.0.2.0/24")
    expected = host.call(converse, "192.0.2.1")

    assert expected in ("EHOSTUNREACH", "ENETUNREACH")
    assert host.call(converse, "192.0.2.1", wrapped=True,
                     env={"INSPACE_ENCRYPT": "require"}) == expected


def test_try_leaves_out_a_key_that_the_options_have_no_room_for(net):
    scene = Scene(net)
    options = ",".join(["210:" + "aa" * 225] * 6)
    start(scene, "try", options=options)

    suffix = scene.expect_new("SYN-U").syn_data.suffix
    assert [kind for kind, _ in noise.split_options(suffix)] == [210] * 6
    assert start(scene, "require", options=options).result() == "EMSGSIZE"


@pytest.mark.parametrize("dialled, only", [("0.0.0.0", "127.0.0.0/8"), ("::", "[::1]/128")])
def test_the_unspecified_address_is_no_way_round_a_list_that_has_loopback(net, dialled, only):
    host = net.host("host", daemon=True)
    env = {"INSPACE_ENCRYPT": "require", "INSPACE_ONLY": only}

    def dial():
        with socket.socket(socket.AF_INET6 if ":" in dialled else socket.AF_INET) as sock:
            return sock.connect_ex((dialled, 80))

    with host.listen(80):
        assert host.call(dial, wrapped=True, env=env) == errno.EPROTONOSUPPORT
