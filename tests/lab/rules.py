"""Middleboxes that work on single segments. Each function returns a fresh rule for a link."""

import random
import struct

from harness.innerspace import MSS, SACK, SACK_OK, TIMESTAMPS, WINDOW_SCALE, option, split_options

PORT = 80


def _edit_options(segment, edit):
    """edit(kind, data) returns the new data, or None to remove the option."""
    edited = [(kind, edit(kind, data)) for kind, data in split_options(segment.options)]
    options = b"".join(option(kind, data) for kind, data in edited if data is not None)
    return segment.replace(options=options)


def strip_unknown_options():
    known = {MSS, WINDOW_SCALE, SACK_OK, SACK, TIMESTAMPS}
    return lambda s: _edit_options(s, lambda kind, data: data if kind in known else None)


def clamp_mss(limit=536):
    """Larger segments vanish, as they would in the tunnel that the clamp stands for."""
    def rule(segment):
        if len(segment.data) > limit:
            return None
        clamped = limit.to_bytes(2, "big")
        return _edit_options(segment, lambda kind, data: clamped if kind == MSS else data)

    return rule


def rewrite_sequence_numbers():
    def shift(sport, dport):
        return random.Random(sport << 16 | dport).getrandbits(32)

    def rule(segment):
        back = shift(segment.dport, segment.sport)

        def unshift_blocks(kind, data):
            if kind != SACK:
                return data
            edges = (edge for edge, in struct.iter_unpack("!I", data))
            return b"".join(struct.pack("!I", (edge - back) % 2**32) for edge in edges)

        return _edit_options(segment, unshift_blocks).replace(
            seq=segment.seq + shift(segment.sport, segment.dport),
            ack=segment.ack - back if "A" in segment.flags else 0,
        )

    return rule


def resegment_to_one_byte():
    def rule(segment):
        if "S" in segment.flags or not segment.data:
            return segment
        last = len(segment.data) - 1
        return [
            segment.replace(seq=segment.seq + at, data=bytes([octet]),
                            flags=segment.flags if at == last else "A")
            for at, octet in enumerate(segment.data)
        ]

    return rule


def drop_with_data(flags):
    return lambda s: None if s.flags == flags and s.data else s


def strip_data(flags):
    return lambda s: s.replace(data=b"") if s.flags == flags else s


def allow_only_http(reads_syn_data):
    """Resets a connection whose first data from the client is not an HTTP request."""
    allowed = {}

    def rule(segment):
        if segment.dport != PORT:
            return segment
        if segment.data and (reads_syn_data or "S" not in segment.flags):
            allowed.setdefault(segment.sport, segment.data.startswith(b"POST /"))
        if allowed.get(segment.sport, True):
            return segment
        reset = segment.replace(flags="R", data=b"", options=b"")
        return None if "R" in segment.flags else [segment.reply("RA"), reset]

    return rule


def lose_and_reorder(seed, spare_syns):
    """Loses 5% of segments, and holds another 20% back for up to 20 ms."""
    chance = random.Random(seed)

    def rule(segment):
        luck = 1 if spare_syns and "S" in segment.flags else chance.random()
        if luck < 0.05:
            return None
        return segment.replace(time=segment.time + (chance.uniform(0, 0.02) if luck < 0.25 else 0))

    return rule
