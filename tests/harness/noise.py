"""An encrypting peer on dissononce, in both roles, which shares no code with the product.

It only makes and reads octets, so they can go through a RawPeer:

    client = Client(user="root")
    peer.syn(address, 80, bytes(client.offer()))
    client.hear(SynData.decode(syn_ack_data))
    stream = client.confirm() + client.sender.seal(b"GET")

Whatever breaks the protocol raises Violation. To break it on purpose, set a party's `tamper`.
"""

import base64
import hashlib
import hmac
import os
import struct

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from dissononce.cipher.aesgcm import AESGCMCipher
from dissononce.dh.x25519.private import PrivateKey
from dissononce.dh.x25519.x25519 import X25519DH
from dissononce.exceptions.decrypt import DecryptFailedException
from dissononce.hash.sha256 import SHA256Hash
from dissononce.processing.handshakepatterns.interactive.XX import XXHandshakePattern
from dissononce.processing.impl.cipherstate import CipherState
from dissononce.processing.impl.handshakestate import HandshakeState
from dissononce.processing.impl.symmetricstate import SymmetricState

from .innerspace import EXPERIMENT, Frame, SynData, decode_frames, option, split_options

EXID_KEY, EXID_RETRY = 0x494B, 0x4952
REKEY, END, URGENT = (option(EXPERIMENT, exid=exid) for exid in (0x494E, 0x4945, 0x4947))
KEM_KEY, KEM_CIPHERTEXT, DIGEST, PORT, USER, WANTS_END = range(1, 7)
SUITE = b"\x01"
RECORD_OVERHEAD = 31


class Violation(Exception):
    pass


def experiments(options, exid):
    """The data of each option with this ExID."""
    return [
        data[2:] for kind, data in split_options(options)
        if kind == EXPERIMENT and data[:2] == exid.to_bytes(2, "big")
    ]


def key_options(data, piece=251):
    return b"".join(
        option(EXPERIMENT, data[at:at + piece], EXID_KEY) for at in range(0, len(data), piece)
    )


def retry_option(token):
    return option(EXPERIMENT, token, EXID_RETRY)


def retry_token(syn_data):
    return next(iter(experiments(syn_data.suffix, EXID_RETRY)), None)


def digest(syn_data):
    def covered(options):
        whole = (option(kind, data) for kind, data in split_options(options))
        return b"".join(
            one for one in whole if not experiments(one, EXID_KEY) + experiments(one, EXID_RETRY)
        )

    return hashlib.sha256(covered(syn_data.prefix) + b"\0" + covered(syn_data.suffix)).digest()


def encode_fields(fields):
    return b"".join(
        struct.pack("!BH", kind, len(value)) + value
        for kind, value in sorted(fields.items()) if value is not None
    )


def decode_fields(payload):
    fields = {}
    while payload:
        kind, size = payload[0], int.from_bytes(payload[1:3], "big")
        if len(payload) < 3 + size or kind <= max(fields, default=-1):
            raise Violation(f"bad field: {payload.hex()}")
        fields[kind], payload = payload[3:3 + size], payload[3 + size:]
    return fields


def rekey(key):
    """Noise's REKEY (§4.2). dissononce's own does not follow the specification."""
    return AESGCM(key).encrypt(bytes(4) + b"\xff" * 8, bytes(32), b"")[:32]


class Records:
    """One direction of an encrypted stream. It follows each Rekey that it seals or opens."""

    def __init__(self, key):
        self.key = key
        self.number = 0
        self.nonces = []  # of the records opened
        self.unread = b""

    def seal(self, payload=b"", options=b"", nonce=None):
        record = self.seal_plaintext(bytes(Frame(payload, options)), nonce)
        self._follow(options)
        return record

    def seal_plaintext(self, plaintext, nonce=None):
        """A record of any octets, whether or not they are a frame."""
        nonce = nonce or os.urandom(12)
        sealed = AESGCM(self.key).encrypt(nonce, plaintext, self._count(len(plaintext)))
        return struct.pack("!H", len(plaintext)) + nonce + sealed + b"\0"

    def open(self, octets):
        """The frames of the records that `octets` complete. The rest waits in `unread`."""
        self.unread += octets
        frames = []
        while len(self.unread) >= 2:
            length = int.from_bytes(self.unread[:2], "big")
            if not 4 <= length <= 16384:
                raise Violation(f"record {self.number} has a Length of {length}")
            size = length + RECORD_OVERHEAD
            if len(self.unread) < size:
                break
            frames.append(self._open_one(length, self.unread[2:14], self.unread[14:size - 1]))
            self.unread = self.unread[size:]
        return frames

    def _open_one(self, length, nonce, sealed):
        try:
            [frame] = decode_frames(AESGCM(self.key).decrypt(nonce, sealed, self._count(length)))
            self._follow(frame.options)
        except (InvalidTag, ValueError) as error:
            raise Violation(f"record {self.number - 1}: {error!r}") from error
        if frame.jumbo:
            raise Violation(f"record {self.number - 1} has a jumbo frame")
        self.nonces.append(nonce)
        return frame

    def _count(self, length):
        self.number += 1
        return struct.pack("!QH", self.number - 1, length)

    def _follow(self, options):
        if (EXPERIMENT, REKEY[2:]) in split_options(options):
            self.key = rekey(self.key)


