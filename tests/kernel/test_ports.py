"""Keeping the kernel quiet about a port, during a raw handshake and its hand-off."""

from socket import SOL_SOCKET

from kernel import kit

EARLY_SEGMENTS = [("SA", b""), ("A", b""), ("PA", b"reply"), ("FA", b"")]


def mute(sock):
    kit.attach_filter(sock, kit.DROP_ALL)
    return sock


def holder(scene):
    """Also makes the port that the kernel chose the scene's."""
    sock = mute(scene.repair_socket())
    sock.connect(scene.remote)
    scene.local = sock.getsockname()[:2]
    return sock


def guard(scene):
    sock = mute(scene.repair_socket())
    sock.bind(scene.local)
    sock.listen(0)
    return sock


def answers_to_early_segments(scene):
    for flags, data in EARLY_SEGMENTS:
        scene.send(flags, scene.local[1], data=data)
    return scene.heard()


def test_a_mute_connected_socket_draws_no_reset(either_scene):
    sock = holder(either_scene)
    assert answers_to_early_segments(either_scene) == []
    sock.close()
    assert answers_to_early_segments(either_scene) == ["RST"] * len(EARLY_SEGMENTS)


def test_a_disconnected_holder_can_hold_again(either_scene):
    sock = holder(either_scene)
    kit.disconnect(sock)
    sock.connect(either_scene.remote)
    either_scene.local = sock.getsockname()[:2]
    assert answers_to_early_segments(either_scene) == []


def test_a_mute_listener_takes_over_from_a_holder_and_draws_no_reset(either_scene):
    held = holder(either_scene)
    listener = guard(either_scene)
    kit.disconnect(held)
    assert answers_to_early_segments(either_scene) == []
    listener.close()
    assert answers_to_early_segments(either_scene) == ["RST"] * len(EARLY_SEGMENTS)


def test_a_mute_listener_accepts_nobody(either_scene):
    guard(either_scene)
    either_scene.send("S")
    assert either_scene.heard() == []


def test_a_mute_repair_is_undisturbed_and_outlives_the_listener(either_scene):
    scene = either_scene
    held = holder(scene)
    listener = guard(scene)
    kit.disconnect(held)
    sock = scene.connect(mute(scene.repair_socket()))
    assert answers_to_early_segments(scene) == []

    kit.set_terms(sock)
    kit.set_windows(sock)
    kit.leave_repair(sock)
    sock.setsockopt(SOL_SOCKET, kit.SO_DETACH_FILTER, 0)
    listener.close()
    scene.send("FPA", scene.local[1], data=b"again")
    assert (sock.recv(9), sock.recv(9)) == (b"again", b"")
