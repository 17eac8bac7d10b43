"""A scripted client that encrypts, and a server program that speaks first."""

import contextlib
import socket

from harness import noise, tell, wait_until
from server.programs import listen
from server.scene import PORT

GREETING = b"220 a secret greeting\n"
REQUIRE = {"INSPACE_ENCRYPT": "require"}
TRUSTED = {"INSPACE_ENCRYPT": "trusted"}
TRY = {"INSPACE_ENCRYPT": "try"}


def greet(sock):
    with sock, contextlib.suppress(OSError):
        sock.sendall(GREETING)
        while data := sock.recv(1 << 16):
            sock.sendall(data)


def greet_for_ever(*options, backlog=16):
    listener = listen(*options, backlog=backlog)
    tell()
    while True:
        greet(listener.accept()[0])


def start_greeter(host, env, *options):
    job = host.spawn(greet_for_ever, *options, wrapped=True, env=env)
    job.hear()
    return job


def greeting_from(address, timeout=20, port=PORT):
    """The greeting, or the name of the error."""
    try:
        with socket.create_connection((address, port), timeout) as sock:
            return sock.recv(len(GREETING), socket.MSG_WAITALL)
    except OSError as error:
        return type(error).__name__


def assert_never_greeted(capture):
    segments = capture.segments()
    assert segments and not [segment for segment in segments if b"secret" in segment.data]


class Visit:
    """One handshake of a noise.Client over a scene's raw peer, up to message 2."""

    def __init__(self, scene, client=None, **offer):
        self.scene, self.client = scene, client or noise.Client()
        self.syn = scene.syn(self.client.offer(**offer))
        self.syn_ack = scene.answer(self.syn)
        if token := noise.retry_token(self.syn_ack.syn_data):
            self.syn = scene.syn(self.client.offer(**offer | {"token": token}))
            self.syn_ack = scene.answer(self.syn)
        self.port = self.client.hear(self.syn_ack.syn_data)
        self.sent = self.read = 0

    def send(self, data, flags="PA"):
        segment = self.syn_ack.reply(flags, data=data)
        segment = self.scene.peer.send(segment.replace(seq=segment.seq + self.sent))
        self.sent += len(data)
        return segment

    def confirm(self, then=b""):
        message = self.client.confirm()
        return self.send(message + (self.client.sender.seal(then) if then else b""))

    def expect(self, payload):
        frames = []

        def has_come():
            stream = self.scene.peer.stream(self.syn_ack)
            frames.extend(self.client.receiver.open(stream[self.read:]))
            self.read = len(stream)
            return sum(len(frame.payload) for frame in frames) >= len(payload)

        wait_until(has_come, "the server's records")
        assert b"".join(frame.payload for frame in frames) == payload

    def expect_reset(self):
        self.scene.peer.expect("RST", dport=self.syn.sport)
        assert self.scene.peer.stream(self.syn_ack) == b""
