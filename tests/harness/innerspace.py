"""Inner Space's layouts, written from the draft and sharing no code with the product."""

import dataclasses
import struct

MAGIC_A = bytes.fromhex("d96e85b3")
MAGIC_B = 0x76C8

INSPACE_U = bytes.fromhex("fe044955")
INSPACE_O = bytes.fromhex("fe04494f")
EXID_MODE_SWITCH = 0x494D
EXID_ECHO_COOKIE = 0xEEEE

END, NOP, MSS, WINDOW_SCALE, SACK_OK, SACK, TIMESTAMPS, FAST_OPEN = 0, 1, 2, 3, 4, 5, 8, 34
EXPERIMENT = 254


def option(kind, data=b"", exid=None):
    if exid is not None:
        data = exid.to_bytes(2, "big") + data
    return bytes([kind, 2 + len(data)]) + data


def pad(options):
    return options + bytes([NOP]) * (-len(options) % 4)


def split_options(octets):
    """A list of (kind, data), without padding. Raises ValueError on an overrun."""
    found, at = [], 0
    while at < len(octets) and octets[at] != END:
        if octets[at] == NOP:
            at += 1
            continue
        if at + 1 == len(octets) or not 2 <= octets[at + 1] <= len(octets) - at:
            raise ValueError(f"option at {at} overruns {octets.hex()}")
        found.append((octets[at], octets[at + 2:at + octets[at + 1]]))
        at += octets[at + 1]
    return found


@dataclasses.dataclass
class SynData:
    """The TCP Data of a SYN-U or SYN/ACK-U (§2.2, A.4). bytes() encodes it."""

    prefix: bytes = b""
    suffix: bytes = b""
    payload: bytes = b""
    tail: bool = False

    def __bytes__(self):
        prefix, suffix = pad(self.prefix), pad(self.suffix)
        options = prefix + suffix
        # A count of words, shifted past a two-bit field, is the count of octets.
        header = struct.pack("!4H", len(self.payload), len(options) | 2, MAGIC_B, len(prefix))
        if self.tail:
            return self.payload + options + header + MAGIC_A
        return MAGIC_A + header + options + self.payload

    @classmethod
    def decode(cls, data):
        """Returns None unless `data` passes the tests of §2.3.2.1."""
        if len(data) < 12:
            return None
        for tail, magic, header, body in (
            (False, data[:4], data[4:12], data[12:]),
            (True, data[-4:], data[-12:-4], data[:-12]),
        ):
            sps, inoo, magic_b, soo = struct.unpack("!4H", header)
            length, inoo, soo = inoo & 3, inoo & ~3, soo & ~3
            if (magic, length, magic_b, sps + inoo) != (MAGIC_A, 2, MAGIC_B, len(body)):
                continue
            if soo <= inoo:
                options, payload = (body[sps:], body[:sps]) if tail else (body[:inoo], body[inoo:])
                return cls(options[:soo], options[soo:], payload, tail)
        return None


@dataclasses.dataclass
class Frame:
    """One SYN=0 unit (§2.2, A.3). bytes() encodes it."""

    payload: bytes = b""
    options: bytes = b""
    jumbo: bool = False

    def __bytes__(self):
        options = pad(self.options)
        if self.jumbo:
            return struct.pack("!II", len(options) | 2, len(self.payload)) + options + self.payload
        return struct.pack("!HH", len(self.payload), len(options) | 1) + options + self.payload


def decode_frames(stream):
    """The frames of a stream that holds only whole ones. Raises ValueError otherwise."""
    frames, at = [], 0
    while at < len(stream):
        length = stream[at + 3] & 3 if at + 4 <= len(stream) else 0
        if length not in (1, 2) or at + 4 * length > len(stream):
            raise ValueError(f"bad frame header at {at}: {stream[at:at + 8].hex()}")
        if length == 1:
            sps, inoo = struct.unpack_from("!HH", stream, at)
        else:
            inoo, sps = struct.unpack_from("!II", stream, at)
        options_at = at + 4 * length
        payload_at = options_at + (inoo & ~3)
        at = payload_at + sps
        if at > len(stream):
            raise ValueError(f"the last frame lacks {at - len(stream)} octets")
        frames.append(Frame(stream[payload_at:at], stream[options_at:payload_at], length == 2))
    return frames