class _ChosenEphemeral(X25519DH):
    def __init__(self, private):
        super().__init__()
        self.private = private

    def generate_keypair(self, privatekey=None):
        return super().generate_keypair(privatekey or PrivateKey(self.private))


class Party:
    """
    `key` and `peer_key` are public keys as `inspace key` prints them, and `peer_fields` is what the
    peer last said. After message 3 there are `session_id`, `sender` and `receiver`.

    `fields` adds to those of the party's own messages, by message number; None leaves one out.
    There is no ML-KEM here: a test that has one passes its fields, and sets `kem_secret`.
    """

    initiator = None

    def __init__(self, static=None, ephemeral=None, wants_end=False, fields=None):
        dh = _ChosenEphemeral(ephemeral or os.urandom(32))
        pair = dh.generate_keypair(PrivateKey(static or os.urandom(32)))
        symmetric = SymmetricState(CipherState(AESGCMCipher()), SHA256Hash())
        self._noise = HandshakeState(symmetric, dh)
        self._noise.initialize(XXHandshakePattern(), self.initiator, b"inspace 1", s=pair)
        self._wants_end = b"" if wants_end else None
        self._extra = fields or {}
        self.key = base64.b64encode(pair.public.data).decode()
        self.tamper = lambda number, payload: payload
        self.kem_secret = b""
        self.peer_fields = {}
        self.session_id = self.sender = self.receiver = None

    @property
    def peer_key(self):
        return base64.b64encode(self._noise.rs.data).decode()

    def _write(self, number, fields):
        payload = self.tamper(number, encode_fields(fields | self._extra.get(number, {})))
        message = bytearray()
        self._split(self._noise.write_message(payload, message))
        return key_options(SUITE + bytes(message))

    def _read(self, options, expected_digest=None):
        data, payload = b"".join(experiments(options, EXID_KEY)), bytearray()
        if data[:1] != SUITE:
            raise Violation(f"no Key option of suite 1 in {options.hex()}")
        try:
            ciphers = self._noise.read_message(data[1:], payload)
        except (DecryptFailedException, ValueError) as error:
            raise Violation(repr(error)) from error
        self.peer_fields = decode_fields(bytes(payload))
        if expected_digest and self.peer_fields.get(DIGEST) != expected_digest:
            raise Violation("the Digest does not match")
        self._split(ciphers)

    def _split(self, ciphers):
        if not ciphers:
            return
        self.session_id = bytes(self._noise.symmetricstate.get_handshake_hash())
        client, server = (
            Records(hmac.digest(self.session_id, cipher._key + self.kem_secret, "sha256"))
            for cipher in ciphers
        )
        self.sender, self.receiver = (client, server) if self.initiator else (server, client)


class Client(Party):
    initiator = True

    def __init__(self, user=None, **arguments):
        super().__init__(**arguments)
        self._user = user.encode() if isinstance(user, str) else user
        self._offer = self._digest = None

    def offer(self, prefix=b"", suffix=b"", token=None, tail=False):
        """The SYN-U's data. Call it again with the token after a Retry."""
        self._offer = self._offer or self._write(1, {})
        retry = b"" if token is None else retry_option(token)
        data = SynData(prefix, suffix + retry + self._offer, tail=tail)
        self._digest = digest(data)
        return data

    def hear(self, syn_ack_data):
        """Returns the listener's port."""
        self._read(syn_ack_data.suffix, digest(syn_ack_data))
        if len(self.peer_fields.get(PORT, b"")) != 2:
            raise Violation("there is no Port")
        return int.from_bytes(self.peer_fields[PORT], "big")

    def confirm(self):
        """The octets of the first frame."""
        fields = {DIGEST: self._digest, USER: self._user, WANTS_END: self._wants_end}
        return bytes(Frame(options=self._write(3, fields)))


class Server(Party):
    initiator = False
    _client_digest = None

    def answer(self, syn_data, port, prefix=b"", suffix=b""):
        """The SYN/ACK-U's data."""
        self._read(syn_data.suffix)
        self._client_digest = digest(syn_data)
        data = SynData(prefix, suffix, tail=syn_data.tail)
        fields = {DIGEST: digest(data), PORT: port.to_bytes(2, "big"), WANTS_END: self._wants_end}
        data.suffix += self._write(2, fields)
        return data

    def verify(self, stream):
        """Takes the first frame from the start of the client's stream, and returns the rest."""
        payload_size, options_size = struct.unpack_from("!HH", stream)
        end = 4 + (options_size & ~3)
        options = stream[4:end]
        if payload_size or options_size & 3 != 1 or end > len(stream):
            raise Violation(f"not a first frame: {stream[:4].hex()}")
        if len(experiments(options, EXID_KEY)) != len(split_options(options)):
            raise Violation("the first frame has other options")
        self._read(options, self._client_digest)
        return stream[end:]
