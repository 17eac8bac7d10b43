"""The explicit handshake (A.2) on the wire."""

from client.scene import PORT, whitelist
from control import caller
from harness import SynData, option
from harness.innerspace import INSPACE_O, INSPACE_U


def test_server_resets_the_syn_o_and_upgrades(either_scene):
    scene = either_scene
    call, syn_u, syn_o = scene.dual(explicit=True, space=True)
    assert INSPACE_O in syn_o.options and INSPACE_O not in syn_u.options
    scene.peer.send(syn_o.reply("RA"))
    syn_ack = scene.peer.syn_ack(syn_u, SynData())

    call.expect("upgraded")
    scene.assert_carries_data(call, syn_ack)


def test_legacy_server_completes_the_syn_o(scene):
    call, syn_u, syn_o = scene.dual(explicit=True)
    scene.peer.syn_ack(syn_u)
    syn_ack = scene.peer.syn_ack(syn_o)

    call.expect("ordinary legacy")
    scene.assert_carries_data(call, syn_ack)


def test_lost_syn_u_falls_back_without_the_option(scene):
    call, _, syn_o = scene.dual(explicit=True)
    scene.peer.send(syn_o.reply("RA"))
    syn_ack = scene.peer.syn_ack(scene.peer.expect("SYN"))

    call.expect("ordinary blocked")
    scene.assert_carries_data(call, syn_ack)


def test_silence_is_met_with_a_syn_without_the_option(scene):
    call, _, _ = scene.dual(explicit=True)
    syn_ack = scene.peer.syn_ack(scene.peer.expect("SYN"))

    call.expect("ordinary blocked")
    scene.assert_carries_data(call, syn_ack)
    assert [s.kind for s in scene.peer.segments(flags="S")][:3] == ["SYN-U", "SYN-O", "SYN"]


def both_aborted(scene):
    """A.2.3: returns the call, and the Alternative SYN-U that follows."""
    call, syn_u, syn_o = scene.dual(explicit=True, suffix=option(200, b"lost"))
    scene.peer.syn_ack(syn_u)
    scene.expect_reset(syn_u, syn_u.seq + 1)
    scene.peer.send(syn_o.reply("RA"))
    return call, scene.peer.expect("SYN-U", data=b"")


def test_path_that_strips_syn_data_gets_an_alternative_syn_u(net, family):
    def strip(segment):
        return segment.replace(data=b"") if segment.flags == "S" else segment

    client, server = net.pair(rule=strip)
    caller.Listener(server, PORT)
    capture = client.capture()

    caller.connect(client, server.ip(family), PORT, explicit=True, space=True).expect("upgraded")
    assert INSPACE_U in capture.wait(kind="SYN-U", data=b"")[0].options
    assert whitelist(client) == {}  # a lone SYN-U would not get through


def test_unanswered_alternative_syn_u_falls_back(scene):
    call, alternative = both_aborted(scene)
    assert INSPACE_U in alternative.options
    syn_ack = scene.peer.syn_ack(scene.peer.expect("SYN"))

    call.expect("ordinary legacy")
    scene.expect_reset(alternative, alternative.end)
    scene.assert_carries_data(call, syn_ack)


def test_closed_port_refuses(net):
    client, server = net.pair()

    caller.connect(client, server.ip(), PORT, explicit=True).expect("failed refused ECONNREFUSED")
